"""Tests behaviour that is specific to SMPP applications and to osmo-hlr."""

import ssl
import subprocess

import pytest
from smpplib.exceptions import PDUError

from lab import NUMBER, SERVER, assert_succeeds
from peers import wireshark
from peers.applications import Gsup, Smpp, serve
from peers.certificates import certify
from peers.esme import Esme
from peers.hlr import IMSI
from peers.node import invoke, ussd

OTHER = '[backend.shop]\nkind = "smpp"\nsystem_id = "shop"\npassword = "other"\n'
SUBMIT_FAILED = 0x45


def bind(lab, *credentials, **options):
    """Binds another SMPP client to the server, and closes it when the test ends."""
    esme = Esme(SERVER, *credentials, **options)
    lab.callback(esme.close)
    return esme


def test_two_steps_and_a_push_as_tshark_reads_them(lab):
    capture = lab.capture(ports="port 2775")
    esme = serve(lab, Smpp, "push = true").peer
    handset = lab.dial("*135#", "1")
    dial = esme.receive()
    assert (dial.service_type, dial.source_addr, dial.destination_addr) == (b"USSD", NUMBER[1:].encode(), b"*135#")
    assert esme.submit(NUMBER, 2, b"Sure?") == 0
    assert esme.receive().short_message == b"1"
    esme.submit(NUMBER, 17, b"Done")
    assert (handset.wait(), handset.log) == (0, "Sure?\nDone\n")

    assert esme.submit(NUMBER, 2, b"Pay?") == SUBMIT_FAILED
    handset = lab.handset("yes")
    assert esme.submit(NUMBER, 2, b"Pay?", its_session_info=0x4200) == 0
    answer = esme.receive()
    assert (answer.short_message, answer.its_session_info >> 8) == (b"yes", 0x42)
    esme.submit(NUMBER, 3, b"Paid")
    assert esme.receive().ussd_service_op == 19
    esme.submit(NUMBER, 129)
    assert_succeeds(handset)
    assert "Pay?\nPaid\n" in handset.log
    capture.finish()
    ours = wireshark.fields(capture.path, "smpp.command_id == 5", "smpp.ussd_service_op")
    assert [int(op, 0) for (op,) in ours] == [1, 18, 18, 19]
    types = wireshark.fields(capture.path, "smpp.command_id == 5", "smpp.esm.submit.msg_type")
    assert [int(kind, 0) for (kind,) in types] == [0] * 4


@pytest.mark.parametrize(
    ("op", "fields", "shown"),
    [
        (2, {"short_message": b"\x1b\x65\x00\x04", "its_session_info": 1}, "€@è"),
        (23, {"short_message": "café".encode("latin-1"), "data_coding": 3}, "café"),
        (17, {"short_message": None, "message_payload": "ж".encode("utf-16-be") * 200, "data_coding": 8}, "ж" * 200),
    ],
    ids=["end-bit-gsm", "23-latin1", "payload-ucs2"],
)
def test_the_vendors_endings_and_codings(lab, op, fields, shown):
    esme = serve(lab, Smpp).peer
    handset = lab.dial("*135#", "ж" * 129)
    esme.receive()
    esme.submit(NUMBER, 2, b"?")
    assert esme.receive().message_payload == "ж".encode("utf-16-be") * 129
    esme.submit(NUMBER, op, **fields)
    assert (handset.wait(), handset.log) == (0, f"?\n{shown}\n")


def test_one_application_cannot_touch_anothers_dialogue_or_push_unless_allowed(lab):
    bank = serve(lab, Smpp, OTHER).peer
    shop = bind(lab, "shop", "other")
    for credentials in [("bank", "other"), ("nobody", "secret")]:
        with pytest.raises(PDUError, match="Bind Failed"):
            bind(lab, *credentials)
    lab.handset()
    assert shop.submit(NUMBER, 2, b"Push") == SUBMIT_FAILED
    handset = lab.dial("*135#")
    bank.receive()
    assert shop.submit(NUMBER, 17, b"Forged") == SUBMIT_FAILED
    bank.submit(NUMBER, 17, b"Real")
    assert (handset.wait(), handset.log, shop.deliveries) == (0, "Real\n", [])


def test_a_late_reply_neither_reaches_the_next_dialogue_nor_becomes_a_push(lab):
    app = serve(lab, Smpp, "push = true")
    lab.handset()
    first = lab.dial("*135#")
    app.heard()
    stale = app.session
    first.stop()
    app.await_release()
    assert app.peer.submit(NUMBER, 2, b"Late") == SUBMIT_FAILED
    second = lab.dial("*135#")
    app.heard()
    assert app.peer.submit(NUMBER, 17, b"Late", its_session_info=stale) == SUBMIT_FAILED
    app.final("Fresh")
    assert (second.wait(), second.log) == (0, "Fresh\n")


def test_dialogues_spread_over_binds_and_stay_there_within_the_window(lab):
    both = serve(lab, Smpp, "window = 1").peer
    receiver = bind(lab, kind="receiver")
    transmitter = bind(lab, kind="transmitter")
    numbers = [NUMBER, "+15550100002"]
    for number, esme in zip(numbers, (both, receiver), strict=True):
        lab.dial("*135#", "1", "--from", number, stdin=subprocess.PIPE)
        assert esme.receive().source_addr.decode() == number[1:]
    for number, esme in zip(numbers, (both, receiver), strict=True):
        transmitter.submit(number, 2, b"?")
        assert esme.receive(status=None).source_addr.decode() == number[1:]
    refused = lab.dial("*135#", "--from", "+15550100003")
    assert refused.wait() == 1 and "window stays full" in (lab.folder / "1-ussid.log").read_text()


def test_tls_enquire_link_and_the_allow_list(lab):
    certify(lab.folder, "ca")
    certify(lab.folder, "ussid", SERVER, "ca")
    listener = f'[smpp]\nlisten = "{SERVER}:2775"\nenquire_link = "200ms"\n'
    secure = 'tls = { certificate = "ussid.crt", key = "ussid.key" }\n'
    far = '[backend.far]\nkind = "smpp"\nsystem_id = "far"\npassword = "other"\nallow = ["192.0.2.1"]\n'
    server = lab.serve(listener + secure + OTHER + far)
    tls = ssl.create_default_context(cafile=lab.folder / "ca.crt")
    tls.check_hostname = False
    with pytest.raises(PDUError, match="Bind Failed"):
        bind(lab, "far", "other", ssl_context=tls)
    assert bind(lab, "shop", "other", ssl_context=tls).client.read_pdu().command == "enquire_link"
    server.await_log("the application is silent")


def test_osmo_hlr_answers_itself_and_relays_several_steps(lab):
    app = serve(lab, Gsup)
    handset = lab.dial("*#100#", "--imsi", IMSI)
    assert handset.wait() == 0 and NUMBER[1:] in handset.log
    assert lab.dial("*#100#").wait() == 1 and app.server.await_log("needs the subscriber's IMSI")
    handset = lab.dial("--imsi", IMSI, "*135#", "1", "x" * 128, "x" * 129)
    app.heard()
    app.peer.send(invoke(5, 61, ussd("Note")))
    assert app.peer.receive()["id"] == 5
    for answer in ("1", "x" * 128):
        app.prompt("More?")
        assert app.heard() == answer
    app.prompt("More?")
    assert handset.wait() == 1 and handset.log.startswith("Note\nMore?\n") and "error-code 3" in handset.log


def test_mistyped_codes_divert_nobody_from_osmo_hlr(lab):
    spare = '[backend.spare]\nkind = "menu"\nstart = "spare"\nscreen.spare.text = "Spare"\n'

    class GsupWithSpare(Gsup):
        config = Gsup.config.replace('backend = "core"', 'backend = ["core", "spare"]')

    serve(lab, GsupWithSpare, spare)
    for _ in range(4):
        assert lab.dial("*#109#", "--imsi", IMSI).wait() == 1
    handset = lab.dial("*#100#", "--imsi", IMSI)
    assert handset.wait() == 0 and NUMBER[1:] in handset.log


def test_no_earlier_session_enters_a_dialogue_or_becomes_a_push(lab):
    app = serve(lab, Smpp, "push = true")
    sessions = []
    lab.handset()
    for _ in range(3):
        handset = lab.dial("*135#")
        app.heard()
        assert [app.peer.submit(NUMBER, 17, b"Again", its_session_info=old) for old in sessions] == [0x45] * len(
            sessions
        )
        sessions.append(app.session)
        app.final("Paid")
        assert (handset.wait(), handset.log) == (0, "Paid\n")
    assert app.peer.submit(NUMBER, 2, b"PIN?", its_session_info=sessions[0]) == SUBMIT_FAILED
    lab.dial("*135#", stdin=subprocess.PIPE)
    app.heard()
    app.prompt("Menu")
    assert app.peer.submit(NUMBER, 2, b"Approve?", its_session_info=0x0100) == SUBMIT_FAILED
