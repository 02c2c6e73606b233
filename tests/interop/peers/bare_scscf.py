"""An S-CSCF on one UDP socket. It registers any kind of handset, and refuses an INVITE as a test asks."""

import re
import socket
import uuid

from lab import CORE, NUMBER, SERVER

from .process import TIMEOUT

CAPABLE = ";+g.3gpp.nw-init-ussi"
DATA_OFF = f'{CAPABLE};+g.3gpp.ps-data-off="active"'


class BareScscf:
    def __init__(self, lab):
        self.socket = lab.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        self.socket.bind((CORE, 5070))
        self.socket.settimeout(TIMEOUT)
        self.refused = set()

    def register(self, number=NUMBER, features=CAPABLE, imsi=None, contact=f"{CORE}:5070"):
        """Sends a third-party REGISTER for a handset on LTE. `contact` is where the S-CSCF takes requests."""
        call = uuid.uuid4().hex
        common = f"Via: SIP/2.0/UDP {CORE}:5070;branch=z9hG4bK{call}\r\nCall-ID: {call}\r\nCSeq: 1 REGISTER\r\n"
        common += "P-Access-Network-Info: 3GPP-E-UTRAN;network-provided\r\n"
        user = f"<sip:{number}@home1.net>"
        private = f"<sip:{imsi}@ims.mnc001.mcc001.3gppnetwork.org>" if imsi else user
        own = f"REGISTER sip:home1.net SIP/2.0\r\n{common}To: {private}\r\nFrom: {private};tag=1\r\n"
        own += f"Contact: <sip:ue{number}@{CORE}:5070>{features}\r\n\r\n"
        text = f"REGISTER sip:{SERVER} SIP/2.0\r\n{common}To: {user}\r\nFrom: <sip:{CORE}:5070>;tag=1\r\n"
        text += f"Contact: <sip:{contact}>\r\nExpires: 600\r\n"
        text += f"Content-Type: message/sip\r\nContent-Length: {len(own)}\r\n\r\n{own}"
        self.socket.sendto(text.encode(), (SERVER, 5060))
        self.receive("SIP/2.0 200")

    def receive(self, start):
        """Returns the next message whose first line begins with `start`, unless it repeats a refused INVITE."""
        while not (message := self.socket.recv(65536).decode()).startswith(start) or message in self.refused:
            pass
        return message

    def respond(self, request, status):
        head = request.split("\r\n\r\n")[0]
        echoed = re.findall(r"^(?:Via|From|Call-ID|CSeq):[^\r]*", head, re.MULTILINE)
        (to,) = re.findall(r"^To:[^\r]*", head, re.MULTILINE)
        lines = [f"SIP/2.0 {status} Scripted", *echoed, f"{to};tag=ue", "Content-Length: 0", "", ""]
        self.socket.sendto("\r\n".join(lines).encode(), (SERVER, 5060))

    def refuse(self, *statuses):
        """Waits for an INVITE, sends each of the responses, and waits for the ACK."""
        invite = self.receive("INVITE")
        self.refused.add(invite)
        for status in statuses:
            self.respond(invite, status)
        self.receive("ACK")
