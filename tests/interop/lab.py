"""One test's processes and addresses."""

import os
from contextlib import ExitStack
from pathlib import Path

from peers.node import Node
from peers.process import Process
from peers.wireshark import SipCapture

USSID = os.environ["USSID"]
SCENARIOS = Path(__file__).parent / "sipp"
SERVER, CORE, NODE = "127.0.0.60", "127.0.0.61", "127.0.0.62"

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


def bracketed(host):
    return f"[{host}]" if ":" in host else host


class Lab(ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.folder = folder
        self.started = 0

    def start(self, *command, **options):
        self.started += 1
        process = Process(self.folder / f"{self.started}-{Path(command[0]).name}.log", command, **options)
        self.callback(process.stop)
        return process

    def serve(self, config, host=SERVER, sip=""):
        address = f"{bracketed(host)}:5060"
        head = f'[sip]\nlisten = ["udp://{address}", "tcp://{address}"]\ndomain = "home1.net"\n{sip}\n'
        (self.folder / "ussid.toml").write_text(head + config)
        return self.start(USSID, "serve", "--config", "ussid.toml", "--log", "debug").await_log("SIP on tcp")

    def node(self):
        node = Node(NODE)
        self.callback(node.close)
        return node

    def serve_with_node(self, config=MAP, **options):
        node = self.node()
        self.serve(config, **options).await_log("link is active")
        return node

    def capture(self, host=SERVER):
        return SipCapture(self.start, self.folder, host)

    def dial(self, *arguments):
        return self.start(USSID, "dial", "--server", f"udp://{SERVER}:5060", *arguments)

    def sipp(self, scenario, transport="udp", server=SERVER, local=CORE, port=5070, calls=1, **keys):
        keys = {"via_port": port, **keys}
        mode = {"udp": "u1", "tcp": "t1"}[transport]
        return self.start(
            *("sipp", f"{bracketed(server)}:5060", "-sf", SCENARIOS / scenario, "-t", mode, "-i", local, "-p", port),
            *("-bind_local", "-ci", CORE, "-mi", CORE, "-m", calls, "-nostdin", "-timeout", "15s", "-timeout_error"),
            *(word for key, value in keys.items() for word in ("-key", key, value)),
        )


def assert_succeeds(process):
    assert process.wait() == 0, process.log
