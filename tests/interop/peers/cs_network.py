"""A 2G network for the tests: pycrate nodes that play its HLR and its MSC, one TCAP dialogue at a time."""

import itertools

from lab import HTTP, NODE, NUMBER

from . import mapcodec
from .hlr import IMSI
from .node import invoke, result, ussd

HLR = {"gt": "15550108801", "ssn": 6}
MSC = {"gt": "15550108802", "ssn": 8}
# ussid's global title, with the subsystem of a gsmSCF.
GSM_SCF = {"gt": "15550109001", "ssn": 147}
TCP_LINK = f'[[ss7.link]]\naddress = "tcp://{NODE}:2905"\nremote_point_code = 102\nrouting_context = 10\n'
# The MAP-OPEN with which an HLR passes on a dial string.
BY_IMSI = {"dest_ref": f"96:{IMSI}", "orig_ref": f"91:{HLR['gt']}"}
# The same in Ericsson's form.
ERICSSON = {
    "eri_imsi": IMSI,
    "orig_ref": BY_IMSI["orig_ref"],
    "eri_msisdn": f"91:{NUMBER[1:]}",
    "eri_vlr": f"91:{MSC['gt']}",
}
# The seconds after which a dialogue is sure to have a checkpoint (docs/payments.md).
CHECKPOINT_AGE = 0.3
TRANSACTION_IDS = itertools.count(0x0C000001)


def error(number, name):
    """Builds a ReturnError component for the invoke ID `number`. pycrate gives the code of the error `name`."""
    return {"kind": "error", "id": number, "error": mapcodec.ERRORS[name]}


def title_and_ssn(address):
    return {"gt": address["gt"], "ssn": address["ssn"]}


class Dialogue:
    """A node's end of one TCAP dialogue. `last` is the latest message from ussid, and `invoke` its latest invoke."""

    def __init__(self, node, address, remote):
        self.node = node
        self.address = address
        self.remote = remote
        self.own_id = f"{next(TRANSACTION_IDS):08x}"
        self.remote_id = None
        # The dialogue portion that the next message must carry, if ussid's TC-BEGIN has not been answered yet.
        self.acceptance = {}

    @classmethod
    def accept(cls, node):
        """Waits for a TC-BEGIN from ussid, and returns its dialogue. The message is kept in `begin`."""
        begin = node.receive()
        assert begin["type"] == "begin", begin
        dialogue = cls(node, title_and_ssn(begin["sccp"]["called"]), begin["sccp"]["calling"])
        dialogue.begin = begin
        dialogue.acceptance = {"dialogue": {"pdu": "AARE", "ac": begin["dialogue"]["ac"]}}
        dialogue.note(begin)
        return dialogue

    def note(self, message):
        self.last = message
        self.remote_id = message.get("otid", self.remote_id)
        for component in message.get("components", []):
            if component["kind"] == "invoke":
                self.invoke = component

    def open(self, *components, context=mapcodec.AC_USSD_V2, references=None):
        """Sends the TC-BEGIN. Without a `context` it has no dialogue portion, as in phase 1."""
        message = {"type": "begin", "otid": self.own_id, "components": components}
        if context:
            opening = {"map": {"pdu": "open", **references}} if references else {}
            message["dialogue"] = {"pdu": "AARQ", "ac": context, **opening}
        self.node.send(message, self.remote, self.address)
        return self

    def send(self, kind, *components, **more):
        """Sends a message of the type `kind`, which is "continue", "end" or "abort"."""
        message = {"type": kind, "dtid": self.remote_id, "components": components}
        if kind == "continue":
            message["otid"] = self.own_id
        if kind != "abort":
            message |= self.acceptance
        self.acceptance = {}
        self.node.send(message | more, self.remote, self.address)

    def expect(self, kind):
        """Waits for ussid's next message, checks that it is a `kind` in this dialogue, and returns its components."""
        message = self.node.receive()
        assert (message["type"], message.get("dtid")) == (kind, self.own_id), message
        assert title_and_ssn(message["sccp"]["called"]) == self.address
        self.note(message)
        return message.get("components", [])

    @property
    def screen(self):
        """The operation code and the text of ussid's latest invoke."""
        return self.invoke["op"], self.invoke["param"]["text"]

    def next_screen(self):
        """Waits for a TC-CONTINUE with one invoke, and returns its operation code and its text."""
        (component,) = self.expect("continue")
        assert component["kind"] == "invoke", component
        return self.screen

    def final_text(self):
        """Waits for the TC-END that answers the dial string, and returns its text."""
        (component,) = self.expect("end")
        assert (component["kind"], component["id"], component.get("op")) == ("result", 1, 59), component
        return component["param"]["text"]

    def answer(self, text, dcs=15, kind="continue"):
        self.send(kind, result(self.invoke["id"], 60, ussd(text, dcs)))

    def acknowledge(self, kind="continue"):
        self.send(kind, {"kind": "result", "id": self.invoke["id"]})

    def fail(self, name):
        """Ends the dialogue with the MAP error `name`."""
        self.send("end", error(self.invoke["id"], name))

    def hang_up(self):
        """Aborts the dialogue as an MSC does when the subscriber clears (TS 29.002 7.3.4)."""
        reason = {"pdu": "userAbort", "choice": "applicationProcedureCancellation", "value": "callRelease"}
        self.send("abort", dialogue={"pdu": "ABRT", "map": reason})

    def expect_user_abort(self):
        self.expect("abort")
        assert self.last["dialogue"]["map"]["pdu"] == "userAbort", self.last


class Network:
    """The HLR and the MSC, which may be the same node. `link` is ussid's [[ss7.link]] towards them."""

    def __init__(self, lab, hlr, msc, link=TCP_LINK):
        self.lab = lab
        self.hlr = hlr
        self.msc = msc
        self.link = link

    def config(self, push="off", cs="", ss7=""):
        """Returns the tables [http], [ss7] and [cs]. The arguments `cs` and `ss7` add keys to those tables."""
        self.mode = push
        return f"""{HTTP}[ss7]
point_code = 101
global_title = "{GSM_SCF["gt"]}"
hlr = {{ global_title = "{HLR["gt"]}", point_code = {self.hlr.point_code} }}
{ss7}
{self.link}[cs]
dial_from = ["155501088*"]
push = "{push}"
msc.point_code = {self.msc.point_code}
{cs}
"""

    def serve(self, more="", **settings):
        """Starts ussid with the tables in `more` and those of `config`, and waits until it can be used."""
        self.server = self.lab.serve(f"{more}\n{self.config(**settings)}")
        # An orderly stop would wait a second for a release that might cross the last final text.
        self.lab.callback(self.server.popen.kill)
        return self.server.await_log("link is active").await_log("HTTP on")

    def open(self, *components, caller=HLR, called=GSM_SCF, **options):
        """Begins a dialogue towards ussid, and returns it."""
        return Dialogue(self.msc if caller == MSC else self.hlr, caller, called).open(*components, **options)

    def dial(self, code, number=NUMBER, references=BY_IMSI, **options):
        """Passes on a dial string with the invoke ID 1, and returns its dialogue."""
        argument = ussd(code, msisdn=f"91:{number[1:]}") if number else ussd(code)
        return self.open(invoke(1, 59, argument), references=references, **options)

    def dial_in_phase_1(self, code):
        """Passes on a dial string as a VLR of phase 1 does. Its invoke ID is 2."""
        naming = invoke(1, 54, {"imsi": IMSI, "origin": f"91:{MSC['gt']}"})
        return self.open(naming, invoke(2, 19, {"ia5": code}), caller=MSC, context=None)

    def take_routing_query(self, number=NUMBER):
        """Waits for ussid to send sendRoutingInfoForSM about `number` to the HLR, and returns that dialogue."""
        query = Dialogue.accept(self.hlr)
        assert (query.address, query.invoke["op"]) == (HLR, 45), query.begin
        assert query.invoke["param"]["msisdn"] == f"91:{number[1:]}"
        return query

    def name_node(self, query, title=MSC["gt"]):
        """Answers sendRoutingInfoForSM with the IMSI and a serving node."""
        query.send("end", result(query.invoke["id"], 45, {"imsi": IMSI, "node": f"91:{title}"}))

    def take_push(self, number=NUMBER):
        """Plays the network until a push begins, checks how it is addressed, and returns its dialogue.

        The destination reference follows TS 29.002 table 7.3/2.
        """
        if self.mode == "msc":
            self.name_node(self.take_routing_query(number))
        node, address, reference = {
            "msc": (self.msc, MSC, f"96:{IMSI}"),
            "hlr": (self.hlr, HLR, f"91:{number[1:]}"),
        }[self.mode]
        push = Dialogue.accept(node)
        opening = push.begin["dialogue"]
        assert (push.address, opening["ac"], opening["map"]["dest_ref"]) == (address, mapcodec.AC_USSD_V2, reference)
        return push

    def assert_silent(self):
        """Asserts that ussid has sent nothing more. The refusal of a stranger's dialogue must be its next message."""
        self.dial("*1#", caller={"gt": "15550107777", "ssn": 6}).expect("abort")
        assert self.msc.inbox.empty()
