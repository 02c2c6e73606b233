"""Measures the CPU time and the delay of a dialogue, for ussid and for Kamailio under the same load.

docs/performance.md describes the method.
"""

import os
import re
import shutil
import struct
import sys
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import median, quantiles

import pytest

from lab import LOGIN_AND_CREDIT, MAP, SERVER, USSID, Lab, await_port, register
from peers import load, sipp_bench
from peers.applications import WEB
from peers.cheap_application import PIN
from peers.gateways import ROUTE, URL

RATE = int(os.environ.get("RATE", "3000"))
ROUNDS = int(os.environ.get("ROUNDS", "3"))
# The rate with an HTTP application is lower, because the application needs a share of the cores.
HTTP_RATE = int(os.environ.get("RATE", "1000"))
PRESETS = os.environ.get("PRESETS", "safaricom hubtel flares-xml xmlrpc").split()
WARM_UP = 6
SECONDS = 10
# The seconds to wait after a load, because Kamailio frees a transaction 5 s after the transaction ends.
DRAIN = 5.5
SCRIPT = Path(__file__).parent / "kamailio" / "as.cfg"
# The paths of other ussid builds. They serve the menu in the same rounds, so they can be compared with this build.
OTHER_BUILDS = os.environ.get("OTHER_BUILDS", "").split()
OVER_MAP = MAP + LOGIN_AND_CREDIT[LOGIN_AND_CREDIT.index("[backend") :] + '[node]\nmenu = "login"\n'
# The link on which `ussid load --cs` plays the HLR.
HLR_LINK = f'{{ listen = "tcp://{SERVER}:2906", remote_point_code = 103, transfer_point = false }}'
# This configuration serves both networks. It has the menu on *136#, and the MAP node on every other code.
BOTH_NETWORKS = OVER_MAP.replace("link = [", f"link = [{HLR_LINK}, ") + (
    '[[route]]\ncode = "*136#"\nbackend = "login"\n[cs]\ndial_from = ["155501088*"]\n'
)


def start(lab, server, over_map=OVER_MAP):
    """Starts the server to measure and returns its process. `server` is "menu", "MAP", "Kamailio" or a build's path."""
    lab.limits.clear()
    if server == "Kamailio":
        tuning = ["-m", 1024, "-M", 16, "-x", "tlsf", "-X", "tlsf", "-n", 1]
        kamailio = lab.start("kamailio", "-f", SCRIPT, "-DD", "-E", "-Y", lab.folder, *tuning)
        time.sleep(1.2)
        return kamailio
    ussid = lab.serve(over_map if server == "MAP" else LOGIN_AND_CREDIT, log="info")
    if server in OTHER_BUILDS:
        ussid.stop()
        # An older build refuses a database that this build has made.
        (lab.folder / "ussid.db").unlink()
        shutil.rmtree(lab.folder / "ussid.db.spool")
        return lab.start(server, "serve", "--config", "ussid.toml").await_log("SIP on tcp")
    if server == "MAP":
        lab.start(USSID, "node", "-c", "ussid.toml")
        ussid.await_log("link is active")
    return ussid


def dial(lab, flow, seconds):
    """Runs `flow` at RATE for `seconds`, asserts that every dialogue completes, and returns the number of dialogues."""
    calls = RATE * seconds
    assert load.finish(sipp_bench.start(lab, flow, RATE, calls)) == (calls, 0)
    time.sleep(DRAIN)
    return calls


def microseconds_a_dialogue(folder, server, flow):
    """Starts and warms up a server, and returns the CPU time that it then uses per dialogue, in microseconds."""
    folder.mkdir()
    with Lab(folder) as lab:
        process = start(lab, server)
        calls = dial(lab, flow, WARM_UP)
        before = process.cpu_seconds()
        measured = dial(lab, flow, SECONDS)
        spent = process.cpu_seconds() - before
        assert server == "Kamailio" or len(lab.records()) == calls + measured
    return spent / measured * 1e6


@pytest.mark.parametrize(("flow", "servers"), [("A.1", ["menu", "Kamailio"]), ("A.2", ["menu", "Kamailio", "MAP"])])
def test_cpu(tmp_path, flow, servers):
    runs = {server: [] for server in servers + OTHER_BUILDS}
    for number in range(ROUNDS):
        for server, costs in runs.items():
            costs.append(microseconds_a_dialogue(tmp_path / f"{Path(server).name}-{number}", server, flow))
    cost = {server: median(costs) for server, costs in runs.items()}
    for server, costs in runs.items():
        print(f"\n{flow} {server}: {cost[server]:.1f} µs, of", *(f"{each:.1f}" for each in costs), end="")
    print(f"\n{flow} menu to Kamailio: {cost['menu'] / cost['Kamailio']:.2f}")
    if "MAP" in cost:
        print(f"{flow} MAP to menu: {cost['MAP'] / cost['menu']:.2f}")


@pytest.mark.parametrize("server", ["menu", "MAP"])
def test_cpu_with_checkpoints(tmp_path, server):
    """Compares dialogues that end at once with dialogues that last a second, and so get checkpoints."""
    runs = {"0s": [], "1s": []}
    for number in range(ROUNDS):
        for think, costs in runs.items():
            (folder := tmp_path / f"{think}-{number}").mkdir()
            with Lab(folder) as lab:
                process = start(lab, server)
                before = process.cpu_seconds()
                pace = ["--rate", RATE, "--duration", f"{SECONDS}s", "--think", think]
                assert lab.start(USSID, "load", "*136#", "4711", *lab.line, *pace).wait(SECONDS + 20) == 0
                costs.append((process.cpu_seconds() - before) / (RATE * SECONDS) * 1e6)
    for think, costs in runs.items():
        print(f"\nA.2 {server}, answered after {think}: {median(costs):.1f} µs, of", *(f"{each:.1f}" for each in costs))


def microseconds_from(folder, access, server):
    """Returns the CPU time of a one-prompt dialogue that `ussid load` dials from `access`, "IMS" or "2G"."""
    folder.mkdir()
    with Lab(folder) as lab:
        process = start(lab, "MAP", BOTH_NETWORKS)
        code = {"menu": "*136#", "MAP": "*100#"}[server]
        line = lab.line if access == "IMS" else ["--cs", "--config", "ussid.toml"]

        def generate(seconds):
            pace = ["--rate", RATE, "--duration", f"{seconds}s", "--expect", "4711 accepted"]
            generator = lab.start(USSID, "load", code, "4711", *line, *pace)
            assert generator.wait(seconds + 30) == 0, generator.log
            time.sleep(DRAIN)

        generate(WARM_UP)
        before = process.cpu_seconds()
        generate(SECONDS)
        spent = process.cpu_seconds() - before
        ends = Counter((record["access"], record["outcome"]) for record in lab.records())
        assert ends == {("ims" if access == "IMS" else "cs", "completed"): RATE * (WARM_UP + SECONDS)}
    return spent / (RATE * SECONDS) * 1e6


def test_cpu_from_2g(tmp_path):
    """Checks that a dialogue from 2G to a menu costs no more than one from IMS to a MAP node."""
    runs = {("IMS", "MAP"): [], ("2G", "menu"): [], ("2G", "MAP"): []}
    for number in range(ROUNDS):
        for (access, server), costs in runs.items():
            costs.append(microseconds_from(tmp_path / f"{access}-{server}-{number}", access, server))
    for (access, server), costs in runs.items():
        print(f"\nA.2 {access} to {server}: {median(costs):.1f} µs, of", *(f"{each:.1f}" for each in costs), end="")
    print()
    assert median(runs["2G", "menu"]) <= median(runs["IMS", "MAP"])


def microseconds_in(folder, dialect):
    """Returns the CPU time of a one-prompt dialogue with a very cheap HTTP application in `dialect`."""
    folder.mkdir()
    with Lab(folder) as lab:
        lab.limits.clear()
        environment = {**os.environ, "PYTHONPATH": Path(__file__).parent}
        lab.start(sys.executable, "-m", "peers.cheap_application", dialect, env=environment)
        await_port(WEB, 3000)
        backend = f'[backend.core]\nkind = "http"\ndialect = "{dialect}"\nurl = "{URL}"\n'
        process = lab.serve(ROUTE + backend, log="info")

        def generate(seconds):
            pace = ["--rate", HTTP_RATE, "--duration", f"{seconds}s", "--expect", "Accepted"]
            generator = lab.start(USSID, "load", "*136#", PIN, *lab.line, *pace)
            assert generator.wait(seconds + 30) == 0, generator.log
            # The store writes the last records in this time.
            time.sleep(0.5)
            return process.cpu_seconds()

        before = generate(2)
        return (generate(SECONDS) - before) / (HTTP_RATE * SECONDS) * 1e6


def test_cpu_of_presets(tmp_path):
    """Checks that a dialogue in a preset costs at most 1.15 times as much as one in the built-in `africastalking`."""
    runs = {dialect: [] for dialect in ["africastalking", *PRESETS]}
    for number in range(ROUNDS):
        for dialect, costs in runs.items():
            costs.append(microseconds_in(tmp_path / f"{dialect}-{number}", dialect))
    ratios = {dialect: median(costs) / median(runs["africastalking"]) for dialect, costs in runs.items()}
    for dialect, costs in runs.items():
        each = " ".join(f"{cost:.1f}" for cost in costs)
        print(f"\nA.2 {dialect}: {median(costs):.1f} µs, {ratios[dialect]:.2f} times, of {each}", end="")
    print()
    assert {dialect: ratio for dialect, ratio in ratios.items() if ratio > 1.15} == {}


def delays(capture):
    """Yields a delay for each message that the server sends, in milliseconds since the request that caused it."""
    data = capture.read_bytes()
    at = 24
    asked = {}
    unit = {0xA1B2C3D4: 1e-3, 0xA1B23C4D: 1e-6}[struct.unpack_from("=I", data)[0]]
    while at < len(data):
        seconds, fraction, length, _ = struct.unpack_from("=4I", data, at)
        frame = data[at + 16 : at + 16 + length]
        at = at + 16 + length
        now = seconds * 1e3 + fraction * unit
        call = re.search(rb"\nCall-ID: (.*)", frame)[1]
        if ".".join(map(str, frame[26:30])) == SERVER:
            yield now - asked[call]
        elif not frame.startswith(b"SIP/", 42):
            asked[call] = now


@pytest.mark.parametrize(("flow", "server"), [("A.1", "menu"), ("A.2", "menu"), ("A.2", "MAP"), ("A.2", "Kamailio")])
def test_delay(lab, flow, server):
    start(lab, server)
    dial(lab, flow, 2)
    options = ["-q", "-P", "-s", 800, "-B", 256, "-f", f"udp and host {SERVER}", "-w", "-"]
    with (lab.folder / "sip.pcap").open("wb") as file:
        capture = lab.start("dumpcap", "-i", "lo", *options, stdout=file).await_log("File: ")
    dial(lab, flow, SECONDS)
    capture.stop()
    found = list(delays(lab.folder / "sip.pcap"))
    assert len(found) >= RATE * SECONDS * (2 if flow == "A.1" else 4), "the capture is not whole"
    cuts = quantiles(found, n=1000)
    print(f"\n{flow} {server}: median {cuts[499]:.2f} ms, p99 {cuts[989]:.2f} ms, p99.9 {cuts[998]:.2f} ms")


def test_disk_for_a_record(lab):
    server = start(lab, "menu")
    calls = dial(lab, "A.2", SECONDS)
    server.stop()
    print(f"\n{(lab.folder / 'ussid.db').stat().st_size // calls} bytes a record")


def test_cpu_for_a_register(lab):
    server = start(lab, "menu")
    count = 20_000
    before = server.cpu_seconds()
    with ThreadPoolExecutor(32) as senders:
        assert all(senders.map(register, (f"+1555{number:07}" for number in range(count))))
    print(f"\n{(server.cpu_seconds() - before) / count * 1e6:.0f} µs a REGISTER")
