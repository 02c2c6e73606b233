"""The figures behind the capacity plan. docs/performance.md says how to run it."""

import os
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from lab import CORE, HTTP, MAP, SELF_CARE, SERVER, USSID, curl, register
from peers import load
from peers.process import wait_until

RATE = 1000


def cpu_seconds(server):
    """Of all its threads."""
    fields = Path(f"/proc/{server.popen.pid}/stat").read_text().split()
    return (int(fields[13]) + int(fields[14])) / os.sysconf("SC_CLK_TCK")


@pytest.mark.parametrize("backend", ["menu", "map"])
def test_cpu_and_disk_for_a_dialogue_of_one_prompt(lab, backend):
    server, calls = lab.serve((SELF_CARE if backend == "menu" else MAP) + HTTP, log="info"), 20 * RATE
    if backend == "map":
        lab.start(USSID, "node", "-c", "ussid.toml")
        server.await_log("link is active")
    before = cpu_seconds(server)
    assert load.finish(load.start(lab, SERVER, CORE, RATE, calls, 0)) == (calls, 0)
    micros = (cpu_seconds(server) - before) / calls * 1e6
    server.stop()
    print(f"{backend}: {micros:.0f} µs a dialogue, {(lab.folder / 'ussid.db').stat().st_size // calls} bytes a record")


def test_memory_for_an_open_dialogue(lab):
    server, calls = lab.serve(SELF_CARE + HTTP, log="info"), 30 * RATE
    before = server.resident()
    load.start(lab, SERVER, CORE, 2 * RATE, calls, 50_000)
    wait_until(lambda: time.sleep(0.5) or curl("/v1/status")["open"] == calls, "all to be open", 40)
    print(f"{(server.resident() - before) // calls} bytes an open dialogue")


def test_cpu_for_a_register(lab):
    server, count = lab.serve(SELF_CARE, log="info"), 20_000
    before = cpu_seconds(server)
    with ThreadPoolExecutor(32) as senders:
        assert all(senders.map(register, (f"+1555{number:07}" for number in range(count))))
    print(f"{(cpu_seconds(server) - before) / count * 1e6:.0f} µs a REGISTER")
