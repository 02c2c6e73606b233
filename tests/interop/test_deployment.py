"""Tests the systemd unit, and installation with `cargo install`."""

import shutil
import subprocess
from pathlib import Path

import pytest

from lab import USSID
from peers.process import output_of

ROOT = Path(__file__).parents[2]
SLOW = 1500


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
    # Build without optimisation and reuse the dependencies that are already built, which saves CI ten minutes.
    shared = ["--debug", "--target-dir", target]
    output_of("cargo", "install", "--locked", *origin, *shared, "--root", tmp_path, cwd=tmp_path, timeout=SLOW)
    assert "The bank gets" in output_of(tmp_path / "bin" / "ussid", "demo", cwd=tmp_path, stdin=subprocess.DEVNULL)
