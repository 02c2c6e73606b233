"""Tests ussid with osmo-stp and the pycrate node on kernel SCTP. test_sctp.py runs this file inside the guest."""

import signal
import struct
import subprocess
import time
from contextlib import ExitStack
from pathlib import Path

import pytest

from lab import MAP, NODE, NUMBER, assert_succeeds
from peers import guest, mapcodec, stp
from peers.node import SctpNode, invoke, result, ussd
from peers.process import output_of, wait_until

OURS = ["127.0.0.72", "127.0.0.73"]
ONE_NODE = MAP[: MAP.index("link =")]
LINK_FROM_STP = f"""[[ss7.link]]
listen = "sctp://{OURS[0]}:2906"
allow = {stp.ADDRESSES}
remote_point_code = 102
routing_context = 10
"""
TWO_NODES = """
[[route]]
code = "default"
backend = ["first", "second"]

[backend]
first = { kind = "map", global_title = "15550109002", point_code = 102 }
second = { kind = "map", global_title = "15550109003", point_code = 103 }

[ss7]
point_code = 101
global_title = "15550109001"
"""


@pytest.fixture(autouse=True)
def impatient_peers():
    """Shortens the kernel's SCTP timers. With the defaults, the STP would take minutes to notice a silent peer."""
    settings = {"rto_min": 200, "rto_initial": 300, "rto_max": 500, "hb_interval": 500, "association_max_retrans": 5}
    for name, value in {**settings, "path_max_retrans": 2}.items():
        Path("/proc/sys/net/sctp", name).write_text(str(value))


def cut(lab, address):
    """Drops all packets to `address`, as if its cable were pulled, until `lab` is closed."""
    route = ["blackhole", f"{address}/32", "table", "255"]
    output_of(guest.BUSYBOX, "ip", "route", "add", *route)
    lab.callback(output_of, guest.BUSYBOX, "ip", "route", "del", *route)


@pytest.fixture(autouse=True)
def capture(lab):
    """Captures each test's SCTP traffic in sctp.pcapng, which test_sctp.py checks afterwards."""
    lab.start("dumpcap", "-i", "lo", "-f", "sctp", "-w", "sctp.pcapng").await_log("File:")


def attach(lab, point_code=102, peer=stp.ADDRESSES[0]):
    """Connects a node to `peer`, which is the STP by default, and returns the node."""
    node = SctpNode(NODE, peer, point_code)
    lab.callback(node.close)
    return node


def link_to_stp(hosts, far_end, heartbeat):
    """Returns the TOML table for a link from the local addresses `hosts` to the STP."""
    return (
        f'[[ss7.link]]\naddress = "sctp://{",".join(stp.ADDRESSES)}:2905"\nheartbeat = "{heartbeat}"\n'
        f'local_address = "{",".join(hosts)}:2906"\nremote_point_code = {far_end}\nrouting_context = 10\n'
    )


def connect(lab, associations, mode, heartbeat):
    """Starts the STP, a node, and a server with one link for each association. Returns the server and the node."""
    stp.start(lab, associations, mode, NODE)
    node = attach(lab)
    links = "".join(link_to_stp(hosts, 102, heartbeat) for hosts in associations)
    server = lab.serve(f'{ONE_NODE}dscp = 26\ntraffic_mode = "{mode}"\n{links}')
    return server.await_log("link is active", len(associations) if mode == "loadshare" else 1), node


def dial(lab, node, meanwhile=lambda: None):
    """Runs a user-initiated dialogue with one prompt. Calls `meanwhile` once the node has received the dial string."""
    handset = lab.dial("*135#", "4711")
    begin = node.receive()
    assert begin["components"][0]["param"]["text"] == "*135#"
    meanwhile()
    node.reply(begin, "continue", invoke(0, 60, ussd("PIN?")))
    answer = node.receive()
    assert (answer["components"][0]["param"]["text"], answer["m3ua"]["sls"]) == ("4711", begin["m3ua"]["sls"])
    node.reply(answer, "end", result(begin["components"][0]["id"], 59, ussd("Paid")))
    assert_succeeds(handset)
    assert "Paid" in handset.log


def push(lab, node):
    """Runs a network-initiated dialogue, in which the node sends a prompt of 182 characters."""
    handset = lab.handset("1")
    text = "Pay? " + "x" * 177
    node.begin(NUMBER, invoke(1, 60, ussd(text)))
    answer = node.receive()
    assert answer["components"][0]["param"]["text"] == "1"
    node.reply(answer, "end")
    assert_succeeds(handset)
    assert text in handset.log


@pytest.mark.parametrize("mode", ["loadshare", "override"])
def test_dialogues_go_on_after_one_of_two_associations_is_cut(lab, mode):
    server, node = connect(lab, [OURS[:1], OURS[1:]], mode, "1s")
    dial(lab, node)
    push(lab, node)

    def lose_the_active_link():
        lost = stp.active_asps()[0]
        cut(lab, OURS[lost])
        server.await_log("no longer active")
        wait_until(lambda: stp.active_asps() == [1 - lost], "the STP to use the other association")

    dial(lab, node, lose_the_active_link)
    for _ in range(3):
        dial(lab, node)
    push(lab, node)


def test_a_multi_homed_association_outlives_its_first_path(lab):
    server, node = connect(lab, [OURS], "override", "10s")
    dial(lab, node, lambda: cut(lab, OURS[0]) or cut(lab, stp.ADDRESSES[0]))
    push(lab, node)
    assert "no longer active" not in server.log


def test_dialogues_move_when_a_node_dies_behind_the_stp_and_return_with_it(lab):
    stp.start(lab, [OURS[:1]], "override", NODE)
    first = attach(lab, 102)
    second = attach(lab, 103)
    server = lab.serve(f"{TWO_NODES}dscp = 26\n{link_to_stp(OURS[:1], 100, '10s')}").await_log("link is active")
    dial(lab, first)
    handset = lab.dial("*135#", stdin=subprocess.PIPE)
    begin = first.receive()
    first.reply(begin, "continue", invoke(0, 60, ussd("PIN?")))
    handset.await_log("PIN?")
    first.close()
    server.await_log("point_code=102 available=false")
    handset.popen.communicate(b"4711\n", timeout=10)
    assert handset.wait() == 1 and second.inbox.empty()
    # There is time for only one dialogue, because osmo-stp answers the audit after 5 s with a false DAVA.
    dial(lab, second)
    first = attach(lab, 102)
    server.await_log("point_code=102 available=true")
    dial(lab, first)
    assert server.stop() == 0 and stp.active_asps() == []


@pytest.mark.parametrize("role", ["sg", "asp"])
def test_the_stp_connects_to_us(lab, role):
    """As a signalling gateway, the STP waits for ussid's ASPUP. As an ASP, the STP sends its own ASPUP."""
    server = lab.serve(f"{ONE_NODE}dscp = 26\n{LINK_FROM_STP}")
    stp.start(lab, [OURS[:1]], "override", NODE, calls_as=role)
    node = attach(lab)
    server.await_log("link is active")
    dial(lab, node)
    push(lab, node)


def test_no_part_of_a_message_too_long_for_us_is_taken_for_a_message(lab):
    link = f'listen = "sctp://{OURS[0]}:2905"\nremote_point_code = 102\n'
    lab.serve(f"{ONE_NODE}[[ss7.link]]\n{link}")
    node = attach(lab, peer=OURS[0])
    beat = mapcodec.m3ua_encode(3, 3, [(9, b"tail")])
    # Each message hides a whole BEAT after a power of two of octets, so one BEAT starts where ussid's buffer ends.
    for size in [2**power for power in range(12, 17)]:
        head = struct.pack(">BxBBIHH", 1, 1, 1, size + len(beat), 0x210, 0)
        node.send_m3ua(head.ljust(size, b"\0") + beat)
    dial(lab, node)
    assert [message for message in node.wire if message[2:4] == b"\3\6"] == []


def test_the_link_comes_up_again_after_the_stp_restarts_without_a_word(lab):
    # Delay heartbeats, because a heartbeat or a retransmission from ussid would get an ABORT while the STP is down.
    Path("/proc/sys/net/sctp/hb_interval").write_text("60000")
    server = lab.serve(f"{ONE_NODE}dscp = 26\n{LINK_FROM_STP}")
    first = stp.start(lab, [OURS[:1]], "override", NODE, calls_as="sg")
    server.await_log("link is active")
    # If the STP dies with unread data, its kernel sends a single ABORT. The outage below drops that ABORT.
    first.popen.send_signal(signal.SIGSTOP)
    lab.dial("*135#", "--timeout", "1s").wait()
    time.sleep(0.5)
    with ExitStack() as outage:
        cut(outage, OURS[0])
        first.popen.kill()
        first.wait()
        time.sleep(0.5)
    stp.start(lab, [OURS[:1]], "override", NODE, calls_as="sg")
    server.await_log("the peer has restarted").await_log("link is active", 2)
    dial(lab, attach(lab))
