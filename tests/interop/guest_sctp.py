"""ussid, osmo-stp and the pycrate node on kernel SCTP. test_sctp.py runs this inside the guest."""

from pathlib import Path

import pytest

from lab import MAP, NODE, NUMBER, assert_succeeds
from peers import guest, stp
from peers.node import NodeBehindStp, invoke, result, ussd
from peers.process import output_of, wait_until

OURS = ["127.0.0.72", "127.0.0.73"]


@pytest.fixture(autouse=True)
def impatient_peers():
    """With the kernel's defaults the STP would take minutes to notice a silent association."""
    settings = {"rto_min": 200, "rto_initial": 300, "rto_max": 500, "hb_interval": 500, "association_max_retrans": 5}
    for name, value in {**settings, "path_max_retrans": 2}.items():
        Path("/proc/sys/net/sctp", name).write_text(str(value))


def cut(lab, address):
    """Packets to the address vanish, as when a cable is pulled."""
    route = ["blackhole", f"{address}/32", "table", "255"]
    output_of(guest.BUSYBOX, "ip", "route", "add", *route)
    lab.callback(output_of, guest.BUSYBOX, "ip", "route", "del", *route)


def connect(lab, associations, mode, heartbeat):
    lab.start("dumpcap", "-i", "lo", "-f", "sctp", "-w", "sctp.pcapng").await_log("File:")
    stp.start(lab, associations, mode, NODE)
    node = NodeBehindStp(NODE, stp.ADDRESSES[0])
    lab.callback(node.close)
    config = MAP[: MAP.index("link =")] + f'traffic_mode = "{mode}"\n'
    for hosts in associations:
        config += f'[[ss7.link]]\naddress = "sctp://{",".join(stp.ADDRESSES)}:2905"\nheartbeat = "{heartbeat}"\n'
        config += f'local_address = "{",".join(hosts)}:2906"\nremote_point_code = 102\nrouting_context = 10\n'
    server = lab.serve(config).await_log("link is active", len(associations) if mode == "loadshare" else 1)
    return server, node


def dial(lab, node, meanwhile=lambda: None):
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
    handset, text = lab.handset("1"), "Pay? " + "x" * 177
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
