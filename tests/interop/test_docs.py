"""Runs the commands and checks the configurations in the documentation, exactly as they are written."""

import os
import re
import signal
import subprocess
from contextlib import suppress
from pathlib import Path

import pytest

from lab import USSID
from peers.process import output_of

PROJECT = Path(__file__).parents[2]


def blocks(page, language):
    """Returns the contents of a page's fenced code blocks in the given language."""
    return re.findall(rf"```{language}\n(.*?)```", (PROJECT / page).read_text(), re.DOTALL)


def follow(lab, script):
    """Runs a script in a shell that stops at the first failure, and returns the output.

    The script runs in the lab's folder, which gets links to the repository's examples, sip-traces and tests.
    """
    for name in ("examples", "sip-traces", "tests"):
        (lab.folder / name).symlink_to(PROJECT / name)
    path = f"{Path(USSID).parent}:{os.environ['PATH']}"
    shell = lab.start("bash", "-ec", script + "wait", env={**os.environ, "PATH": path}, start_new_session=True)
    try:
        assert shell.wait(60) == 0, shell.log
    except subprocess.TimeoutExpired:
        pytest.fail(shell.log)
    finally:
        with suppress(ProcessLookupError):
            os.killpg(shell.popen.pid, signal.SIGKILL)
    return shell.log


def test_the_readmes_own_server_and_the_commands_that_need_one(lab):
    (own,) = (block for block in blocks("README.md", "sh") if "ussid init" in block)
    pages = ["docs/commands.md", "docs/api.md", "docs/traces.md"]
    handset = "ussid handset 1 --count 1 & sleep 1\n"
    others = [handset * ("Pay 5.00" in block) + block for page in pages for block in blocks(page, "sh")]
    log = follow(lab, re.sub("cargo install.*", "", own).replace("kill %1", "".join(others) + "kill %1"))
    assert all(
        words in log for words in ["Your number is +15550100001", "You typed hello", '"answered"', "completed  600"]
    ), log


@pytest.mark.parametrize(("page", "name"), [("docs/http.md", "app.toml"), ("docs/udcp.md", "udcp.toml")])
def test_trying_it(lab, page, name):
    (lab.folder / name).write_text(blocks(page, "toml")[-1])
    assert "Hello Ada" in follow(lab, blocks(page, "sh")[-1])


@pytest.mark.parametrize("page", ["cs", "dialects", "gsup", "http", "smpp", "deployment"])
def test_each_configuration_is_valid(lab, page):
    start = output_of(USSID, "init").replace("[store]", "") if page == "deployment" else ""
    (lab.folder / "ussid.toml").write_text(start + blocks(f"docs/{page}.md", "toml")[0])
    assert "is valid" in output_of(USSID, "check", "-c", lab.folder / "ussid.toml", env={"BANK_PASSWORD": "secret"})


def test_the_configuration_for_docker_open5gs_is_valid(lab):
    (lab.folder / "ussid.toml").write_text(blocks("docs/ims-core.md", "toml")[-1])
    assert "<Priority>2<" in output_of(USSID, "ifc", "-c", lab.folder / "ussid.toml", "--priority", 1)


def test_each_limit_names_a_test_that_exists():
    files = [*PROJECT.glob("src/**/*.rs"), *PROJECT.glob("tests/*/*.rs"), *PROJECT.glob("tests/*/*.py")]
    functions = re.findall(r"(?:fn|def) (\w+)", "".join(file.read_text() for file in files))
    rows = re.findall(r"^\| (?!What \|).*\|(.*)\|$", (PROJECT / "docs/limits.md").read_text(), re.MULTILINE)
    names = [name.strip("` ") for row in rows for name in row.split(",")]
    assert len(rows) > 50
    assert [name for name in names if not name or not any(function.startswith(name) for function in functions)] == []
