"""Runs a private PostgreSQL server for one test."""

import shutil
import tempfile
from pathlib import Path

from .process import output_of

HOST = "127.0.0.65"
PORT = 5439


class Postgres:
    """A context manager that creates and starts a database cluster, and removes the cluster on exit."""

    url = f"postgres://postgres@{HOST}:{PORT}/postgres"

    def __enter__(self):
        # PostgreSQL needs its own folder: it refuses to run as root, and its user cannot enter pytest's folders.
        self.folder = Path(tempfile.mkdtemp(prefix="ussid-postgres-"))
        shutil.chown(self.folder, "postgres")
        self._run("initdb", "--no-sync", "--encoding=UTF8", "--locale=C", "--auth=trust", "data")
        (self.folder / "data" / "pg_hba.conf").write_text("host all all 127.0.0.0/8 trust\n")
        self.start()
        return self

    def _run(self, program, *arguments):
        """Runs one of PostgreSQL's programs as the user postgres."""
        output_of(
            max(Path("/usr/lib/postgresql").glob(f"*/bin/{program}")), *arguments, user="postgres", cwd=self.folder
        )

    def start(self):
        self._run("pg_ctl", "start", "-D", "data", "-l", "log", "-o", f"-h {HOST} -p {PORT} -k {self.folder}")

    def stop(self):
        """Stops the server at once and without a checkpoint, as a crash would."""
        self._run("pg_ctl", "stop", "-D", "data", "-m", "immediate")

    def __exit__(self, *_):
        if (self.folder / "data" / "postmaster.pid").exists():
            self.stop()
        shutil.rmtree(self.folder)
