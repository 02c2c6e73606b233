"""Many handsets on one socket. Each dials, types a PIN after a pause, and notes what it is shown."""

import contextlib
import random
import re
import socket
import threading
import time
from dataclasses import dataclass, field

from lab import CORE, SERVER

# The first characters of everything secret that a payer types. No other text in a test starts like this.
SECRET = "Pin7"
XML = "application/vnd.3gpp.ussd+xml"


def number_of(serial):
    return f"1555{serial:07}"


def imsi_of(serial):
    return f"00101{serial:010}"


@dataclass
class Payer:
    """What one handset has done and seen. Times are from `time.monotonic`."""

    serial: int
    code: str
    to: str
    dialled_at: float = field(default_factory=time.monotonic)
    prompted_at: float | None = None
    answered_at: float | None = None
    bye: str | None = None


class Payers:
    """The handsets, by serial number. A handset's serial number is also its Call-ID, and is in all that it types."""

    def __init__(self):
        self.all = {}
        self.socket = socket.socket(type=socket.SOCK_DGRAM)
        self.socket.bind((CORE, 5070))
        threading.Thread(target=self._serve, daemon=True).start()

    def dial(self, code):
        """Dials `code` with a secret and the serial number after it."""
        serial = len(self.all) + 1
        text = f"{code}*{SECRET}{serial}#"
        payer = self.all[serial] = Payer(serial, code, f"<sip:{text[:-1]}%23@home1.net;user=dialstring>")
        identities = f"P-Asserted-Identity: <tel:+{number_of(serial)}>\r\nContact: <sip:ue@{CORE}:5070>\r\n"
        identities += f"P-Served-User: <sip:{imsi_of(serial)}@ims.mnc001.mcc001.3gppnetwork.org>\r\n"
        self._request(payer, "INVITE", 1, identities, text)

    def _request(self, payer, method, cseq, headers="", text=None):
        body = "" if text is None else f"<ussd-data><ussd-string>{text}</ussd-string></ussd-data>"
        self._send(
            f"{method} sip:{SERVER} SIP/2.0\r\nVia: SIP/2.0/UDP {CORE}:5070;branch=z9hG4bK{payer.serial}{method}\r\n"
            f"From: <sip:ue@home1.net>;tag=ue\r\nTo: {payer.to}\r\nCall-ID: {payer.serial}\r\nCSeq: {cseq} {method}\r\n"
            f"{headers}Content-Type: {XML}\r\nContent-Length: {len(body)}\r\n\r\n{body}"
        )

    def _send(self, message):
        with contextlib.suppress(OSError):
            self.socket.sendto(message.encode(), (SERVER, 5060))

    def _answer(self, payer):
        if payer.bye is None:
            payer.answered_at = time.monotonic()
            self._request(payer, "INFO", 2, "Info-Package: g.3gpp.ussd\r\n", f"{SECRET}{payer.serial}")

    def _serve(self):
        with contextlib.suppress(OSError):
            while message := self.socket.recv(65536).decode():
                self._take(message)

    def _take(self, message):
        headers = dict(re.findall(r"^([\w-]+): (.*)\r$", message, re.MULTILINE))
        payer = self.all[int(headers["Call-ID"])]
        if message.startswith("SIP/2.0"):
            if message.startswith("SIP/2.0 200") and headers["CSeq"].endswith("INVITE"):
                payer.to = headers["To"]
                self._request(payer, "ACK", 1)
            return
        # A request belongs to the dialog only if it has both tags (RFC 3261 12.2.2).
        if not (headers["To"].endswith(";tag=ue") and payer.to.endswith(headers["From"].rsplit(";", 1)[-1])):
            return
        echoed = "".join(f"{name}: {headers[name]}\r\n" for name in ["Via", "From", "To", "Call-ID", "CSeq"])
        self._send(f"SIP/2.0 200 OK\r\n{echoed}Content-Length: 0\r\n\r\n")
        if message.startswith("BYE"):
            payer.bye = payer.bye or message
        elif payer.prompted_at is None:
            payer.prompted_at = time.monotonic()
            threading.Timer(random.uniform(0, 0.6), self._answer, [payer]).start()

    def close(self):
        with contextlib.suppress(OSError):
            self.socket.shutdown(socket.SHUT_RDWR)
        self.socket.close()
