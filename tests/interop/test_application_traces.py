"""Records dialogues with HTTP, SMPP and GSUP applications, reads them with tshark, and replays them."""

import pytest

from lab import NUMBER, USSID, assert_succeeds
from peers import applications, wireshark
from peers.applications import AfricasTalking, Gsup, Json, Restcomm, Smpp
from peers.hlr import IMSI
from peers.process import output_of, wait_until

PIN = "739164"
KINDS = pytest.mark.parametrize("kind", [AfricasTalking, Restcomm, Json, Smpp, Gsup], ids=lambda kind: kind.__name__)


def finish(lab, app, dialogues):
    """Stops the server and the application, replays the recording and its text form, and returns the recording."""
    wait_until(lambda: len(lab.records()) == dialogues, "the records")
    assert app.server.stop() == 0
    app.stop()
    (recording,) = (lab.folder / "traces").iterdir()
    wireshark.assert_well_formed(recording)
    text = lab.folder / "anonymised.trace"
    text.write_text(output_of(USSID, "trace", "--text", recording))
    assert NUMBER[1:] not in text.read_text() and IMSI not in text.read_text()
    output_of(USSID, "replay", recording, text, "--config", lab.folder / "ussid.toml")
    return recording


def column(recording, display_filter, name):
    return [value for (value,) in wireshark.fields(recording, display_filter, name)]


@KINDS
@pytest.mark.parametrize("mask", ["true", "false"])
def test_tshark_reads_the_leg_and_it_replays_without_the_application(lab, kind, mask):
    app = applications.serve(lab, kind, f'[trace]\ncodes = ["*135#"]\nmask = {mask}')
    handset = lab.dial("--imsi", IMSI, "*135#", PIN)
    app.heard()
    app.prompt("PIN?")
    assert app.heard() == PIN
    app.final(f"Got {PIN}")
    assert_succeeds(handset)
    recording = finish(lab, app, 1)

    typed = "xxxx" if mask == "true" else PIN
    if kind is Smpp:
        assert [int(op, 0) for op in column(recording, "smpp", "smpp.ussd_service_op")] == [1, 2, 18, 17]
        assert column(recording, "smpp.command_id == 4", "smpp.destination_addr") == [NUMBER[1:]] * 2
        texts = [bytes.fromhex(octets).decode() for octets in column(recording, "smpp", "smpp.message")]
        assert texts == ["*135#", "PIN?", typed, f"Got {typed}"]
    elif kind is Gsup:
        assert column(recording, "gsup", "e212.imsi") == [IMSI] * 4
        assert column(recording, "gsup", "gsm_map.ussd_string") == ["*135#", "PIN?", typed, f"Got {typed}"]
    else:
        assert typed in column(recording, "http.request", "http.file_data")[1]
        assert f"Got {typed}" in column(recording, "http.response", "http.file_data")[1]
    assert (PIN.encode() in recording.read_bytes()) == (mask == "false")


@KINDS
def test_a_hang_up_a_timeout_and_garbage_replay(lab, kind):
    app = applications.serve(lab, kind, '[timers]\nbackend = "1s"\n[trace]\neverything = true')
    handset = lab.dial("--imsi", IMSI, "*135#")
    app.heard()
    app.prompt("PIN?")
    handset.wait()
    app.await_release()
    for reply in [app.garbage, lambda: None]:
        handset = lab.dial("--imsi", IMSI, "*135#")
        app.heard()
        reply()
        handset.wait()
    ladder = output_of(USSID, "trace", finish(lab, app, 3))
    assert "end released" in ladder and "end backend-timeout" in ladder


def test_a_late_final_text_replays_as_a_push(lab):
    app = applications.serve(lab, Json, 'late_final = "notify"\n[timers]\nbackend = "1s"\n[trace]\neverything = true')
    registered = lab.handset()
    handset = lab.dial("*135#")
    app.heard()
    handset.wait()
    app.final("Paid")
    assert_succeeds(registered)
    app.await_release()
    assert output_of(USSID, "trace", finish(lab, app, 2)).count("Paid") == 2
