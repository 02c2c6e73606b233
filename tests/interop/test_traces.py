"""Tests `ussid trace` on captures that pycrate encodes and tshark reads. These tests produce tests/data/captures/."""

import os
import re
import shutil
import struct
import subprocess
from pathlib import Path

import pytest

from lab import NUMBER, USSID, assert_succeeds
from peers import mapcodec, wireshark
from peers.mapcodec import addr, tbcd
from peers.node import invoke, result, ussd
from peers.process import output_of

ROOT = Path(__file__).parents[2]
IMSI = "639021357924680"
MSISDN = "254722864209"
VLR = "254733975310"
HLR = "254711468024"
SHORT = "86421"
OTHER_IMSI = "639027531864297"
OTHER_MSISDN = "254700192837"
# The digits that anonymising must remove. An identity's last digits also appear in its national and E.214 forms.
SECRETS = [SHORT] + [digits[-7:] for digits in (IMSI, MSISDN, VLR, HLR, OTHER_IMSI, OTHER_MSISDN)]
FROM_VLR = {"gt": VLR, "ssn": 7}
TO_HLR = {"gt": HLR, "ssn": 6}
TO_E214 = {"gt": "25471" + IMSI[5:], "ssn": 6, "np": 7}
TO_E212 = {"gt": IMSI, "ssn": 6, "np": 6, "tt": 9}
TO_NATIONAL = {"gt": HLR[3:], "ssn": 6, "nai": 3}


def element(tag, *contents):
    """Encodes a BER element whose content is shorter than 128 octets."""
    content = b"".join(contents)
    return bytes([tag, len(content)]) + content


def typed(module, name, value):
    """Returns a component's parameter that holds `value`, encoded as the ASN.1 type `name` of `module`."""
    return {"ber": mapcodec._ber(module, name, value).hex()}


def extension(secret):
    """Encodes the members of an ExtensionContainer that has one private extension, which contains `secret`."""
    return element(0xA0, element(0x30, bytes.fromhex("06032a0304"), element(0x04, secret)))


def begin(otid, context, *components, **references):
    """Encodes a TC-BEGIN. If `references` are given, the message has a MAP-OPEN that carries them."""
    dialogue = {"pdu": "AARQ", "ac": context, **({"map": {"pdu": "open", **references}} if references else {})}
    return mapcodec.encode({"type": "begin", "otid": otid, "dialogue": dialogue, "components": components})


def end(dtid, *components):
    """Encodes a TC-END."""
    return mapcodec.encode({"type": "end", "dtid": dtid, "components": components})


def ericsson_begin(otid, component):
    """Encodes a TC-BEGIN that has Ericsson's MAP-OPEN.

    pycrate has no type for that MAP-OPEN, so a standard one of the same length is encoded and then replaced.
    """
    members = [tbcd(IMSI), addr(f"91:{VLR}"), addr(f"91:{MSISDN}"), addr(f"91:{VLR}")]
    ericsson = b"".join(element(0x80 + number, member) for number, member in enumerate(members))
    ericsson += element(0x84, tbcd(OTHER_MSISDN)[1:])
    references = {"dest_ref": "91:" + "1" * 38, "orig_ref": "91:" + "2" * 38}
    standard = element(0x80, addr(references["dest_ref"])) + element(0x81, addr(references["orig_ref"]))
    assert len(standard) == len(ericsson)
    return begin(otid, mapcodec.AC_USSD_V2, component, **references).replace(standard, ericsson)


def service_centre_notice():
    """Returns an informServiceCentre component that contains OTHER_MSISDN."""
    argument = typed("MAP-SM-DataTypes", "InformServiceCentreArg", {"storedMSISDN": addr(f"91:{OTHER_MSISDN}")})
    return invoke(9, 63, argument)


def with_vendors_member(text):
    """Returns a USSD parameter with `text`, followed by a vendor-specific member that contains OTHER_IMSI."""
    string = element(0x04, b"\x0f") + element(0x04, mapcodec.pack7(text))
    return {"ber": element(0x30, string, element(0x85, tbcd(OTHER_IMSI))).hex()}


def busy_link():
    """Returns SCCP messages between an HLR and a VLR, as (flag, message) pairs. The flag is True if the VLR sends."""
    location = {"imsi": tbcd(OTHER_IMSI), "msc-Number": addr(f"91:{VLR}"), "vlr-Number": addr(f"91:{VLR}")}
    update = invoke(1, 2, typed("MAP-MS-DataTypes", "UpdateLocationArg", location))
    insert = invoke(2, 7, typed("MAP-MS-DataTypes", "InsertSubscriberDataArg", {"msisdn": addr(f"91:{OTHER_MSISDN}")}))
    updated = result(1, 2, typed("MAP-MS-DataTypes", "UpdateLocationRes", {"hlr-Number": addr(f"91:{HLR}")}))
    query = invoke(1, 45, {"msisdn": f"a1:{MSISDN[3:]}", "pri": True, "sc": f"81:{SHORT}"})
    node = element(0xA0, element(0x81, addr(f"91:{VLR}")), element(0x30, extension(tbcd(OTHER_MSISDN))))
    route = element(0x30, element(0x04, tbcd(IMSI)), node, element(0xA4, extension(tbcd(OTHER_IMSI))))
    absence = {"ber": element(0x30, element(0x30, extension(tbcd(OTHER_IMSI)))).hex()}
    dial = invoke(1, 59, ussd("*135#", msisdn=f"81:0{MSISDN[3:]}"))
    dialled = begin("00000004", mapcodec.AC_USSD_V2, dial, dest_ref=f"96:{IMSI}", orig_ref=f"91:{VLR}")
    first_piece = {**result(1, 59, ussd(f"Your number is {MSISDN}")), "kind": "result_not_last"}
    location_update = begin("00000001", "0.4.0.0.1.0.1.3", update)
    inserting = {"type": "continue", "otid": "00000071", "dtid": "00000001", "components": [insert]}

    def sent(called, data):
        return True, mapcodec.udt_encode(called, FROM_VLR, data)

    def answered(data):
        return False, mapcodec.udt_encode(FROM_VLR, TO_HLR, data)

    def returned(data):
        return False, mapcodec.udts_encode(FROM_VLR, TO_E214, data, 1)

    return [
        sent(TO_E214, location_update),
        returned(location_update),
        answered(mapcodec.encode(inserting)),
        answered(end("00000001", updated)),
        sent(TO_HLR, mapcodec.encode({"type": "begin", "otid": "00000002", "components": [update]})),
        answered(end("00000099", updated)),
        sent(TO_NATIONAL, begin("00000003", mapcodec.AC_SRI_SM_V3, query)),
        answered(end("00000003", result(1, 45, {"ber": route.hex()}), service_centre_notice())),
        sent(TO_E214, dialled),
        returned(dialled),
        answered(end("00000004", first_piece, result(1, 59, ussd(f"Call {SHORT}")))),
        sent(TO_E212, ericsson_begin("00000005", invoke(1, 59, with_vendors_member("*136#")))),
        answered(end("00000005", {"kind": "error", "id": 1, "error": 27, "param": absence})),
    ]


def mtp3(origin, destination, data):
    """Wraps SCCP data in an MTP3 message for a national network, with an ITU routing label (Q.704 2.2)."""
    return struct.pack("<BI", 0x83, 5 << 28 | origin << 14 | destination) + data


def m2ua(*message):
    """Wraps SCCP data in an M2UA DATA message."""
    return mapcodec.m3ua_encode(6, 1, [(3, b"link1"), (0x300, mtp3(*message))])


def m2ua_ttc(*message):
    """Wraps SCCP data in an M2UA DATA message that uses the TTC form of the protocol data."""
    return mapcodec.m3ua_encode(6, 1, [(1, bytes(4)), (0x301, b"\x3f" + mtp3(*message))])


def m2pa_message(kind, body):
    """Encodes an M2PA message of the type `kind`."""
    return struct.pack(">BBBBIII", 1, 0, 11, kind, 16 + len(body), 7, 8) + body


def m2pa(*message):
    """Wraps SCCP data in an M2PA User Data message."""
    return m2pa_message(1, b"\0" + mtp3(*message))


# Each adaptation layer has its SCTP ports and payload protocol identifier, a function that builds its data message,
# and some messages that carry no data.
LAYERS = {
    "m2ua": ("2904,2904,2", m2ua, [mapcodec.m3ua_encode(6, 2, [(1, bytes(4))])]),
    "m2ua-ttc": ("2904,2904,2", m2ua_ttc, [mapcodec.m3ua_encode(3, 1)]),
    "m2pa": ("3565,3565,5", m2pa, [m2pa_message(2, struct.pack(">I", 4)), m2pa_message(1, b"")]),
    "m3ua": ("2905,2905,3", mapcodec.m3ua_data_encode, [mapcodec.m3ua_encode(3, 1)]),
}


def capture(folder, layer):
    """Writes the messages of `busy_link` to a pcap file in the adaptation layer `layer`, and returns the path."""
    sctp, wrap, others = LAYERS[layer]
    messages = others + [wrap(*((9001, 302) if is_sent else (302, 9001)), unit) for is_sent, unit in busy_link()]
    dump = "".join(f"000000 {message.hex(' ')}\n" for message in messages)
    output_of("text2pcap", "-q", "-F", "pcap", "-S", sctp, "-", folder / f"{layer}.pcap", input=dump)
    return folder / f"{layer}.pcap"


def signals(text):
    """Returns the sender, the recipient and the TCAP octets of each SS7 message in a text trace."""
    found = re.findall(r"^From: (pc.*)\nTo: (.*)\n(?:Returned.*\n)?TCAP: (\w+)", text, re.MULTILINE)
    return [(party(sender), party(recipient), bytes.fromhex(data)) for sender, recipient, data in found]


def party(line):
    """Parses the key=value pairs of a From or To line in a text trace."""
    pairs = (word.split("=") for word in line.split())
    return {key: value if key == "gt" else int(value) for key, value in pairs}


def assert_anonymous(text):
    """Asserts that none of SECRETS is in the trace's text, or in its TCAP octets as TBCD at either alignment."""
    swapped = "".join(mapcodec.untbcd(data) for *_, data in signals(text))
    assert [secret for secret in SECRETS if secret in text or secret in swapped] == []


@pytest.mark.parametrize("layer", LAYERS)
def test_each_adaptation_layer_is_read_as_tshark_reads_it(tmp_path, layer):
    path = capture(tmp_path, layer)
    # tshark warns about the vendor-specific members, so only the layers below TCAP must be free of faults.
    assert wireshark.fields(path, f"({wireshark.FAULTS}) && !tcap", "frame.number") == []
    rows = wireshark.fields(path, "sccp", "mtp3.opc", "mtp3.dpc", "sccp.calling.digits", "sccp.called.digits")
    read = signals(output_of(USSID, "trace", "--text", "--verbatim", path))
    assert len(rows) == len(busy_link())
    assert [[str(sender["pc"]), str(to["pc"]), sender["gt"], to["gt"]] for sender, to, _ in read] == rows
    if os.environ.get("USSID_KEEP_TRACES"):
        shutil.copy(path, ROOT / "tests/data/captures")


def test_tshark_finds_no_identity_in_an_anonymised_link(tmp_path):
    original = capture(tmp_path, "m2ua")
    before = output_of("tshark", "-r", original, *wireshark.MAP_SUBSYSTEMS, "-V")
    assert [secret for secret in SECRETS if secret not in before] == []
    done = subprocess.run([USSID, "trace", "--text", original], capture_output=True, text=True, check=True)
    assert_anonymous(done.stdout + done.stderr)

    units = [mapcodec.udt_encode(to, sender, data) for sender, to, data in signals(done.stdout)]
    path = wireshark.m3ua_capture(tmp_path, [mapcodec.m3ua_data_encode(1, 2, unit) for unit in units])
    # By default tshark does not know the members [2] and [3] of Ericsson's MAP-OPEN.
    assert wireshark.fields(path, wireshark.FAULTS, "tcap.otid") == [["00000005"]]
    after = output_of("tshark", "-r", path, *wireshark.MAP_SUBSYSTEMS, "-V")
    assert [secret for secret in SECRETS if secret in after] == []
    assert "USSD String: *135#" in after and "USSD String: Your number is 999" in after
    titles = wireshark.fields(path, "tcap.begin_element", "sccp.called.tt", "sccp.called.np", "sccp.called.nai")
    assert [[int(value, 16) for value in row] for row in titles] == [[0, 1, 3], [0, 7, 4], [0, 1, 4], [9, 6, 4]]


def test_a_recording_with_parts_left_out_still_replays(lab):
    config = shutil.copy(ROOT / "sip-traces/ussid.toml", lab.folder)
    node = lab.node()
    server = lab.serve_file().await_log("link is active")
    node.begin(None, service_centre_notice(), context="0.4.0.0.1.0.1.3")
    assert node.receive()["type"] == "abort"
    handset = lab.dial("*135#", "1")
    dialled = node.receive()
    node.reply(dialled, "continue", invoke(0, 60, with_vendors_member("Sure?")))
    absence = {"ber": element(0x30, element(0x30, extension(tbcd(OTHER_IMSI)))).hex()}
    node.reply(
        node.receive(), "end", {"kind": "error", "id": dialled["components"][0]["id"], "error": 34, "param": absence}
    )
    assert handset.wait() == 1
    handset = lab.dial("*135#")
    dialled = node.receive()
    node.reply(dialled, "end", result(dialled["components"][0]["id"], 59, ussd(f"You are {NUMBER}")))
    assert_succeeds(handset)
    node.begin(NUMBER, {**service_centre_notice(), "op": 99})
    assert node.receive()["components"][0]["kind"] == "reject"
    assert server.stop() == 0

    (recording,) = (lab.folder / "traces").iterdir()
    text = lab.folder / "anonymised.trace"
    text.write_text(output_of(USSID, "trace", "--text", recording))
    assert_anonymous(text.read_text())
    assert len(re.findall(r"^#   .*: \d+$", text.read_text(), re.MULTILINE)) == 4
    output_of(USSID, "replay", recording, text, "--config", config)
