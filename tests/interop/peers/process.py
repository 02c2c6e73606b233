"""Child processes whose output goes to a file."""

import os
import signal
import subprocess
import time
from collections import Counter
from pathlib import Path

TIMEOUT = 20


def wait_until(condition, what, seconds=TIMEOUT):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what() if callable(what) else what}"
        time.sleep(0.02)
    return result


def output_of(*command, timeout=120, **options):
    done = subprocess.run([*map(str, command)], capture_output=True, text=True, timeout=timeout, **options)
    assert done.returncode == 0, f"{command} exited {done.returncode}:\n{done.stdout}\n{done.stderr}"
    return done.stdout


def stat_of(folder):
    """ID, name, parent and CPU seconds of a process or a thread. None if it has gone."""
    try:
        head, rest = (folder / "stat").read_text().rsplit(")", 1)
    except OSError:
        return None
    (pid, name) = head.split(" (", 1)
    fields = rest.split()
    return int(pid), name, int(fields[1]), (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


class Process:
    def __init__(self, log, command, **options):
        self.log_path = log
        with log.open("w") as file:
            options = {"stdin": subprocess.DEVNULL, "stdout": file, **options}
            self.popen = subprocess.Popen([*map(str, command)], cwd=log.parent, stderr=file, **options)

    @property
    def log(self):
        return self.log_path.read_text(errors="replace")

    def await_log(self, words, count=1):
        wait_until(lambda: self.log.count(words) >= count, lambda: f"{words!r} in:\n{self.log}")
        return self

    def resident(self):
        """In bytes."""
        return int(Path(f"/proc/{self.popen.pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")

    def cpu_seconds(self):
        """User and system time, with that of its children."""
        stats = (stat_of(folder) for folder in Path("/proc").glob("[0-9]*"))
        return sum(seconds for pid, _, parent, seconds in filter(None, stats) if self.popen.pid in (pid, parent))

    def cpu_seconds_by_thread(self):
        threads = Counter()
        for _, name, _, seconds in filter(None, map(stat_of, Path(f"/proc/{self.popen.pid}/task").iterdir())):
            threads[name] += seconds
        return threads

    def wait(self, seconds=TIMEOUT):
        return self.popen.wait(seconds)

    def stop(self):
        # SIGTERM would have the server wait for open dialogues.
        self.popen.send_signal(signal.SIGINT if self.popen.args[0].endswith("ussid") else signal.SIGTERM)
        try:
            return self.popen.wait(10)
        except subprocess.TimeoutExpired:
            self.popen.kill()
            return self.popen.wait()
