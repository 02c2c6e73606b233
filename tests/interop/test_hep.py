"""Tests the HEP export against sngrep, whose capture tshark then reads."""

import json
import time
from pathlib import Path

import pytest

from lab import CORE, HTTP, LOGIN_AND_CREDIT, SERVER, assert_succeeds, bracketed
from peers.process import output_of, wait_until
from peers.wireshark import assert_well_formed, fields

PIN = "86427531"


def start_sngrep(lab):
    """Starts sngrep as a capture server at CORE."""
    sngrep = lab.start("sngrep", "-F", "-N", "-L", f"udp:{CORE}:9060", "-O", "hep.pcap")
    listening = bytes(map(int, CORE.split(".")))[::-1].hex().upper() + f":{9060:04X}"
    wait_until(lambda: listening in Path("/proc/net/udp").read_text(), lambda: f"sngrep:\n{sngrep.log}")
    return sngrep


def exported(lab, sngrep, dialogs):
    """Stops sngrep once it has counted this many dialogs, and returns its capture."""
    sngrep.await_log(f"Dialog count: {dialogs}")
    time.sleep(0.5)
    sngrep.stop()
    return lab.folder / "hep.pcap"


@pytest.mark.parametrize("host", [SERVER, "::1"])
def test_sngrep_receives_each_message_masked_and_no_file_is_written(lab, host):
    sngrep = start_sngrep(lab)
    server = lab.serve(f'{LOGIN_AND_CREDIT}[trace]\nhep = "udp://{CORE}:9060"\nhep_id = 7', host=host)
    lab.line = ["--server", f"udp://{bracketed(host)}:5060"]
    began = time.time()
    assert_succeeds(lab.dial("*136#", PIN))
    server.stop()
    capture = exported(lab, sngrep, 1)
    assert_well_formed(capture)
    rows = fields(capture, "sip", "sip.Method", "sip.Status-Code", "ip.dst", "udp.dstport", "frame.time_epoch")
    assert [method or status for method, status, *_ in rows] == "INVITE 200 ACK INFO 200 INFO 200 BYE 200".split()
    assert rows[0][3] == "5060" and began <= float(rows[0][4]) <= time.time()
    # sngrep 1.6 gives every packet in its capture an IPv4 header, which cannot hold an IPv6 address.
    assert ":" in host or rows[0][2] == host
    assert b"Enter password" in capture.read_bytes() and PIN.encode() not in capture.read_bytes()
    assert not (lab.folder / "traces").exists()


def test_the_export_follows_the_files_selection_and_stays_masked_whatever_the_api_asks(lab):
    sngrep = start_sngrep(lab)
    server = lab.serve(f'{LOGIN_AND_CREDIT}{HTTP}[trace]\nhep = "udp://{CORE}:9060"\ncodes = ["*136#"]\nmask = false')
    trace = ["curl", "-sSf", "--noproxy", "*", f"http://{SERVER}:8080/v1/trace", "-X"]
    output_of(*trace, "PUT", "--json", json.dumps({"everything": True, "mask": False}))
    assert_succeeds(lab.dial("*135#"))
    assert_succeeds(lab.dial("*136#", PIN))
    output_of(*trace, "DELETE")
    assert_succeeds(lab.dial("*136#", PIN))
    server.stop()
    capture = exported(lab, sngrep, 2)
    assert len(fields(capture, 'sip.Method == "INVITE"', "frame.number")) == 2
    assert PIN.encode() not in capture.read_bytes()
    (recorded,) = (lab.folder / "traces").iterdir()
    assert PIN.encode() in recorded.read_bytes()
