"""Runs real dialogues that the server records, and then replays the recordings. These runs produce sip-traces/.

The docstring of each `@run` function becomes the heading of that function's trace file.
"""

import os
import shutil
import socket
import subprocess
import textwrap
from pathlib import Path

import pytest

from lab import CORE, NUMBER, USSID, assert_succeeds, curl, register
from peers import sipp_handset, wireshark
from peers.node import invoke, result, ussd
from peers.process import output_of, wait_until

TRACES = Path(__file__).parents[2] / "sip-traces"
NEXT_HOP = f"sip:{CORE}:5070"
CREDIT = "Your credit is 175.50"
PAY = {"to": NUMBER, "kind": "request", "text": "Pay 5.00?"}
RUNS = []


def run(function):
    """Adds the decorated function to the runs that `test_recorded` records and replays."""
    RUNS.append(function)
    return function


def dialled(node):
    """Waits for the node to receive a TC-BEGIN, and returns the message and its invoke ID."""
    begin = node.receive()
    return begin, begin["components"][0]["id"]


def push_to_sipp(lab, steps):
    """Pushes the screens in `steps` through the API, in one dialogue, to a handset that sipp simulates."""
    handset = lab.sipp(sipp_handset.scenario(lab.folder, steps))
    path = "/v1/dialogues"
    first = {"to": NUMBER}
    assert register(NUMBER)
    for number, (text, answer) in enumerate(steps, 1):
        kind = "notify" if answer is None else "request"
        reply = curl(path, {"kind": kind, "text": text, "keep_open": number < len(steps), **first})
        path = f"/v1/dialogues/{reply['id']}/messages"
        first = {}
    assert_succeeds(handset)


@run
def annex_a1(lab, node):
    """TS 24.390 annex A.1: sipp dials, and a MAP node on pycrate gives its final text at once."""
    sipp = lab.sipp("a1.xml", next_hop=NEXT_HOP)
    (begin, dial) = dialled(node)
    node.reply(begin, "end", result(dial, 59, ussd(CREDIT)))
    assert_succeeds(sipp)


@run
def annex_a2(lab, node):
    """TS 24.390 annex A.2: sipp dials over TCP, and a MAP node on pycrate asks for a password."""
    sipp = lab.sipp("a2.xml", "tcp", next_hop=f"{NEXT_HOP};transport=tcp")
    (begin, dial) = dialled(node)
    node.reply(begin, "continue", invoke(0, 60, ussd("Enter password:")))
    node.reply(node.receive(), "end", result(dial, 59, ussd(CREDIT)))
    assert_succeeds(sipp)


@run
def annex_a3(lab, _):
    """TS 24.390 annex A.3: curl pushes a request, and sipp answers it."""
    push_to_sipp(lab, [("Enter PIN", "3663")])


@run
def annex_a4(lab, _):
    """TS 24.390 annex A.4: curl pushes two requests in one dialogue, and sipp answers them."""
    push_to_sipp(lab, [("Enter PIN", "3663"), ("Enter amount", "50")])


@run
def notifications(lab, _):
    """curl pushes a notification, a request and a notification in one dialogue, to sipp."""
    push_to_sipp(lab, [("Welcome", None), ("Pay 5.00", "1"), ("Paid", None)])


@run
def notification_from_node(lab, node):
    """A MAP node on pycrate pushes 182 characters, in XUDT segments, to `ussid handset`."""
    handset = lab.handset()
    node.begin(NUMBER, invoke(1, 61, ussd("Your bundle has run out. " * 7 + "Dial 7.")))
    node.reply(node.receive(), "end")
    assert_succeeds(handset)


@run
def errors(lab, node):
    """`ussid dial` gets unknownAlphabet and an abort from a MAP node on pycrate, and 404 for a code with no
    route. Then curl pushes to someone who is not registered."""
    handset = lab.dial("*135#")
    (begin, dial) = dialled(node)
    node.reply(begin, "end", {"kind": "error", "id": dial, "error": 71})
    assert handset.wait() == 1
    handset = lab.dial("*135#")
    (begin, _) = dialled(node)
    node.send({"type": "abort", "dtid": begin["otid"], "p_abort_cause": 4})
    assert (handset.wait(), lab.dial("*199#").wait(), curl("/v1/dialogues", PAY)["code"]) == (1, 1, "not-registered")


@run
def busy(lab, node):
    """While `ussid dial` is in a dialogue, curl and a MAP node on pycrate each push, and are told busy."""
    assert register(NUMBER)
    handset = lab.dial("*135#")
    (begin, dial) = dialled(node)
    assert curl("/v1/dialogues", PAY)["code"] == "busy"
    node.begin(NUMBER, invoke(1, 60, ussd("Pay 5.00?")))
    assert node.receive()["components"][0]["error"] == 72
    node.reply(begin, "end", result(dial, 59, ussd(CREDIT)))
    assert_succeeds(handset)


@run
def data_off(lab, node):
    """`ussid handset` registers with PS data off. Pushes by curl and by a MAP node on pycrate are refused."""
    handset = lab.handset("--data-off")
    assert curl("/v1/dialogues", PAY)["code"] == "data-off"
    node.begin(NUMBER, invoke(1, 60, ussd("Pay 5.00?")))
    assert node.receive()["components"][0]["error"] == 27
    handset.stop()


@run
def backend_timeout(lab, node):
    """`ussid dial` dials, and a MAP node on pycrate stays silent past the back-end timer."""
    handset = lab.dial("*135#")
    _ = dialled(node)
    assert handset.wait() == 1


@run
def user_timeout(lab, node):
    """A MAP node on pycrate prompts, and `ussid dial` stays silent past the user timer."""
    handset = lab.dial("*135#", stdin=subprocess.PIPE)
    (begin, _) = dialled(node)
    node.reply(begin, "continue", invoke(0, 60, ussd("Enter password:")))
    assert (node.receive()["type"], handset.wait()) == ("abort", 1)


@run
def crossing_byes(lab, node):
    """sipp cancels a prompt of a MAP node on pycrate with error-code 1, and its BYE crosses the server's."""
    sipp = lab.sipp("crossing.xml", next_hop=NEXT_HOP)
    (begin, _) = dialled(node)
    node.reply(begin, "continue", invoke(0, 60, ussd("Enter password:")))
    assert node.receive()["type"] == "end"
    assert_succeeds(sipp)


@run
def udcp(lab, node):
    """`ussid dial` reaches a UDP application through `ussid node`. The screen takes three segments, and the
    subscriber thinks for longer than the idle release."""
    application = lab.enter_context(socket.socket(type=socket.SOCK_DGRAM))
    application.bind(("127.0.0.63", 9200))
    application.settimeout(10)
    handset = lab.dial("*138#", stdin=subprocess.PIPE)
    _, mobile = application.recvfrom(100)
    application.sendto(b"Terms and conditions apply. " * 12 + b"Accept?", mobile)
    node.await_log("code=Idle")
    handset.popen.stdin.write(b"yes\n")
    handset.popen.stdin.flush()
    assert application.recv(100) == b"yes"
    application.sendto(b"Thank you\x04", mobile)
    assert_succeeds(handset)


@run
def kamailio(lab, node):
    """Through Kamailio's S-CSCF, by the criteria of `ussid ifc`: `ussid dial` registers and reaches a MAP node on
    pycrate. `ussid handset` takes a push from curl, is refused one with data off, and deregisters."""
    lab.put_scscf_in_front()
    handset = lab.dial("*135#", "4711")
    (begin, dial) = dialled(node)
    assert begin["components"][0]["param"]["msisdn"] == f"91:{NUMBER[1:]}"
    node.reply(begin, "continue", invoke(0, 60, ussd("Enter password:")))
    answer = node.receive()
    assert answer["components"][0]["param"]["text"] == "4711"
    node.reply(answer, "end", result(dial, 59, ussd(CREDIT)))
    assert_succeeds(handset)
    assert CREDIT in handset.log

    def await_reason(reason):
        wait_until(lambda: reason in str(curl(f"/v1/subscribers/{NUMBER}")), reason)

    await_reason("not-registered")
    handset = lab.handset("1")
    await_reason("'reachable': True")
    assert curl("/v1/dialogues", PAY)["text"] == "1"
    assert_succeeds(handset)
    await_reason("not-registered")
    handset = lab.handset("--data-off", "1")
    await_reason("data-off'")
    assert curl("/v1/dialogues", PAY)["code"] == "data-off"
    assert handset.stop() == 0 and "Pay" not in handset.log
    await_reason("not-registered")
    assert curl("/v1/dialogues", PAY)["code"] == "not-registered"


@pytest.mark.parametrize("play", RUNS, ids=lambda play: play.__name__)
def test_recorded(lab, play):
    shutil.copy(TRACES / "ussid.toml", lab.folder)
    node = lab.start(USSID, "node", "-c", "ussid.toml", "--log", "debug") if play is udcp else lab.node()
    server = lab.serve_file().await_log("link is active")
    play(lab, node)
    assert server.stop() == 0

    (recording,) = (lab.folder / "traces").iterdir()
    wireshark.assert_well_formed(recording)
    messages = output_of(USSID, "trace", "--json", recording).splitlines()
    assert len(wireshark.fields(recording, "sip || tcap || http", "frame.number")) == len(messages)
    how = f"{' '.join(play.__doc__.split())} Recorded by the server, and converted by `ussid trace --text`."
    text = lab.folder / f"{play.__name__.replace('_', '-')}.trace"
    heading = textwrap.fill(how, 110, initial_indent="# ", subsequent_indent="# ")
    text.write_text(f"{heading}\n\n{output_of(USSID, 'trace', '--text', recording)}")
    assert not any(real in text.read_text() for real in [NUMBER[-7:], NUMBER.encode().hex(), "5155100000", "127.0.0"])
    output_of(USSID, "replay", recording, text, "--config", TRACES / "ussid.toml")
    if os.environ.get("USSID_KEEP_TRACES"):
        shutil.copy(text, TRACES)
