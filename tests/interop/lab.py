"""The addresses and configurations that the tests share, and `Lab`, which runs the processes of one test."""

import json
import os
import resource
import socket
import time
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
# This configuration makes ussid serve the same two menus as kamailio/as.cfg.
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
    """Calls ussid's HTTP API and returns the decoded JSON reply. The request is a POST if there is a `body`."""
    data = [] if body is None else ["--json", json.dumps(body)]
    return json.loads(
        output_of("curl", "-sS", "--noproxy", "*", "--max-time", "20", *data, f"http://{SERVER}:8080{path}")
    )


def register(number, timeout=5, server=SERVER):
    """Sends a third-party REGISTER as an S-CSCF at CORE would. Returns True if the response is 200."""
    user = f"<sip:{number}@home1.net>"
    call = uuid.uuid4().hex
    common = (
        f"Via: SIP/2.0/UDP {CORE};rport;branch=z9hG4bK{call}\r\nTo: {user}\r\nCall-ID: {call}\r\nCSeq: 1 REGISTER\r\n"
    )
    own = f"REGISTER sip:home1.net SIP/2.0\r\n{common}From: {user};tag=1\r\n"
    own += f"Contact: <sip:ue@{CORE}:5070>;+g.3gpp.nw-init-ussi\r\n\r\n"
    text = f"REGISTER sip:{server} SIP/2.0\r\n{common}From: <sip:{CORE}:5070>;tag=1\r\nContact: <sip:{CORE}:5070>\r\n"
    text += f"Expires: 600\r\nContent-Type: message/sip\r\nContent-Length: {len(own)}\r\n\r\n{own}"
    with socket.socket(type=socket.SOCK_DGRAM) as core:
        core.bind((CORE, 0))
        core.settimeout(timeout)
        core.sendto(text.encode(), (server, 5060))
        try:
            return core.recv(4096).startswith(b"SIP/2.0 200")
        except TimeoutError:
            return False


def seed(lab, changes):
    """Writes a spool file with one record for each dictionary of fields in `changes`, oldest first."""
    now = time.time_ns() // 1000
    lines = [{"ussid_spool": 2}]
    for number, fields in enumerate(changes):
        record = {"id": f"{now // 1000:012x}70008000{number:012x}", "direction": "network-initiated"}
        record |= {"subscriber": NUMBER, "backend": "api", "started_at": now, "duration_ms": 2, "steps": 1}
        lines.append({"record": {**record, "outcome": "completed", "call_id": "c", "icid": "i", **fields}})
    (lab.folder / "ussid.db.spool").mkdir()
    text = "".join(json.dumps(line, separators=(",", ":")) + "\n" for line in lines)
    (lab.folder / "ussid.db.spool/1.jsonl").write_text(text)


def await_port(host, port):
    def is_open():
        with socket.socket() as probe:
            return probe.connect_ex((host, port)) == 0

    wait_until(is_open, f"{host}:{port}")


def bracketed(host):
    """Puts an IPv6 address in brackets, and returns any other host unchanged."""
    return f"[{host}]" if ":" in host else host


class Lab(ExitStack):
    """Starts the processes of one test in the test's folder, and stops them when the test ends.

    `line` holds the arguments that tell `ussid dial` and `ussid handset` how to reach the server.
    """

    def __init__(self, folder):
        super().__init__()
        self.folder = folder
        self.started = 0
        # Every ussid process runs under these limits, so it must handle all that a test sends within this much memory.
        self.limits = {resource.RLIMIT_DATA: 256 << 20}
        self.line = ["--server", f"udp://{SERVER}:5060"]

    def apply_limits(self):
        """Applies `limits` to the calling process. This runs in each ussid child before the program starts."""
        for kind, limit in self.limits.items():
            resource.setrlimit(kind, (limit, limit))

    def start(self, *command, **options):
        """Starts a command with a log file of its own, and returns the `Process`."""
        self.started += 1
        if command[0] == USSID:
            options = {"preexec_fn": self.apply_limits, **options}
        process = Process(self.folder / f"{self.started}-{Path(command[0]).name}.log", command, **options)
        self.callback(process.stop)
        return process

    def serve(self, config, host=SERVER, sip="", log="debug"):
        """Writes ussid.toml and starts the server. `sip` is added to the [sip] table, and `config` follows it."""
        address = f"{bracketed(host)}:5060"
        head = f'[sip]\nlisten = ["udp://{address}", "tcp://{address}"]\ndomain = "home1.net"\n{sip}\n'
        (self.folder / "ussid.toml").write_text(head + config)
        return self.serve_file(log)

    def serve_file(self, log="debug", ready="SIP on tcp"):
        """Starts the server with the existing ussid.toml, and waits until it logs `ready`."""
        return self.start(USSID, "serve", "--config", "ussid.toml", "--log", log).await_log(ready)

    def records(self):
        """Returns the dialogue records that `ussid records` prints."""
        return [
            json.loads(line)
            for line in output_of(USSID, "records", "--config", self.folder / "ussid.toml", "--json").splitlines()
        ]

    def node(self):
        """Starts the pycrate node at the address NODE, and returns it."""
        node = Node(NODE)
        self.callback(node.close)
        return node

    def serve_with_node(self, config=MAP, **options):
        """Starts the pycrate node and the server, waits until their link is active, and returns the node."""
        node = self.node()
        self.serve(config, **options).await_log("link is active")
        return node

    def put_scscf_in_front(self):
        """Starts Kamailio's S-CSCF, and makes later calls of `dial` and `handset` go through it."""
        self.line = scscf.start(self, USSID)

    def capture(self, host=SERVER, **options):
        """Starts a tshark capture of the traffic of `host`."""
        return SipCapture(self.start, self.folder, host, **options)

    def dial(self, *arguments, **options):
        """Starts `ussid dial` with the given arguments, and returns the process."""
        return self.start(USSID, "dial", *self.line, *arguments, **options)

    def handset(self, *inputs):
        """Starts `ussid handset` to accept one pushed dialogue, and returns the process once it has registered."""
        command = [USSID, "handset", *self.line, "--count", "1", *inputs]
        return self.start(*command).await_log("egistered")

    def sipp(self, scenario, transport="udp", server=SERVER, local=CORE, port=5070, calls=1, more=(), **keys):
        """Starts sipp on a scenario, and returns the process. `keys` gives values to the scenario's keywords."""
        keys = {"via_port": port, **keys}
        mode = {"udp": "u1", "tcp": "t1"}[transport]
        return self.start(
            *("sipp", f"{bracketed(server)}:5060", "-sf", SCENARIOS / scenario, "-t", mode, "-i", local, "-p", port),
            *("-bind_local", "-ci", CORE, "-mi", CORE, "-m", calls, "-nostdin", "-timeout", "15s", "-timeout_error"),
            *more,
            *(word for key, value in keys.items() for word in ("-key", key, value)),
        )


def assert_succeeds(process):
    """Waits for the process to exit, and asserts that its status is 0."""
    assert process.wait() == 0, process.log
