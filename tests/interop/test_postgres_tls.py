"""Tests that a PostgreSQL URL is as secure in ussid as it is in psql, against a real server with TLS."""

import os
import shutil
import signal
import subprocess

import pytest

from lab import USSID
from peers.postgres import HOST
from peers.process import output_of

PASSWORD = "hunter2"
TLS = "TLS"
PLAIN = "plain text"
REFUSED = "refused"


def make_certificate(folder, name, *options):
    key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", f"{name}.key"]
    output_of("openssl", "req", "-x509", *key, "-out", f"{name}.crt", "-subj", f"/CN={name}", *options, cwd=folder)


class Clients:
    """Connects to one database with psql and with `ussid records`, and tells how each of them fared."""

    def __init__(self, folder, postgres):
        self.folder = folder
        self.postgres = postgres
        self.url = postgres.url.replace("postgres@", f"postgres:{PASSWORD}@")
        signed = ["-CA", "right.crt", "-CAkey", "right.key", "-addext", "basicConstraints=CA:FALSE"]
        make_certificate(folder, "right")
        make_certificate(folder, "wrong")
        make_certificate(folder, "server", *signed, "-addext", f"subjectAltName=IP:{HOST}")
        make_certificate(folder, "client", *signed)
        for name in ("server.crt", "server.key", "right.crt", "right.key"):
            shutil.chown(shutil.copy(folder / name, postgres.folder / "data"), "postgres")

    def restart(self, ssl, rule="host all all 127.0.0.0/8 trust", certificate="server"):
        self.postgres.stop()
        data = self.postgres.folder / "data"
        with (data / "postgresql.conf").open("a") as settings:
            settings.write(f"ssl = {ssl}\nssl_ca_file = 'right.crt'\nlog_connections = on\n")
            settings.write(f"ssl_cert_file = '{certificate}.crt'\nssl_key_file = '{certificate}.key'\n")
        (data / "pg_hba.conf").write_text(rule + "\n")
        self.postgres.start()

    def outcome(self, command, variables):
        """Runs a client, and reads from the server's log whether its connection was encrypted."""
        log = self.postgres.folder / "log"
        start = len(log.read_text())
        environment = {"PATH": os.environ["PATH"], "HOME": str(self.folder), **variables}
        done = subprocess.run(command, cwd=self.folder, env=environment, capture_output=True, text=True, timeout=30)
        assert PASSWORD not in done.stdout + done.stderr
        lines = [line for line in log.read_text()[start:].splitlines() if "connection authorized" in line]
        if done.returncode != 0:
            return REFUSED
        assert lines
        return TLS if all("SSL enabled" in line for line in lines) else PLAIN

    def compare(self, query, **variables):
        """Returns the outcomes of psql and ussid."""
        url = f"{self.url}?{query}"
        (self.folder / "ussid.toml").write_text(f'store.url = "{url}"\n')
        commands = [["psql", "-Xwc", "SELECT 1", url], [USSID, "records", "-c", "ussid.toml", "--log", "debug"]]
        return [self.outcome(command, variables) for command in commands]

    def expect(self, outcome, query, **variables):
        assert self.compare(query, **variables) == [outcome, outcome], (query, variables)


@pytest.fixture
def clients(tmp_path, postgres):
    return Clients(tmp_path, postgres)


def test_ussid_connects_where_psql_does_and_as_securely(clients):
    clients.restart("off")
    clients.expect(PLAIN, "connect_timeout=5&keepalives=1&target_session_attrs=read-write")
    for query in ("ssl=true", "requiressl=1", "sslmode=require", "sslMode=require", "channel_binding=require"):
        clients.expect(REFUSED, query)
    for variables in ({"PGSSLMODE": "require"}, {"PGSSLMODE": "required"}, {"PGREQUIRESSL": "1"}):
        clients.expect(REFUSED, "", **variables)

    clients.restart("on")
    clients.expect(PLAIN, "sslmode=disable", PGSSLMODE="require")
    clients.expect(TLS, "ssl=true")
    for mode in ("ssl=true", "sslmode=require", "sslmode=verify-ca", "sslmode=verify-full"):
        clients.expect(TLS, f"{mode}&sslrootcert=right.crt")
        clients.expect(REFUSED, f"{mode}&sslrootcert=wrong.crt")
    clients.expect(REFUSED, "sslmode=require", PGSSLROOTCERT="wrong.crt")
    clients.expect(TLS, "sslmode=require&sslrootcert=right.crt", PGSSLROOTCERT="wrong.crt")
    other_name = f"host=other.example&hostaddr={HOST}&sslrootcert=right.crt"
    clients.expect(TLS, f"{other_name}&sslmode=require")
    clients.expect(REFUSED, f"{other_name}&sslmode=verify-full")
    clients.expect(REFUSED, "sslmode=verify-ca")

    # These are the differences that docs/postgres-url.md lists.
    assert clients.compare("sslmode=require&sslrootcert=absent.crt") == [TLS, REFUSED]
    assert clients.compare("sslrootcert=wrong.crt") == [PLAIN, REFUSED]
    assert clients.compare("sslmode=verify-full", SSL_CERT_FILE="right.crt") == [REFUSED, TLS]
    assert clients.compare("sslmode=verify-full&sslrootcert=wrong.crt", SSL_CERT_FILE="right.crt") == [REFUSED, TLS]
    clients.restart("on", certificate="right")
    assert clients.compare("sslmode=require&sslrootcert=right.crt") == [TLS, REFUSED]

    clients.restart("on", "hostssl all all 127.0.0.0/8 trust clientcert=verify-ca")
    clients.expect(REFUSED, "sslmode=require")
    clients.expect(TLS, "sslmode=allow&sslcert=client.crt&sslkey=client.key")
    defaults = clients.folder / ".postgresql"
    defaults.mkdir()
    shutil.copy(clients.folder / "client.crt", defaults / "postgresql.crt")
    shutil.copy(clients.folder / "client.key", defaults / "postgresql.key")
    for root, outcome in [("right.crt", TLS), ("wrong.crt", REFUSED)]:
        shutil.copy(clients.folder / root, defaults / "root.crt")
        clients.expect(outcome, "sslmode=require")


def test_a_reload_that_changes_any_part_of_the_url_needs_a_restart(lab, postgres):
    url = postgres.url.replace("postgres@", f"postgres:{PASSWORD}@") + "?connect_timeout=5"
    server = lab.serve(f'[store]\nurl = "{url}"\n')
    config = lab.folder / "ussid.toml"
    original = config.read_text()
    changes = [(PASSWORD, PASSWORD + "2"), ("timeout=5", "timeout=6"), ("timeout=5", "timeout=5&sslmode=require")]
    for count, change in enumerate(changes, 1):
        config.write_text(original.replace(*change))
        server.popen.send_signal(signal.SIGHUP)
        server.await_log("a change to [store] needs a restart", count)
    config.write_text(original)
    server.popen.send_signal(signal.SIGHUP)
    server.await_log("the configuration is reloaded")
    assert PASSWORD not in server.log
