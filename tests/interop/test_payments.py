"""Tests of what the payer, the application and the record each get when a payment is cut off."""

import json
import signal
import subprocess
import time

import pytest

from lab import CORE, HTTP, NUMBER, SERVER, assert_succeeds, curl
from peers import applications, wireshark
from peers.hlr import IMSI
from peers.process import output_of, wait_until

TEXTS = '[texts]\nbackend_failed = "Try later"\n'
every_kind = pytest.mark.parametrize("kind", applications.ALL, ids=lambda kind: kind.__name__)


def checkpoints(lab):
    return "".join(file.read_text() for file in lab.folder.glob("ussid.db.spool/*.open/*.log"))


def await_checkpoint(lab):
    """Waits until the dialogue has a checkpoint, and is older than the 200 ms by which its end event has one too."""
    wait_until(lambda: " dialogue " in checkpoints(lab), "the checkpoint")
    time.sleep(0.05)


def pay(lab, app):
    """Dials, and types the PIN once the dialogue has a checkpoint. Returns the handset when the PIN has arrived."""
    handset = lab.dial("--imsi", IMSI, "*135#", stdin=subprocess.PIPE)
    app.heard()
    app.prompt("PIN?")
    handset.await_log("PIN?")
    await_checkpoint(lab)
    handset.popen.stdin.write(b"73917391\n")
    handset.popen.stdin.flush()
    assert app.heard() == "73917391"
    return handset


def restart(lab, app):
    app.server.popen.kill()
    app.server.wait()
    app.server = lab.serve_file(ready=app.ready or "SIP on udp")
    app.attach()


def verdicts(lab, count=1):
    """Waits for `count` records, and returns the outcome and `in_doubt` of each, oldest first."""
    wait_until(lambda: len(lab.records()) >= count, "the records")
    return [(record["outcome"], record["in_doubt"]) for record in lab.records()[::-1]]


def metric(name):
    lines = output_of("curl", "-sS", "--noproxy", "*", f"http://{SERVER}:8080/metrics").splitlines()
    return sum(float(line.split()[-1]) for line in lines if line.startswith(f"ussid_{name}"))


@every_kind
def test_a_crash_during_a_payment(lab, kind):
    app = applications.serve(lab, kind, TEXTS + HTTP)
    handset = pay(lab, app)
    restart(lab, app)
    assert_succeeds(handset)
    assert handset.log == "PIN?\nTry later\n"
    if kind is applications.Gsup:
        wait_until(lambda: metric("end_events_waiting") == 0, "the session's end to be sent")
    if kind is applications.Udcp:
        assert app.peer.receive()["type"] == "abort"
    else:
        app.await_release()
    assert verdicts(lab) == [("interrupted", True)]
    assert len(curl("/v1/records?in_doubt=true")["records"]) == metric("dialogues_in_doubt_total") == 1
    wait_until(lambda: metric("end_events_waiting") == 0, "the end event to be delivered")
    app.server.stop()
    assert not list(lab.folder.glob("ussid.db.spool/*.open"))


def test_sipp_takes_the_bye_and_tshark_reads_it_and_the_abort(lab):
    capture = lab.capture()
    app = applications.serve(lab, applications.Map, '[texts]\nbackend_failed = "Your credit is 175.50"')
    sipp = lab.sipp("a2.xml", next_hop=f"sip:{CORE}:5070")
    app.heard()
    await_checkpoint(lab)
    app.prompt("Enter password")
    app.heard()
    restart(lab, app)
    assert_succeeds(sipp)
    abort = app.peer.receive()
    assert (abort["type"], abort["dtid"]) == ("abort", "0b000002")
    capture.finish()
    wireshark.assert_well_formed(wireshark.m3ua_capture(lab.folder, app.peer.wire))
    assert verdicts(lab) == [("interrupted", True)]


def test_an_end_event_is_sent_when_a_drain_runs_out_and_again_after_each_restart_until_it_is_taken(lab):
    app = applications.serve(lab, applications.Json, f'{HTTP}[timers]\ndrain = "300ms"')
    pay(lab, app)
    payment = app.step
    app.server.popen.send_signal(signal.SIGTERM)
    app.take()
    end = app.step
    assert (end["type"], end["outcome"], end["id"], end["step"]) == ("end", "shutdown", payment["id"], 3)
    assert app.server.wait() == 0
    for status in [503, 200]:
        restart(lab, app)
        assert json.loads((request := app.peer.next()).body) == end
        request.reply(status=status)
    wait_until(lambda: metric("end_events_waiting") == 0, "the end event to be delivered")
    app.server.stop()
    assert not list(lab.folder.glob("ussid.db.spool/*.open"))
    assert verdicts(lab) == [("shutdown", True)]


def test_a_stored_end_event_has_no_input_but_a_live_one_does(lab):
    app = applications.serve(lab, applications.AfricasTalking)
    handset = pay(lab, app)
    app.final("Paid with 73917391")
    assert_succeeds(handset)
    app.take()
    live = app.form
    app.request.reply(status=500)
    app.take()
    assert app.form == live
    assert (live["status"], live["input"]) == ("Success", "73917391")
    restart(lab, app)
    app.await_release()
    assert {**app.form, "durationInMillis": 0} == {**live, "input": "", "lastAppResponse": "", "durationInMillis": 0}
    assert verdicts(lab) == [("completed", False)]


def test_a_pin_that_could_not_be_sent_is_not_in_doubt(lab):
    app = applications.serve(lab, applications.Json, TEXTS)
    handset = lab.dial("*135#", stdin=subprocess.PIPE)
    app.heard()
    app.request.reply('{"type": "prompt", "text": "PIN?"}', Connection="close")
    handset.await_log("PIN?")
    app.stop()
    handset.popen.communicate(b"1234\n", 10)
    assert verdicts(lab) == [("backend-failed", False)]
    app.start()
    assert json.loads(app.peer.next().body)["outcome"] == "backend-failed"


@every_kind
def test_a_late_final_text_is_pushed(lab, kind):
    config = kind(lab).config.replace("[backend.core]\n", '[backend.core]\nlate_final = "notify"\n')
    app = applications.serve(lab, type(kind.__name__, (kind,), {"config": config}), f'{TEXTS}[timers]\nbackend = "1s"')
    registered = lab.handset()
    assert_succeeds(pay(lab, app))
    app.final("Paid 5.00")
    assert_succeeds(registered)
    assert "Paid 5.00" in registered.log
    assert verdicts(lab, 2) == [("backend-timeout", True), ("completed", False)]
    receipt, payment = lab.records()
    assert (receipt["subscriber"], receipt["detail"]) == (NUMBER, f"the late final text of {payment['id']}")


def test_a_drain_waits_for_a_payment_whose_payer_has_hung_up_and_pushes_its_receipt(lab):
    app = applications.serve(lab, applications.Json, 'late_final = "notify"')
    registered = lab.handset()
    pay(lab, app).stop()
    assert verdicts(lab) == [("released", True)]
    app.server.popen.send_signal(signal.SIGTERM)
    with pytest.raises(subprocess.TimeoutExpired):
        app.server.wait(2.5)
    app.final("Paid 5.00")
    app.await_release()
    assert_succeeds(registered)
    assert "Paid 5.00" in registered.log
    assert app.server.wait() == 0


def test_a_reload_corrects_the_address_of_waiting_end_events(lab):
    app = applications.serve(lab, applications.Json)
    pay(lab, app).stop()
    app.final("Paid")
    app.peer.next().reply(status=401)
    config = lab.folder / "ussid.toml"
    config.write_text(config.read_text().replace("/ussd", "/corrected"))
    app.server.popen.send_signal(signal.SIGHUP)
    while (request := app.peer.next()).path != "/corrected":
        request.reply(status=401)
    assert json.loads(request.body)["outcome"] == "released"
    request.reply()


def test_a_late_smpp_receipt_does_not_reach_the_subscribers_next_dialogue(lab):
    app = applications.serve(lab, applications.Smpp, 'late_final = "notify"')
    registered = lab.handset()
    pay(lab, app).stop()
    payment = app.session
    again = lab.dial("*135#")
    app.heard()
    balance = app.session
    app.session = payment
    app.final("Paid 5.00")
    app.session = balance
    app.final("Balance 1.00")
    assert (again.wait(), again.log) == (0, "Balance 1.00\n")
    assert_succeeds(registered)
    assert "Paid 5.00" in registered.log


@pytest.mark.parametrize("kind", [applications.Json, applications.AfricasTalking, applications.Smpp])
def test_a_voucher_typed_without_its_separator_is_not_stored(lab, kind):
    app = applications.serve(lab, kind)
    lab.dial("*135998877665544#")
    app.heard()

    await_checkpoint(lab)
    wait_until(lambda: " end-event " in checkpoints(lab), "the end event")
    assert "998877" not in checkpoints(lab)
    app.final("Done")


@pytest.mark.parametrize("late_final", ["drop", "notify"])
def test_an_smpp_reply_that_may_be_the_previous_payments_leaves_both_records_in_doubt(lab, late_final):
    app = applications.serve(lab, applications.Smpp, f'late_final = "{late_final}"')
    first = lab.dial("*135*111#")
    app.heard()
    first.stop()
    second = lab.dial("*135*222#")
    app.heard()
    app.peer.submit(NUMBER, 17, b"Paid for 111")
    assert_succeeds(second)
    assert verdicts(lab, 2) == [("released", True), ("completed", True)]
    assert "may belong to the previous dialogue" in lab.records()[0]["detail"]
