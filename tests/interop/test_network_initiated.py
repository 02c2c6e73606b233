"""Tests network-initiated dialogues, which curl or the pycrate node starts. sipp acts as the handset."""

import pytest

from lab import HTTP, MAP, NUMBER, SERVER, assert_succeeds, curl, register
from peers import mapcodec, sipp_handset, wireshark
from peers.node import invoke, ussd

FLOWS = {
    "a3": [("Enter PIN", "3663")],
    "a4": [("Enter PIN", "3663"), ("Enter amount", "50")],
    "mixed": [("Welcome", None), ("Pay 5.00", "1"), ("Paid", None)],
}


@pytest.fixture(params=FLOWS)
def steps(request):
    return FLOWS[request.param]


@pytest.fixture
def node(lab, steps):
    """Starts the handset, the server and the node, and yields the node. Afterwards, checks the SIP that ussid sent."""
    capture = lab.capture()
    handset = lab.sipp(sipp_handset.scenario(lab.folder, steps))
    node = lab.serve_with_node(MAP + HTTP)
    assert register(NUMBER)
    yield node
    assert_succeeds(handset)
    capture.finish()
    bodies = capture.valid_bodies(f"ip.src == {SERVER} && sip")
    assert len(bodies) == len(steps) and all("<alertingPattern>4</alertingPattern>" in body for body in bodies)


def test_started_by_curl(node, steps):
    path = "/v1/dialogues"
    first = {"to": NUMBER}
    for number, (text, answer) in enumerate(steps, 1):
        kind = "notify" if answer is None else "request"
        keep_open = number < len(steps)
        reply = curl(path, {"kind": kind, "text": text, "alerting_pattern": 4, "keep_open": keep_open, **first})
        outcome = "acknowledged" if answer is None else "answered"
        assert (reply["outcome"], reply.get("text"), reply["open"]) == (outcome, answer, keep_open)
        path = f"/v1/dialogues/{reply['id']}/messages"
        first = {}


@pytest.mark.parametrize("begins_empty", [False, True])
def test_started_by_the_node(lab, node, steps, begins_empty):
    ussid = {"gt": "15550109001", "ssn": 6}
    opening = {"pdu": "open", "dest_ref": f"91:{NUMBER[1:]}", "orig_ref": "91:15550109002"}
    message = {"type": "begin", "otid": "0b01", "dialogue": {"pdu": "AARQ", "ac": mapcodec.AC_USSD_V2, "map": opening}}
    if begins_empty:
        node.send(message, ussid)
        message = {"type": "continue", "otid": "0b01", "dtid": node.receive()["otid"]}
    for number, (text, answer) in enumerate(steps):
        operation = invoke(number, 61 if answer is None else 60, ussd(text, alerting_pattern=4))
        node.send({**message, "components": [operation]}, ussid)
        reply = node.receive()
        (result,) = reply["components"]
        assert (result["kind"], result["id"], result.get("param", {}).get("text")) == ("result", number, answer)
        assert ("dialogue" in reply) == (message["type"] == "begin")
        message = {"type": "continue", "otid": "0b01", "dtid": reply["otid"]}
    node.send({"type": "end", "dtid": message["dtid"]}, ussid)
    wireshark.assert_well_formed(wireshark.m3ua_capture(lab.folder, node.wire))
