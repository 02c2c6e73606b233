"""Tests that a server which is killed under load accounts for every payment, on every kind of back end."""

import contextlib
import random
import re
import shutil
import socket
import threading
import time
from collections import Counter
from pathlib import Path

from lab import CORE, SERVER, USSID
from peers import banks
from peers.payers import SECRET, Payers
from peers.process import TIMEOUT, wait_until

KILLS = 20
# How many dialogues begin each second on each back end.
RATE = 4


def start(lab):
    server = lab.serve_file(log="info", ready="link is active")
    return server.await_log("GSUP connection is up").await_log("SMPP application has bound")


def assert_nothing_typed_is_stored(lab):
    """Searches every file that the server has written, including its logs."""
    files = [*lab.folder.glob("ussid.db*"), *lab.folder.glob("ussid.db.spool/**/*"), *lab.folder.glob("*-ussid.log")]
    for file in filter(lambda file: file.is_file(), files):
        content = file.read_bytes()
        assert SECRET.encode() not in content and SECRET.encode().hex().encode() not in content, file


def test_twenty_kills_under_load(lab):
    bank = banks.Bank(lab)
    payers = lab.enter_context(contextlib.closing(Payers()))
    (lab.folder / "ussid.toml").write_text(f'{banks.CONFIG}[sip]\nlisten = "udp://{SERVER}:5060"\n')
    server = start(lab)
    is_done = threading.Event()
    lab.callback(is_done.set)

    def dial():
        while not is_done.wait(random.expovariate(RATE * len(banks.CODES))) and len(payers.all) < banks.SUBSCRIBERS - 1:
            payers.dial(random.choice([*banks.CODES.values()]))

    banks.in_background(dial)
    kills = []
    for _ in range(KILLS):
        time.sleep(random.uniform(0.5, 1.2))
        signalled_at = time.monotonic()
        server.popen.kill()
        server.wait()
        kills.append((signalled_at, time.monotonic()))
        assert list(lab.folder.glob("ussid.db.spool/*.open/*.log")), "there are checkpoints to search"
        assert_nothing_typed_is_stored(lab)
        server = start(lab)
    is_done.set()
    time.sleep(2)
    server.stop()
    assert not list(lab.folder.glob("ussid.db.spool/*.open")), "nothing is left to do"
    assert_nothing_typed_is_stored(lab)

    records = lab.records()
    assert max(Counter(record["call_id"] for record in records).values()) == 1
    records = {int(record["call_id"]): record for record in records}
    tally = Counter()
    for serial, account in bank.accounts.items():
        payer = payers.all[serial]
        record = records.get(serial)
        # A dialogue is killed with the server that its payer dialled. The bank may hear of it later than that.
        killed_at = next((at for at, dead_at in kills if dead_at > payer.dialled_at), float("inf"))
        if min(killed_at, account.final_at or killed_at) - account.dialled_at < 0.2 and not record:
            tally["too young for a record"] += 1
            continue
        context = (payer, account, record, killed_at)
        assert record, context
        tally[record["outcome"]] += 1
        if account.is_paid and "Paid" not in (payer.bye or ""):
            assert record["in_doubt"], context
            tally["paid without a receipt"] += 1
        if record["outcome"] != "interrupted":
            continue
        tally[f"interrupted on {record['backend']}"] += 1
        is_prompt_old = payer.prompted_at is not None and payer.prompted_at < killed_at - 0.15
        if is_prompt_old:
            assert payer.bye, context
        if is_prompt_old and (payer.answered_at or float("inf")) > killed_at + 0.15:
            assert not record["in_doubt"], context
            tally["certainly not paid"] += 1
        # A record may come sooner than the end event, which is promised only after 200 ms.
        is_promised = is_prompt_old and account.dialled_at < killed_at - 0.2
        # osmo-hlr does not pass an end on. An application that sent its final text has ended the dialogue itself.
        if is_promised and record["backend"] != "gsup" and not account.final_at:
            wait_until(lambda account=account: account.is_ended, lambda context=context: f"the end of {context}", 1)
            tally["end events checked"] += 1
    print(len(bank.accounts), "dialogues:", dict(sorted(tally.items())))
    assert all(tally[f"interrupted on {name}"] > 0 for name in banks.CODES), tally
    assert min(tally[key] for key in ["completed", "paid without a receipt", "certainly not paid"]) >= 10, tally


def test_what_a_killed_server_stored_in_format_2_is_finished(lab):
    """The fixture has two records, and checkpoints of a payment on each back end. It must never be regenerated."""
    shutil.copytree(Path(__file__).parents[1] / "data" / "format-2", lab.folder, dirs_exist_ok=True)
    export = lab.start(USSID, "records", "--config", "ussid.toml", "--in-doubt")
    assert export.wait() == 0 and "get their records at the next start" in export.log
    bank = banks.Bank(lab)
    with socket.socket(type=socket.SOCK_DGRAM) as core:
        core.bind((CORE, 5070))
        core.settimeout(TIMEOUT)
        server = start(lab)
        released = set()
        while len(released) < len(banks.CODES):
            released.add(re.search(rb"^BYE .*?Call-ID: (\d+)", core.recv(4096), re.DOTALL)[1])
    # osmo-hlr does not pass its end on, so the bank hears of the other six.
    wait_until(lambda: len(bank.ended_sessions) == len(banks.CODES) - 1, lambda: f"more than {bank.ended_sessions}")
    server.stop()
    assert not list(lab.folder.glob("ussid.db.spool/*.open")), "nothing is left to do"
    found = [(record["backend"], record["outcome"], record["in_doubt"], record["client"]) for record in lab.records()]
    assert found[-2:] == [("json", "completed", False, None), ("api", "not-registered", False, "bank")]
    assert sorted(found[:-2]) == [(name, "interrupted", True, None) for name in sorted(banks.CODES)]
