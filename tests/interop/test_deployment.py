"""The compose lab, the systemd unit, and installing with cargo."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import pytest

from lab import NUMBER, USSID
from peers import images
from peers.process import output_of, wait_until

ROOT = Path(__file__).parents[2]
SLOW = 1500


@pytest.fixture
def compose(tmp_path):
    is_v2 = subprocess.run(["docker", "compose", "version"], capture_output=True).returncode == 0
    command = [*(["docker", "compose"] if is_v2 else ["docker-compose"]), "-f", ROOT / "docker-compose.yml"]
    named = {"COMPOSE_PROJECT_NAME": "ussid-test", "USSID_HTTP_PORT": "18135"}
    environment = {**os.environ, **named, **images.make(tmp_path, USSID)}

    def run(*arguments):
        return output_of(*command, *arguments, env=environment, timeout=SLOW)

    yield run
    print(run("logs"))
    run("down", "--volumes", "--timeout", "3")


def test_the_compose_lab_carries_a_dialogue(compose):
    compose("up", "--build", "-d")
    assert "Your balance is 175.50" in compose("run", "--rm", "-T", "handset", "dial", "*135#", "1")
    assert compose("exec", "-T", "ussid", "id", "-u").strip() != "0"
    assert compose("port", "ussid", "8080").strip() == "127.0.0.1:18135"

    def records():
        token = ["--noproxy", "*", "-H", "Authorization: Bearer lab"]
        return json.loads(output_of("curl", "-sS", *token, "http://127.0.0.1:18135/v1/records"))["records"]

    (record,) = wait_until(records, "the record in PostgreSQL")
    assert (record["subscriber"], record["outcome"], record["backend"]) == (NUMBER, "completed", "core")


def test_systemd_accepts_the_unit_and_rates_it_well(tmp_path):
    unit = tmp_path / "ussid.service"
    unit.write_text((ROOT / "deploy" / "ussid.service").read_text().replace("/usr/local/bin/ussid", USSID))
    checked = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert (checked.returncode, checked.stderr) == (0, "")
    output_of("systemd-analyze", "security", "--offline=true", "--threshold=20", unit)


@pytest.mark.parametrize("source", ["git", "package"])
def test_an_installed_binary_runs_the_demo_elsewhere(tmp_path, source):
    target = Path(USSID).parents[1]
    if source == "git":
        origin = ["--git", ROOT.as_uri()]
    else:
        output_of("cargo", "package", "--locked", "--allow-dirty", "--no-verify", cwd=ROOT)
        (crate,) = (target / "package").glob("ussid-*.crate")
        shutil.unpack_archive(crate, tmp_path / "crate", "gztar")
        origin = ["--path", *(tmp_path / "crate").iterdir()]
    # An unoptimised build beside the dependencies that are already built, to save CI ten minutes.
    shared = ["--debug", "--target-dir", target]
    output_of("cargo", "install", "--locked", *origin, *shared, "--root", tmp_path, cwd=tmp_path, timeout=SLOW)
    assert "The bank gets" in output_of(tmp_path / "bin" / "ussid", "demo", cwd=tmp_path, stdin=subprocess.DEVNULL)
