"""Tests that strangers and faulty messages from 2G get the answers in TS 29.002, and disturb no other dialogue."""

import pytest

from lab import NUMBER, SELF_CARE
from peers import api, mapcodec
from peers.cs_network import BY_IMSI, GSM_SCF, HLR, error
from peers.node import invoke, result, ussd

DIAL = invoke(1, 59, ussd("*135#"))
STRANGER = {"gt": "15550108901", "ssn": 6}


def reject(number, *problem):
    """Builds a Reject component. The problem is its class and its number in Q.773."""
    return {"kind": "reject", "id": number, "problem": list(problem)}


@pytest.fixture(autouse=True)
def bystander(network):
    """Keeps another subscriber's dialogue open during the test, and completes it afterwards."""
    network.serve(SELF_CARE, push="msc", ss7='push_from = ["15550109002"]\nanswer_routing_info = true')
    dialogue = network.dial("*135#", "+15550100002", references={"dest_ref": "96:001010000000002"})
    dialogue.next_screen()
    yield dialogue
    dialogue.answer("1")
    assert dialogue.final_text() == "Your balance is 175.50."


def test_only_listed_nodes_may_dial_and_they_may_do_nothing_else(network):
    query = invoke(1, 45, {"msisdn": f"91:{NUMBER[1:]}", "pri": True, "sc": f"91:{HLR['gt']}"})
    for caller, components, context in [
        (STRANGER, [DIAL], mapcodec.AC_USSD_V2),
        (STRANGER, [], mapcodec.AC_USSD_V2),
        (HLR, [invoke(1, 60, ussd("PIN?"))], mapcodec.AC_USSD_V2),
        (HLR, [query], mapcodec.AC_SRI_SM_V3),
    ]:
        dialogue = network.open(*components, caller=caller, context=context, references=BY_IMSI)
        dialogue.expect("abort")
        assert api.pick(dialogue.last["dialogue"], "pdu", "result") == ("AARE", 1)
    network.open(invoke(1, 19, {"ia5": "*135#"}), caller=STRANGER, context=None).expect("abort")
    # A node that may push cannot dial.
    pusher = network.open(DIAL, caller={"gt": "15550109002", "ssn": 147}, references=BY_IMSI)
    assert pusher.expect("end") == [reject(1, "invoke", 1)]
    # Nor can an HLR slip a push in after an empty TC-BEGIN.
    dialogue = network.open(references=BY_IMSI)
    dialogue.expect("continue")
    dialogue.send("continue", invoke(1, 60, ussd("PIN?", msisdn=f"91:{NUMBER[1:]}")))
    dialogue.expect("abort")
    assert api.get("/v1/dialogues")["total"] == 1


def test_faulty_dial_strings(network):
    too_long = {"ber": "3081a704010f0481a1" + "31" * 161}
    for component, references, expected in [
        (invoke(1, 59, {"dcs": 0x44, "ussd_hex": "ff00"}), BY_IMSI, error(1, "unknownAlphabet")),
        (invoke(1, 59, ussd("*999#")), BY_IMSI, error(1, "unexpectedDataValue")),
        (invoke(1, 59, too_long), BY_IMSI, error(1, "unexpectedDataValue")),
        (DIAL, None, error(1, "dataMissing")),
        (invoke(1, 59, {"ber": "0401ff"}), BY_IMSI, reject(1, "invoke", 2)),
        (invoke(1, 59, {"ber": "300304010f"}), BY_IMSI, reject(1, "invoke", 2)),
        (invoke(1, 99, {"ber": "0401ff"}), BY_IMSI, reject(1, "invoke", 1)),
    ]:
        assert network.open(component, references=references).expect("end") == [expected]


def test_other_application_contexts_are_refused(network):
    """TS 29.002 15.2.2: a later version is answered with the one that is supported."""
    for context, offered in [("0.4.0.0.1.0.19.3", mapcodec.AC_USSD_V2), ("0.4.0.0.1.0.1.3", None)]:
        dialogue = network.dial("*135#", context=context)
        dialogue.expect("abort")
        refusal = dialogue.last["dialogue"]
        assert (refusal["result"], refusal["diagnostic"]) == (1, ["user", 2])
        assert offered in (None, refusal["ac"])


def test_stray_components_are_rejected_and_the_dialogue_goes_on(network):
    dialogue = network.dial("*135#")
    dialogue.next_screen()
    for component, expected in [
        (result(77, 60, ussd("1")), reject(77, "returnResult", 0)),
        (error(77, "systemFailure"), reject(77, "returnError", 0)),
        (invoke(9, 99, {"ber": "0401ff"}), reject(9, "invoke", 1)),
    ]:
        dialogue.send("continue", component)
        assert dialogue.expect("continue") == [expected]
    dialogue.answer("1")
    assert dialogue.final_text() == "Your balance is 175.50."


def test_an_answer_that_cannot_be_read_ends_only_its_own_dialogue(network):
    dialogue = network.dial("*135#")
    dialogue.next_screen()
    dialogue.send("continue", result(dialogue.invoke["id"], 60, {"dcs": 0x44, "ussd_hex": "ff00"}))
    assert dialogue.expect("end") == [error(1, "systemFailure")]
    dialogue = network.dial("*135#")
    dialogue.next_screen()
    dialogue.send("continue", result(dialogue.invoke["id"], 60, {"ber": "0401ff"}))
    assert dialogue.expect("end") == [reject(dialogue.invoke["id"], "returnResult", 2)]


def test_an_unknown_transaction_and_truncated_messages(network):
    dialogue = network.dial("*135#")
    dialogue.next_screen()
    dialogue.hang_up()
    dialogue.answer("1")
    dialogue.expect("abort")
    assert dialogue.last["p_abort_cause"] == 1
    opening = {"pdu": "AARQ", "ac": mapcodec.AC_USSD_V2, "map": {"pdu": "open", **BY_IMSI}}
    whole = mapcodec.encode({"type": "begin", "otid": "0d01", "dialogue": opening, "components": [DIAL]})
    for length in range(1, len(whole)):
        network.hlr.send_sccp(mapcodec.udt_encode(GSM_SCF, HLR, whole[:length]))
    last = network.dial("*999#")
    while (message := network.hlr.receive())["dtid"] != last.own_id:
        assert message["type"] == "abort"


def test_faulty_routing_information_fails_only_its_own_push(network):
    for component in [{"kind": "result", "id": 1}, result(1, 45, {"ber": "0401ff"}), reject(1, "invoke", 1), None]:
        reply = api.push("Pay?")
        network.take_routing_query().send("end", *filter(None, [component]))
        assert api.pick(reply.result(), "code", "access") == ("unreachable", "cs")
