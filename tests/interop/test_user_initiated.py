"""Tests user-initiated dialogues from sipp or `ussid dial` to the pycrate node, checked by tshark and xmllint."""

import pytest

from lab import CORE, SERVER, assert_succeeds, bracketed
from peers import wireshark
from peers.node import invoke, result, ussd

CREDIT = "Your credit is 175.50 & <more>\n€"


def string_of(message):
    """Returns the USSD text in a TCAP message that has exactly one component."""
    (component,) = message["components"]
    return component["param"]["text"]


@pytest.mark.parametrize("flow", ["a1", "a2"])
@pytest.mark.parametrize("transport", ["udp", "tcp"])
@pytest.mark.parametrize(("server", "core"), [(SERVER, CORE), ("::1", "::1")], ids=["ipv4", "ipv6"])
def test_annex_a(lab, flow, transport, server, core):
    capture = lab.capture(server)
    node = lab.serve_with_node(host=server)
    next_hop = f"sip:{bracketed(core)}:5070;transport={transport}"
    sipp = lab.sipp(f"{flow}.xml", transport, server, core, next_hop=next_hop)

    last = begin = node.receive()
    assert [begin["m3ua"][key] for key in ("opc", "dpc", "si", "rc")] == [101, 102, 3, 10]
    assert [begin["sccp"]["called"][key] for key in ("gt", "ssn")] == ["15550109002", 147]
    assert begin["dialogue"]["ac"] == "0.4.0.0.1.0.19.2"
    assert begin["dialogue"]["map"] == {"pdu": "open", "dest_ref": "96:001010123456789", "orig_ref": "91:15550109001"}
    (dial,) = begin["components"]
    assert (dial["op"], dial["param"]["msisdn"], string_of(begin)) == (59, "91:15550100001", "*135#")
    if flow == "a2":
        node.reply(begin, "continue", invoke(0, 60, ussd("Enter password:")))
        last = node.receive()
        assert (last["type"], last["dtid"], string_of(last)) == ("continue", "0b000002", "zAyExl973")
    node.reply(last, "end", result(dial["id"], 59, ussd(CREDIT)))
    assert_succeeds(sipp)

    capture.finish()
    bodies = capture.valid_bodies('sip.Method == "BYE" || (sip.Method == "INFO" && sip.CSeq.seq < 100)')
    assert len(bodies) == {"a1": 1, "a2": 2}[flow]
    assert "<ussd-string>Your credit is 175.50 &amp; &lt;more&gt;\n€</ussd-string>" in bodies[-1]
    ss7 = wireshark.m3ua_capture(lab.folder, node.wire)
    wireshark.assert_well_formed(ss7)
    # tshark shows the CR that pads 7-bit text, so that CR is removed before the comparison.
    strings = [row[0].removesuffix("\\r") for row in wireshark.fields(ss7, "gsm_map", "gsm_map.ussd_string")]
    assert strings[:-1] == {"a1": ["*135#"], "a2": ["*135#", "Enter password:", "zAyExl973"]}[flow]


@pytest.mark.parametrize(
    ("text", "dcs"),
    [("1234567", 15), ("1234567@", 15), ("^{}\\[~]|€", 15), ("x" * 182, 15), ("رصيدك ١٢", 0x48), ("ж" * 80, 0x48)],
    ids=["padded", "final-at", "extension", "longest", "arabic", "longest-ucs2"],
)
def test_text_crosses_unchanged_in_both_directions(lab, text, dcs):
    node = lab.serve_with_node()
    handset = lab.dial("*100#", text)
    node.reply(node.receive(), "continue", invoke(2, 60, ussd(text, dcs)))
    answer = node.receive()
    assert (string_of(answer), answer["components"][0]["param"]["dcs"]) == (text, dcs)
    node.reply(answer, "end", result(1, 59, ussd("Bye")))
    assert_succeeds(handset)
    assert handset.log == f"{text}\nBye\n"
    wireshark.assert_well_formed(wireshark.m3ua_capture(lab.folder, node.wire))


def test_errors_aborts_and_forbidden_characters_are_valid_on_both_legs(lab):
    capture = lab.capture()
    node = lab.serve_with_node()
    for error, code in [(71, 2), (36, 3), (72, 4), (34, 1)]:
        handset = lab.dial("*100#")
        node.reply(node.receive(), "end", {"kind": "error", "id": 1, "error": error})
        assert handset.wait() == 1 and f"error-code {code}" in handset.log

    handset = lab.dial("*100#", "x" * 183)
    node.reply(node.receive(), "continue", invoke(2, 60, ussd("a\x00\x0c\x1b\uffffb", 0x48)))
    assert node.receive()["components"] == [{"kind": "error", "id": 2, "error": 36}]
    assert handset.wait() == 1

    handset = lab.dial("*100#")
    node.reply(node.receive(), "continue", invoke(2, 61, ussd("Welcome")), invoke(3, 60, ussd("Menu")))
    assert node.receive()["components"] == [{"kind": "result", "id": 2}]
    assert node.receive()["dialogue"]["map"]["pdu"] == "userAbort"
    assert handset.wait() == 0 and handset.log.startswith("Welcome\nMenu\n")

    capture.finish()
    assert len(capture.valid_bodies(f"ip.src == {SERVER} && sip")) == 6
    wireshark.assert_well_formed(wireshark.m3ua_capture(lab.folder, node.wire))


@pytest.mark.parametrize(
    "content",
    ["<UnstructuredSS-Notify/>", "<error-code>1</error-code><language>en</language>", "<language>en-US</language>"],
)
def test_the_schema_refuses_what_the_specification_does(content):
    wireshark.assert_valid_xml(
        "<ussd-data><language>en</language><anyExt><UnstructuredSS-Notify/></anyExt></ussd-data>"
    )
    with pytest.raises(AssertionError, match="validity error"):
        wireshark.assert_valid_xml(f"<ussd-data>{content}</ussd-data>")
