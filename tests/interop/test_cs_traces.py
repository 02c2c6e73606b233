"""Records dialogues with 2G subscribers, and then masks, draws and replays them. These runs produce sip-traces/cs/.

The pycrate node plays the HLR, the MSC and an application's node, as if all three were behind one transfer point.
The docstring of each `@run` function becomes the heading of that function's trace file.
"""

import os
import re
import shutil
import socket
import subprocess
import textwrap
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from lab import CORE, NUMBER, USSID, curl, register
from peers import mapcodec, wireshark
from peers.node import MAX_UDT_DATA, invoke, result, ussd
from peers.process import TIMEOUT, output_of

TRACES = Path(__file__).parents[2] / "sip-traces" / "cs"
SHIPPED = ["dial_to_node", "push_to_msc", "push_that_falls_back"]
IMSI = "001017924680135"
PIN = "7392864815"
MSISDN = f"91:{NUMBER[1:]}"
TERMS = "Terms and conditions apply. " * 6
RUNS = []


def run(parties, word, **changes):
    """Adds the decorated function to the runs.

    `parties` is the top line of its ladder, and `word` is in a screen that the server sends. `changes` replaces
    the line of the configuration that starts with each key.
    """

    def add(function):
        RUNS.append(pytest.param(function, parties, word, changes, id=function.__name__))
        return function

    return add


class Peer:
    """One of the nodes that the pycrate node plays. Each gives all its dialogues the same transaction ID."""

    def __init__(self, node, gt, ssn):
        self.node = node
        self.address = {"gt": gt, "ssn": ssn}

    def send(self, message, called):
        data = mapcodec.encode(message)
        if len(data) <= MAX_UDT_DATA:
            self.node.send_sccp(mapcodec.udt_encode(called, self.address, data))
        else:
            for segment in mapcodec.xudt_encode(called, self.address, data):
                self.node.send_sccp(segment)

    def begin(self, *components, imsi=IMSI):
        """Begins a dialogue and returns the next message. Without an IMSI it has no dialogue portion, as in phase 1."""
        message = {"type": "begin", "otid": "0c000001", "components": components}
        if imsi:
            map_open = {"pdu": "open", "dest_ref": f"96:{imsi}", "orig_ref": f"91:{self.address['gt']}"}
            message["dialogue"] = {"pdu": "AARQ", "ac": mapcodec.AC_USSD_V2, "map": map_open}
        self.send(message, {"gt": "15550109001", "ssn": 147})
        return self.node.receive()

    def reply(self, to, kind, *components):
        message = {"type": kind, "dtid": to["otid"], "components": components}
        if kind == "continue":
            message["otid"] = "0c000001"
        if to["type"] == "begin" and "dialogue" in to:
            message["dialogue"] = {"pdu": "AARE", "ac": to["dialogue"]["ac"]}
        self.send(message, to["sccp"]["calling"])

    def answer(self, screen, text=None):
        """Answers a prompt, or acknowledges a notification. Returns the next message."""
        number = screen["components"][0]["id"]
        reply = {"kind": "result", "id": number} if text is None else result(number, 60, ussd(text))
        self.reply(screen, "continue", reply)
        return self.node.receive()


def hlr(node):
    return Peer(node, "15550108801", 6)


def msc(node):
    return Peer(node, "15550108802", 8)


def text_of(message):
    return message["components"][0]["param"]["text"]


def push(**body):
    """Starts a push through the API, and returns the future of its reply."""
    pool = ThreadPoolExecutor(1)
    reply = pool.submit(curl, "/v1/dialogues", {"to": NUMBER, "kind": "request", "text": "Enter PIN", **body})
    pool.shutdown(wait=False)
    return reply


def give_routing_info(node):
    """Answers sendRoutingInfoForSM as the HLR, and returns the TC-BEGIN that the MSC then receives."""
    query = node.receive()
    info = {"imsi": IMSI, "node": f"91:{msc(node).address['gt']}"}
    hlr(node).reply(query, "end", result(query["components"][0]["id"], 45, info))
    return node.receive()


@run("HLR server", "accepted")
def dial_to_menu(node):
    """An HLR passes on a dial string, which reaches a menu."""
    prompt = hlr(node).begin(invoke(1, 59, ussd("*136#", msisdn=MSISDN)))
    assert text_of(hlr(node).answer(prompt, PIN)) == f"Voucher {PIN} accepted."


@run("HLR server SS7 102", "credit")
def dial_to_node(node):
    """An HLR on pycrate passes on a dial string, which reaches a MAP node on pycrate."""
    dial = hlr(node).begin(invoke(1, 59, ussd("*135#", msisdn=MSISDN)))
    node.reply(dial, "continue", invoke(0, 60, ussd("Enter password:")))
    answer = hlr(node).answer(node.receive(), PIN)
    node.reply(answer, "end", result(dial["components"][0]["id"], 59, ussd("Your credit is 175.50")))
    assert text_of(node.receive()) == "Your credit is 175.50"


@run("MSC server", "accepted")
def dial_by_imsi_after_an_empty_begin(node):
    """An MSC opens with an empty TC-BEGIN, and names the subscriber only by IMSI."""
    msc(node).reply(msc(node).begin(), "continue", invoke(1, 59, ussd("*136#")))
    assert text_of(msc(node).answer(node.receive(), PIN)) == f"Voucher {PIN} accepted."


@run("MSC server", "accepted")
def dial_in_phase_1(node):
    """An MSC dials with the operations of phase 1."""
    names = b"".join(bytes([4, len(name)]) + name for name in (mapcodec.tbcd(IMSI), mapcodec.addr("91:15550108802")))
    activity = invoke(1, 54, {"ber": (bytes([0x30, len(names)]) + names).hex()})
    end = msc(node).begin(activity, invoke(2, 19, {"ia5": f"*136*{PIN}#"}), imsi=None)
    assert end["components"][0]["param"]["ia5"] == f"Voucher {PIN} accepted."


@run("MSC HLR server", "accepted")
def dial_after_a_stranger(node):
    """An MSC that is not in `dial_from` is refused, and then an HLR dials."""
    assert Peer(node, "15550107701", 8).begin(invoke(1, 59, ussd("*136#", msisdn=MSISDN)))["type"] == "abort"
    dial_to_menu(node)


@run("HLR MSC server API client", "Enter")
def push_to_msc(node):
    """curl pushes a request. An HLR on pycrate names an MSC on pycrate, which answers."""
    reply = push(alerting_pattern=1)
    assert msc(node).answer(give_routing_info(node), PIN)["type"] == "end"
    assert reply.result()["text"] == PIN


@run("HLR server API client", "Enter", push='push = "hlr"\nopen_first = true')
def push_to_hlr(node):
    """curl pushes a request by way of the HLR, with an empty TC-BEGIN first."""
    reply = push()
    hlr(node).reply(node.receive(), "continue")
    assert hlr(node).answer(node.receive(), PIN)["type"] == "end"
    assert reply.result()["text"] == PIN


@run("HLR MSC server API client", "Enter")
def push_in_pages(node):
    """curl pushes a request that takes two pages, of which the first takes XUDT segments."""
    reply = push(text=f"{TERMS}Enter PIN to accept them all")
    page = give_routing_info(node)
    assert text_of(page).endswith("\n98 More")
    assert msc(node).answer(msc(node).answer(page, "98"), PIN)["type"] == "end"
    assert reply.result()["text"] == PIN


@run("HLR MSC server SS7 102", "Enter")
def push_from_a_node(node):
    """A MAP node pushes a request and then a notification that repeats the answer. They reach an MSC."""
    node.begin(NUMBER, invoke(1, 60, ussd("Enter PIN")))
    answer = msc(node).answer(give_routing_info(node), PIN)
    node.reply(answer, "continue", invoke(2, 61, ussd(f"Got {PIN}")))
    node.reply(msc(node).answer(node.receive()), "end")
    assert node.receive()["type"] == "end"


@run("SIP 198.18.0.1 HLR MSC server API client", "Enter")
def push_that_falls_back(node):
    """curl pushes a request. A scripted S-CSCF refuses the INVITE with 480, so the push goes to an MSC on pycrate."""
    assert register(NUMBER)
    with socket.socket(type=socket.SOCK_DGRAM) as core:
        core.bind((CORE, 5070))
        core.settimeout(TIMEOUT)
        reply = push()
        invite, server = core.recvfrom(9999)
        copied = re.findall(rb"(?m)^(?:Via|From|To|Call-ID|CSeq):[^\r]*", invite.split(b"\r\n\r\n")[0])
        head = b"\r\n".join(line + b";tag=1" * line.startswith(b"To:") for line in copied)
        core.sendto(b"SIP/2.0 480 Temporarily Unavailable\r\n" + head + b"\r\nContent-Length: 0\r\n\r\n", server)
        assert msc(node).answer(give_routing_info(node), PIN)["type"] == "end"
    assert (reply.result()["text"], reply.result()["access"]) == (PIN, "cs")


def record(lab, play, **changes):
    """Plays a run against a server whose configuration has these changes, and returns the server's recording."""
    config = (TRACES / "ussid.toml").read_text()
    for key, line in changes.items():
        config = re.sub(rf"(?m)^{key} = .*", line, config)
    (lab.folder / "ussid.toml").write_text(config)
    node = lab.node()
    server = lab.serve_file().await_log("link is active")
    play(node)
    assert server.stop() == 0
    (recording,) = (lab.folder / "traces").iterdir()
    wireshark.assert_well_formed(recording)
    return recording


def replay(lab, *traces):
    """Replays traces with the configuration that recorded them, and returns the exit status and the output."""
    command = [USSID, "replay", *traces, "--config", lab.folder / "ussid.toml", "--timeout", "2s"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60, check=False)
    return done.returncode, done.stdout + done.stderr


def with_one_word_changed(trace, word):
    """Changes a word in the last SS7 message that the server sends with it. pycrate encodes the message again."""
    for old in reversed(re.findall(r"From: [^\n]*server=1[^\n]*\nTo: [^\n]*\nTCAP: ([0-9a-f\s]+)\n", trace)):
        message = mapcodec.decode(bytes.fromhex(old))
        for param in (component.get("param", {}) for component in message.get("components", [])):
            for key in ("text", "ia5"):
                if word in param.get(key, ""):
                    param[key] = param[key].replace(word, "Other")
                    param.pop("ussd_hex", None)
                    return trace.replace(old, mapcodec.encode(message).hex() + "\n")
    raise AssertionError(f"the server never sends {word}")


def assert_has_no_pin(recording):
    dissected = output_of("tshark", "-r", recording, *wireshark.MAP_SUBSYSTEMS, "-V")
    for text in [dissected, recording.read_bytes().decode("latin-1")]:
        assert PIN not in re.sub(r"[^0-9a-z]", "", text.lower())
    return dissected


@pytest.mark.parametrize("is_masked", [False, True], ids=["verbatim", "masked"])
@pytest.mark.parametrize(("play", "parties", "word", "changes"), RUNS)
def test_a_recording_is_drawn_and_replays(lab, play, parties, word, changes, is_masked):
    recording = record(lab, play, **changes, mask=f"mask = {str(is_masked).lower()}")
    messages = output_of(USSID, "trace", "--json", recording).splitlines()
    assert len(wireshark.fields(recording, "sip || tcap || http", "frame.number")) == len(messages)
    if is_masked:
        assert word in assert_has_no_pin(recording)

    how = f"{' '.join(play.__doc__.split())} Recorded by the server, and converted by `ussid trace --text`."
    text = lab.folder / f"{play.__name__.replace('_', '-')}.trace"
    heading = textwrap.fill(how, 110, initial_indent="# ", subsequent_indent="# ")
    text.write_text(f"{heading}\n\n{output_of(USSID, 'trace', '--text', recording)}")
    identities = [NUMBER[-7:], IMSI[-7:], "0108801", "0108802"]
    in_tbcd = [mapcodec.tbcd(digits[start:][:6]).hex() for digits in identities for start in (0, 1)]
    assert not any(real in "".join(text.read_text().split()) for real in identities + in_tbcd[2:])

    # A capture by another tool does not say which party is the server.
    unmarked = lab.folder / "unmarked.trace"
    unmarked.write_text(text.read_text().replace(" server=1", ""))
    for trace in (text, unmarked):
        tops = re.findall(r"(?m)^\S+, from line \d+\n\n(.*)", output_of(USSID, "trace", trace))
        assert [" ".join(top.split()) for top in tops] == [parties]
    status, output = replay(lab, recording, text, unmarked)
    assert status == 0, output

    changed = lab.folder / "changed.trace"
    changed.write_text(with_one_word_changed(text.read_text(), word))
    status, output = replay(lab, changed)
    assert status == 1 and re.search(rf"- +\| .*Other(.|\n)*\+ +\| .*{word}", output), output
    if os.environ.get("USSID_KEEP_TRACES") and play.__name__ in SHIPPED and not is_masked:
        shutil.copy(text, TRACES)


@pytest.mark.parametrize(
    ("selection", "play", "count"),
    [
        (f'subscribers = ["{NUMBER}"]', push_that_falls_back, 12),
        (f'subscribers = ["{NUMBER}"]', dial_to_node, 8),
        ('codes = ["*135#"]', dial_to_node, 8),
    ],
)
def test_a_selection_records_every_leg_of_its_dialogue_and_no_other(lab, selection, play, count):
    def among_others(node):
        hlr(node).begin(invoke(1, 59, ussd("*136*555#")), imsi="001010000000002")
        play(node)
        hlr(node).begin(invoke(1, 59, ussd("*136*555#")), imsi="001010000000003")

    recording = record(lab, among_others, everything=selection)
    assert len(wireshark.fields(recording, "sip || tcap || http", "frame.number")) == count
    assert "555" not in output_of(USSID, "trace", recording).replace(NUMBER, "")


def test_a_pin_that_the_server_splits_between_two_pages_is_masked_on_both(lab):
    def play(node):
        dial = hlr(node).begin(invoke(1, 59, ussd(f"*135*{PIN}#")))
        node.reply(
            dial,
            "continue",
            invoke(0, 60, ussd(f"Terms apply. Terms apply. You typed {PIN[:5]} {PIN[5:]}, did you not?")),
        )
        first = node.receive()
        second = hlr(node).answer(first, "98")
        assert text_of(first).endswith(f"{PIN[:5]}\n98 More") and text_of(second).startswith(PIN[5:])

    recording = record(lab, play, mask="mask = true", kind=r"\g<0>\npage_size = 50")
    dissected = assert_has_no_pin(recording)
    assert "did you not" in dissected and PIN[:5] not in dissected and PIN[5:] not in dissected


def test_a_replay_leaves_osmo_hlr_alone(lab):
    with socket.create_server((CORE, 0)) as osmo_hlr:
        address = f"{CORE}:{osmo_hlr.getsockname()[1]}"
        euse = f'[cs.euse]\naddress = "{address}"\nctrl = "{address}"\nname = "ussid"\n'
        (lab.folder / "ussid.toml").write_text((TRACES / "ussid.toml").read_text() + euse)
        assert replay(lab, TRACES / "dial-to-node.trace", "--live")[0] == 0
        osmo_hlr.setblocking(False)
        with pytest.raises(BlockingIOError):
            osmo_hlr.accept()
