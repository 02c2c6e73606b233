"""Tests the less common SS7 exchanges. The peer is built on pycrate, and tshark checks the messages."""

import socket
import struct

import pytest

from lab import CORE, MAP, NODE, NUMBER, SERVER, assert_succeeds, register
from peers import mapcodec, wireshark
from peers.node import ADDRESS, USSID_ADDRESS, CallingNode, invoke, result, ussd
from peers.process import wait_until

IMSI = "001010123456789"
LONGEST = "".join(chr(ord("a") + place % 26) for place in range(182))


@pytest.fixture
def serve(lab):
    """Yields a function that starts the server and the node. Afterwards, tshark checks the messages between them."""
    nodes = []

    def start(backend="", ss7="", kind="map", plan=False):
        config = MAP.replace('kind = "map"', f'kind = "{kind}"\n{backend}').replace("[ss7]", f"[ss7]\n{ss7}")
        nodes.append(lab.serve_with_node(f"{config}[numbering]\ncountry_code = 1\n" if plan else config))
        return nodes[0]

    yield start
    wireshark.assert_well_formed(wireshark.m3ua_capture(lab.folder, nodes[0].wire))


def seen(lab, node, display_filter, *names):
    """Returns the named tshark fields of each message to or from the node that matches the filter."""
    return wireshark.fields(wireshark.m3ua_capture(lab.folder, node.wire), display_filter, *names)


def test_a_push_of_182_characters_arrives_as_segments(lab, serve):
    node = serve()
    handset = lab.handset("1")
    node.begin(NUMBER, invoke(1, 60, ussd(LONGEST, alerting_pattern=4, msisdn=f"91:{NUMBER[1:]}")))
    node.reply(node.receive(), "end")
    assert_succeeds(handset)
    assert LONGEST in handset.log
    assert seen(lab, node, "sccp.message_type == 0x11", "sccp.segmentation.remaining") == [["0x01"], ["0x00"]]


def test_a_dial_string_of_182_characters_leaves_as_segments(lab, serve):
    node = serve('subscriber = "imsi"\nlearn_imsi = true')
    code = f"*135*{'1' * 176}#"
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
    handset = lab.dial("*135#", "--imsi", IMSI)
    begin = node.receive()
    refusal = {"pdu": "AARE", "ac": mapcodec.AC_SS_V1, "result": 1, "diagnostic": ["user", 2]}
    node.send({"type": "abort", "dtid": begin["otid"], "dialogue": refusal})
    again = node.receive()
    assert "dialogue" not in again
    naming, data = again["components"]
    assert naming["op"] == 54 and mapcodec.tbcd(IMSI).hex() in naming["param"]["ber"]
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
    handset = lab.dial("*135#")
    begin = node.receive_sccp()
    node.send_sccp(mapcodec.udts_encode(begin["calling"], begin["called"], begin["data"], 1))
    assert handset.wait(5) == 1


def test_management_and_strays_get_their_answers(lab, serve):
    node = serve()
    management = {"pc": 101, "ssn": 1}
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
    # Hide the node's last message from tshark. It is invalid on purpose, and the check is meant for ussid's messages.
    del node.wire[-2]
    node.send_m3ua(mapcodec.m3ua_encode(2, 1, [(0x12, struct.pack(">I", 102))]))
    wait_until(lambda: node.wire[-1][2:4] == b"\2\3", "DAUD")
    assert seen(lab, node, "m3ua.message_class == 2", "m3ua.affected_point_code_pc") == [["102"], ["102"]]


def test_udcp_strings_are_ordinary_map_to_pycrate(lab, serve):
    node = serve('service_code = "*138#"', kind="udcp")
    handset = lab.dial("*135#")
    begin = node.receive()
    (request,) = begin["components"]
    string = bytes.fromhex(request["param"]["ussd_hex"])
    assert mapcodec.unpack7(string).startswith("*138") and string.endswith(b"*135#")
    # The string holds the NEI, the UDL, the UDHL, a Release Dialogue with the code USER, and the text.
    release = "07 07 03 800183" + b"Bye".hex()
    node.reply(begin, "end", result(request["id"], 59, {"dcs": 0xE4, "ussd_hex": release}))
    assert_succeeds(handset)
    assert "Bye" in handset.log


def answer(lab, node, *options):
    """Runs one dialogue, in which the handset dials *135# and the node replies with the final text "Done"."""
    handset = lab.dial("*135#", *options)
    begin = node.receive()
    node.reply(begin, "end", result(begin["components"][0]["id"], 59, ussd("Done")))
    assert (handset.wait(), handset.log) == (0, "Done\n")


def first_begin(lab, node, *names):
    """Returns the named tshark fields of the first TC-BEGIN."""
    return seen(lab, node, "tcap.begin_element", *names)[0]


BY_SUBSCRIBER = 'called = "subscriber"\n'


@pytest.mark.parametrize(
    ("keys", "title"),
    [
        ("translation_type = 10", (10, 1, 4, ADDRESS["gt"])),
        ('nature_of_address = "national"', (0, 1, 3, ADDRESS["gt"])),
        (f'{BY_SUBSCRIBER}numbering_plan = "e212"', (0, 6, 4, IMSI)),
        (f'{BY_SUBSCRIBER}numbering_plan = "e214"\ne214 = {{ 00101 = "1555" }}', (0, 7, 4, "15550123456789")),
        (f'{BY_SUBSCRIBER}numbering_plan = "e214"\ne214 = {{ 00101 = "447700" }}', (0, 7, 4, "447700012345678")),
        (f'{BY_SUBSCRIBER}nature_of_address = "national"', (0, 1, 3, NUMBER[2:])),
    ],
)
def test_tshark_reads_each_form_of_called_title(lab, serve, keys, title):
    node = serve(keys, plan=True)
    answer(lab, node, "--imsi", IMSI)
    *numbers, digits = first_begin(lab, node, *(f"sccp.called.{name}" for name in ("tt", "np", "nai", "digits")))
    assert (*(int(number, 0) for number in numbers), digits) == title


def test_we_can_originate_as_a_vlr_does(lab, serve):
    ours = 'ssn = 7\ntranslation_type = 9\nnature_of_address = "national"'
    node = serve('subscriber = "imsi"\norigination_reference = "15550109005"', ours)
    answer(lab, node, "--imsi", IMSI)
    calling = first_begin(lab, node, *(f"sccp.calling.{name}" for name in ("ssn", "tt", "np", "nai")))
    assert [int(number, 0) for number in calling] == [7, 9, 1, 3]
    assert first_begin(lab, node, "gsm_map.dialogue.originationReference") == ["915155109000f5"]


def test_ericssons_typed_form_has_typed_addresses(lab):
    keys = 'subscriber = "ericsson-typed"\nvlr_number = "15550109005"\nkind = "map"'
    node = lab.serve_with_node(MAP.replace('kind = "map"', keys))
    answer(lab, node, "--imsi", IMSI)
    # tshark 4.0 does not know Ericsson's members [2] and [3], although Wireshark's ASN.1 had them in 2017.
    beyond = "BER Error: This field lies beyond the end of the known sequence definition."
    assert seen(lab, node, wireshark.FAULTS, "e212.imsi", "_ws.expert.message") == [[IMSI, f"{beyond},{beyond}"]]
    (begin,) = (message for message in node.wire if b"\x80\x09\x96" in message)
    assert b"\x82\x07" + mapcodec.addr(f"91:{NUMBER[1:]}") + b"\x83\x07" + mapcodec.addr("91:15550109005") in begin


def test_the_hlr_has_its_own_address_and_may_say_that_a_message_is_waiting(lab, serve):
    node = serve("learn_imsi = true", 'hlr = { global_title = "15550109007", translation_type = 8 }')
    handset = lab.dial("*135#")
    query = node.receive()
    # This component is an informServiceCentre that carries mw-Status.
    inform = invoke(2, 63, {"ber": "300403020240"})
    routing = result(query["components"][0]["id"], 45, {"imsi": IMSI, "node": "91:15550109003"})
    node.reply(query, "end", routing, inform)
    begin = node.receive()
    assert begin["dialogue"]["map"]["dest_ref"] == f"96:{IMSI}"
    node.reply(begin, "end", result(begin["components"][0]["id"], 59, ussd("Done")))
    assert_succeeds(handset)
    names = ["sccp.called.digits", "sccp.called.ssn", "sccp.called.tt", "gsm_map.sm.sm_deliveryNotIntended"]
    assert first_begin(lab, node, *names) == ["15550109007", "6", "0x08", "0"]


def test_a_link_names_its_asp_and_its_network_and_leaves_in_order(lab):
    node = lab.node()
    server = lab.serve(MAP.replace("routing_context", "asp_id = 7, network_appearance = 12, routing_context"))
    server.await_log("link is active")
    answer(lab, node)
    assert server.stop() == 0
    assert seen(lab, node, "m3ua.asp_identifier", "m3ua.message_type", "m3ua.asp_identifier")[0] == ["1", "7"]
    assert first_begin(lab, node, "m3ua.network_appearance") == ["12"]
    last = seen(lab, node, "m3ua.message_class >= 3", "m3ua.message_class", "m3ua.message_type")[-4:]
    assert [row for row in last if row[1] == "2"] == [["4", "2"], ["3", "2"]]
    wireshark.assert_well_formed(lab.folder / "m3ua.pcapng")


def test_a_node_connects_to_us_from_a_listed_address(lab):
    link = f'listen = "tcp://{SERVER}:2905", allow = ["{NODE}"]'
    server = lab.serve(MAP.replace(f'address = "tcp://{NODE}:2905"', link)).await_log("listening for M3UA")
    with socket.create_connection((SERVER, 2905), 5, source_address=(CORE, 0)) as stranger:
        assert stranger.recv(100) == b""
    server.await_log("in no link's allow list")
    node = CallingNode(NODE, SERVER)
    lab.callback(node.close)
    answer(lab, node)
    wireshark.assert_well_formed(wireshark.m3ua_capture(lab.folder, node.wire))
