"""How an application for each gateway reads a request and writes a reply, using only Python's own parsers."""

import json
import xml.etree.ElementTree as ET
import xmlrpc.client
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import parse_qsl, urlsplit
from xml.sax.saxutils import escape

from .applications import WEB

URL = f"http://{WEB}:3000/ussd"
ROUTE = '[[route]]\ncode = "default"\nbackend = "core"\n'
CELLULANT = Path(__file__).parents[3] / "examples" / "cellulant.toml"


def query_of(request):
    return dict(parse_qsl(urlsplit(request.path).query, keep_blank_values=True, strict_parsing=True, errors="strict"))


def json_of(request):
    return json.loads(request.body)


def xml_of(request):
    root = ET.fromstring(request.body.encode())
    return root.attrib | {child.tag: child.text or "" for child in root}


def struct_of(request):
    (struct,), _ = xmlrpc.client.loads(request.body)
    return struct


@dataclass
class Gateway:
    """The wire format of one gateway."""

    dialect: str
    # Returns the fields of a request.
    read: Callable
    # The field that has the subscriber's answer.
    answer: str
    # Returns the body of a reply, given its text and its state.
    write: Callable
    # The states of a prompt and of a final text.
    states: tuple
    # The header that has the state, if the body does not.
    header: str | None = None

    def config(self, more=""):
        return f'{ROUTE}[backend.core]\nkind = "http"\ndialect = "{self.dialect}"\nurl = "{URL}"\n{more}\n'

    def reply(self, text, is_final):
        """Returns the body and the headers of a reply."""
        state = self.states[is_final]
        return self.write(text, state), {self.header: state} if self.header else {}

    def prompt(self, request, text):
        body, headers = self.reply(text, False)
        request.reply(body, **headers)

    def final(self, request, text):
        body, headers = self.reply(text, True)
        request.reply(body, **headers)


def as_json(text_name, state_name, **more):
    return lambda text, state: json.dumps({text_name: text, state_name: state, **more})


def as_flares(text, state):
    freeflow = f"<freeflow><freeflowState>{state}</freeflowState></freeflow>"
    return f"<response><applicationResponse>{escape(text)}</applicationResponse>{freeflow}</response>"


def as_truroute(text, state):
    return f"<ussd><type>{state}</type><msg>{escape(text)}</msg></ussd>"


def as_xmlrpc(text, state):
    return xmlrpc.client.dumps(({"USSDResponseString": text, "action": state},), methodresponse=True)


def as_cellulant(text, state):
    return f"1|{text}|null|null|{state}|null"


def as_prefixed(text, state):
    return f"{state} {text}"


PRESETS = {
    gateway.dialect: gateway
    for gateway in [
        Gateway("flares-xml", xml_of, "subscriberInput", as_flares, ("FC", "FB")),
        Gateway("flares-get", query_of, "input", lambda text, _: text, ("FC", "FB"), "Freeflow"),
        Gateway("xmlrpc", struct_of, "USSDRequestString", as_xmlrpc, ("request", "end")),
        Gateway("safaricom", query_of, "USSD_PARAMS", as_prefixed, ("CON", "END")),
        Gateway("truroute", xml_of, "msg", as_truroute, (2, 3)),
        Gateway(
            "hubtel",
            json_of,
            "Message",
            as_json("Message", "Type", ClientState="pin=73917391"),
            ("Response", "Release"),
        ),
        Gateway("arkesel", json_of, "userData", as_json("message", "continueSession"), (True, False)),
        Gateway("nalo", json_of, "USERDATA", as_json("MSG", "MSGTYPE"), (True, False)),
        Gateway("infobip", json_of, "text", as_json("ussdMenu", "shouldClose", responseExitCode=200), (False, True)),
    ]
}
ALL = PRESETS | {"cellulant": Gateway(f"file:{CELLULANT}", query_of, "INPUT", as_cellulant, ("null", "end"))}
