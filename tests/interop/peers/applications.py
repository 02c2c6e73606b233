"""Test applications, one for each kind of back end, that all have the same methods.

`heard` returns the subscriber's next text. `prompt` and `final` reply with a screen, and `garbage` sends a reply that
ussid cannot use. `await_release` checks that ussid has released the dialogue.
"""

import json
import xml.etree.ElementTree as ET
from pathlib import Path
from urllib.parse import parse_qsl
from xml.sax.saxutils import quoteattr

import jsonschema
from smpplib.gsm import GSM_CHARACTER_TABLE

from lab import MAP, NODE, NUMBER, SERVER

from . import hlr
from .esme import Esme
from .node import Node, invoke, result, ussd
from .web import Web

WEB = "127.0.0.68"
ROUTE = 'route = [{ code = "default", backend = "core" }]\n'
SCHEMA = json.loads((Path(__file__).parents[3] / "schema" / "http-json.schema.json").read_text())


class Application:
    """The base class of the test applications. `ready` is the text that ussid logs once it has connected, if any."""

    ready = None

    def __init__(self, lab):
        self.lab = lab

    def start(self):
        """Starts the application. Call this before the server starts, or after `stop` to restart the application."""

    def attach(self):
        """Connects the application to the server, if it is a client. Call this after the server has started."""

    def stop(self):
        self.peer.close()


class Http(Application):
    """The base class of the HTTP applications. Each subclass reads and writes one dialect."""

    more = ""

    @property
    def config(self):
        return f'{ROUTE}[backend.core]\nkind = "http"\ndialect = "{self.dialect}"\nurl = "http://{WEB}:3000/ussd"\n{self.more}'

    def start(self):
        self.peer = Web(WEB)

    def heard(self):
        """Returns the subscriber's next text. Requests that carry no text get an empty reply and are skipped."""
        while (text := self.take()) is None:
            self.request.reply()
        return text

    def take(self):
        """Waits for the next request, and returns the subscriber's text in it, or None if there is no text."""
        self.request = self.peer.next()
        return self.read(self.request.body)

    def garbage(self):
        self.request.reply("<html>Oops</html>")

    def await_release(self):
        assert self.take() is None
        self.request.reply()


class AfricasTalking(Http):
    """An HTTP application in the Africa's Talking dialect."""

    dialect = "africastalking"
    more = f'events_url = "http://{WEB}:3000/ended"\n'

    def read(self, body):
        self.form = dict(parse_qsl(body, keep_blank_values=True))
        return None if "status" in self.form else self.form["text"].split("*")[-1] or self.form["serviceCode"]

    def prompt(self, text):
        self.request.reply(f"CON {text}")

    def final(self, text):
        self.request.reply(f"END {text}\n")


class Restcomm(Http):
    """An HTTP application in RestComm's XML dialect."""

    dialect = "restcomm"

    def read(self, body):
        self.dialog = ET.fromstring(body)
        return self.dialog[-1].get("string") if self.dialog.get("mapMessagesSize") == "1" else None

    def prompt(self, text, attributes="", **headers):
        message = f'<unstructuredSSRequest_Request invokeId="7" dataCodingScheme="15" string={quoteattr(text)}/>'
        self.request.reply(f'<dialog mapMessagesSize="1" {attributes}>{message}</dialog>', **headers)

    def final(self, text):
        message = f'<processUnstructuredSSRequest_Response dataCodingScheme="15" string={quoteattr(text)}/>'
        self.request.reply(f'<dialog mapMessagesSize="1" prearrangedEnd="false">{message}</dialog>')


class Json(Http):
    """An HTTP application in ussid's JSON dialect. It checks each request and reply against the schema."""

    dialect = "json"

    def read(self, body):
        self.step = json.loads(body)
        jsonschema.validate(self.step, {**SCHEMA, "anyOf": [{"$ref": "#/$defs/request"}]})
        return self.step.get("text")

    def say(self, **reply):
        """Replies to the current request with a JSON object that has the given fields."""
        jsonschema.validate(reply, SCHEMA)
        self.request.reply(json.dumps(reply))

    def prompt(self, text):
        self.say(type="prompt", text=text)

    def final(self, text):
        self.say(type="final", text=text)


class Smpp(Application):
    """An SMPP application that binds to ussid as "bank"."""

    config = f'{ROUTE}smpp.listen = "{SERVER}:2775"\n[backend.core]\nkind = "smpp"\n'
    config += 'system_id = "bank"\npassword = "secret"\n'

    def attach(self):
        self.peer = Esme(SERVER)

    def heard(self):
        """Returns the subscriber's next text and remembers its session. Releases (operation 129) are skipped."""
        while (delivery := self.peer.receive()).ussd_service_op == 129:
            pass
        self.session = delivery.its_session_info & 0xFF00
        if delivery.data_coding == 8:
            return delivery.short_message.decode("utf-16-be")
        return "".join(GSM_CHARACTER_TABLE[septet] for septet in delivery.short_message)

    def say(self, op, text, coding=8):
        """Submits `text` in the current session with the ussd_service_op `op`, and returns the response's status."""
        return self.peer.submit(NUMBER, op, text.encode("utf-16-be"), data_coding=coding, its_session_info=self.session)

    def prompt(self, text):
        self.say(2, text)

    def final(self, text):
        self.say(17, text)

    def garbage(self):
        self.say(2, "binary", coding=4)

    def await_release(self):
        release = self.peer.receive()
        assert (release.ussd_service_op, release.its_session_info & 1) == (129, 1)


class Gsup(Application):
    """An external USSD entity that ussid reaches through osmo-hlr."""

    config = f'{ROUTE}[backend.core]\nkind = "gsup"\naddress = "{hlr.HLR}:4222"\n'
    ready = "the GSUP connection is up"

    def start(self):
        self.hlr = hlr.start(self.lab, NUMBER)
        self.peer = hlr.Euse()

    def stop(self):
        self.peer.close()
        self.hlr.stop()

    def heard(self):
        return self.peer.receive()["param"]["text"]

    def prompt(self, text):
        self.peer.send(invoke(2, 60, ussd(text)))

    def final(self, text):
        self.peer.send(result(1, 59, ussd(text)), is_end=True)

    def garbage(self):
        self.peer.send(result(1, 59, {"dcs": 0x44, "ussd_hex": "ff00"}), is_end=True)

    def await_release(self):
        """Checks that the session has been released, by sending a prompt that osmo-hlr must refuse.

        osmo-hlr does not forward a release, but it refuses any further message in a released session.
        """
        self.prompt("Still there?")
        assert self.peer.receive() == {"cause": b"\x60"}


class Map(Application):
    """A legacy USSD node that ussid reaches over MAP."""

    config = MAP
    ready = "link is active"

    def start(self):
        self.peer = Node(NODE)

    def heard(self):
        while (message := self.peer.receive())["type"] == "abort":
            pass
        self.last = message
        return self.read(message["components"][0]["param"])

    def read(self, string):
        return string["text"]

    def prompt(self, text):
        self.peer.reply(self.last, "continue", invoke(2, 60, ussd(text)))

    def final(self, text):
        self.peer.reply(self.last, "end", result(1, 59, ussd(text)))

    def garbage(self):
        self.peer.reply(self.last, "end", result(1, 59, {"dcs": 0x44, "ussd_hex": "ff00"}))

    def await_release(self):
        assert self.peer.receive()["type"] == "abort"


class Udcp(Map):
    """An application that ussid reaches over UDCP, which is carried in MAP's USSD strings."""

    config = MAP.replace('kind = "map"', 'kind = "udcp"\nservice_code = "*138#"\nidle_timer = "20s"')

    def read(self, string):
        unit = bytes.fromhex(string["ussd_hex"])[5 if self.last["type"] == "begin" else 0 :]
        return unit[2 + unit[1] :].decode()

    def unit(self, pdu, data):
        """Builds a USSD string that holds the NEI, the UDL, the UDHL, the UDCP element and the data."""
        return {"dcs": 0xE4, "ussd_hex": (bytes([7, len(data) + 4, 3, 0x80, 1, pdu]) + data).hex()}

    def prompt(self, text):
        self.peer.reply(self.last, "continue", invoke(2, 60, self.unit(0, text.encode())))

    def final(self, text):
        self.peer.reply(self.last, "end", result(1, 59, self.unit(0x83, text.encode())))

    def garbage(self):
        self.peer.reply(self.last, "continue", invoke(2, 60, self.unit(0, b"\xff\xfe")))

    def await_release(self):
        assert self.peer.receive()["components"][0]["param"]["ussd_hex"].startswith("0403800183")


ALL = [AfricasTalking, Restcomm, Json, Smpp, Gsup, Map, Udcp]


def serve(lab, kind, more=""):
    """Starts an application of the class `kind` and a server that routes to it, and returns the application.

    `more` is TOML that is appended to the back end's table in the configuration.
    """
    application = kind(lab)
    application.start()
    (lab.folder / "ussid.toml").write_text(f'{application.config}{more}\n[sip]\nlisten = "udp://{SERVER}:5060"\n')
    application.server = lab.serve_file(ready="SIP on udp")
    application.server.await_log(application.ready or "SIP on udp")
    application.attach()
    lab.callback(application.stop)
    return application
