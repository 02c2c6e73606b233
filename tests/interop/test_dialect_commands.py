"""Tests of the commands with which a developer tries an HTTP application or writes a dialect."""

import json
import os
import re
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

from lab import USSID
from peers import gateways
from peers.gateways import URL
from peers.process import output_of, wait_until

HUBTEL = gateways.PRESETS["hubtel"]
APP = ["--app", URL, "--dialect", "hubtel"]


def refusal(lab, *arguments):
    """Runs ussid, asserts that it exits with status 2, and returns what it printed."""
    command = lab.start(USSID, *arguments)
    assert command.wait() == 2, command.log
    return command.log


def test_each_listed_preset_prints_a_file_that_check_accepts(lab):
    listed = {line.split()[0] for line in output_of(USSID, "dialect").splitlines()}
    assert listed == {*gateways.PRESETS, "json", "africastalking", "restcomm"}
    config = lab.folder / "ussid.toml"
    backends = ""
    for name in gateways.PRESETS:
        (lab.folder / f"{name}.toml").write_text(output_of(USSID, "dialect", name))
        backends += f'[backend.{name}]\nkind = "http"\nurl = "{URL}"\ndialect = "file:{name}.toml"\n'
    config.write_text(output_of(USSID, "init") + backends)
    assert "is valid" in output_of(USSID, "check", "--config", config)


@pytest.mark.parametrize(
    ("right", "wrong", "remedy"),
    [
        ("{{ input }}", "{{ imput }}", "input"),
        ('final = ["end"]', 'finale = ["end"]', "final"),
        ('method = "GET"', 'method = "FETCH"', "POST"),
        ("{4}$", "{4}($", "regular expression"),
    ],
)
def test_check_names_the_file_the_line_and_the_remedy(lab, right, wrong, remedy):
    text = gateways.CELLULANT.read_text()
    (lab.folder / "ours.toml").write_text(text.replace(right, wrong))
    backend = f'[backend.app]\nkind = "http"\nurl = "{URL}"\ndialect = "file:ours.toml"\n'
    (lab.folder / "ussid.toml").write_text(output_of(USSID, "init") + backend)
    line = text[: text.index(right)].count("\n") + 1
    message = refusal(lab, "check", "--config", "ussid.toml")
    assert f"ours.toml:{line}" in message
    assert re.search(rf"\b{remedy}\b", message)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--app", URL], "--dialect"),
        (["--app", URL, "--dialect", "hubtle"], "hubtel"),
        (["--app", URL, "--dialect", "file:absent.toml"], "absent.toml"),
        (["--app", URL.replace("http", "ftp"), "--dialect", "hubtel"], "http://"),
        ([*APP, "--setting", "operater=mtn"], "operator"),
        ([*APP, "--header", "Key"], "NAME: VALUE"),
    ],
)
def test_dial_says_how_to_correct_a_flag(lab, arguments, words):
    assert words in refusal(lab, "dial", "*384#", *arguments)


def test_dial_shows_each_request_and_reply_and_leaves_no_file(lab, web):
    (temporary := lab.folder / "tmp").mkdir()
    environment = {**os.environ, "TMPDIR": temporary, "HOME": temporary}
    flags = ["-v", "--header", "X-Key: k3y", "--setting", "operator=tigo", "--service-code", "*384*7#"]
    with (lab.folder / "screens").open("w") as screens:
        handset = lab.start(USSID, "dial", "*384*7*2#", "Ada", *APP, *flags, env=environment, stdout=screens)
    dial = web.next()
    assert (dial.headers["X-Key"], HUBTEL.read(dial)["Operator"], HUBTEL.read(dial)["ServiceCode"]) == (
        "k3y",
        "tigo",
        "384*7",
    )
    HUBTEL.prompt(dial, "Name?")
    answer = web.next()
    HUBTEL.final(answer, "Hello Ada")
    assert handset.wait() == 0
    assert (lab.folder / "screens").read_text() == "Name?\nHello Ada\n"
    for shown in [URL, dial.body, answer.body, HUBTEL.reply("Hello Ada", True)[0]]:
        assert shown in handset.log
    assert {file.name for file in lab.folder.rglob("*")} == {"tmp", "screens", handset.log_path.name}


def test_dial_tells_the_application_when_it_hangs_up(lab, web):
    handset = lab.start(USSID, "dial", "*384#", *APP)
    HUBTEL.prompt(web.next(), "Name?")
    release = web.next()
    release.reply()
    assert (HUBTEL.read(release)["Type"], handset.wait()) == ("Release", 0)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("é" * 182, []),
        ("é" * 183, ["182"]),
        ("€" * 92, ["182"]),
        ("It’s" + "a" * 77, ["80", "UCS2", "’"]),
    ],
    ids=["fits", "long", "escapes", "ucs2"],
)
def test_dial_warns_of_a_screen_that_will_not_fit_a_2g_handset(lab, web, text, words):
    with (lab.folder / "screens").open("w") as screens:
        handset = lab.start(USSID, "dial", "*384#", *APP, stdout=screens)
    HUBTEL.final(web.next(), text)
    assert handset.wait() == 0
    assert bool(handset.log) == bool(words)
    assert all(word in handset.log for word in words), handset.log


def test_dial_says_why_a_dialogue_failed(lab, web):
    handset = lab.start(USSID, "dial", "*384#", *APP)
    web.next().reply("<html>Oops</html>")
    web.next().reply()
    assert handset.wait() == 1
    assert "the reply is not JSON, and so has no state (json /Type)" in handset.log


@pytest.mark.parametrize("command", [["demo"], ["dial", "*384#"]])
def test_closing_the_terminal_leaves_no_file(lab, web, command):
    (temporary := lab.folder / "tmp").mkdir()
    process = lab.start(USSID, *command, *APP, env={**os.environ, "TMPDIR": temporary})
    wait_until(lambda: list(temporary.iterdir()), "the temporary folder")
    process.popen.send_signal(signal.SIGHUP)
    process.wait()
    assert list(temporary.iterdir()) == []


def test_the_phone_of_the_demo_dials_the_application_and_leaves_no_file(lab, web):
    (temporary := lab.folder / "tmp").mkdir()
    demo = lab.start(USSID, "demo", *APP, env={**os.environ, "TMPDIR": temporary}).await_log("Ctrl-C")
    console = re.search(r"http://\S+/", demo.log)[0]

    def press(**keys):
        body = json.dumps({"number": "+15550100001", **keys})
        return json.loads(output_of("curl", "-sS", "--noproxy", "*", "--json", body, f"{console}v1/phone"))

    with ThreadPoolExecutor(1) as finger:
        dialled = finger.submit(press, send="*384#")
        HUBTEL.final(web.next(), "It’s" + "a" * 77)
        dialled.result()
    wait_until(lambda: "It’s" in press().get("text", ""), "the screen")
    demo.await_log("UCS2")
    assert demo.stop() == 0
    assert {file.name for file in lab.folder.rglob("*")} == {"tmp", demo.log_path.name}
