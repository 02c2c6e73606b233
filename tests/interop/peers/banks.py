"""One bank behind every kind of back end. It serves many dialogues at once, and keeps its own books of them.

The bank asks for a PIN, takes a random time to pay, and then sends a receipt that repeats the PIN.
"""

import contextlib
import json
import random
import re
import sqlite3
import threading
import time
import xml.etree.ElementTree as ET
from collections import defaultdict
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl

from smpplib.exceptions import ConnectionError as SmppError
from smpplib.exceptions import PDUError

from lab import NODE, SERVER

from . import hlr
from .applications import WEB
from .esme import Esme
from .node import Node, invoke, result, ussd
from .payers import SECRET, imsi_of, number_of

# The start of the dial string that leads to each back end. osmo-hlr passes on only *135.
CODES = {"africastalking": "*131", "restcomm": "*132", "json": "*133", "smpp": "*134", "gsup": "*135"}
CODES |= {"map": "*136", "udcp": "*137"}
CONFIG = "".join(f'[[route]]\ncode = "{code}"\nbackend = "{name}"\n' for name, code in CODES.items())
CONFIG += f"""
[backend]
africastalking = {{ kind = "http", dialect = "africastalking", url = "http://{WEB}:3000/form", \
events_url = "http://{WEB}:3000/form" }}
restcomm = {{ kind = "http", dialect = "restcomm", url = "http://{WEB}:3000/xml" }}
json = {{ kind = "http", dialect = "json", url = "http://{WEB}:3000/json" }}
smpp = {{ kind = "smpp", system_id = "bank", password = "secret" }}
gsup = {{ kind = "gsup", address = "{hlr.HLR}:4222" }}
map = {{ kind = "map", global_title = "15550109002" }}
udcp = {{ kind = "udcp", global_title = "15550109003", service_code = "*138#", idle_timer = "20s" }}
[smpp]
listen = "{SERVER}:2775"
[ss7]
point_code = 101
global_title = "15550109001"
link = [{{ address = "tcp://{NODE}:2905", remote_point_code = 102, routing_context = 10 }}]
"""
SUBSCRIBERS = 5000


@dataclass
class Account:
    """What the bank knows of one dialogue. Times are from `time.monotonic`."""

    dialled_at: float | None = None
    is_paid: bool = False
    final_at: float | None = None
    is_ended: bool = False


def in_background(target, *arguments):
    threading.Thread(target=target, args=arguments, daemon=True).start()


class Bank:
    """Starts the applications. `accounts` has each dialogue, by the serial number in what its payer types."""

    def __init__(self, lab):
        self.accounts = defaultdict(Account)
        self.sessions = {}
        self.ended_sessions = set()
        self.is_open = True
        self.lock = threading.Lock()
        lab.callback(setattr, self, "is_open", False)
        self._start_http(lab)
        self._start_hlr(lab)
        self.node = Node(NODE)
        lab.callback(self.node.close)
        for serve in (self._serve_node, self._serve_smpp, self._serve_gsup):
            in_background(serve)

    def take(self, session, text):
        """Books a dial string or a PIN in a session, or the session's end if `text` is None. Returns the account."""
        if text is None:
            account = self.sessions.get(session, Account())
            account.is_ended = True
            self.ended_sessions.add(session)
            return account
        account = self.sessions[session] = self.accounts[int(re.findall(rf"{SECRET}(\d+)", text)[-1])]
        account.is_paid = account.dialled_at is not None
        account.dialled_at = account.dialled_at or time.monotonic()
        return account

    def decide(self, account):
        """Returns whether the next screen is the last, and its text. A payment takes up to 0.4 s."""
        if not account.is_paid:
            return False, "PIN?"
        time.sleep(random.uniform(0, 0.4))
        account.final_at = time.monotonic()
        return True, f"Paid with {SECRET}"

    def reply_later(self, account, send):
        def reply():
            screen = self.decide(account)
            with self.lock, contextlib.suppress(OSError, SmppError, PDUError):
                send(*screen)

        in_background(reply)

    def _start_http(self, lab):
        bank = self

        class Handler(BaseHTTPRequestHandler):
            protocol_version = "HTTP/1.1"
            disable_nagle_algorithm = True

            def handle(self):
                with contextlib.suppress(OSError):
                    super().handle()

            def do_POST(self):
                if not (body := self.rfile.read(int(self.headers["Content-Length"])).decode()):
                    return
                reply = {"/form": bank._form, "/xml": bank._xml, "/json": bank._json}[self.path](body).encode()
                self.send_response(200)
                self.send_header("Set-Cookie", f"state={SECRET}")
                self.send_header("Content-Length", len(reply))
                self.end_headers()
                self.wfile.write(reply)

            def log_message(self, *_):
                pass

        server = type("Server", (ThreadingHTTPServer,), {"request_queue_size": 128})((WEB, 3000), Handler)
        lab.callback(server.server_close)
        lab.callback(server.shutdown)
        in_background(server.serve_forever, 0.02)

    def _form(self, body):
        form = dict(parse_qsl(body))
        account = self.take(form["sessionId"], form.get("text"))
        if "text" not in form:
            return ""
        is_last, text = self.decide(account)
        return f"{'END' if is_last else 'CON'} {text}"

    def _json(self, body):
        step = json.loads(body)
        account = self.take(step["id"], step.get("text"))
        if "text" not in step:
            return ""
        is_last, text = self.decide(account)
        return json.dumps({"type": "final" if is_last else "prompt", "text": text})

    def _xml(self, body):
        dialog = ET.fromstring(body)
        if dialog.get("type") == "Abort":
            self.take(dialog.get("localId"), None)
            return ""
        is_last, text = self.decide(self.take(dialog.get("localId"), dialog[-1].get("string")))
        name = "processUnstructuredSSRequest_Response" if is_last else "unstructuredSSRequest_Request"
        return f'<dialog userObject="{SECRET}"><{name} dataCodingScheme="15" string="{text}"/></dialog>'

    def _serve_smpp(self):
        """Binds, and binds again whenever the server has gone."""
        while self.is_open:
            with contextlib.suppress(OSError, SmppError), contextlib.closing(Esme(SERVER)) as esme:
                while True:
                    self._deliver(esme, esme.receive())
            time.sleep(0.05)

    def _deliver(self, esme, pdu):
        number = pdu.source_addr.decode()
        account = self.take(number, None if pdu.ussd_service_op == 129 else pdu.short_message.decode())

        def send(is_last, text):
            fields = {"ussd_service_op": 17 if is_last else 2, "its_session_info": pdu.its_session_info & 0xFF00}
            esme.client.send_message(destination_addr=number, short_message=text.encode(), **fields)

        if pdu.ussd_service_op != 129:
            self.reply_later(account, send)

    def _start_hlr(self, lab):
        hlr.create_database(lab, "+15559999999")
        with sqlite3.connect(lab.folder / "hlr.db") as database:
            rows = [(imsi_of(serial), number_of(serial)) for serial in range(SUBSCRIBERS)]
            database.executemany("INSERT INTO subscriber (imsi, msisdn) VALUES (?, ?)", rows)
        hlr.start(lab, "+15559999999")
        self.euse = hlr.Euse()
        self.euse.socket.settimeout(None)

    def _serve_gsup(self):
        with contextlib.suppress(OSError, KeyError), contextlib.closing(self.euse):
            while True:
                elements = self.euse.read_elements()
                with self.lock:
                    component = self.euse.decode(elements)
                if "param" in component:
                    self._relay(elements, component["param"]["text"])

    def _relay(self, elements, typed):
        def send(is_last, text):
            self.euse.last = elements
            self.euse.send(result(1, 59, ussd(text)) if is_last else invoke(2, 60, ussd(text)), is_end=is_last)

        self.reply_later(self.take(elements[1], typed), send)

    def _serve_node(self):
        while self.is_open:
            if self.node.inbox.empty():
                time.sleep(0.002)
                continue
            # pycrate's codec is not safe for threads.
            with self.lock:
                message = self.node.receive()
            self._transact(message)

    def _transact(self, message):
        """Handles a TCAP message. The node gives each transaction the same ID as ussid does."""
        if message["type"] == "abort":
            self.take(message["dtid"], None)
            return
        string = message["components"][0]["param"]
        # UDCP carries its text as octets, and MAP packs it into septets.
        octets = bytes.fromhex(string["ussd_hex"]).decode("latin-1")
        is_udcp = SECRET in octets
        typed = octets if is_udcp else string["text"]

        def send(is_last, text):
            unit = bytes([7, len(text) + 4, 3, 0x80, 1, 0x83 if is_last else 0]) + text.encode()
            screen = {"dcs": 0xE4, "ussd_hex": unit.hex()} if is_udcp else ussd(text)
            component = result(1, 59, screen) if is_last else invoke(2, 60, screen)
            self.node.reply(message, "end" if is_last else "continue", component, otid=message["otid"])

        self.reply_later(self.take(message["otid"], typed), send)
