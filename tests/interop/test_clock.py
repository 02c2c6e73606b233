"""Tests servers whose clock is stepped. libfaketime changes the time of day, and leaves the monotonic clock alone."""

import json
import os
import socket
import sqlite3
import time
import uuid
from contextlib import closing
from datetime import datetime
from pathlib import Path

from lab import CORE, MENU, USSID
from peers.process import output_of, wait_until

MINUTE = 60
HOUR = 3600
YEAR = 365 * 86400
LIFETIME = 600
KEPT = "+15550200001"
GONE = "+15550200002"
LATE = "+15550200003"
STEPPED = "has stepped or is wrong"
FOLLOWED = "timestamps now follow it"


class FakeClock:
    """The clock of the processes that are started with `environment`."""

    def __init__(self, file):
        self.file = file
        self.environment = {
            "LD_PRELOAD": str(next(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"))),
            "FAKETIME_TIMESTAMP_FILE": str(file),
            "FAKETIME_NO_CACHE": "1",
            "FAKETIME_DONT_FAKE_MONOTONIC": "1",
        }
        self.set(0)

    def set(self, seconds_ahead):
        new = self.file.with_suffix(".new")
        new.write_text(f"{seconds_ahead:+}\n")
        new.replace(self.file)


class Server:
    """A server with its own address, folder and clock."""

    def __init__(self, lab, number, store=""):
        self.lab = lab
        self.host = f"127.0.0.{100 + number}"
        self.folder = lab.folder / self.host
        self.folder.mkdir()
        self.clock = FakeClock(self.folder / "clock")
        listeners = f'sip.listen = "udp://{self.host}:5060"\nhttp.listen = "{self.host}:8080"\n'
        (self.folder / "ussid.toml").write_text(f"{listeners}{MENU}[store]\n{store}\n")

    def start(self, seconds_ahead=0):
        self.clock.set(seconds_ahead)
        environment = {**os.environ, **self.clock.environment}
        self.process = self.lab.start(USSID, "serve", "--config", self.folder / "ussid.toml", env=environment)
        self.process.await_log("listening for HTTP")
        return self

    def step(self, seconds_ahead):
        """Steps the clock, and waits until the server has logged the step."""
        words = STEPPED if seconds_ahead else "agrees with ussid's time again"
        count = self.process.log.count(words)
        self.clock.set(seconds_ahead)
        self.process.await_log(words, count + 1)

    def sql(self, statement):
        with closing(sqlite3.connect(self.folder / "ussid.db", timeout=10, isolation_level=None)) as database:
            return database.execute(statement).fetchall()

    def stop(self):
        wait_until(lambda: self.sql("SELECT * FROM clock"), "the clock to be saved")
        assert self.process.stop() == 0

    def reboot(self, seconds_ahead):
        """Restarts the server as if its machine had been rebooted, so that the downtime cannot be measured."""
        self.stop()
        self.sql("UPDATE clock SET boot_id = 'an earlier boot'")
        self.start(seconds_ahead)

    def get(self, path):
        return json.loads(output_of("curl", "-sS", "--noproxy", "*", f"http://{self.host}:8080{path}"))

    def register(self, number, seconds=LIFETIME):
        call = uuid.uuid4().hex
        text = f"REGISTER sip:{self.host} SIP/2.0\r\nVia: SIP/2.0/UDP {CORE};rport;branch=z9hG4bK{call}\r\n"
        text += f"To: <sip:{number}@home1.net>\r\nFrom: <sip:{CORE}>;tag=1\r\nCall-ID: {call}\r\nCSeq: 1 REGISTER\r\n"
        text += f"Contact: <sip:{CORE}>\r\nExpires: {seconds}\r\nContent-Length: 0\r\n\r\n"
        with socket.socket(type=socket.SOCK_DGRAM) as core:
            core.bind((CORE, 0))
            core.settimeout(10)
            core.sendto(text.encode(), (self.host, 5060))
            assert core.recv(4096).startswith(b"SIP/2.0 200")

    def registered(self):
        return [number for number in (KEPT, GONE, LATE) if "contacts" in self.get(f"/v1/subscribers/{number}")]

    def expires_in(self, number):
        return seconds_from_now(self.get(f"/v1/subscribers/{number}")["contacts"][0]["expires_at"])

    def records(self):
        return self.get("/v1/records")["records"]

    def dial(self):
        """Runs a dialogue, and returns how many seconds its record is ahead of the true time."""
        before = self.records()
        output_of(USSID, "dial", "*135#", "--server", f"udp://{self.host}:5060")
        (record,) = wait_until(lambda: [new for new in self.records() if new not in before], "the record")
        return seconds_from_now(record["started_at"])

    def fill(self):
        """Stores a record, a registration and a deregistration."""
        self.dial()
        self.register(KEPT)
        self.register(GONE)
        self.register(GONE, 0)
        return self


def seconds_from_now(timestamp):
    return datetime.fromisoformat(timestamp).timestamp() - time.time()


def test_short_steps_of_a_running_server_change_nothing(lab):
    server = Server(lab, 1).start().fill()
    for seconds_ahead in (YEAR, 2 * HOUR, -10 * MINUTE, -YEAR, 0):
        server.step(seconds_ahead)
        assert abs(server.dial()) < 20
        assert server.registered() == [KEPT]
    assert len(server.records()) == 6


def test_a_wrong_clock_at_a_restart_or_a_reboot_deletes_and_revives_nothing(lab):
    server = Server(lab, 1).start().fill()
    for seconds_ahead in (YEAR, -10 * MINUTE):
        server.stop()
        server.start(seconds_ahead).process.await_log(STEPPED)
        assert abs(server.dial()) < 20
        assert server.registered() == [KEPT]
    server.reboot(-YEAR)
    assert abs(server.dial()) < 60
    assert server.registered() == [KEPT]
    server.reboot(YEAR)
    server.process.await_log("retention disregards it")
    time.sleep(1)
    assert len(server.records()) == 4


def test_retention_logs_what_it_deletes_at_most_once_a_minute(lab):
    server = Server(lab, 1, 'retention = "2s"').start()
    for _ in range(2):
        server.dial()
        server.process.await_log("retention has deleted old rows records=1 started_before=")
        wait_until(lambda: not server.records(), "the record to be deleted")
    assert server.process.log.count("retention has deleted") == 1
    server.stop()
    assert server.process.log.count("records=1 ") == 2


def test_one_wrong_clock_among_the_servers_of_a_database_harms_none(lab, postgres):
    store = f'url = "{postgres.url}"'
    right = Server(lab, 1, store).start().fill()
    for number, seconds_ahead in enumerate((YEAR, -2 * HOUR), 2):
        wrong = Server(lab, number, store).start(seconds_ahead)
        wrong.process.await_log(f"the system clock {STEPPED}")
        assert wrong.registered() == [KEPT] and abs(wrong.dial()) < 20
        for registering, deregistering in [(wrong, right), (right, wrong)]:
            registering.register(LATE)
            wait_until(lambda server=deregistering: LATE in server.registered(), "the registration")
            assert LIFETIME - 20 < deregistering.expires_in(LATE) < LIFETIME + 1
            deregistering.register(LATE, 0)
            wait_until(lambda server=registering: server.registered() == [KEPT], "the deregistration")
    assert len(right.records()) == 3


def test_lasting_steps_are_followed_and_lose_nothing(lab, postgres, monkeypatch):
    """Runs four cases side by side, because each has to wait half a minute."""
    database_clock = FakeClock(postgres.folder / "clock")
    postgres.stop()
    with monkeypatch.context() as patch:
        for name, value in database_clock.environment.items():
            patch.setenv(name, value)
        postgres.start()
    store = f'url = "{postgres.url}"'
    peers = [Server(lab, 1, store).start().fill(), Server(lab, 2, store).start()]
    ahead, behind, rebooted = (Server(lab, number).start().fill() for number in (3, 4, 5))

    database_clock.set(YEAR)
    ahead.clock.set(YEAR)
    behind.clock.set(-10 * MINUTE)
    rebooted.reboot(2 * HOUR)
    rebooted.register(LATE)
    rebooted.clock.set(0)
    wait_until(lambda: FOLLOWED in rebooted.process.log, "the correction to be followed", seconds=60)
    wait_until(lambda: rebooted.registered() == [KEPT, LATE], "the registrations to come back")
    wait_until(lambda: rebooted.expires_in(LATE) < LIFETIME, "the lifetime to be corrected")

    for server, seconds_ahead in [(ahead, YEAR), (behind, -10 * MINUTE)]:
        server.process.await_log(FOLLOWED)
        server.stop()
        server.start(seconds_ahead)
    peers.append(Server(lab, 6, store).start())
    for server, seconds_ahead in [(ahead, YEAR), (behind, -10 * MINUTE), *((peer, YEAR) for peer in peers)]:
        wait_until(lambda server=server, at=seconds_ahead: abs(server.dial() - at) < 20, "the step to be followed")
        assert server.registered() == [KEPT]
        assert 0 < server.expires_in(KEPT) - seconds_ahead < LIFETIME - 29
        assert any(-400 < seconds_from_now(record["started_at"]) < -29 for record in server.records())
