"""The rarer SS7 exchanges, with pycrate as the peer and tshark reading all of it."""

import struct

import pytest

from lab import MAP, NUMBER, assert_succeeds, register
from peers import mapcodec, wireshark
from peers.node import ADDRESS, USSID_ADDRESS, invoke, result, ussd
from peers.process import wait_until

IMSI = "001010123456789"
LONGEST = "".join(chr(ord("a") + place % 26) for place in range(182))


@pytest.fixture
def serve(lab):
    """Starts the server and the node, and afterwards has tshark check what passed between them."""
    nodes = []

    def start(backend="", ss7="", kind="map"):
        config = MAP.replace('kind = "map"', f'kind = "{kind}"\n{backend}').replace("[ss7]", f"[ss7]\n{ss7}")
        nodes.append(lab.serve_with_node(config))
        return nodes[0]

    yield start
    wireshark.assert_well_formed(wireshark.m3ua_capture(lab.folder, nodes[0].wire))


def seen(lab, node, display_filter, *names):
    return wireshark.fields(wireshark.m3ua_capture(lab.folder, node.wire), display_filter, *names)


def test_a_push_of_182_characters_arrives_as_segments(lab, serve):
    node, handset = serve(), lab.handset("1")
    node.begin(NUMBER, invoke(1, 60, ussd(LONGEST, alerting_pattern=4, msisdn=f"91:{NUMBER[1:]}")))
    node.reply(node.receive(), "end")
    assert_succeeds(handset)
    assert LONGEST in handset.log
    assert seen(lab, node, "sccp.message_type == 0x11", "sccp.segmentation.remaining") == [["0x01"], ["0x00"]]


def test_a_dial_string_of_182_characters_leaves_as_segments(lab, serve):
    node, code = serve('subscriber = "imsi"\nlearn_imsi = true'), f"*135*{'1' * 176}#"
    handset = lab.dial(code)
    query = node.receive()
    (asked,) = query["components"]
    assert (asked["op"], asked["param"]["msisdn"], query["sccp"]["called"]["ssn"]) == (45, f"91:{NUMBER[1:]}", 6)
    node.reply(query, "end", result(asked["id"], 45, {"imsi": IMSI, "node": "91:15550109003"}))
    begin = node.receive()
    assert (begin["sccp"]["type"], begin["dialogue"]["map"]["dest_ref"]) == (0x11, f"96:{IMSI}")
    node.reply(begin, "end", result(begin["components"][0]["id"], 59, ussd("Done")))
    assert_succeeds(handset)
    assert seen(lab, node, "gsm_map.ussd_string", "gsm_map.ussd_string")[0] == [code]


def test_a_refused_context_is_retried_in_phase_1(lab, serve):
    node = serve()
    handset, begin = lab.dial("*135#"), node.receive()
    refusal = {"pdu": "AARE", "ac": mapcodec.AC_SS_V1, "result": 1, "diagnostic": ["user", 2]}
    node.send({"type": "abort", "dtid": begin["otid"], "dialogue": refusal})
    again = node.receive()
    assert "dialogue" not in again
    data = again["components"][-1]
    assert (data["op"], data["param"]) == (19, {"ia5": "*135#"})
    node.reply(again, "end", result(data["id"], 19, {"ia5": "Credit 5"}))
    assert_succeeds(handset)
    assert "Credit 5" in handset.log


def test_a_gateway_is_told_to_route_through_us(serve):
    node = serve(ss7="answer_routing_info = true")
    assert register(NUMBER)
    for number, kind in [(NUMBER, "result"), ("+15550100002", "error")]:
        query = {"msisdn": f"91:{number[1:]}", "pri": True, "sc": f"91:{ADDRESS['gt']}"}
        node.begin(None, invoke(1, 45, query), context=mapcodec.AC_SRI_SM_V3)
        (reply,) = node.receive()["components"]
        assert reply["kind"] == kind
        assert reply.get("error") == 6 or reply["param"]["node"] == f"91:{USSID_ADDRESS['gt']}"


def test_a_returned_message_fails_the_dialogue_at_once(lab, serve):
    node = serve()
    handset, begin = lab.dial("*135#"), node.receive_sccp()
    node.send_sccp(mapcodec.udts_encode(begin["calling"], begin["called"], begin["data"], 1))
    assert handset.wait(5) == 1


def test_management_and_strays_get_their_answers(lab, serve):
    node, management = serve(), {"pc": 101, "ssn": 1}
    node.send_sccp(mapcodec.udt_encode(management, {"pc": 102, "ssn": 1}, bytes([3, 6, 101, 0, 0]), 0, False))
    assert node.receive_sccp()["data"] == bytes([1, 6, 101, 0, 0])
    stray = {"type": "continue", "otid": "0b", "dtid": "0c0c0c0c"}
    node.send(stray, {**USSID_ADDRESS, "ssn": 99})
    assert node.receive_sccp()["return_cause"] == 4
    node.send(stray)
    assert node.receive()["p_abort_cause"] == 1
    node.begin(None, context="0.4.0.0.1.0.1.3")
    assert node.receive()["dialogue"]["diagnostic"] == ["user", 2]
    node.begin(NUMBER, invoke(1, 2, {"ber": "0500"}))
    assert node.receive()["components"][0]["problem"] == ["invoke", 1]
    # tshark is to judge our messages, and this one of the node's is wrong on purpose.
    del node.wire[-2]
    node.send_m3ua(mapcodec.m3ua_encode(2, 1, [(0x12, struct.pack(">I", 102))]))
    wait_until(lambda: node.wire[-1][2:4] == b"\2\3", "DAUD")
    assert seen(lab, node, "m3ua.message_class == 2", "m3ua.affected_point_code_pc") == [["102"], ["102"]]


def test_udcp_strings_are_ordinary_map_to_pycrate(lab, serve):
    node = serve('service_code = "*138#"', kind="udcp")
    handset, begin = lab.dial("*135#"), node.receive()
    (request,) = begin["components"]
    string = bytes.fromhex(request["param"]["ussd_hex"])
    assert mapcodec.unpack7(string).startswith("*138") and string.endswith(b"*135#")
    # NEI, UDL, UDHL, a Release Dialogue for USER, and the text.
    release = "07 07 03 800183" + b"Bye".hex()
    node.reply(begin, "end", result(request["id"], 59, {"dcs": 0xE4, "ussd_hex": release}))
    assert_succeeds(handset)
    assert "Bye" in handset.log
