"""Tests 2G and 3G through osmo-stp, behind which one pycrate node is the HLR and another is the MSC.

test_sctp.py runs this file inside the guest, and then checks each capture with tshark.
"""

import pytest
from guest_sctp import OURS, attach, link_to_stp

from lab import NODE, NUMBER, SELF_CARE
from peers import api, mapcodec, stp
from peers.bare_scscf import DATA_OFF, BareScscf
from peers.cs_network import ERICSSON, MSC, Network
from peers.hlr import IMSI
from peers.node import result
from peers.process import wait_until

LAST_WORDS = "The end of the capture"


def dial_in_every_way(network):
    """Dials as the subscriber NUMBER, who must be registered with their IMSI."""
    ways = [{}, {"references": {"dest_ref": f"91:{NUMBER[1:]}"}}, {"references": ERICSSON}]
    for way in [{"number": NUMBER, "caller": MSC}, *ways]:
        dialogue = network.dial("*135#", **{"number": None, **way})
        assert dialogue.next_screen()[0] == 60
        dialogue.answer("1")
        assert dialogue.final_text() == "Your balance is 175.50."
    assert network.dial_in_phase_1("*135*1#").expect("end") == [result(2, 19, {"ia5": "Your balance is 175.50."})]
    assert api.records(5, "subscriber", "access", "outcome") == [(NUMBER, "cs", "completed")] * 5


def push_several_turns(network, number):
    reply = api.push("x" * 182, to=number, keep_open=True, alerting_pattern=4)
    push = network.take_push(number)
    assert (push.screen, push.invoke["param"]["alerting_pattern"]) == ((60, "x" * 182), 4)
    push.answer("7" * 182)
    assert api.pick(reply.result(), "text", "access") == ("7" * 182, "cs")
    reply = api.follow(reply.result(), "Спасибо", "notify")
    assert push.next_screen() == (61, "Спасибо")
    push.acknowledge()
    assert (reply.result()["outcome"], push.expect("end")) == ("acknowledged", [])


def end_pushes_early(network, number):
    reply = api.push("Pay?", to=number)
    network.take_push(number).fail("absentSubscriber")
    assert api.pick(reply.result(), "code", "map_error") == ("not-registered", 27)
    reply = api.push("Pay?", to=number)
    network.take_push(number).hang_up()
    assert reply.result()["code"] == "released"
    reply = api.push("Pay?", to=number, keep_open=True)
    push = network.take_push(number)
    push.answer("1")
    api.follow(reply.result(), "PIN?")
    push.next_screen()
    api.release(reply.result())
    push.expect_user_abort()


@pytest.mark.parametrize("mode", ["msc", "hlr"])
def test_push_to(lab, mode):
    # Only ussid's association is captured. tshark joins SCCP segments wrongly if it sees them on both sides of the STP.
    lab.start("dumpcap", "-i", "lo", "-f", "sctp port 2906", "-w", "sctp.pcapng").await_log("File:")
    stp.start(lab, [OURS[:1]], "override", NODE)
    network = Network(lab, attach(lab, 102), attach(lab, 103), link_to_stp(OURS[:1], 100, "10s"))
    network.serve(SELF_CARE, push=mode)
    scscf = BareScscf(lab)
    scscf.register(NUMBER, imsi=IMSI)
    scscf.register("+15550100002", features="")
    scscf.register("+15550100003", features=DATA_OFF)
    dial_in_every_way(network)

    for number in ("+15550100002", "+15550100003", "+15550100004"):
        push_several_turns(network, number)
    end_pushes_early(network, "+15550100004")
    reply = api.push("Pay?")
    scscf.refuse(486)
    assert api.pick(reply.result(), "code", "access") == ("busy", "ims")
    reply = api.push(LAST_WORDS)
    scscf.refuse(480)
    push = network.take_push()
    assert push.screen == (60, LAST_WORDS)
    push.answer("1")
    assert (reply.result()["access"], push.expect("end")) == ("cs", [])

    metrics = api.fetch("/metrics")
    for reason, count in {"not-capable": 1, "data-off": 1, "not-registered": 4, "invite-failed": 1}.items():
        assert f'ussid_push_fallbacks_total{{reason="{reason}"}} {count}\n' in metrics
    capture = lab.folder / "sctp.pcapng"
    wait_until(lambda: mapcodec.pack7(LAST_WORDS) in capture.read_bytes(), "dumpcap to write the last push")
