"""Tests that ussid reads and replays the traces that tshark and sipp write, both of Kamailio and of ussid."""

import json
import subprocess
import xml.etree.ElementTree as ET
from pathlib import Path

import pytest

from lab import CORE, HTTP, LOGIN_AND_CREDIT, MAP, MENU, NUMBER, SERVER, USSID, assert_succeeds, curl, register
from peers import sipp_handset
from peers.node import invoke, result, ussd
from peers.process import output_of


def replay(lab, config, *arguments):
    """Runs `ussid replay` with the configuration text `config`, and returns the completed process."""
    (lab.folder / "replay.toml").write_text(config)
    command = [USSID, "replay", *arguments, "--config", "replay.toml"]
    return subprocess.run(command, cwd=lab.folder, capture_output=True, text=True, timeout=60)


def messages(trace):
    """Returns the messages that `ussid trace` finds in a trace file."""
    return [json.loads(line)["message"] for line in output_of(USSID, "trace", "--json", trace).splitlines()]


def test_a_kamailio_script_replays_green_and_red_once_a_word_changes(lab):
    scenario = (Path(__file__).parent / "sipp" / "a2.xml").read_text()
    scenario = scenario.replace("*135", "*136").replace("ussd-string.Your credit", "your credit")
    (lab.folder / "login.xml").write_text(scenario)
    capture = lab.capture()
    lab.start("kamailio", "-f", Path(__file__).parent / "kamailio" / "as.cfg", "-DD", "-E", "-Y", lab.folder)
    log = ["-trace_msg", "-message_file", "sipp.log"]
    assert_succeeds(lab.sipp(lab.folder / "login.xml", more=log, next_hop=f"sip:{CORE}:5070"))
    capture.finish()
    output_of("editcap", "-F", "pcap", capture.path, lab.folder / "sip.pcap")

    traces = ["sip.pcapng", "sip.pcap", "sipp.log"]
    assert replay(lab, LOGIN_AND_CREDIT, *traces).stdout.count(": 4 messages are as in the trace") == 3
    red = replay(lab, LOGIN_AND_CREDIT.replace("accepted", "refused"), *traces, "--junit", "junit.xml")
    assert red.returncode == 1
    assert (
        red.stdout.count("-   | Hello, zAyExl973 accepted") == red.stdout.count("+   | Hello, zAyExl973 refused") == 3
    )
    assert len(ET.parse(lab.folder / "junit.xml").findall("testsuite/testcase/failure")) == 3


@pytest.mark.parametrize("link_type", ["LINUX_SLL", "LINUX_SLL2"])
def test_tcp_streams_of_sip_m3ua_and_http_among_other_traffic(lab, link_type):
    capture = lab.capture(ports="tcp", interface=["-i", "any", "-y", link_type])
    node = lab.serve_with_node(MAP + HTTP)
    sipp = lab.sipp("a2.xml", "tcp", next_hop=f"sip:{CORE}:5070;transport=tcp")
    begin = node.receive()
    assert curl("/v1/dialogues")["total"] == 1
    assert curl("/v1/dialogues", {"to": NUMBER, "kind": "notify", "text": "Hi"})["code"] == "not-registered"
    node.reply(begin, "continue", invoke(0, 60, ussd("Enter password:")))
    node.reply(node.receive(), "end", result(begin["components"][0]["id"], 59, ussd("Your credit is 175.50")))
    assert_succeeds(sipp)
    capture.finish()
    assert len(messages(capture.path)) == 9 + 4 + 2
    assert "7 messages are as in the trace" in replay(lab, MAP, capture.path).stdout


def test_the_sip_leg_of_a_push_is_enough(lab):
    lab.serve(MENU + HTTP)
    assert register(NUMBER)
    capture = lab.capture()
    handset = lab.sipp(sipp_handset.scenario(lab.folder, [("Welcome", None), ("Pay", "1")]))
    first = curl("/v1/dialogues", {"to": NUMBER, "kind": "notify", "text": "Welcome", "keep_open": True})
    curl(f"/v1/dialogues/{first['id']}/messages", {"kind": "request", "text": "Pay"})
    assert_succeeds(handset)
    capture.finish()
    assert "6 messages are as in the trace" in replay(lab, "", capture.path).stdout
    assert SERVER not in output_of(USSID, "trace", "--text", capture.path)
