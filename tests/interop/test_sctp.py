"""Tests M3UA on kernel SCTP. The tests run in a User-Mode Linux guest, so the host does not need SCTP."""

from pathlib import Path

from lab import MAP, USSID
from peers import guest, wireshark

HERE = Path(__file__).parent


def run_in_guest(folder, tests):
    """Runs a file of tests in the guest, and returns the captures that they made."""
    status, output = guest.run(folder, "pytest", "-c", HERE / "pytest.ini", HERE / tests, "--basetemp", folder / "runs")
    assert status == 0, output
    return {capture.resolve() for capture in folder.glob("runs/*/sctp.pcapng")}


def test_through_osmo_stp(tmp_path):
    captures = run_in_guest(tmp_path, "guest_sctp.py")
    assert len(captures) == 8
    # Skip the capture of the one test that has no STP, because that test sends ussid invalid messages on purpose.
    for capture in (capture for capture in captures if "no_part" not in str(capture)):
        ours = "m3ua && sctp.srcport == 2906"
        assert wireshark.fields(capture, f"{ours} && (_ws.malformed || _ws.expert.severity >= error)", "ip.src") == []
        assert {dscp for (dscp,) in wireshark.fields(capture, ours, "ip.dsfield.dscp")} == {"26"}
        rows = wireshark.fields(capture, ours, "sctp.data_payload_proto_id", "sctp.data_sid", "m3ua.message_class")
        chunks = {chunk for row in rows for chunk in zip(*(column.split(",") for column in row), strict=False)}
        # DATA (class 1) must never use stream 0, and management must use only stream 0 (RFC 4666 1.4.7).
        assert {(ppid, int(stream, 16) > 0, kind == "1") for ppid, stream, kind in chunks} == {
            ("3", True, True),
            ("3", False, False),
        }


def test_2g_and_3g_through_osmo_stp(tmp_path):
    captures = run_in_guest(tmp_path, "guest_cs.py")
    assert len(captures) == 2
    for capture in captures:
        # tshark does not know Ericsson's MAP-OPEN, which the HLR sends once.
        faults = wireshark.fields(capture, wireshark.FAULTS, "sctp.dstport", "gsm_map.ussd_string")
        assert faults == [["2906", "*135#"]]
        ours = "gsm_map && sctp.srcport == 2906"
        rows = wireshark.fields(capture, ours, "gsm_old.localValue", "gsm_map.ussd_string")
        operations = {code for codes, _ in rows for code in codes.split(",")}
        asks_hlr = "msc" in capture.parent.name
        assert operations == {"19", "59", "60", "61"} | ({"45"} if asks_hlr else set())
        assert {"x" * 182, "Спасибо", "PIN?"} <= {text for _, text in rows}


def test_a_host_without_sctp_says_so(tmp_path):
    (tmp_path / "ussid.toml").write_text(MAP.replace("tcp://", "sctp://"))
    status, output = guest.run(tmp_path, USSID, "serve", "--config", "ussid.toml", sctp=False, seconds=60)
    assert status == 1 and "this host has no SCTP" in output
