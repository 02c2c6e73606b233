"""Runs load on several kinds of back end for 15 minutes, between two network namespaces that lose 2% of packets."""

import json
import os
import sys
import time
from collections import Counter
from pathlib import Path

from lab import LOGIN_AND_CREDIT, NUMBER, USSID
from peers.process import output_of, wait_until

SECONDS = int(os.environ.get("SOAK_SECONDS", "900"))
SERVER = "192.0.2.1"
PEERS = "192.0.2.2"
LOSS = "table ip soak { chain arriving { type filter hook input priority 0; "
LOSS += 'iifname "wire" numgen random mod 100 < 2 counter drop; }; }'
CONFIG = f"""{LOGIN_AND_CREDIT}
[sip]
listen = ["udp://{SERVER}:5060", "tcp://{SERVER}:5060"]
trusted_peers = ["{PEERS}"]
[http]
[smpp]
listen = "{SERVER}:2775"
[ss7]
point_code = 101
global_title = "15550109001"
link = [{{ address = "tcp://{PEERS}:2905", remote_point_code = 102 }}]
[backend]
map = {{ kind = "map", global_title = "15550109002" }}
udcp = {{ kind = "udcp", global_title = "15550109002", service_code = "*138#" }}
http = {{ kind = "http", dialect = "json", url = "http://{PEERS}:3000/" }}
smpp = {{ kind = "smpp", system_id = "bank", password = "secret", allow = ["{PEERS}"] }}
[node]
menu = "login"
udcp = [{{ service_code = "*138#", external_node = "127.0.0.1:9200", final_mark = true }}]
"""
ROUTES = {"*100#": "map", "*138#": "udcp", "*140#": "http", "*141#": "smpp"}
# Each load has a code, a transport, a rate in dialogues a second and a number of subscribers.
# The UDCP load has few subscribers, because the node keeps a relay for each of them.
LOADS = [
    ("*136#", "udp", 150, 100_000),
    ("*136#", "tcp", 20, 100_000),
    ("*100#", "udp", 100, 100_000),
    ("*138#", "udp", 10, 300),
    ("*140#", "udp", 30, 100_000),
    ("*141#", "udp", 20, 100_000),
]


def make_hosts(lab):
    """Creates two network namespaces that are joined by a lossy link.

    Returns two command prefixes. The first runs a command in the server's namespace, and the second in the peers'.
    """
    names = [f"ussid-{side}-{os.getpid()}" for side in ("server", "peers")]
    for name in names:
        output_of("ip", "netns", "add", name)
        lab.callback(output_of, "ip", "netns", "delete", name)
    output_of("ip", "link", "add", "wire", "netns", names[0], "type", "veth", "peer", "wire", "netns", names[1])
    for name, address in zip(names, (SERVER, PEERS), strict=True):
        steps = f"address add {address}/30 dev wire\nlink set wire up\nlink set lo up\n"
        output_of("ip", "-n", name, "-batch", "-", input=steps)
        output_of("ip", "netns", "exec", name, "nft", LOSS)
    return [("ip", "netns", "exec", name) for name in names]


def test_memory_is_flat_and_nothing_is_left_open(lab):
    on_server, on_peers = make_hosts(lab)
    routes = "".join(f'[[route]]\ncode = "{code}"\nbackend = "{name}"\n' for code, name in ROUTES.items())
    (lab.folder / "ussid.toml").write_text(CONFIG + routes)
    lab.start(*on_peers, USSID, "node", "-c", "ussid.toml").await_log("listening")
    server = lab.start(*on_server, USSID, "serve", "-c", "ussid.toml").await_log("link is active")
    applications = [sys.executable, "-m", "peers.steady_applications", SERVER]
    lab.start(*on_peers, *applications, env={**os.environ, "PYTHONPATH": Path(__file__).parent}).await_log("bound")
    lab.start(*on_peers, USSID, "handset", "--server", SERVER).await_log("egistered")

    def api(path, *more):
        return json.loads(output_of(*on_server, "curl", "-sS", "--noproxy", "*", f"127.0.0.1:8080{path}", *more))

    loads = []
    for number, (code, transport, rate, subscribers) in enumerate(LOADS):
        who = [
            "--server",
            f"{transport}://{SERVER}",
            "--from",
            f"+1555{number + 1}000000",
            "--subscribers",
            subscribers,
        ]
        pace = ["--rate", rate, "--duration", f"{SECONDS}s", "--think", "1s", "--timeout", "40s"]
        loads.append(
            lab.start(*on_peers, USSID, "load", code, 4711, *who, *pace, "--expect", "4711 accepted", "--json")
        )
    started = time.monotonic()
    resident = []
    pushes = Counter()
    while (elapsed := time.monotonic() - started) < SECONDS:
        reply = api("/v1/dialogues", "--json", json.dumps({"to": NUMBER, "kind": "notify", "text": "Paid"}))
        pushes[reply.get("outcome") or reply["code"]] += 1
        resident.append((elapsed, server.resident()))
        time.sleep(1)

    dialled = completed = 0
    for (code, transport, *_), load in zip(LOADS, loads, strict=True):
        load.wait(120)
        result = json.loads(next(line for line in load.log.splitlines() if line.startswith("{")))
        dialled = dialled + result["dialled"]
        completed = completed + result["completed"]
        print(f"\n{ROUTES.get(code, 'menu')} over {transport}: {result['completed']} of {result['dialled']}", end=" ")
        print(result["causes"] or "", f"p99 {result['screen_ms']['p99']:.0f} ms", end="")

    def is_settled():
        # A dialogue that has ended is not counted until its last BYE is answered or times out.
        time.sleep(1)
        status = api("/v1/status")
        return status["open"] == 0 and sum(status["outcomes"].values()) >= dialled + pushes.total()

    wait_until(is_settled, "every dialogue to end and be counted", 90)
    status = api("/v1/status")
    fifths = [max(size for at, size in resident if at * 5 // SECONDS == fifth) for fifth in range(5)]
    lost = [
        output_of(*host, "nft", "list", "ruleset").split("packets ")[1].split()[0] for host in (on_server, on_peers)
    ]
    print(f"\npushes: {dict(pushes)}\noutcomes: {status['outcomes']}\npackets lost each way: {lost}")
    print("most MiB resident in each fifth:", *(f"{size / 2**20:.1f}" for size in fifths))
    assert server.stop() == 0
    assert [backend["open"] for backend in status["backends"]] == [0] * len(status["backends"])
    assert len(lab.records()) == sum(status["outcomes"].values()) == dialled + pushes.total()
    assert completed > 0.999 * dialled
    # The first two fifths of the run are not compared, because SQLite's cache is still filling then.
    assert fifths[4] < 1.05 * fifths[2]
