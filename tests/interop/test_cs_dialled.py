"""Tests dial strings from 2G and 3G (GSM 03.90 clause 6). The pycrate node is the HLR and the MSC."""

import shutil
import subprocess
import time
from pathlib import Path

import pytest

from lab import MENU, NUMBER, SELF_CARE, SERVER
from peers import api, applications, mapcodec
from peers.bare_scscf import BareScscf
from peers.cs_network import BY_IMSI, CHECKPOINT_AGE, ERICSSON, GSM_SCF, HLR, MSC, Dialogue, error, title_and_ssn
from peers.hlr import IMSI
from peers.node import invoke, result, ussd

CREDIT = "Your credit is 175.50"


@pytest.fixture
def serve(lab, network):
    """Returns a function that starts ussid with an application of some kind behind it, and returns the application."""

    def serve(more="", kind=applications.Json):
        app = kind(lab)
        app.start()
        lab.callback(app.stop)
        sip = f'[sip]\nlisten = "udp://{SERVER}:5060"\n'
        (lab.folder / "ussid.toml").write_text(f"{app.config}{more}\n{sip}{network.config()}")
        app.server = lab.serve_file(ready="link is active").await_log("HTTP on").await_log(app.ready or "HTTP on")
        lab.callback(app.server.popen.kill)
        app.attach()
        return app

    return serve


def assert_one_prompt_is_carried(network, app, final_text):
    dialogue = network.dial("*135#")
    assert app.heard() == "*135#"
    app.prompt("Name?")
    assert dialogue.next_screen() == (60, "Name?")
    dialogue.answer("Bob")
    assert app.heard() == "Bob"
    app.final(final_text)
    assert dialogue.final_text() == final_text


def test_each_way_of_naming_the_subscriber(lab, network, serve):
    app = serve()

    def named(**options):
        dialogue = network.dial("*135#", **options)
        assert app.heard() == "*135#"
        app.final("Done")
        assert dialogue.final_text() == "Done"
        return api.pick(app.step, "subscriber", "imsi")

    assert named() == (NUMBER, IMSI)
    assert named(number=None, references={"dest_ref": f"91:{NUMBER[1:]}"}) == (NUMBER, None)
    assert named(number=None, references=ERICSSON) == (NUMBER, IMSI)
    subscriber, imsi = named(number=None)
    assert imsi == IMSI and not subscriber.startswith("+")
    BareScscf(lab).register(imsi=IMSI)
    assert named(number=None) == (NUMBER, IMSI)
    # The HLR knows better than a registration which number a SIM has.
    assert named(number="+15550100009") == ("+15550100009", IMSI)


@pytest.mark.parametrize(("caller", "ssn"), [(HLR, 147), (MSC, 6)])
def test_the_reply_accepts_the_context_and_comes_from_the_called_subsystem(network, caller, ssn):
    network.serve(MENU)
    called = {**GSM_SCF, "ssn": ssn}
    dialogue = network.dial("*135#", caller=caller, called=called)
    assert dialogue.final_text() == CREDIT
    assert api.pick(dialogue.last["dialogue"], "pdu", "ac", "result") == ("AARE", mapcodec.AC_USSD_V2, 0)
    assert title_and_ssn(dialogue.last["sccp"]["calling"]) == called


def test_the_dial_string_may_follow_an_empty_begin(network):
    network.serve(MENU)
    dialogue = network.open(references=BY_IMSI)
    assert dialogue.expect("continue") == []
    dialogue.send("continue", invoke(1, 59, ussd("*135#")))
    assert dialogue.final_text() == CREDIT


def test_notifications_prompts_and_the_alphabet_of_each_screen(network, serve):
    app = serve()
    dialogue = network.dial("*135#")
    app.heard()
    app.say(type="notify", text="Welcome")
    assert dialogue.next_screen() == (61, "Welcome")
    app.take()
    app.prompt("Имя?")
    # A handset takes one operation at a time, so the prompt must wait for the acknowledgement.
    network.assert_silent()
    dialogue.acknowledge()
    assert (dialogue.next_screen(), dialogue.invoke["param"]["dcs"]) == ((60, "Имя?"), 0x48)
    assert dialogue.invoke["id"] != 1, "the dial string's invoke ID is still in use"
    dialogue.answer("Иван", 0x48)
    assert app.heard() == "Иван"
    app.prompt("€" * 91)
    assert (dialogue.next_screen(), dialogue.invoke["param"]["dcs"]) == ((60, "€" * 91), 0x0F)
    dialogue.answer("7" * 182)
    assert app.heard() == "7" * 182
    app.final("x" * 182)
    assert dialogue.final_text() == "x" * 182
    fields = ("access", "direction", "subscriber", "service_code", "outcome", "in_doubt")
    assert api.records(1, *fields) == [("cs", "user-initiated", NUMBER, "*135#", "completed", False)]
    assert "Иван" not in app.server.log and "7777777" not in app.server.log


@pytest.mark.parametrize("word", ["word", "слово", "{€}", "😀"])
def test_long_screens_are_paged_and_never_cut(network, serve, word):
    app = serve()
    words = [f"{word}{number}" for number in range(60)]
    dialogue = network.dial("*135#")

    def read_pages():
        """Asks for every page, and returns their words. pycrate refuses a string of more than 160 octets."""
        shown = []
        while True:
            message = dialogue.node.receive()
            dialogue.note(message)
            page = message["components"][0]["param"]["text"]
            shown += page.removesuffix("\n98 More").split()
            if not page.endswith("\n98 More"):
                return shown, message["type"]
            dialogue.answer("98")

    app.heard()
    app.prompt(" ".join(words))
    assert read_pages() == (words, "continue")
    dialogue.answer("1")
    assert app.heard() == "1"
    app.final(" ".join(words))
    assert read_pages() == (words, "end")


def test_phase_1_gets_one_screen_in_its_own_protocol(network, serve):
    """GSM 03.90 6.6 allows neither a request nor a notification here."""
    app = serve()
    for reply, text in [(app.final, "Credit 5"), (app.prompt, "1 Credit 2 Top up")]:
        dialogue = network.dial_in_phase_1("*135#")
        assert (app.heard(), app.step["imsi"]) == ("*135#", IMSI)
        reply(text)
        assert dialogue.expect("end") == [result(2, 19, {"ia5": text})]
        assert "dialogue" not in dialogue.last
    app.await_release()
    dialogue = network.dial_in_phase_1("*135#")
    app.heard()
    app.say(type="notify", text="Hello")
    app.take()
    app.final("Credit 5")
    assert dialogue.expect("end") == [result(2, 19, {"ia5": "Hello\nCredit 5"})]


@pytest.mark.parametrize(
    "kind",
    [applications.AfricasTalking, applications.Restcomm, applications.Smpp, applications.Gsup],
    ids=lambda kind: kind.__name__,
)
def test_applications_of_each_kind(network, serve, kind):
    assert_one_prompt_is_carried(network, serve(kind=kind), "Paid €5")


@pytest.mark.parametrize("kind", [applications.Map, applications.Udcp], ids=lambda kind: kind.__name__)
def test_a_legacy_node_on_the_same_link_as_the_hlr(lab, network, kind):
    network.serve(kind.config[: kind.config.index("[ss7]")])
    app = kind(lab)
    app.peer = network.hlr
    assert_one_prompt_is_carried(network, app, "Paid")


def test_a_dial_string_that_a_back_end_routes_back_to_us_does_not_loop(network):
    network.serve(applications.Map.config[: applications.Map.config.index("[ss7]")])
    dialogue = network.dial("*135#")
    relayed = Dialogue.accept(network.hlr)
    references = relayed.begin["dialogue"]["map"]
    returned = network.open(relayed.invoke, references=references)
    (refusal,) = returned.expect("end")
    assert refusal["kind"] == "error"
    relayed.fail("systemFailure")
    assert dialogue.expect("end") == [error(1, "systemFailure")]


def test_the_subscriber_clears_or_the_handset_fails(network, serve):
    app = serve()
    endings = [Dialogue.hang_up, lambda dialogue: dialogue.send("end"), lambda it: it.fail("unknownAlphabet")]
    for end in endings:
        dialogue = network.dial("*135#")
        app.heard()
        app.prompt("Name?")
        dialogue.next_screen()
        end(dialogue)
        app.await_release()
    network.assert_silent()
    assert api.records(3, "outcome") == [("released",), ("released",), ("rejected",)]


def test_a_release_that_crosses_the_final_text_puts_the_record_in_doubt(network, serve):
    app = serve()
    dialogue = network.dial("*135#")
    app.heard()
    app.prompt("PIN?")
    dialogue.next_screen()
    dialogue.answer("4711")
    app.heard()
    app.final("Paid")
    dialogue.final_text()
    dialogue.hang_up()
    assert api.records(1, "in_doubt") == [(True,)]


def test_timers_and_failures_end_both_legs(network, serve):
    app = serve('[timers]\nuser = "300ms"\nbackend = "1s"\n[texts]\ntimed_out = "Too slow"')
    dialogue = network.dial("*135#")
    app.heard()
    app.prompt("Name?")
    dialogue.next_screen()
    assert dialogue.final_text() == "Too slow"
    app.await_release()
    for code, name in [(3, "unexpectedDataValue"), (2, "unknownAlphabet"), (4, "systemFailure")]:
        dialogue = network.dial("*135#")
        app.heard()
        app.say(type="error", error_code=code)
        # processUnstructuredSS-Request cannot return ussd-Busy (TS 29.002 11.9.3).
        assert dialogue.expect("end") == [error(1, name)]
    assert network.dial("*135#").expect("end") == [error(1, "systemFailure")]
    assert [outcome for (outcome,) in api.records(5, "outcome")][::4] == ["user-timeout", "backend-timeout"]


def test_a_route_can_be_limited_to_one_network(lab, network):
    routes = [("*135#", "cs", "old"), ("*135#", "ims", "new"), ("*136#", "ims", "new"), ("*137#", "cs", "old")]
    config = "".join(f'[[route]]\ncode = "{code}"\naccess = "{way}"\nbackend = "{to}"\n' for code, way, to in routes)
    config += "".join(f'[backend.{it}]\nkind = "menu"\nstart = "a"\nscreen.a.text = "{it}"\n' for it in ("old", "new"))
    network.serve(config)
    assert network.dial("*135#").final_text() == "old"
    assert network.dial("*136#").expect("end") == [error(1, "unexpectedDataValue")]
    served, refused = lab.dial("*135#"), lab.dial("*137#", "--from", "+15550100002")
    assert (served.wait(), served.log, refused.wait()) == (0, "new\n", 1)


def test_one_dialogue_at_a_time_across_both_networks(lab, network):
    network.serve(SELF_CARE, push="hlr")
    handset = lab.dial("*135#", stdin=subprocess.PIPE).await_log("Self care")
    assert api.push("Pay?", access="cs").result()["code"] == "busy"
    dialogue = network.dial("*135#")
    assert dialogue.next_screen()[0] == 60
    assert api.records(2, "access", "outcome")[0][0] == "ims"
    assert api.push("Pay?").result()["code"] == "busy"
    again = lab.dial("*135#", "1")
    assert (again.wait(), dialogue.expect("end")[0]["id"]) == (0, 1)
    handset.popen.stdin.close()
    assert api.get("/v1/dialogues")["total"] == 0


def test_a_restarted_server_aborts_the_dialogue_that_it_had_open(lab, network, serve):
    app = serve()
    dialogue = network.dial("*135#")
    app.heard()
    app.prompt("PIN?")
    dialogue.next_screen()
    time.sleep(CHECKPOINT_AGE)
    dialogue.answer("4711")
    app.heard()
    app.server.popen.kill()
    app.server.wait()
    lab.serve_file(ready="HTTP on")
    dialogue.expect("abort")
    assert api.records(1, "access", "outcome", "in_doubt") == [("cs", "interrupted", True)]


def test_what_a_killed_server_stored_in_format_3_is_finished(lab, network):
    """The fixture has a record and the checkpoint of a payment, both from 2G. It must never be regenerated."""
    shutil.copytree(Path(__file__).parents[1] / "data" / "format-3", lab.folder, dirs_exist_ok=True)
    lab.serve_file(ready="HTTP on")
    abort = network.hlr.receive()
    assert (abort["type"], abort["dtid"], title_and_ssn(abort["sccp"]["called"])) == ("abort", "0c000002", HLR)
    found = api.records(2, "access", "outcome", "in_doubt")
    assert sorted(found) == [("cs", "completed", False), ("cs", "interrupted", True)]
