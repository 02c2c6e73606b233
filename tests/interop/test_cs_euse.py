"""Tests ussid as an external USSD entity of osmo-hlr. A scripted MSC dials, and an HTTP application answers."""

import socket
import sqlite3
import time

import pytest

from lab import HTTP, NUMBER, SERVER
from peers import api, applications, hlr, wireshark
from peers.cs_network import CHECKPOINT_AGE
from peers.hlr import CONTINUE, END, HLR, IMSI
from peers.node import invoke, result, ussd

CONNECTED = "the GSUP connection is up"
OTHER_IMSI = "001010000000002"


class Handset:
    """The subscriber's side of the dialogues, behind the scripted MSC."""

    def __init__(self, lab):
        self.msc = hlr.Msc()
        lab.callback(self.msc.close)

    def dial(self, code="*135#", imsi=IMSI):
        self.msc.begin(invoke(1, 59, ussd(code)), imsi)

    def prompt(self):
        self.invoke = self.msc.expect(CONTINUE)
        assert (self.invoke["kind"], self.invoke["op"]) == ("invoke", 60)
        return self.invoke["param"]["text"]

    def answer(self, text, dcs=15):
        self.msc.send(result(self.invoke["id"], 60, ussd(text, dcs)))

    def final_text(self):
        component = self.msc.expect(END)
        assert api.pick(component, "kind", "id", "op") == ("result", 1, 59)
        return component["param"]["text"]

    def expect_error(self):
        """osmo-hlr replaces both the code and the invoke ID of an error, so neither is checked."""
        assert self.msc.expect(END)["kind"] == "error"


@pytest.fixture
def osmo_hlr(lab):
    return hlr.start(lab, NUMBER)


@pytest.fixture
def handset(lab, osmo_hlr):
    return Handset(lab)


@pytest.fixture
def serve(lab, handset):
    """Returns a function that starts ussid and the application. Its argument is appended to [cs.euse]."""

    def serve(more=""):
        euse = f'{HTTP}[cs.euse]\naddress = "{HLR}:4222"\nname = "menu"\n{more}'
        app = applications.serve(lab, applications.Json, euse)
        app.server.await_log(CONNECTED).await_log("HTTP on")
        lab.callback(app.server.popen.kill)
        await_hlr(handset)
        return app

    return serve


def await_hlr(handset):
    """Waits until osmo-hlr has read what it was sent so far, by dialling a code that it answers itself."""
    handset.dial("*#100#")
    handset.final_text()


def set_number(lab, imsi, digits):
    with sqlite3.connect(lab.folder / "hlr.db") as database:
        database.execute("INSERT OR REPLACE INTO subscriber (imsi, msisdn) VALUES (?, ?)", (imsi, digits))


def ask_for_pin(handset, app):
    handset.dial()
    assert app.heard() == "*135#"
    app.prompt("PIN?")
    assert handset.prompt() == "PIN?"


def subscriber_of_a_dialogue(handset, app, imsi=IMSI):
    """Completes a dialogue, and returns the subscriber as the application was told it."""
    handset.dial(imsi=imsi)
    assert (app.heard(), app.step["imsi"]) == ("*135#", imsi)
    app.final("Done")
    assert handset.final_text() == "Done"
    return app.step["subscriber"]


def test_several_steps_reach_the_application_with_the_number(lab, handset, serve):
    capture = lab.capture(HLR, ports="port 4222 or port 4259")
    app = serve()
    ask_for_pin(handset, app)
    assert api.pick(app.step, "subscriber", "imsi") == (NUMBER, IMSI)
    handset.answer("4711")
    assert app.heard() == "4711"
    # osmo-hlr ends a session in which a notification is acknowledged, so the text must come with the next screen.
    app.say(type="notify", text="Привет")
    app.take()
    app.prompt("Имя?")
    assert (handset.prompt(), handset.invoke["param"]["dcs"]) == ("Привет\nИмя?", 0x48)
    handset.answer("Иван", 0x48)
    assert app.heard() == "Иван"
    app.final("Paid €5")
    assert handset.final_text() == "Paid €5"
    assert api.records(1, "subscriber", "access", "outcome") == [(NUMBER, "cs", "completed")]
    assert "ussid_euse_up 1\n" in api.fetch("/metrics")
    capture.finish()
    assert wireshark.fields(capture.path, 'gsm_map.ussd_string == "Paid €5"', "gsup.session_state") == [["3"]] * 2


@pytest.mark.parametrize("letter", ["x", "ж"])
def test_screens_are_paged_to_what_osmo_hlr_can_relay(handset, serve, letter):
    """The lengths lie on either side of the longest component that osmo-hlr reads, and beyond what MAP allows."""
    app = serve()
    for length in {"x": [128, 129, 130, 131, 400], "ж": [56, 57, 58, 200]}[letter]:
        handset.dial()
        for reply, last_state in [(app.prompt, CONTINUE), (app.final, END)]:
            app.heard()
            reply(letter * length)
            shown = ""
            while True:
                handset.invoke = handset.msc.receive()
                page = handset.invoke["param"]["text"]
                shown += page.removesuffix("\n98 More")
                if not page.endswith("\n98 More"):
                    break
                handset.answer("98")
            assert (shown, handset.msc.last[0x31][0]) == (letter * length, last_state)
            if last_state == CONTINUE:
                handset.answer("1")


def test_the_number_is_looked_up_for_each_dialogue(lab, handset, serve):
    app = serve('[numbering]\ncountry_code = "44"')
    assert not subscriber_of_a_dialogue(handset, app, OTHER_IMSI).startswith("+")
    set_number(lab, OTHER_IMSI, None)
    assert not subscriber_of_a_dialogue(handset, app, OTHER_IMSI).startswith("+")
    set_number(lab, OTHER_IMSI, "07700900124")
    assert subscriber_of_a_dialogue(handset, app, OTHER_IMSI) == "+447700900124"
    assert subscriber_of_a_dialogue(handset, app) == NUMBER


@pytest.mark.parametrize("port", ["closed", "silent"])
def test_a_dialogue_goes_on_without_the_control_interface(lab, handset, serve, port):
    if port == "silent":
        lab.enter_context(socket.create_server((SERVER, 4259)))
    app = serve(f'ctrl = "{SERVER}:4259"')
    for _ in range(2):
        assert not subscriber_of_a_dialogue(handset, app).startswith("+")
    assert app.server.log.count("cs.euse.ctrl") == 1


def test_a_hang_up_ends_the_dialogue_although_osmo_hlr_does_not_pass_it_on(handset, serve):
    app = serve('[timers]\nuser = "1s"')
    ask_for_pin(handset, app)
    handset.msc.send(None, END)
    app.await_release()
    assert app.step["outcome"] == "user-timeout"

    # osmo-hlr refuses the next prompt.
    ask_for_pin(handset, app)
    handset.answer("4711")
    app.heard()
    handset.msc.send(None, END)
    await_hlr(handset)
    app.prompt("Sure?")
    app.await_release()
    assert api.records(2, "outcome", "in_doubt")[1] == ("unreachable", True)

    # The subscriber dials again at once, and must not be found busy.
    ask_for_pin(handset, app)
    handset.msc.send(None, END)
    handset.dial()
    steps = {app.take(): app.request for _ in range(2)}
    steps[None].reply()
    app.request = steps["*135#"]
    app.final("Done")
    assert handset.final_text() == "Done"


def test_a_failure_frees_the_handset(handset, serve):
    app = serve()
    handset.dial()
    app.heard()
    app.garbage()
    handset.expect_error()


def test_osmo_hlr_restarts(lab, osmo_hlr, handset, serve):
    app = serve()
    ask_for_pin(handset, app)
    osmo_hlr.popen.kill()
    app.await_release()
    assert "ussid_euse_up 0\n" in api.fetch("/metrics")
    hlr.start(lab, NUMBER)
    handset = Handset(lab)
    app.server.await_log(CONNECTED, 2)
    await_hlr(handset)
    assert subscriber_of_a_dialogue(handset, app) == NUMBER


def test_ussid_is_killed_and_frees_the_handset_when_it_returns(lab, handset, serve):
    app = serve()
    ask_for_pin(handset, app)
    time.sleep(CHECKPOINT_AGE)
    handset.answer("4711")
    app.heard()
    app.server.popen.kill()
    app.server.wait()
    lab.serve_file(ready="HTTP on")
    handset.expect_error()
    app.await_release()
    assert api.records(1, "subscriber", "access", "outcome", "in_doubt") == [(NUMBER, "cs", "interrupted", True)]
    assert subscriber_of_a_dialogue(handset, app) == NUMBER
