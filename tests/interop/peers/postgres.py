"""Runs a private PostgreSQL server for one test."""

import shutil
import tempfile
from pathlib import Path

from .process import output_of, wait_until

HOST = "127.0.0.65"
PORT = 5439


def url_at(port, database="postgres"):
    return f"postgres://postgres@{HOST}:{port}/{database}"


class Postgres:
    """A context manager that creates and starts a database cluster, and removes the cluster on exit.

    If `primary_port` is given, the cluster is a streaming standby of the server on that port.
    """

    def __init__(self, port=PORT, primary_port=None):
        self.port = port
        self.primary_port = primary_port
        self.url = url_at(port)

    def __enter__(self):
        # PostgreSQL needs its own folder: it refuses to run as root, and its user cannot enter pytest's folders.
        self.folder = Path(tempfile.mkdtemp(prefix="ussid-postgres-"))
        shutil.chown(self.folder, "postgres")
        if self.primary_port:
            source = url_at(self.primary_port)
            self._run("pg_basebackup", "-d", source, "-D", "data", "-R", "--no-sync", "--checkpoint=fast")
        else:
            self._run("initdb", "--no-sync", "--encoding=UTF8", "--locale=C", "--auth=trust", "data")
        rules = "host all all 127.0.0.0/8 trust\nhost replication all 127.0.0.0/8 trust\n"
        (self.folder / "data" / "pg_hba.conf").write_text(rules)
        self.start()
        return self

    def _run(self, program, *arguments):
        """Runs one of PostgreSQL's programs as the user postgres."""
        return output_of(
            max(Path("/usr/lib/postgresql").glob(f"*/bin/{program}")), *arguments, user="postgres", cwd=self.folder
        )

    def start(self):
        self._run("pg_ctl", "start", "-D", "data", "-l", "log", "-o", f"-h {HOST} -p {self.port} -k {self.folder}")

    def start_as_standby(self):
        """Starts the server as a standby that has no primary."""
        (self.folder / "data" / "standby.signal").touch()
        self.start()

    def promote(self):
        self._run("pg_ctl", "promote", "-D", "data")

    def sql(self, statement, database="postgres"):
        """Runs a statement, and returns the values of its result."""
        return self._run("psql", "-XAtq", "-c", statement, url_at(self.port, database)).splitlines()

    def configure(self, name, value):
        """Changes a setting of the running server."""
        self.sql(f"ALTER SYSTEM SET {name} = '{value}'")
        self.sql("SELECT pg_reload_conf()")
        wait_until(lambda: self.sql(f"SHOW {name}") == [value], name)

    def stop(self):
        """Stops the server at once and without a checkpoint, as a crash would."""
        self._run("pg_ctl", "stop", "-D", "data", "-m", "immediate")

    def __exit__(self, *_):
        if (self.folder / "data" / "postmaster.pid").exists():
            self.stop()
        shutil.rmtree(self.folder)
