"""Runs child processes, with their output in a log file, and waits for conditions."""

import os
import signal
import subprocess
import time
from collections import Counter
from pathlib import Path

TIMEOUT = 20


def wait_until(condition, what, seconds=TIMEOUT):
    """Polls `condition` until it returns a true value, and returns that value. Fails after `seconds`.

    `what` names the awaited event in the failure message. It is a string, or a function that returns one.
    """
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what() if callable(what) else what}"
        time.sleep(0.02)
    return result


def output_of(*command, timeout=120, **options):
    """Runs a command, asserts that it succeeds, and returns its standard output."""
    done = subprocess.run([*map(str, command)], capture_output=True, text=True, timeout=timeout, **options)
    assert done.returncode == 0, f"{command} exited {done.returncode}:\n{done.stdout}\n{done.stderr}"
    return done.stdout


def stat_of(folder):
    """Returns the ID, name, parent ID and CPU seconds of the process or thread whose /proc folder is given.

    Returns None if the process or thread has exited.
    """
    try:
        head, rest = (folder / "stat").read_text().rsplit(")", 1)
    except OSError:
        return None
    (pid, name) = head.split(" (", 1)
    fields = rest.split()
    return int(pid), name, int(fields[1]), (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


class Process:
    """A child process whose output goes to the file `log`. The process runs in that file's folder."""

    def __init__(self, log, command, **options):
        self.log_path = log
        with log.open("w") as file:
            options = {"stdin": subprocess.DEVNULL, "stdout": file, **options}
            self.popen = subprocess.Popen([*map(str, command)], cwd=log.parent, stderr=file, **options)

    @property
    def log(self):
        return self.log_path.read_text(errors="replace")

    def await_log(self, words, count=1):
        """Waits until `words` has appeared `count` times in the log, and returns this process."""
        wait_until(lambda: self.log.count(words) >= count, lambda: f"{words!r} in:\n{self.log}")
        return self

    def resident(self):
        """Returns the resident memory of the process, in bytes."""
        return int(Path(f"/proc/{self.popen.pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")

    def cpu_seconds(self):
        """Returns the user and system time that the process and its running children have used."""
        stats = (stat_of(folder) for folder in Path("/proc").glob("[0-9]*"))
        return sum(seconds for pid, _, parent, seconds in filter(None, stats) if self.popen.pid in (pid, parent))

    def cpu_seconds_by_thread(self):
        """Returns the CPU seconds that the process's threads have used, summed by thread name."""
        threads = Counter()
        for _, name, _, seconds in filter(None, map(stat_of, Path(f"/proc/{self.popen.pid}/task").iterdir())):
            threads[name] += seconds
        return threads

    def wait(self, seconds=TIMEOUT):
        return self.popen.wait(seconds)

    def stop(self):
        """Asks the process to stop, kills it if it is still running after 10 s, and returns its exit status."""
        # ussid gets SIGINT, because SIGTERM would make it wait for its open dialogues to end.
        self.popen.send_signal(signal.SIGINT if self.popen.args[0].endswith("ussid") else signal.SIGTERM)
        try:
            return self.popen.wait(10)
        except subprocess.TimeoutExpired:
            self.popen.kill()
            return self.popen.wait()
