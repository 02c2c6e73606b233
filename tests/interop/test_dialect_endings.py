"""Tests of what an application in a preset's dialect, its subscriber and the record get when a dialogue is cut off."""

import subprocess

import pytest
from test_payments import TEXTS, await_checkpoint, checkpoints, verdicts

from lab import NUMBER, assert_succeeds
from peers import gateways
from peers.process import wait_until

PIN = "73917391"
PASSWORD = "open-sesame"
# For each dialect that has end events: the field that names the session, and fields of a release and of a timeout.
ENDS = {
    "flares-xml": ("sessionId", {"type": "cleanup"}, {"type": "cleanup"}),
    "flares-get": ("SessionID", {"clean": "clean-session", "msisdn": NUMBER[1:]}, {"clean": "clean-session"}),
    "truroute": ("sessionid", {"type": "3"}, {"type": "4"}),
    "hubtel": ("SessionId", {"Type": "Release"}, {"Type": "Timeout"}),
    "infobip": (None, {"reason": "released"}, {"reason": "user-timeout"}),
    "cellulant": ("sessionID", {"opCode": "ABO"}, {"opCode": "ABO"}),
}


def assert_ends(name, dial, end, fields):
    """Asserts that the request `end` has these fields, and belongs to the session that `dial` began."""
    read = gateways.ALL[name].read
    assert fields.items() <= read(end).items()
    if session := ENDS[name][0]:
        assert read(end)[session] == read(dial)[session]
    else:
        assert (end.method, end.path) == ("PUT", dial.path.replace("/start", "/end"))


def prompt(lab, web, gateway, code="*135#"):
    """Dials, and returns the handset and the first request once the handset shows a prompt."""
    handset = lab.dial(code, stdin=subprocess.PIPE)
    dial = web.next()
    gateway.prompt(dial, "PIN?")
    return handset.await_log("PIN?"), dial


def pay(lab, web, gateway, handset):
    """Types the PIN once the dialogue has a checkpoint, and returns the request that carries it."""
    await_checkpoint(lab)
    handset.popen.stdin.write(f"{PIN}\n".encode())
    handset.popen.stdin.flush()
    payment = web.next()
    assert gateway.read(payment)[gateway.answer].endswith(PIN)
    return payment


@pytest.mark.parametrize("name", ENDS)
def test_a_release_and_a_timeout_reach_the_application(lab, web, name):
    gateway = gateways.ALL[name]
    _, release, timeout = ENDS[name]
    lab.serve(gateway.config('[timers]\nuser = "1s"'))
    for fields, hangs_up in [(release, True), (timeout, False)]:
        handset, dial = prompt(lab, web, gateway)
        if hangs_up:
            handset.popen.stdin.close()
        end = web.next()
        end.reply()
        assert_ends(name, dial, end, fields)
    assert verdicts(lab, 2) == [("released", False), ("user-timeout", False)]
    assert web.requests.empty()


@pytest.mark.parametrize("name", ["safaricom", "flares-xml"])
def test_a_late_final_text_is_pushed_and_its_payment_is_in_doubt(lab, web, name):
    gateway = gateways.ALL[name]
    lab.serve(gateway.config(f'late_final = "notify"\n{TEXTS}[timers]\nbackend = "1s"'))
    registered = lab.handset()
    handset, dial = prompt(lab, web, gateway)
    payment = pay(lab, web, gateway, handset)
    assert (handset.wait(), handset.log) == (0, "PIN?\nTry later\n")
    gateway.final(payment, "Paid 5.00")
    assert_succeeds(registered)
    assert "Paid 5.00" in registered.log
    if name in ENDS:
        end = web.next()
        end.reply()
        assert_ends(name, dial, end, ENDS[name][2])
    assert verdicts(lab, 2) == [("backend-timeout", True), ("completed", False)]
    assert web.requests.empty()


def test_a_step_that_fails_is_not_sent_again_and_its_reply_is_not_quoted(lab, web):
    gateway = gateways.ALL["nalo"]
    server = lab.serve(gateway.config(TEXTS))
    handset, _ = prompt(lab, web, gateway)
    pay(lab, web, gateway, handset).reply(f'{{"MSGTYPE": true, "text": "Is {PIN} right?"}}')
    assert verdicts(lab) == [("backend-failed", True)]
    assert lab.records()[0]["detail"] == "the reply has no text (json /MSG)"
    assert PIN not in server.log
    assert web.requests.empty()


@pytest.mark.parametrize(
    ("name", "setting", "fields"),
    [
        ("flares-get", "password", {"password": PASSWORD}),
        ("hubtel", "operator", {"Operator": PASSWORD, "ClientState": ""}),
    ],
)
def test_an_end_event_survives_a_crash_with_no_input_or_setting_on_the_disk(lab, web, name, setting, fields):
    gateway = gateways.ALL[name]
    server = lab.serve(gateway.config(f'settings.{setting} = "{PASSWORD}"\n{TEXTS}'))
    handset, dial = prompt(lab, web, gateway, f"*135*{PIN}#")
    pay(lab, web, gateway, handset)
    wait_until(lambda: " end-event " in checkpoints(lab), "the end event")
    server.popen.kill()
    server.wait()
    disk = b"".join(file.read_bytes() for file in lab.folder.rglob("*") if file.is_file() and file.name != "ussid.toml")
    assert [secret for secret in (PIN, PASSWORD) if secret.encode() in disk] == []
    lab.serve_file()
    for status in [503, 200]:
        end = web.next()
        end.reply(status=status)
        assert_ends(name, dial, end, ENDS[name][1] | fields)
        assert PIN not in end.path + end.body
    assert verdicts(lab) == [("interrupted", True)]
