"""tshark and xmllint as judges of what was on the wire."""

import re
import socket
from pathlib import Path

from .process import output_of, wait_until

SCHEMA = Path(__file__).parents[3] / "schema" / "ussd-data.xsd"
MAP_SUBSYSTEMS = ["-o", "gsm_map.tcap.ssn:6-9,145-150"]
# TCP draws warnings of its own, for resets and repeated segments.
FAULTS = "_ws.malformed || _ws.expert.severity >= error || (_ws.expert.severity >= warning && !tcp)"


def fields(capture, display_filter, *names):
    """A row for each packet, with a column for each name."""
    columns = [word for name in names for word in ("-e", name)]
    text = output_of("tshark", "-r", capture, *MAP_SUBSYSTEMS, "-Y", display_filter, "-T", "fields", *columns)
    return [line.split("\t") for line in text.splitlines()]


def assert_well_formed(capture):
    assert fields(capture, FAULTS, "frame.number", "_ws.expert.message") == []


def m3ua_capture(folder, messages):
    """tshark 4.0 reads M3UA only from SCTP, so each message is put in a DATA chunk."""
    dump = "".join(f"000000 {message.hex(' ')}\n" for message in messages)
    output_of("text2pcap", "-q", "-S", "2905,2905,3", "-", folder / "m3ua.pcapng", input=dump)
    return folder / "m3ua.pcapng"


def assert_valid_xml(body):
    output_of("xmllint", "--noout", "--nonet", "--schema", SCHEMA, "-", input=body)


class SipCapture:
    """Port 5060 of one loopback address, or other ports of it and of the node."""

    def __init__(self, start, folder, host, ports="port 5060", interface=("-i", "lo")):
        self.path = folder / "sip.pcapng"
        self.host = host
        only = f"(host {host} and ({ports} or udp port 9)) or (net 127.0.0.60/30 and tcp port 2905 and {ports})"
        self.process = start("tshark", "-f", only, *interface, "-w", self.path, "-P", "-l")
        self._mark(1)

    def _mark(self, length):
        """Returns once tshark has shown a datagram sent now, and so all that came before it."""

        def shown():
            with socket.socket(socket.AF_INET6 if ":" in self.host else socket.AF_INET, socket.SOCK_DGRAM) as marker:
                marker.bind((self.host, 9))
                marker.sendto(b"." * length, (self.host, 9))
            return f" 9 Len={length}" in self.process.log

        wait_until(shown, lambda: f"tshark to capture:\n{self.process.log}")

    def finish(self):
        self._mark(2)
        self.process.stop()
        assert_well_formed(self.path)

    def valid_bodies(self, display_filter):
        """The USSD bodies in those packets, each checked against the schema."""
        rows = fields(self.path, display_filter, "udp.payload", "tcp.payload")
        text = b"".join(bytes.fromhex("".join(row)) for row in rows).decode()
        bodies = list(dict.fromkeys(re.findall(r"<\?xml.*?</ussd-data>", text, re.DOTALL)))
        for body in bodies:
            assert_valid_xml(body)
        return bodies
