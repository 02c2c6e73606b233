"""Tests the lab in docker-compose.yml, including its two servers under load."""

import json
import os
import subprocess
import time
from pathlib import Path

import pytest

from lab import NUMBER, USSID
from peers import images, load
from peers.process import output_of, wait_until

FILE = Path(__file__).parents[2] / "docker-compose.yml"
HOST = "172.30.135.1"
POSTGRES = "172.30.135.13"
BALANCER = "172.30.135.16"
SERVERS = {"ussid": "172.30.135.10", "ussid2": "172.30.135.15"}
IMAGES = {"server": ["node", *SERVERS, "handset"], "core": ["postgres", "balancer", "hss", "scscf"]}
RATE = 20
THINK_MS = 1000


@pytest.fixture(scope="module")
def compose(tmp_path_factory):
    """Builds and starts the compose lab, and yields a function that runs a compose command and returns its output."""
    is_v2 = subprocess.run(["docker", "compose", "version"], capture_output=True).returncode == 0
    # The services share two images. Otherwise each would build its own, which is slow even from the cache.
    shared = tmp_path_factory.mktemp("compose") / "images.json"
    services = {name: {"image": f"ussid-test-{image}"} for image, names in IMAGES.items() for name in names}
    shared.write_text(json.dumps({"services": services}))
    command = [*(["docker", "compose"] if is_v2 else ["docker-compose"]), "-f", FILE, "-f", shared]
    named = {"COMPOSE_PROJECT_NAME": "ussid-test", "USSID_HTTP_PORT": "18135"}
    environment = {**os.environ, **named, **images.make(tmp_path_factory.mktemp("images"), USSID)}

    def run(*arguments):
        return output_of(*command, *arguments, env=environment, timeout=1500)

    try:
        run("build", "postgres", "node")
        run("up", "-d")
        yield run
    finally:
        print(run("logs", "--tail", "40"))
        run("down", "--volumes", "--timeout", "1")


def get(address, path):
    """Sends a GET to a server's API and returns the decoded JSON, or an empty dict if there is no reply."""
    command = ["curl", "-s", "-m", "5", "--noproxy", "*", "-H", "Authorization: Bearer lab", f"http://{address}{path}"]
    return json.loads(subprocess.run(command, capture_output=True).stdout or "{}")


def await_ready(server):
    wait_until(lambda: get(f"{SERVERS[server]}:8080", "/readyz").get("ready"), f"{server} to be ready", 60)


def count(compose, condition="true"):
    """Returns the number of records in the lab's database that match an SQL condition."""
    query = f"SELECT count(*) FROM records WHERE {condition}"
    return int(compose("exec", "-T", "postgres", "psql", "-h", POSTGRES, "-Atc", query))


def await_load_on_both():
    wait_until(lambda: all(get(f"{host}:8080", "/v1/status")["open"] for host in SERVERS.values()), "load on both")


def under_load(lab, seconds):
    """Starts `seconds` of load through the balancer, and returns sipp once both servers have open dialogues."""
    sipp = load.start(lab, BALANCER, HOST, RATE, RATE * seconds, THINK_MS)
    await_load_on_both()
    return sipp


def test_the_lab_carries_a_dialogue_through_either_server(compose):
    for _ in SERVERS:
        assert "Your balance is 175.50" in compose("run", "--rm", "-T", "handset", "dial", "*135#", "1")
    assert compose("exec", "-T", "ussid", "id", "-u").strip() != "0"
    assert compose("port", "ussid", "8080").strip() == "127.0.0.1:18135"
    records = get("127.0.0.1:18135", "/v1/records")["records"]
    assert [(record["subscriber"], record["outcome"]) for record in records] == [(NUMBER, "completed")] * 2


def test_a_push_to_a_subscriber_who_is_not_on_ims_falls_back_to_2g(compose):
    for number, (server, host) in enumerate(SERVERS.items()):
        question = f"Pay {number}.00? 1 Yes 2 No"
        push = ["ussid", "push", "+15550100009", question, "--json", "--server", f"http://{host}:8080"]
        reply = json.loads(compose("exec", "-T", server, *push))
        assert (reply["outcome"], reply["text"], reply["access"]) == ("answered", "1", "cs")
        assert compose("logs", "node").count(f"+15550100009 sees: {question}") == 1
    # The later tests count the records, so these must be in the database first.
    wait_until(lambda: count(compose, "subscriber = '+15550100009'") == 2, "the records")


def test_a_rolling_restart_fails_no_dialogue(lab, compose):
    sipp = under_load(lab, 25)
    for server in SERVERS:
        compose("restart", "--timeout", "40", server)
        await_ready(server)
        await_load_on_both()
    assert sipp.popen.poll() is None, "the load must outlast the restarts"
    assert load.finish(sipp) == (RATE * 25, 0)


def test_killing_one_loses_only_its_open_dialogues(lab, compose):
    sipp = under_load(lab, 12)
    time.sleep(2)
    compose("kill", "ussid2")
    completed, failed = load.finish(sipp)
    print(f"{completed} completed, {failed} failed")
    compose("start", "ussid2")
    await_ready("ussid2")
    # The killed server had half of the dialogues, each open for THINK_MS. The bound allows twice that many failures.
    assert 0 < failed <= RATE * THINK_MS // 1000 and completed + failed == RATE * 12


def test_a_server_cut_off_from_postgresql_for_30_s_loses_no_record(lab, compose):
    before = count(compose, "outcome = 'completed'")
    sipp = under_load(lab, 35)
    pid = output_of("docker", "inspect", "-f", "{{.State.Pid}}", compose("ps", "-q", "postgres").strip()).strip()
    route = ["nsenter", "-t", pid, "-n", "ip", "route"]
    output_of(*route, "add", "blackhole", SERVERS["ussid2"])
    time.sleep(30)
    status = get(f"{SERVERS['ussid2']}:8080", "/v1/status")
    output_of(*route, "del", "blackhole", SERVERS["ussid2"])
    assert (status["database_up"], status["spool_bytes"] > 0, status["reasons"]) == (False, True, [])
    assert load.finish(sipp) == (RATE * 35, 0)
    wait_until(lambda: count(compose, "outcome = 'completed'") == before + RATE * 35, "every record", 60)
