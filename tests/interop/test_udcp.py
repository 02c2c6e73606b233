"""Tests UDCP against a node that encodes TCAP and MAP with pycrate. tshark checks the messages."""

import pytest

from lab import MAP, NUMBER, assert_succeeds
from peers import wireshark
from peers.node import invoke, result

DATA = 0x00
MORE = 0x04
RECEIVE_READY = 0x40
RELEASE = 0x83
ABSENT_SUBSCRIBER = 27
UDCP = MAP.replace('kind = "map"', 'kind = "udcp"\nservice_code = "*138#"')


@pytest.fixture
def node(lab):
    """Starts the server and the node, and yields the node. Afterwards, tshark checks the messages between them."""
    node = lab.serve_with_node(UDCP)
    yield node
    wireshark.assert_well_formed(wireshark.m3ua_capture(lab.folder, node.wire))


def string(pdu, text=b"", port=None, dcs=0xE4):
    """Builds a USSD string that holds the NEI, the UDL, the UDHL, the UDCP element, the ports and the text (6.9.2)."""
    header = bytes([0x80, 1, pdu]) + (b"\5\4" + port + (9200).to_bytes(2, "big") if port else b"")
    return {"dcs": dcs, "ussd_hex": (bytes([7, 1 + len(header) + len(text), len(header)]) + header + text).hex()}


def sent(message):
    """Returns the octets of the USSD string in a message from ussid."""
    return bytes.fromhex(message["components"][0]["param"]["ussd_hex"])


def source_port(begin):
    """Returns the two octets of the source port in ussid's TC-BEGIN.

    The source port follows the service code, the UDL, the UDHL, the UDCP element and the destination port.
    """
    return sent(begin)[14:16]


def test_a_late_reply_is_not_shown_after_a_redial(lab, node):
    lab.dial("*777*500*1001#")
    first = node.receive()
    handset = lab.dial("*777*9*2002#", "1")
    node.reply(first, "continue", invoke(2, 60, string(RECEIVE_READY)))
    while sent(message := node.receive())[4] != RELEASE:
        assert message["type"] == "continue"
        node.reply(message, "continue", invoke(2, 60, string(RECEIVE_READY)))
    node.reply(message, "end", result(1, 59, string(RELEASE)))
    second = node.receive()
    assert sent(second).endswith(b"*777*9*2002#")
    node.reply(second, "continue", invoke(2, 60, string(MORE, b"Send 500 to 1001?", source_port(first))))
    node.reply(node.receive(), "continue", invoke(3, 60, string(DATA, b"Send 9 to 2002?", source_port(second))))
    answer = node.receive()
    assert sent(answer).endswith(source_port(second) + b"1")
    node.reply(answer, "end", result(1, 59, string(RELEASE, b"Sent", source_port(second))))
    assert_succeeds(handset)
    assert "Send 9 to 2002?" in handset.log and "Send 500" not in handset.log


def test_a_notification_of_the_1998_edition_is_acknowledged_only_if_it_is_delivered(lab, node):
    notification = invoke(1, 60, string(RELEASE, b"Topped up", dcs=0xF5))
    node.begin(NUMBER, notification)
    (refusal,) = node.receive()["components"]
    assert (refusal["kind"], refusal["error"]) == ("error", ABSENT_SUBSCRIBER)
    handset = lab.handset()
    node.begin(NUMBER, notification)
    assert sent(node.receive()) == bytes([4, 3, 0x80, 1, RELEASE])
    assert_succeeds(handset)
    assert "Topped up" in handset.log


def test_a_restarted_server_does_not_repeat_its_ports(lab):
    ports = set()
    node = lab.node()
    for _ in range(3):
        server = lab.serve(UDCP).await_log("link is active")
        handset = lab.dial("*777#")
        begin = node.receive()
        ports.add(source_port(begin))
        node.reply(begin, "end", result(1, 59, string(RELEASE, b"Bye", source_port(begin))))
        assert_succeeds(handset)
        server.stop()
    assert len(ports) > 1
