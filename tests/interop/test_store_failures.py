"""Tests the store against a real PostgreSQL that fails over, is read-only, slow or silent, and on a full disk."""

import json
import signal
import subprocess
import threading
import time
import uuid
import zlib
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from http.client import HTTPConnection

import pytest

from lab import CORE, HTTP, MENU, NUMBER, SERVER, USSID, assert_succeeds, register
from peers.postgres import PORT, Postgres, url_at
from peers.process import Process, output_of, wait_until
from peers.relay import Relay

OTHER = "127.0.0.69"
THIRD = "127.0.0.70"
STANDBY_PORT = PORT + 1
RELAY_PORT = PORT + 2
REPLICATION_PORT = PORT + 3
NOT_SHARED = "registrations are not being shared with other servers"
AWAY = "the database is away, and writes wait in the spool"


def call(path, host=SERVER, body=None):
    """Calls the API. Returns the status, and the redirect's target or else the body, decoded if it is JSON."""
    connection = HTTPConnection(host, 8080, timeout=30)
    connection.request("POST" if body else "GET", path, body and json.dumps(body), {"Content-Type": "application/json"})
    response = connection.getresponse()
    text = response.read().decode()
    connection.close()
    is_json = "json" in response.getheader("Content-Type", "")
    return response.status, response.getheader("Location") or (json.loads(text) if is_json else text)


def status(host=SERVER):
    return call("/v1/status", host)[1]


def is_registered(number, host=SERVER):
    return call(f"/v1/subscribers/{number}", host)[0] == 200


def await_healthy(host=SERVER):
    def is_healthy():
        now = status(host)
        return now["warnings"] == now["reasons"] == [] and now["spool_bytes"] == 0

    wait_until(is_healthy, lambda: f"{host} to recover: {status(host)}", seconds=40)


def launch(lab, url, host=SERVER, spool=None):
    """Starts a server with a configuration file and a spool of its own, and does not wait for it."""
    sip = f'[sip]\nlisten = "udp://{host}:5060"\ndomain = "home1.net"\n'
    store = f'[store]\nurl = "{url}"\nspool = "{spool or host + ".spool"}"\n'
    (lab.folder / f"{host}.toml").write_text(sip + MENU + HTTP.replace(SERVER, host) + store)
    server = lab.start(USSID, "serve", "--config", f"{host}.toml")
    # An orderly stop at the end of the test would wait two seconds for a core that is not there.
    lab.callback(server.popen.kill)
    return server


def serve(lab, url, host=SERVER, spool=None):
    return launch(lab, url, host, spool).await_log("HTTP on")


def dial(lab, calls=1, rate=100, server=SERVER, port=5070):
    """Starts sipp on `calls` dialogues. sipp logs the Call-ID of each in a file that is named after its port."""
    more = ["-r", rate, "-timeout", "90s", "-trace_logs", "-log_file", f"{port}.calls"]
    return lab.sipp("a1.xml", server=server, port=port, calls=calls, more=more, next_hop=f"sip:{CORE}:{port}")


def count(postgres, rows, database="postgres"):
    return int(postgres.sql(f"SELECT count(*) FROM {rows}", database)[0])


def fail_over(lab, primary, is_synchronous):
    """Crashes the primary under load, a second after its standby stopped hearing from it, and promotes the standby.

    Returns how many records and how many registrations are missing afterwards.
    """
    rate = 100
    replication = lab.enter_context(Relay(REPLICATION_PORT, PORT))
    standby = lab.enter_context(Postgres(STANDBY_PORT, primary_port=REPLICATION_PORT))
    if is_synchronous:
        primary.configure("synchronous_standby_names", "ANY 1 (*)")
    address = lab.enter_context(Relay(RELAY_PORT, PORT))
    servers = {host: serve(lab, address.url, host) for host in (SERVER, OTHER)}

    is_over = threading.Event()

    def keep_registering(host, prefix):
        numbers = []
        while not is_over.wait(0.03):
            numbers.append(f"{prefix}{len(numbers):04}")
            assert register(numbers[-1], server=host)
        return numbers

    callers = [dial(lab, 100_000, rate, host, port) for host, port in [(SERVER, 5070), (OTHER, 5071)]]
    with ThreadPoolExecutor() as pool, ExitStack() as ending:
        ending.callback(is_over.set)
        runs = [pool.submit(keep_registering, SERVER, "+1555020"), pool.submit(keep_registering, OTHER, "+1555021")]
        wait_until(lambda: count(standby, "records") > rate, "records on the standby")
        replication.cut()
        time.sleep(1)
        primary.stop()
        # The address moves before the promotion, so the servers first meet a standby.
        address.target = STANDBY_PORT
        for server in servers.values():
            server.await_log("PostgreSQL is read-only")
        assert [call("/readyz", host)[0] for host in servers] == [200, 200]
        standby.promote()
        promoted_at = time.monotonic()
        for host in servers:
            await_healthy(host)
        caught_up_in = time.monotonic() - promoted_at
    numbers = runs[0].result() + runs[1].result()
    for caller in callers:
        # This signal makes sipp finish its open calls and exit.
        caller.popen.send_signal(signal.SIGUSR1)
    for caller in callers:
        assert_succeeds(caller)
    if is_synchronous:
        for host in servers:
            wait_until(lambda host=host: all(is_registered(number, host) for number in numbers), "sharing")
    with ThreadPoolExecutor() as pool:
        assert list(pool.map(Process.stop, servers.values())) == [0, 0]

    dialled = {line.split()[0] for log in lab.folder.glob("*.calls") for line in log.read_text().splitlines()}
    recorded = standby.sql("SELECT call_id FROM records")
    assert len(dialled) > 2 * rate and len(recorded) == len(set(recorded))
    # A restarted server knows only what the new primary holds.
    serve(lab, standby.url)
    missing = len(dialled - set(recorded)), sum(not is_registered(number) for number in numbers)
    print(f"{len(dialled)} dialogues, {len(numbers)} registrations, {missing} lost, caught up in {caught_up_in:.1f} s")
    return missing


def test_a_failover_to_a_synchronous_standby_loses_nothing(lab, postgres):
    assert fail_over(lab, postgres, is_synchronous=True) == (0, 0)


def test_a_failover_to_an_asynchronous_standby_loses_what_it_had_not_received(lab, postgres):
    assert min(fail_over(lab, postgres, is_synchronous=False)) > 0


def test_a_replayed_record_stays_in_the_spool_until_the_standby_has_it(lab, postgres):
    server = serve(lab, postgres.url)
    postgres.configure("synchronous_standby_names", "absent")
    assert_succeeds(dial(lab))
    waiting = "pg_stat_activity WHERE wait_event = 'SyncRep' AND query = 'COMMIT'"
    wait_until(lambda: count(postgres, waiting) == 1, "the commit to wait for the standby")
    server.popen.kill()
    server.wait()
    # Ending the wait leaves the record committed on the primary alone, as a restart of the primary would.
    postgres.sql(f"SELECT pg_terminate_backend(pid) FROM {waiting}")
    wait_until(lambda: count(postgres, "records") == 1 and count(postgres, waiting) == 0, "the local commit")
    export = lab.start(USSID, "records", "--config", f"{SERVER}.toml")
    wait_until(lambda: count(postgres, waiting) == 1, "the replay to wait for the standby")
    assert any(lab.folder.glob("*.spool/*.jsonl"))
    postgres.configure("synchronous_standby_names", "")
    assert_succeeds(export)


def test_a_server_starts_on_a_standby_and_catches_up_after_its_promotion(lab, postgres):
    postgres.stop()
    postgres.start_as_standby()
    server = serve(lab, postgres.url).await_log("PostgreSQL is read-only")
    assert call("/readyz") == (200, {"ready": True, "reasons": [], "warnings": [AWAY, NOT_SHARED]})
    assert register(NUMBER)
    assert_succeeds(dial(lab))
    postgres.promote()
    wait_until(lambda: status()["database_up"] and count(postgres, "records") == 1, "the record")
    await_healthy()
    assert count(postgres, "pg_locks WHERE locktype = 'advisory'") == 0
    server.popen.kill()

    # A standby that has the schema supplies the registrations and the records, and no connection to it is kept.
    postgres.stop()
    postgres.start_as_standby()
    relay = lab.enter_context(Relay(RELAY_PORT, PORT))
    serve(lab, relay.url, OTHER)
    assert is_registered(NUMBER, OTHER) and not status(OTHER)["database_up"]
    assert len(output_of(USSID, "records", "--json", "--config", lab.folder / f"{OTHER}.toml").splitlines()) == 1
    opened = list(relay.connections)
    wait_until(lambda: all(connection.is_closed_by_client for connection in opened), "the connections to close")


def test_a_start_waits_for_a_slow_migration_but_not_for_a_lock_or_a_cut_connection(lab, postgres):
    """The cases run side by side, each in a database of its own, because each takes about ten seconds."""
    for database in ("slow", "cut", "locked"):
        postgres.sql(f"CREATE DATABASE {database}")
    pause = "BEGIN IF current_query() LIKE '%records_in_doubt%' THEN PERFORM pg_sleep(5.5); END IF; END"
    postgres.sql(f"CREATE FUNCTION pause() RETURNS event_trigger LANGUAGE plpgsql AS $$ {pause} $$", "slow")
    trigger = "CREATE EVENT TRIGGER pause ON ddl_command_start WHEN TAG IN ('CREATE INDEX') EXECUTE FUNCTION pause()"
    postgres.sql(trigger, "slow")
    postgres.sql("ALTER DATABASE slow SET statement_timeout = '2s'")
    slow = launch(lab, url_at(PORT, "slow"))
    relay = lab.enter_context(Relay(RELAY_PORT, PORT))
    relay.cut_at = [b"CREATE TABLE records"]
    cut = launch(lab, url_at(RELAY_PORT, "cut"), OTHER)
    wait_until(relay.cut_and_open, "the migration's connection to be cut")
    relay.cut_at = []

    # sqlx derives the key of its lock on migrations from the database's name.
    holder = lab.start("psql", "-XAt", url_at(PORT, "locked"), stdin=subprocess.PIPE)
    holder.popen.stdin.write(f"SELECT pg_advisory_lock({0x3D32AD9E * zlib.crc32(b'locked')}), 'held';\n".encode())
    holder.popen.stdin.flush()
    holder.await_log("held")
    for stop in (signal.SIGTERM, signal.SIGINT):
        locked = launch(lab, url_at(PORT, "locked"), THIRD).await_log("waiting for the migration")
        locked.popen.send_signal(stop)
        assert locked.wait() == 0 and "stopped before it had started" in locked.log
    locked = launch(lab, url_at(PORT, "locked"), THIRD)
    export = lab.start(USSID, "records", "--config", f"{THIRD}.toml")
    assert "another session holds a lock" in locked.await_log("HTTP on").log
    assert export.wait() == 1 and "waiting for the migration" in export.log and "holds a lock" in export.log
    holder.popen.stdin.close()

    assert "no answer" in cut.await_log("HTTP on").log
    assert "waiting for the migration" in slow.await_log("HTTP on").log and AWAY not in slow.log
    for host in (SERVER, OTHER, THIRD):
        await_healthy(host)


def test_connections_that_are_cut_silently_are_noticed_closed_and_replaced(lab, postgres):
    relay = lab.enter_context(Relay(RELAY_PORT, PORT))
    server = serve(lab, relay.url)
    serve(lab, postgres.url, OTHER)
    # A write is cut while it holds its locks, four searches while they run, and then the listener.
    relay.cut_at = [b"COMMIT", b"FROM records WHERE 1"]
    with ThreadPoolExecutor() as pool:
        # The fifth search waits for a turn, so it opens no connection yet.
        searches = [pool.submit(call, "/v1/records") for _ in range(5)]
        assert_succeeds(dial(lab))
        wait_until(lambda: relay.cut_and_open() == 5, "five connections to be cut")
        relay.cut_at = []
        relay.is_silent = True
        relay.cut()
        assert register(NUMBER, server=OTHER)
        server.await_log(NOT_SHARED)
        ready, body = call("/readyz")
        assert ready == 200 and NOT_SHARED in body["warnings"] and not is_registered(NUMBER)
        assert status()["sharing_up"] is False and "ussid_sharing_up 0" in call("/metrics")[1]
        relay.is_silent = False
    assert [search.result()[0] for search in searches].count(503) >= 4
    await_healthy()
    assert is_registered(NUMBER) and len(call("/v1/records")[1]["records"]) == 1
    assert register("+15550100002", server=OTHER)
    wait_until(lambda: is_registered("+15550100002"), "a notification")
    assert "ussid_sharing_up 1" in call("/metrics")[1]
    wait_until(lambda: relay.cut_and_open() == 0, "the cut connections to be closed")


def test_with_the_database_down_a_call_is_redirected_to_a_known_peer_or_gets_503(lab, postgres):
    serve(lab, postgres.url, OTHER)
    serve(lab, postgres.url)
    lab.handset("1")
    _, opened = call("/v1/dialogues", body={"to": NUMBER, "kind": "request", "text": "Pay?", "keep_open": True})
    stranger = f"/v1/dialogues/{uuid.uuid4()}"
    assert call(stranger, OTHER)[1]["code"] == "unknown-dialogue"
    postgres.stop()
    path = f"/v1/dialogues/{opened['id']}"
    assert call(path, OTHER) == (307, f"http://{SERVER}:8080{path}") and call(path)[0] == 200
    code, problem = call(stranger, OTHER)
    assert (code, problem["code"]) == (503, "unavailable") and "database" in problem["detail"]


def test_a_server_that_started_without_its_database_leaves_another_databases_entries_alone(lab, postgres):
    postgres.sql("CREATE DATABASE second")
    first = serve(lab, postgres.url)
    postgres.stop()
    assert register(NUMBER)
    first.popen.kill()
    first.wait()
    second = serve(lab, url_at(PORT, "second"))
    assert register("+15550100002")
    postgres.start()
    second.await_log("the spool holds entries for another database").await_log("the database is back")
    assert "the spool's folder belongs to another database" in status()["warnings"]
    second.stop()
    assert postgres.sql("SELECT identity FROM registrations", "second") == ["sip:+15550100002@home1.net"]
    assert launch(lab, url_at(PORT, "second")).wait() == 1
    # The first database gets its entries, even under another address.
    serve(lab, lab.enter_context(Relay(RELAY_PORT, PORT)).url)
    wait_until(lambda: count(postgres, "registrations") > 0, "the registration")
    assert postgres.sql("SELECT identity FROM registrations") == [f"sip:{NUMBER}@home1.net"]


@pytest.fixture
def small_disk(tmp_path):
    folder = tmp_path / "disk"
    folder.mkdir()
    output_of("mount", "-t", "tmpfs", "-o", "size=512k", "tmpfs", folder)
    yield folder
    output_of("umount", "--lazy", folder)


def fill(disk):
    with suppress(OSError):
        (disk / "filler").write_bytes(bytes(1 << 20))


def test_a_full_disk_loses_nothing_while_postgresql_is_up_and_makes_the_server_unready_otherwise(
    small_disk, lab, postgres
):
    fill(small_disk)
    server = serve(lab, postgres.url, spool=small_disk / "spool")
    assert register(NUMBER)
    assert_succeeds(dial(lab, 200, 200))
    wait_until(lambda: count(postgres, "records") == 200, "the records")
    ready, body = call("/readyz")
    assert (ready, count(postgres, "registrations")) == (200, 1) and "straight to the database" in body["warnings"][0]
    assert "ussid_spool_writable 0" in call("/metrics")[1]

    postgres.stop()
    assert_succeeds(dial(lab))
    wait_until(lambda: call("/readyz")[0] == 503, "the server to be unready")
    assert "records are being lost" in call("/readyz")[1]["reasons"][0]
    (small_disk / "filler").unlink()
    wait_until(lambda: call("/readyz")[0] == 200, "the server to be ready")
    assert 'ussid_dropped_total{kind="store"} 0' in call("/metrics")[1]

    # With nowhere to write, a stop does not wait for the retries.
    fill(small_disk)
    assert_succeeds(dial(lab, 100, 200))
    assert server.stop() == 0 and "records or registrations are not being stored" in server.log
