"""Captures traffic, and checks it with tshark and xmllint."""

import re
import socket
from pathlib import Path

from .process import output_of, wait_until

SCHEMA = Path(__file__).parents[3] / "schema" / "ussd-data.xsd"
MAP_SUBSYSTEMS = ["-o", "gsm_map.tcap.ssn:6-9,145-150"]
# The display filter for faulty packets. It ignores warnings on TCP, where resets and repeated segments cause them.
FAULTS = "_ws.malformed || _ws.expert.severity >= error || (_ws.expert.severity >= warning && !tcp)"


def fields(capture, display_filter, *names):
    """Returns a row for each packet that matches the filter, with a column for each of the named tshark fields."""
    columns = [word for name in names for word in ("-e", name)]
    text = output_of("tshark", "-r", capture, *MAP_SUBSYSTEMS, "-Y", display_filter, "-T", "fields", *columns)
    return [line.split("\t") for line in text.splitlines()]


def assert_well_formed(capture):
    """Asserts that tshark finds no malformed packet, no error, and no warning outside TCP in the capture."""
    assert fields(capture, FAULTS, "frame.number", "_ws.expert.message") == []


def m3ua_capture(folder, messages):
    """Writes M3UA messages to a capture file, and returns the file's path.

    Each message is wrapped in an SCTP DATA chunk, because tshark 4.0 reads M3UA only from SCTP.
    """
    dump = "".join(f"000000 {message.hex(' ')}\n" for message in messages)
    output_of("text2pcap", "-q", "-S", "2905,2905,3", "-", folder / "m3ua.pcapng", input=dump)
    return folder / "m3ua.pcapng"


def assert_valid_xml(body):
    """Asserts that a USSD body is valid against schema/ussd-data.xsd."""
    output_of("xmllint", "--noout", "--nonet", "--schema", SCHEMA, "-", input=body)


class SipCapture:
    """A running tshark capture of one loopback address, by default of its port 5060.

    `ports` is a capture filter that selects other ports. If it matches port 2905, the node's M3UA is captured too.
    """

    def __init__(self, start, folder, host, ports="port 5060", interface=("-i", "lo")):
        self.path = folder / "sip.pcapng"
        self.host = host
        only = f"(host {host} and ({ports} or udp port 9)) or (net 127.0.0.60/30 and tcp port 2905 and {ports})"
        self.process = start("tshark", "-f", only, *interface, "-w", self.path, "-P", "-l")
        self._mark(1)

    def _mark(self, length):
        """Sends a marker datagram until tshark shows it, which proves that all earlier packets have been captured."""

        def shown():
            with socket.socket(socket.AF_INET6 if ":" in self.host else socket.AF_INET, socket.SOCK_DGRAM) as marker:
                marker.bind((self.host, 9))
                marker.sendto(b"." * length, (self.host, 9))
            return f" 9 Len={length}" in self.process.log

        wait_until(shown, lambda: f"tshark to capture:\n{self.process.log}")

    def finish(self):
        """Stops the capture once it has every packet sent so far, and asserts that the packets are well formed."""
        self._mark(2)
        self.process.stop()
        assert_well_formed(self.path)

    def valid_bodies(self, display_filter):
        """Returns the distinct USSD bodies in the matching packets, after checking each against the schema."""
        rows = fields(self.path, display_filter, "udp.payload", "tcp.payload")
        text = b"".join(bytes.fromhex("".join(row)) for row in rows).decode()
        bodies = list(dict.fromkeys(re.findall(r"<\?xml.*?</ussd-data>", text, re.DOTALL)))
        for body in bodies:
            assert_valid_xml(body)
        return bodies
