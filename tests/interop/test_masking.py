"""Tests masking on a running server: a PIN is in nothing that it writes, and its masked recordings stay usable."""

import re
import shutil
import socket
from pathlib import Path

import pytest
import test_recorded

from lab import CORE, SCENARIOS, SERVER, USSID, assert_succeeds, curl
from peers import wireshark
from peers.node import invoke, result, ussd
from peers.process import TIMEOUT, output_of, wait_until

TRACES = Path(__file__).parents[2] / "sip-traces"
PIN = "7392864815"
PASSWORD = "zAyExl973"
CODE = "sip:*135%23;phone-context=home1.net@home1.net;user=dialstring"
USSD = "Content-Type: application/vnd.3gpp.ussd+xml"
DOCUMENT = f"<ussd-data>\r\n<ussd-string>{PIN}</ussd-string>\r\n</ussd-data>\r\n"


def serve_masked(lab):
    """Starts the server with the configuration of sip-traces/, but with masking on."""
    config = Path(shutil.copy(TRACES / "ussid.toml", lab.folder))
    config.write_text(config.read_text().replace("mask = false", "").replace("sqlite::memory:", "sqlite:ussid.db"))
    return lab.serve_file().await_log("link is active")


def status_of(method, uri, rest):
    """Sends one request outside any dialogue, and returns the status of its final response."""
    with socket.socket(type=socket.SOCK_DGRAM) as core:
        core.bind((CORE, 0))
        core.settimeout(TIMEOUT)
        port = core.getsockname()[1]
        head = (
            f"{method} {uri} SIP/2.0\r\nVia: SIP/2.0/UDP {CORE}:{port};branch=z9hG4bK{port}\r\n"
            f'From: <tel:+15550100002>;tag=a\r\nTo: "{PIN}" <{uri}>\r\nCall-ID: {port}\r\nCSeq: 1 {method}\r\n'
            f"Contact: <sip:{CORE}:{port}>\r\nP-Asserted-Identity: <tel:+15550100002>\r\n"
        )
        core.sendto((head + rest).encode(), (SERVER, 5060))
        while (status := int(core.recv(9999).split()[1])) < 200:
            pass
        return status


def test_no_pin_is_in_the_trace_the_log_the_records_or_the_journal(lab):
    node = lab.node()
    server = serve_masked(lab)
    history = f"History-Info: <tel:*135*{PIN}%23>;index=1\nX-Dialled: {PIN}\nRecv-Info: g.3gpp.ussd\n"
    scenario = (SCENARIOS / "a2.xml").read_text().replace(CODE, f"sip:*135*{PIN}%23@home1.net;user=phone")
    scenario = scenario.replace("*135#", f"*135*{PIN}#").replace("Recv-Info: g.3gpp.ussd\n", history, 1)
    (lab.folder / "pin.xml").write_text(scenario)
    sipp = lab.sipp(lab.folder / "pin.xml", next_hop=test_recorded.NEXT_HOP)
    (begin, dial) = test_recorded.dialled(node)
    assert begin["components"][0]["param"]["text"] == f"*135*{PIN}#"
    node.reply(begin, "continue", invoke(0, 60, ussd(f"Enter password: for {PIN[:5]} {PIN[5:]}")))
    node.reply(node.receive(), "end", result(dial, 59, ussd(f"{test_recorded.CREDIT}, {PASSWORD.upper()}", dcs=72)))
    assert_succeeds(sipp)
    statuses = [
        status_of("INVITE", f"sip:{PIN}@home1.net;user=phone", "\r\n"),
        status_of("INVITE", f"tel:{PIN};phone-context=home1.net", f"{USSD}\r\n\r\n{DOCUMENT}"),
        status_of("INFO", f"sip:{SERVER}", f"{USSD}\r\n{DOCUMENT}"),
        status_of("INVITE", CODE, f"{USSD}\r\n\r\n{DOCUMENT[:-9]}"),
        status_of("INVITE", CODE, f"Content-Type: multipart/mixed;boundary=b\r\n\r\n--b\r\n\r\n{PIN}\r\n--b--\r\n"),
    ]
    assert statuses == [404, 404, 400, 400, 415]
    wait_until(lambda: any(record["outcome"] == "completed" for record in lab.records()), "the record")
    (completed,) = (record for record in lab.records() if record["outcome"] == "completed")
    journal = str(curl(f"/v1/dialogues/{completed['id']}/steps"))
    assert "Enter password: for xxxx" in journal
    assert server.stop() == 0

    (recording,) = (lab.folder / "traces").iterdir()
    wireshark.assert_well_formed(recording)
    dissected = output_of("tshark", "-r", recording, *wireshark.MAP_SUBSYSTEMS, "-V")
    for kept in ["USSD String: *135*xxxx#", "175.50, xxxx", "icid-value=sipp1", "sip:user1_public1@home1.net;gr=1"]:
        assert kept in dissected
    raw = recording.read_bytes().decode("latin-1")
    for text in [dissected, raw, server.log, journal, str(lab.records())]:
        letters = re.sub(r"[^0-9a-z]", "", text.lower())
        assert PIN not in letters and PASSWORD.lower() not in letters, text
    assert len(wireshark.fields(recording, "sip || tcap", "frame.number")) == len(
        output_of(USSID, "trace", "--json", recording).splitlines()
    )


# The timeouts are left out because they are slow. UDCP does not replay, because its mask has the input's length.
LEFT_OUT = [test_recorded.user_timeout, test_recorded.backend_timeout, test_recorded.udcp]


@pytest.mark.parametrize(
    "play", [play for play in test_recorded.RUNS if play not in LEFT_OUT], ids=lambda play: play.__name__
)
def test_a_masked_recording_opens_in_tshark_and_replays(lab, play):
    node = lab.node()
    server = serve_masked(lab)
    play(lab, node)
    assert server.stop() == 0
    (recording,) = (lab.folder / "traces").iterdir()
    wireshark.assert_well_formed(recording)
    output_of(USSID, "replay", recording, "--config", TRACES / "ussid.toml")
