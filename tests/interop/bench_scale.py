"""Measures ussid with a million open dialogues, with a million registrations, under heavy load and in overload.

The heavy-load benchmark reports each thread's share of the CPU time.
"""

import json
import os
import sqlite3
import time
from contextlib import closing

from lab import HTTP, LOGIN_AND_CREDIT, USSID, curl

RATE = int(os.environ.get("RATE", "10000"))
ROOMY = """
[limits]
dialogues = 1_000_000
rate = 1_000_000
[timers]
user = "9m"
"""
CONFIG = LOGIN_AND_CREDIT + "max_dialogues = 1_000_000\n" + ROOMY + HTTP


def serve(lab):
    """Starts the server with no memory cap, and with limits that allow a million dialogues."""
    lab.limits.clear()
    return lab.serve(CONFIG, log="info")


def start_load(lab, rate, seconds, think):
    """Starts `ussid load` at `rate` dialogues a second. Each subscriber waits `think` seconds before answering."""
    pace = ["--rate", rate, "--duration", f"{seconds}s", "--think", f"{think}s"]
    return lab.start(USSID, "load", "*136#", "4711", *lab.line, *pace, "--expect", "4711 accepted", "--json")


def result_of(load, seconds):
    """Waits for `ussid load` to exit, and returns its JSON report."""
    load.wait(seconds + 60)
    return json.loads(next(line for line in load.log.splitlines() if line.startswith("{")))


def wave(lab, server, count):
    """Opens `count` dialogues before answering any of them, and then completes them all.

    Returns the CPU microseconds per dialogue, and the resident bytes while all the dialogues were open.
    """
    seconds = count // RATE
    before = server.cpu_seconds()
    load = start_load(lab, RATE, seconds, think=seconds + 3)
    time.sleep(seconds + 2)
    held = curl("/v1/status")["open"]
    resident = server.resident()
    result = result_of(load, seconds)
    # A refused dialogue was never open, so it is in none of these counts. Refusals are printed below.
    assert held == result["completed"] == result["most_open"] > 0.99 * count, result
    # Finished transactions are kept for 32 s, and freeing them is part of the cost.
    time.sleep(33)
    assert curl("/v1/status")["open"] == 0
    micros = (server.cpu_seconds() - before) / held * 1e6
    print(f"\n{held} open: {micros:.1f} µs each, {resident >> 20} MiB with all open, {server.resident() >> 20} after")
    print(f"  refused: {result['causes']}, screens in ms: {result['screen_ms']}")
    return micros, resident


def test_a_million_open_dialogues(lab):
    server = serve(lab)
    idle = server.resident()
    (tenth, _), (whole, resident), (_, again) = (wave(lab, server, count) for count in (10**5, 10**6, 10**6))
    print(f"{(resident - idle) // 10**6} bytes an open dialogue. CPU at 1,000,000 to 100,000: {whole / tenth:.2f}")
    print(f"Memory with the second million to the first: {again / resident:.2f}")
    assert sum(curl("/v1/status")["outcomes"].values()) == 2_100_000


def test_threads_under_heavy_load(lab):
    server = serve(lab)
    rate = RATE
    seconds = 20
    result = result_of(start_load(lab, rate, seconds, think=0), seconds)
    threads = server.cpu_seconds_by_thread()
    total = sum(threads.values())
    print(f"\n{rate} a second: {total / result['completed'] * 1e6:.1f} µs each, screens in ms: {result['screen_ms']}")
    print(", ".join(f"{name} {spent / total:.0%}" for name, spent in threads.most_common()), result["causes"])


def test_overload(lab):
    # `ussid load` keeps each refused transaction for 32 s, which at this rate exceeds the usual memory cap.
    lab.limits.clear()
    server = lab.serve(LOGIN_AND_CREDIT + "[limits]\nrate = 1000", log="info")
    resident = []
    load = start_load(lab, 3000, 70, think=1)
    for pause in (40, 28):
        time.sleep(pause)
        resident.append(server.resident() >> 20)
    result = result_of(load, 0)
    assert list(result["causes"]) == ["SIP status 503"]
    print(f"\n{result['completed']} completed, {result['failed']} refused, screens in ms: {result['screen_ms']}")
    print(f"MiB resident after 40 s and 68 s: {resident}")


def stored_contact(user, now):
    """Returns a row of the registrations table, for a subscriber who has four identities."""
    imsi = f"00101{user:010}"
    identity = f"sip:{imsi}@ims.mnc001.mcc001.3gppnetwork.org"
    names = f"sip:+1555{user:07}@ims.example.org tel:+1555{user:07} {identity} imsi:{imsi}"
    contact = f"sip:{user:x}@[2001:db8::{user % 0xFFFF:x}]:5060"
    features = f'+sip.instance="<urn:gsma:imei:35000000-{user:06}-0>";+g.3gpp.smsip;+g.3gpp.nw-init-ussi'
    place = ("3GPP-E-UTRAN", True, "ims.example.org")
    return (identity, contact, names, features, "", *place, "sip:scscf.ims.example.org:6060", now + 3600 * 10**6, now)


def test_a_million_registrations(lab):
    count = 10**6
    empty = serve(lab)
    idle = empty.resident()
    empty.stop()
    now = time.time_ns() // 1000
    with closing(sqlite3.connect(lab.folder / "ussid.db")) as database, database:
        rows = (stored_contact(user, now) for user in range(count))
        database.executemany("INSERT INTO registrations VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", rows)
    started = time.monotonic()
    server = serve(lab)
    seconds = time.monotonic() - started
    assert curl("/v1/status")["contacts"] == count
    print(f"\nStart-up with {count} contacts: {seconds:.1f} s, {(server.resident() - idle) // count} bytes each")
