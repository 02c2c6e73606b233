"""One test's processes and addresses."""

import json
import os
import resource
import socket
import uuid
from contextlib import ExitStack
from pathlib import Path

from peers import scscf
from peers.node import Node
from peers.process import Process, output_of, wait_until
from peers.wireshark import SipCapture

USSID = os.environ["USSID"]
SCENARIOS = Path(__file__).parent / "sipp"
SERVER = "127.0.0.60"
CORE = "127.0.0.61"
NODE = "127.0.0.62"
NUMBER = "+15550100001"

MAP = f"""
[[route]]
code = "default"
backend = "core"

[backend.core]
kind = "map"
global_title = "15550109002"

[ss7]
point_code = 101
global_title = "15550109001"
link = [{{ address = "tcp://{NODE}:2905", remote_point_code = 102, routing_context = 10 }}]
"""


HTTP = f'[http]\nlisten = "{SERVER}:8080"\n'
MENU = """
[[route]]
code = "*135#"
backend = "credit"

[backend.credit]
kind = "menu"
start = "credit"
screen.credit.text = "Your credit is 175.50"
"""
# What kamailio/as.cfg serves.
LOGIN_AND_CREDIT = """
[[route]]
code = "*135#"
backend = "credit"
[[route]]
code = "*136#"
backend = "login"
[backend.credit]
kind = "menu"
start = "credit"
screen.credit.text = "Hello {msisdn}, *135# says your credit is 175.50."
[backend.login]
kind = "menu"
start = "ask"
screen.ask = { text = "Enter password:", otherwise = "done" }
screen.done.text = "Hello, {input} accepted, your credit is 175.50."
"""
SCRIPT = "<script>document.title = 'run'</script>"
SELF_CARE = f"""
[[route]]
code = "*135#"
backend = "selfcare"
[backend.selfcare]
kind = "menu"
start = "home"
screen.home = {{ text = "Self care\\n1 Balance\\n2 Top up", next = {{ 1 = "balance", 2 = "pin", 9 = "odd" }} }}
screen.balance.text = "Your balance is 175.50."
screen.pin = {{ text = "Voucher code?", otherwise = "done" }}
screen.done.text = "Voucher {{input}} accepted."
screen.odd.text = "{SCRIPT}"
"""


def curl(path, body=None):
    data = [] if body is None else ["--json", json.dumps(body)]
    return json.loads(
        output_of("curl", "-sS", "--noproxy", "*", "--max-time", "20", *data, f"http://{SERVER}:8080{path}")
    )


def register(number, timeout=5):
    """Sends a third-party REGISTER as the S-CSCF at CORE would, and says whether it got 200."""
    user = f"<sip:{number}@home1.net>"
    call = uuid.uuid4().hex
    common = (
        f"Via: SIP/2.0/UDP {CORE};rport;branch=z9hG4bK{call}\r\nTo: {user}\r\nCall-ID: {call}\r\nCSeq: 1 REGISTER\r\n"
    )
    own = f"REGISTER sip:home1.net SIP/2.0\r\n{common}From: {user};tag=1\r\n"
    own += f"Contact: <sip:ue@{CORE}:5070>;+g.3gpp.nw-init-ussi\r\n\r\n"
    text = f"REGISTER sip:{SERVER} SIP/2.0\r\n{common}From: <sip:{CORE}:5070>;tag=1\r\nContact: <sip:{CORE}:5070>\r\n"
    text += f"Expires: 600\r\nContent-Type: message/sip\r\nContent-Length: {len(own)}\r\n\r\n{own}"
    with socket.socket(type=socket.SOCK_DGRAM) as core:
        core.bind((CORE, 0))
        core.settimeout(timeout)
        core.sendto(text.encode(), (SERVER, 5060))
        try:
            return core.recv(4096).startswith(b"SIP/2.0 200")
        except TimeoutError:
            return False


def await_port(host, port):
    def is_open():
        with socket.socket() as probe:
            return probe.connect_ex((host, port)) == 0

    wait_until(is_open, f"{host}:{port}")


def bracketed(host):
    return f"[{host}]" if ":" in host else host


class Lab(ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.folder = folder
        self.started = 0
        # Every ussid runs under these, so whatever a test sends it must fit in this much memory.
        self.limits = {resource.RLIMIT_DATA: 256 << 20}
        self.line = ["--server", f"udp://{SERVER}:5060"]

    def apply_limits(self):
        for kind, limit in self.limits.items():
            resource.setrlimit(kind, (limit, limit))

    def start(self, *command, **options):
        self.started += 1
        if command[0] == USSID:
            options = {"preexec_fn": self.apply_limits, **options}
        process = Process(self.folder / f"{self.started}-{Path(command[0]).name}.log", command, **options)
        self.callback(process.stop)
        return process

    def serve(self, config, host=SERVER, sip="", log="debug"):
        address = f"{bracketed(host)}:5060"
        head = f'[sip]\nlisten = ["udp://{address}", "tcp://{address}"]\ndomain = "home1.net"\n{sip}\n'
        (self.folder / "ussid.toml").write_text(head + config)
        return self.serve_file(log)

    def serve_file(self, log="debug", ready="SIP on tcp"):
        return self.start(USSID, "serve", "--config", "ussid.toml", "--log", log).await_log(ready)

    def records(self):
        return [
            json.loads(line)
            for line in output_of(USSID, "records", "--config", self.folder / "ussid.toml", "--json").splitlines()
        ]

    def node(self):
        node = Node(NODE)
        self.callback(node.close)
        return node

    def serve_with_node(self, config=MAP, **options):
        node = self.node()
        self.serve(config, **options).await_log("link is active")
        return node

    def put_scscf_in_front(self):
        self.line = scscf.start(self, USSID)

    def capture(self, host=SERVER, **options):
        return SipCapture(self.start, self.folder, host, **options)

    def dial(self, *arguments, **options):
        return self.start(USSID, "dial", *self.line, *arguments, **options)

    def handset(self, *inputs):
        """Registered, and ready for one pushed dialogue."""
        command = [USSID, "handset", *self.line, "--count", "1", *inputs]
        return self.start(*command).await_log("egistered")

    def sipp(self, scenario, transport="udp", server=SERVER, local=CORE, port=5070, calls=1, more=(), **keys):
        keys = {"via_port": port, **keys}
        mode = {"udp": "u1", "tcp": "t1"}[transport]
        return self.start(
            *("sipp", f"{bracketed(server)}:5060", "-sf", SCENARIOS / scenario, "-t", mode, "-i", local, "-p", port),
            *("-bind_local", "-ci", CORE, "-mi", CORE, "-m", calls, "-nostdin", "-timeout", "15s", "-timeout_error"),
            *more,
            *(word for key, value in keys.items() for word in ("-key", key, value)),
        )


def assert_succeeds(process):
    assert process.wait() == 0, process.log
