"""Runs Debian's Kannel, bound to ussid over SMPP. The test acts as the HTTP application behind Kannel."""

import http.client
import socket
from dataclasses import dataclass
from urllib.parse import parse_qs, urlencode, urlsplit

from .process import TIMEOUT, wait_until
from .web import Exchange, Web

KANNEL = "127.0.0.74"
SMSBOX_PORT = 13001
SENDSMS_PORT = 13013
APPLICATION_PORT = 3002
CONFIG = f"""group = core
admin-port = 13000
admin-interface = {KANNEL}
admin-password = unused
smsbox-port = {SMSBOX_PORT}
smsbox-interface = {KANNEL}
dlr-storage = internal

group = smsc
smsc = smpp
smsc-id = ussid
host = {{server}}
our-host = {KANNEL}
port = 2775
transceiver-mode = true
smsc-username = bank
smsc-password = secret
system-type = USSD
service-type = USSD

group = smpp-tlv
name = ussd_service_op
tag = 0x0501
type = integer
length = 1

group = smpp-tlv
name = its_session_info
tag = 0x1383
type = octetstring
length = 2

group = smsbox
bearerbox-host = {KANNEL}
sendsms-port = {SENDSMS_PORT}
sendsms-interface = {KANNEL}
mo-recode = true

group = sendsms-user
username = app
password = secret
max-messages = 3
concatenation = true

group = sms-service
keyword = default
catch-all = true
accept-x-kannel-headers = true
omit-empty = true
max-messages = 3
concatenation = true
get-url = "http://{KANNEL}:{APPLICATION_PORT}/?from=%p&to=%P&text=%a&meta=%D"
"""


def meta_data(op):
    """Returns the Kannel meta-data string that sets the ussd_service_op TLV to `op`."""
    return f"?smpp?ussd_service_op={op}"


def await_listener(port):
    def is_open():
        with socket.socket() as probe:
            return probe.connect_ex((KANNEL, port)) == 0

    wait_until(is_open, f"Kannel's port {port}")


class Get(Exchange):
    """A request handler that treats Kannel's GET requests as POST requests with no body."""

    def do_GET(self):
        self.headers["Content-Length"] = "0"
        self.do_POST()


@dataclass
class Step:
    """A deliver_sm, in the form in which Kannel passes it to the application."""

    sender: str
    code: str
    text: str
    op: int
    request: object

    def reply(self, op, text):
        headers = {"Content_Type": "text/plain; charset=utf-8", "X_Kannel_Meta_Data": meta_data(op)}
        self.request.reply(text, **headers)


class Kannel:
    """Kannel's bearerbox and smsbox, which bind as "bank" with the password "secret".

    ussid must be listening before this object is created.
    """

    def __init__(self, lab, server):
        self.web = Web(KANNEL, APPLICATION_PORT)
        self.web.RequestHandlerClass = Get
        lab.callback(self.web.close)
        (lab.folder / "kannel.conf").write_text(CONFIG.format(server=server))
        self.bearerbox = self._start(lab, "bearerbox").await_log("bind_transceiver_resp")
        await_listener(SMSBOX_PORT)
        self.smsbox = self._start(lab, "smsbox").await_log("Connected to bearerbox")
        await_listener(SENDSMS_PORT)

    @staticmethod
    def _start(lab, box):
        process = lab.start(box, "kannel.conf")
        # Kill Kannel when the test ends, because an orderly shutdown takes several seconds.
        lab.callback(process.popen.kill)
        return process

    def next(self):
        """Waits for Kannel's next request to the application, and returns it as a `Step`."""
        request = self.web.next()
        query = parse_qs(urlsplit(request.path).query, keep_blank_values=True)
        # Kannel passes this TLV's value as a raw octet, although it expects a decimal number in replies.
        tlvs = parse_qs(query["meta"][0].removeprefix("?smpp?"), encoding="latin-1")
        return Step(query["from"][0], query["to"][0], query["text"][0], ord(tlvs["ussd_service_op"][0]), request)

    def push(self, number, op, text, code="*135#"):
        """Sends `text` to `number` through Kannel's sendsms interface, with the ussd_service_op `op`."""
        query = {"username": "app", "password": "secret", "from": code, "to": number, "text": text}
        connection = http.client.HTTPConnection(KANNEL, SENDSMS_PORT, timeout=TIMEOUT)
        connection.request("GET", "/cgi-bin/sendsms?" + urlencode({**query, "meta-data": meta_data(op)}))
        status = connection.getresponse().status
        connection.close()
        assert status == 202
