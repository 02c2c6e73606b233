"""Checks the messages of `ussid node` and `ussid dial --cs` with pycrate, which plays the server, and with tshark."""

import subprocess

import pytest

from lab import CORE, NODE, NUMBER, USSID, assert_succeeds
from peers import mapcodec
from peers.mapcodec import ERRORS, PROCESS_USS_DATA, PROCESS_USS_REQUEST, SRI_SM, USS_NOTIFY, USS_REQUEST
from peers.node import CallingNode, invoke, result, ussd
from peers.wireshark import assert_well_formed, fields, m3ua_capture

IMSI = "234150000000007"
CONFIG = f"""
[node]
listen = "tcp://{NODE}:2905"
msc_number = "4930901820"
answers = ["1", "☃"]
subscriber = [
    {{ number = "+15550100007", imsi = "{IMSI}", state = "busy" }},
    {{ number = "+15550100008", state = "absent" }},
    {{ number = "+15550100009", state = "unknown" }},
]
"""


@pytest.fixture
def gateway(lab):
    """Starts `ussid node` with an output that nobody reads, and yields a pycrate gateway that is linked to it."""
    (lab.folder / "ussid.toml").write_text(CONFIG)
    lab.start(USSID, "node", "-c", "ussid.toml", stdout=subprocess.PIPE).await_log("listening for M3UA")
    peer = CallingNode(CORE, NODE)
    lab.callback(peer.close)
    yield peer
    assert_well_formed(m3ua_capture(lab.folder, peer.wire[:200]))


def only_component(message, kind):
    """Asserts that the TCAP message is of this type, and returns its only component."""
    assert message["type"] == kind
    (component,) = message["components"]
    return component


@pytest.mark.parametrize(
    ("context", "absent"), [(mapcodec.AC_SRI_SM_V3, "absentSubscriberSM"), (mapcodec.AC_SRI_SM_V2, "absentSubscriber")]
)
def test_the_node_answers_routing_info(gateway, context, absent):
    def ask(digits):
        query = {"msisdn": f"91:{digits}", "pri": True, "sc": "91:15550109001"}
        gateway.begin(None, invoke(5, SRI_SM, query), context=context)
        end = gateway.receive()
        assert end["dialogue"]["ac"] == context
        return only_component(end, "end")

    assert ask("15550100001") == result(5, SRI_SM, {"imsi": "001015550100001", "node": "91:4930901820"})
    assert ask("15550100007")["param"]["imsi"] == IMSI
    assert ask("15550100008")["error"] == ERRORS[absent]
    assert ask("15550100009")["error"] == ERRORS["unknownSubscriber"]


def test_the_nodes_handset_takes_several_turns_after_an_empty_begin(gateway):
    gateway.begin(NUMBER)
    accepted = gateway.receive()
    assert (accepted["type"], accepted["dialogue"]["pdu"], accepted.get("components", [])) == ("continue", "AARE", [])
    for number, operation, expected in [(1, USS_REQUEST, "1"), (2, USS_NOTIFY, None), (3, USS_REQUEST, "☃")]:
        gateway.reply(accepted, "continue", invoke(number, operation, ussd("Hello")))
        answer = only_component(gateway.receive(), "continue")
        assert (answer["kind"], answer["id"], answer.get("param", {}).get("text")) == ("result", number, expected)
    gateway.reply(accepted, "continue", invoke(4, USS_REQUEST, ussd("And?")))
    assert gateway.receive()["dialogue"]["map"]["pdu"] == "userAbort"


def test_the_nodes_handset_gives_each_error(gateway):
    for number, param, name in [
        ("+15550100007", ussd("Hello"), "ussd-Busy"),
        ("+15550100008", ussd("Hello"), "absentSubscriber"),
        ("+15550100009", ussd("Hello"), "unexpectedDataValue"),
        (NUMBER, {"dcs": 0x44, "ussd_hex": "00"}, "unknownAlphabet"),
        (None, ussd("Hello"), "dataMissing"),
    ]:
        gateway.begin(number, invoke(1, USS_REQUEST, param))
        assert only_component(gateway.receive(), "end")["error"] == ERRORS[name]


def test_the_node_answers_although_nobody_reads_its_output(gateway):
    gateway.begin(NUMBER)
    accepted = gateway.receive()
    # A pipe holds 64 KiB, which is about 320 of these lines, and the node's queue holds 1,024 more.
    for number in range(1500):
        gateway.reply(accepted, "continue", invoke(number % 100, USS_NOTIFY, ussd("x" * 182)))
        assert only_component(gateway.receive(), "continue")["id"] == number % 100


def dial(lab, *arguments):
    """Starts `ussid dial --cs` towards a pycrate server. Returns the process, the server and the TC-BEGIN."""
    server = lab.node()
    process = lab.start(USSID, "dial", *arguments, "--cs", "--link", f"tcp://{NODE}:2905", "--hlr-point-code", 101)
    return process, server, server.receive()


def test_dial_sends_what_an_hlr_would(lab):
    process, server, begin = dial(lab, "*135#", "4711", "--imsi", IMSI, "--from", NUMBER, "--server-point-code", 102)
    assert [(begin["sccp"][end]["gt"], begin["sccp"][end]["ssn"]) for end in ("calling", "called")] == [
        ("15550108801", 6),
        ("15550109001", 147),
    ]
    assert begin["dialogue"]["ac"] == mapcodec.AC_USSD_V2
    assert begin["dialogue"]["map"] == {"pdu": "open", "dest_ref": f"96:{IMSI}", "orig_ref": "91:15550108801"}
    dialled = only_component(begin, "begin")
    assert (dialled["op"], dialled["param"]["text"]) == (PROCESS_USS_REQUEST, "*135#")
    assert dialled["param"]["msisdn"] == f"91:{NUMBER[1:]}"
    server.reply(begin, "continue", invoke(7, USS_NOTIFY, ussd("Welcome")))
    acknowledged = server.receive()
    assert only_component(acknowledged, "continue") == {"kind": "result", "id": 7}
    server.reply(acknowledged, "continue", invoke(8, USS_REQUEST, ussd("PIN?")))
    answer = only_component(server.receive(), "continue")
    assert (answer["id"], answer["op"], answer["param"]["text"]) == (8, USS_REQUEST, "4711")
    server.reply(acknowledged, "end", result(dialled["id"], PROCESS_USS_REQUEST, ussd("رصيد", dcs=0x48)))
    assert_succeeds(process)
    assert process.log == "Welcome\nPIN?\nرصيد\n"
    assert_well_formed(m3ua_capture(lab.folder, server.wire))


def test_dial_in_phase_1(lab):
    process, server, begin = dial(lab, "*135#", "--phase-1", "--imsi", IMSI, "--server-point-code", 102)
    activity, data = begin["components"]
    assert ("dialogue" in begin, activity["op"]) == (False, 54)
    assert (data["op"], data["param"]) == (PROCESS_USS_DATA, {"ia5": "*135#"})
    server.reply(begin, "end", result(data["id"], PROCESS_USS_DATA, {"ia5": "Your credit is 175.50"}))
    assert_succeeds(process)
    assert process.log == "Your credit is 175.50\n"
    assert fields(m3ua_capture(lab.folder, server.wire), "tcap.begin_element", "e212.imsi") == [[IMSI]]
