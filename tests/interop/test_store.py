"""Tests which records and registrations survive a killed server or a crashed database, under load from sipp."""

import os
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from lab import CORE, HTTP, MENU, assert_succeeds, curl, register
from peers.process import output_of, wait_until

RATE = 300
DURABLE_WITHIN = 0.2


def load(lab, seconds):
    """Starts sipp on RATE dialogues a second for `seconds`. sipp logs the end of each dialogue in ended.log."""
    more = ["-r", RATE, "-trace_logs", "-log_file", "ended.log"]
    return lab.sipp("a1.xml", calls=RATE * seconds, more=more, next_hop=f"sip:{CORE}:5070")


def ended(lab):
    """Returns the time at which sipp received each call's BYE, keyed by Call-ID."""
    lines = [line.split() for line in (lab.folder / "ended.log").read_text().splitlines()]
    return {words[0]: float(words[-1]) for words in lines if len(words) == 4}


def keep_registering(count):
    """Registers up to `count` numbers, and stops at the first failure. Returns the numbers that got a 200."""
    numbers = []
    while len(numbers) < count and register(number := f"+1555020{len(numbers):04}", timeout=2):
        numbers.append(number)
        time.sleep(0.02)
    return numbers


def assert_registered(numbers):
    assert len(numbers) > 10
    assert [number for number in numbers if not curl(f"/v1/subscribers/{number}").get("reachable")] == []


def test_the_store_tests_pass_on_postgres(postgres):
    environment = {**os.environ, "USSID_TEST_POSTGRES": postgres.url}
    report = output_of("cargo", "test", "--locked", "--lib", "store::", env=environment, cwd=Path(__file__).parent)
    assert "records_come_back_whole_newest_first_filtered_and_paged ... ok" in report


@pytest.mark.parametrize("database", ["sqlite", "postgres", "postgres-away"])
def test_kill_9_loses_no_registration_and_no_record_older_than_200_ms(lab, request, database):
    postgres = None if database == "sqlite" else request.getfixturevalue("postgres")
    config = MENU + HTTP + (f'[store]\nurl = "{postgres.url}"\n' if postgres else "")
    server = lab.serve(config, log="info")
    if database == "postgres-away":
        postgres.stop()
    sipp = load(lab, 10)
    with ThreadPoolExecutor() as pool:
        registered = pool.submit(keep_registering, 500)
        time.sleep(3)
        killed_at = time.time()
        server.popen.kill()
    sipp.stop()

    restarted = lab.serve(config, log="info")
    assert_registered(registered.result())
    if database == "postgres-away":
        assert "the database is away" in restarted.log and not curl("/v1/status")["database_up"]
        postgres.start()
        restarted.await_log("the database is back")
    restarted.stop()
    recorded = [record["call_id"] for record in lab.records()]
    due = {call for call, at in ended(lab).items() if at < killed_at - DURABLE_WITHIN}
    print(f"{len(due)} due, {len(ended(lab))} ended, {len(recorded)} recorded, {len(registered.result())} registered")
    assert len(due) > RATE and due <= set(recorded) and len(recorded) == len(set(recorded))


def test_a_postgres_crash_fails_no_dialogue_and_loses_nothing(lab, postgres):
    config = MENU + HTTP + f'[store]\nurl = "{postgres.url}"\n'
    server = lab.serve(config, log="info")
    sipp = load(lab, 7)
    with ThreadPoolExecutor() as pool:
        registered = pool.submit(keep_registering, 150)
        time.sleep(1.5)
        postgres.stop()
        server.await_log("the database is away")
        postgres.start()
    assert_succeeds(sipp)
    wait_until(lambda: len(curl("/v1/records?limit=10000")["records"]) == RATE * 7, "the spool to drain")
    assert server.stop() == 0 and not any((lab.folder / "ussid.spool").glob("*.jsonl"))
    assert sorted(record["call_id"] for record in lab.records()) == sorted(ended(lab))
    lab.serve(config)
    assert len(registered.result()) == 150
    assert_registered(registered.result())
