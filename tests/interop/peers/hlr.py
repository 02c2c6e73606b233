"""Runs osmo-hlr, and provides an MSC and an external USSD entity (EUSE) for it. pycrate encodes their components."""

import socket
import sqlite3
import struct

from . import mapcodec
from .process import TIMEOUT, output_of, wait_until

HLR = "127.0.0.67"
IMSI = "001010123456789"
CONFIG = f"""log stderr
 logging level set-all info
line vty
 bind {HLR}
ctrl
 bind {HLR}
hlr
 gsup
  bind ip {HLR}
 euse menu
 ussd route prefix *#100# internal own-msisdn
 ussd route prefix *135 external menu
"""
# The number of octets before the component in a short TC-END whose transaction ID is one octet long.
WRAPPING = 7
# GSUP's message types for supplementary services, and its session states.
REQUEST, RESULT = 0x20, 0x22
BEGIN, CONTINUE, END = 1, 2, 3


def create_database(lab, number):
    """Creates osmo-hlr's database with one subscriber, who has the given number."""
    output_of("osmo-hlr-db-tool", "-l", "hlr.db", "create", cwd=lab.folder)
    with sqlite3.connect(lab.folder / "hlr.db") as database:
        database.execute("INSERT INTO subscriber (imsi, msisdn) VALUES (?, ?)", (IMSI, number[1:]))


def start(lab, number):
    """Starts osmo-hlr, and returns the process. Unless it has a database already, it gets one subscriber."""
    if not (lab.folder / "hlr.db").exists():
        create_database(lab, number)
    (lab.folder / "hlr.cfg").write_text(CONFIG)
    return lab.start("osmo-hlr", "-c", "hlr.cfg", "-l", "hlr.db")


class Client:
    """A GSUP client that connects to osmo-hlr under the IPA name `name`."""

    def __init__(self, name):
        def connect():
            self.socket = socket.socket()
            return self.socket.connect_ex((HLR, 4222)) == 0 or self.socket.close()

        wait_until(connect, "osmo-hlr")
        self.socket.settimeout(TIMEOUT)
        self.stream = self.socket.makefile("rb")
        self._read()
        items = [(0, name.encode() + b"\0"), (1, name.encode() + b"\0"), (8, b"0/0/0\0")]
        self._write(b"\xfe\5" + b"".join(struct.pack(">HB", len(text) + 1, tag) + text for tag, text in items))
        self._write(b"\xfe\0")
        assert self._read() == b"\xfe\1"

    def _read(self):
        return self.stream.read(int.from_bytes(self.stream.read(2), "big") + 1)

    def _write(self, frame):
        self.socket.sendall(struct.pack(">H", len(frame) - 1) + frame)

    def receive(self):
        """Returns the next message's component, or its cause if it has none. `last` keeps the whole message."""
        self.last = self.read_elements()
        return self.decode(self.last)

    def read_elements(self):
        """Reads the next GSUP message, and returns its information elements by tag."""
        octets = self._read()[3:]
        elements = {}
        while octets:
            elements[octets[0]] = octets[2 : 2 + octets[1]]
            octets = octets[2 + octets[1] :]
        return elements

    def decode(self, elements):
        if not (component := elements.get(0x35)):
            return {"cause": elements[2]}
        wrapped = bytes([0x64, 0x81, len(component) + 6, 0x49, 1, 1, 0x6C, 0x81, len(component)]) + component
        return mapcodec.decode(wrapped)["components"][0]

    def write_message(self, kind, imsi, session, state, component):
        """Sends a GSUP message of the type `kind`. The IMSI and the session ID are octets."""
        elements = {1: imsi, 0x30: session, 0x31: bytes([state])}
        if component:
            elements[0x35] = mapcodec.encode({"type": "end", "dtid": "01", "components": [component]})[WRAPPING:]
        body = b"".join(bytes([tag, len(value)]) + value for tag, value in elements.items())
        self._write(bytes([0xEE, 5, kind]) + body)

    def close(self):
        self.stream.close()
        self.socket.close()


class Euse(Client):
    """An external USSD entity that connects to osmo-hlr over GSUP under the name "menu"."""

    def __init__(self):
        super().__init__("EUSE-menu")

    def send(self, component, is_end=False):
        """Sends a component in the session of the last message received. `is_end` also ends the session."""
        kind, state = (RESULT, END) if is_end else (REQUEST, CONTINUE)
        self.write_message(kind, self.last[1], self.last[0x30], state, component)


class Msc(Client):
    """An MSC with one session at a time."""

    def __init__(self):
        super().__init__("MSC-test")
        self.sessions = 0

    def begin(self, component, imsi=IMSI):
        """Begins a new session with the handset's first component."""
        self.sessions += 1
        self.imsi = imsi
        self.send(component, BEGIN)

    def send(self, component, state=CONTINUE):
        self.write_message(REQUEST, mapcodec.tbcd(self.imsi), self.sessions.to_bytes(4, "big"), state, component)

    def expect(self, state):
        """Returns the next component, after checking that it belongs to this session and leaves it in `state`."""
        component = self.receive()
        assert (self.last[1], int.from_bytes(self.last[0x30], "big")) == (mapcodec.tbcd(self.imsi), self.sessions)
        assert self.last[0x31] == bytes([state]), component
        return component
