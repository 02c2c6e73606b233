"""Tests pushes over 2G and 3G (GSM 03.90 clause 5). The pycrate node is the HLR and the MSC."""

import pytest

from lab import NUMBER, SERVER, USSID
from peers import api, mapcodec
from peers.applications import Smpp
from peers.cs_network import GSM_SCF, HLR, MSC, Dialogue, error
from peers.esme import Esme
from peers.hlr import IMSI
from peers.node import ADDRESS as GATEWAY
from peers.node import USSID_ADDRESS, invoke, ussd

TRUST = f'push_from = ["{GATEWAY["gt"]}", "{HLR["gt"]}"]\nanswer_routing_info = true'
BY_NUMBER = {"dest_ref": f"91:{NUMBER[1:]}", "orig_ref": f"91:{GATEWAY['gt']}"}
both_modes = pytest.mark.parametrize("mode", ["msc", "hlr"])


def from_gateway(network, component, **options):
    """Begins a dialogue as a legacy gateway that takes ussid for an HLR."""
    return network.open(component, caller=GATEWAY, called=USSID_ADDRESS, **options)


@both_modes
def test_several_turns_in_one_transaction(network, mode):
    """This is figure 5.6, with a notification as in figure 5.5."""
    network.serve(push=mode)
    reply = api.push("x" * 182, keep_open=True, alerting_pattern=4)
    push = network.take_push()
    assert (push.screen, push.invoke["param"]["alerting_pattern"]) == ((60, "x" * 182), 4)
    assert push.begin["dialogue"]["map"]["orig_ref"] == f"91:{GSM_SCF['gt']}"
    assert push.remote["ssn"] == {"msc": 6, "hlr": 147}[mode]
    push.answer("1")
    assert api.pick(reply.result(), "outcome", "text", "open", "access") == ("answered", "1", True, "cs")
    assert api.get(f"/v1/dialogues/{reply.result()['id']}")["access"] == "cs"

    reply = api.follow(reply.result(), "ж" * 80, keep_open=True)
    assert (push.next_screen(), push.invoke["param"]["dcs"]) == ((60, "ж" * 80), 0x48)
    assert "alerting_pattern" not in push.invoke["param"]
    push.answer("да", 0x48)
    assert reply.result()["text"] == "да"

    reply = api.follow(reply.result(), "Paid", "notify", alerting_pattern=0)
    assert (push.next_screen(), push.invoke["param"]["alerting_pattern"]) == ((61, "Paid"), 0)
    push.acknowledge()
    assert api.pick(reply.result(), "outcome", "open", "access") == ("acknowledged", False, "cs")
    assert push.expect("end") == []
    assert api.records(1, "access", "outcome", "steps", "in_doubt") == [("cs", "completed", 3, False)]


@both_modes
def test_each_error_reaches_the_caller(network, mode):
    """These are the errors of TS 29.002 11.10.3."""
    network.serve(push=mode)
    for name, expected in {
        "absentSubscriber": ("not-registered", None, 27),
        "ussd-Busy": ("busy", 4, None),
        "unknownAlphabet": ("rejected", 2, None),
        "unexpectedDataValue": ("rejected", 3, None),
        "systemFailure": ("rejected", None, 34),
        "dataMissing": ("rejected", None, 35),
        "illegalSubscriber": ("rejected", None, 9),
        "illegalEquipment": ("rejected", None, 12),
    }.items():
        reply = api.push("Pay?")
        network.take_push().fail(name)
        assert api.pick(reply.result(), "code", "error_code", "map_error", "access") == (*expected, "cs"), name
    network.assert_silent()


@both_modes
def test_either_side_releases(network, mode):
    network.serve(push=mode)
    for clear in (Dialogue.hang_up, lambda push: push.send("end")):
        reply = api.push("Pay?")
        clear(network.take_push())
        assert reply.result()["code"] == "released"

    reply = api.push("Pay?")
    network.take_push().answer("1", kind="end")
    assert reply.result()["text"] == "1"
    network.assert_silent()

    reply = api.push("Pay?", keep_open=True)
    push = network.take_push()
    push.answer("1")
    api.release(reply.result())
    assert push.expect("end") == []

    reply = api.push("Pay?", keep_open=True)
    push = network.take_push()
    push.answer("1")
    unanswered = api.follow(reply.result(), "PIN?")
    push.next_screen()
    api.release(reply.result())
    push.expect_user_abort()
    assert unanswered.result()["code"] == "released"


def test_an_answer_after_the_timer_finds_the_dialogue_aborted(network):
    """Until the MSC has sent a message, ussid has no transaction ID to which it could send an abort."""
    network.serve('[timers]\nuser = "500ms"', push="hlr")
    reply = api.push("Pay?")
    push = network.take_push()
    assert api.pick(reply.result(), "status", "code", "access") == (504, "timeout", "cs")
    push.answer("1")
    push.expect("abort")


def test_long_texts_are_paged_and_never_cut(network):
    network.serve(push="msc")
    words = [f"word{number}" for number in range(70)]
    reply = api.push(" ".join(words), keep_open=True)
    push = network.take_push()
    shown = []
    while push.screen[1].endswith("\n98 More"):
        shown += push.screen[1].split()[:-2]
        push.answer("98")
        push.next_screen()
    assert shown + push.screen[1].split() == words
    push.answer("1")
    assert reply.result()["text"] == "1"

    reply = api.follow(reply.result(), " ".join(words), "notify")
    shown = []
    while shown != words:
        operation, text = push.next_screen()
        assert operation == 61 and not reply.done()
        shown += text.split()
        push.acknowledge()
    assert (reply.result()["outcome"], push.expect("end")) == ("acknowledged", [])


def test_an_empty_begin_first_needs_no_segments(network):
    network.serve(push="msc", cs="open_first = true")
    reply = api.push("x" * 182, "notify")
    push = network.take_push()
    assert "components" not in push.begin
    push.send("continue")
    assert (push.next_screen(), push.last["sccp"]["type"]) == ((61, "x" * 182), 9)
    push.acknowledge()
    assert (reply.result()["outcome"], push.expect("end")) == ("acknowledged", [])


def test_what_the_hlr_says_instead_of_naming_a_node(network):
    network.serve(push="msc", ss7='sms_routers = ["15550106*"]')
    for name, code in [("unknownSubscriber", "not-registered"), ("absentSubscriberSM", "not-registered")]:
        reply = api.push("Pay?")
        network.take_routing_query().fail(name)
        assert api.pick(reply.result(), "code", "map_error") == (code, mapcodec.ERRORS[name])
    for node in ("15550106001", GSM_SCF["gt"]):
        reply = api.push("Pay?")
        network.name_node(network.take_routing_query(), node)
        assert reply.result()["code"] == "unreachable"

    reply = api.push("Pay?")
    query = network.take_routing_query()
    assert query.begin["dialogue"]["ac"] == mapcodec.AC_SRI_SM_V3
    # Without priority, an HLR refuses the query while it has short messages waiting.
    assert api.pick(query.invoke["param"], "pri", "sc") == (True, f"91:{GSM_SCF['gt']}")
    query.send("abort", dialogue={"pdu": "AARE", "ac": mapcodec.AC_SRI_SM_V2, "result": 1, "diagnostic": ["user", 2]})
    query = network.take_routing_query()
    assert query.begin["dialogue"]["ac"] == mapcodec.AC_SRI_SM_V2
    network.name_node(query)
    Dialogue.accept(network.msc).answer("1", kind="end")
    assert reply.result()["text"] == "1"


def test_an_msc_of_phase_1_or_one_that_cannot_be_reached(network):
    network.serve(push="msc")
    reply = api.push("Pay?")
    # A node of phase 1 knows no dialogue portion, and GSM 03.90 5.6 allows it no push.
    network.take_push().send("abort", p_abort_cause=3)
    assert reply.result()["code"] == "not-capable"
    reply = api.push("Pay?")
    push = network.take_push()
    network.msc.send_sccp(mapcodec.udts_encode(push.remote, MSC, push.begin["sccp"]["data"], 1))
    assert reply.result()["code"] == "unreachable"
    network.assert_silent()


def test_from_the_command_line(lab, network):
    network.serve(push="hlr")
    command = lab.start(USSID, "push", NUMBER, "Pay?", "--access", "cs", "--server", f"http://{SERVER}:8080")
    network.take_push().answer("yes")
    assert (command.wait(), command.log) == (0, "yes\n")


def test_from_an_smpp_application(lab, network):
    backend = Smpp.config[Smpp.config.index("[backend") :]
    network.serve(f'[smpp]\nlisten = "{SERVER}:2775"\n{backend}push = true', push="msc")
    esme = Esme(SERVER)
    lab.callback(esme.close)
    submitted = api.BACKGROUND.submit(esme.submit, NUMBER, 2, b"Pay?")
    push = network.take_push()
    assert push.screen == (60, "Pay?")
    push.answer("yes")
    assert (submitted.result(), esme.receive().short_message) == (0, b"yes")
    esme.submit(NUMBER, 17, b"Paid")
    assert push.next_screen() == (61, "Paid")
    push.acknowledge()
    assert push.expect("end") == []
    assert api.records(1, "backend", "access", "outcome") == [("core", "cs", "completed")]


@both_modes
def test_from_a_gateway_that_asks_us_for_routing_information(network, mode):
    network.serve(push=mode, ss7=TRUST)
    query = invoke(1, 45, {"msisdn": f"91:{NUMBER[1:]}", "pri": True, "sc": f"91:{GATEWAY['gt']}"})
    (answer,) = from_gateway(network, query, context=mapcodec.AC_SRI_SM_V3).expect("end")
    assert (answer["kind"], answer["param"]["node"]) == ("result", f"91:{GSM_SCF['gt']}")
    references = {**BY_NUMBER, "dest_ref": f"96:{answer['param']['imsi']}"}
    gateway = from_gateway(network, invoke(5, 60, ussd("x" * 182, alerting_pattern=6)), references=references)
    push = network.take_push()
    assert (push.screen, push.invoke["param"]["alerting_pattern"]) == ((60, "x" * 182), 6)
    push.answer("1")
    (answer,) = gateway.expect("continue")
    assert (answer["id"], answer["param"]["text"]) == (5, "1")
    gateway.send("continue", invoke(6, 61, ussd("Paid")))
    assert push.next_screen() == (61, "Paid")
    push.acknowledge()
    assert gateway.expect("continue") == [{"kind": "result", "id": 6}]
    gateway.send("end")
    assert push.expect("end") == []


def test_a_gateway_gets_the_error_that_the_network_gave(network):
    """GSM 03.90 5.2.4 has a node that forwards an operation be transparent."""
    network.serve(push="hlr", ss7=TRUST)
    for name in ["absentSubscriber", "ussd-Busy", "unknownAlphabet", "unexpectedDataValue", "systemFailure"]:
        gateway = from_gateway(network, invoke(5, 60, ussd("Pay?")), references=BY_NUMBER)
        network.take_push().fail(name)
        assert gateway.expect("end") == [error(5, name)]


@pytest.mark.parametrize("references", ["kept", "rewritten"])
def test_a_push_that_the_hlr_routes_back_does_not_loop(network, references):
    network.serve(push="hlr", ss7=TRUST)
    reply = api.push("Pay?")
    push = network.take_push()
    opening = push.begin["dialogue"]["map"]
    if references == "rewritten":
        opening = {"dest_ref": f"96:{IMSI}", "orig_ref": f"91:{HLR['gt']}"}
    (refusal,) = network.open(push.invoke, called=USSID_ADDRESS, references=opening).expect("end")
    assert refusal["kind"] == "error"
    push.send("end", refusal)
    assert reply.result()["status"] >= 400
    network.assert_silent()


def test_our_routing_query_is_not_answered_by_ourselves(network):
    network.serve(push="msc", ss7=TRUST)
    reply = api.push("Pay?")
    query = network.take_routing_query()
    returned = network.open(query.invoke, called=USSID_ADDRESS, context=mapcodec.AC_SRI_SM_V3)
    assert returned.expect("end") == [error(query.invoke["id"], "absentSubscriberSM")]
    query.fail("absentSubscriberSM")
    assert reply.result()["code"] == "not-registered"
