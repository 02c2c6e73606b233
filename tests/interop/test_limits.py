"""Tests the limits on ussid's sockets, and that senders who never finish a message cannot block others."""

import json
import resource
import socket
import struct
import subprocess
import time

import pytest
from smpplib.exceptions import PDUError

from lab import CORE, HTTP, MAP, MENU, NODE, NUMBER, SERVER, USSID, assert_succeeds, curl
from peers.applications import AfricasTalking, Gsup, Smpp, serve
from peers.certificates import certify
from peers.esme import Esme
from peers.hlr import IMSI
from peers.process import TIMEOUT, output_of, wait_until

POST = f"POST /v1/dialogues HTTP/1.1\r\nHost: {SERVER}\r\nContent-Length: 9\r\n".encode()


@pytest.fixture(autouse=True)
def many_files():
    """Raises the test's limit on open files to the hard limit."""
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)


def connect(lab, port, sent=b"", host=SERVER, source="127.0.0.1"):
    """Opens a TCP connection, sends the bytes `sent`, and returns the socket."""
    connection = lab.enter_context(socket.create_connection((host, port), 2 * TIMEOUT, (source, 0)))
    connection.sendall(sent)
    return connection


def is_closed(connection):
    """Returns True if the peer has closed the connection. Any waiting data is discarded."""
    connection.setblocking(False)
    try:
        while connection.recv(1 << 16):
            pass
    except BlockingIOError:
        return False
    except ConnectionError:
        pass
    return True


def crowd(lab, room, port, sent, **options):
    """Opens 40 connections more than the limit `room`, and waits until ussid has closed 40 connections."""
    connections = [connect(lab, port, sent, **options) for _ in range(room + 40)]
    wait_until(lambda: sum(map(is_closed, connections)) == 40, "the oldest to give way", 5)


def assert_prompt(action):
    """Asserts that `action` finishes within 5 s, which is sooner than any slow sender would time out."""
    started = time.monotonic()
    action()
    assert time.monotonic() - started < 5


@pytest.mark.parametrize(("room", "source"), [(1024, "127.0.0.1"), (32, CORE)], ids=["trusted", "strangers"])
def test_slow_senders_do_not_starve_sip(lab, room, source):
    lab.serve(MENU, sip='trusted_peers = ["127.0.0.1"]', log="info")
    crowd(lab, room, 5060, b"INVITE sip:a SIP/2.0\r\n", source=source)
    for transport in ("tcp", "udp"):
        lab.line = ["--server", f"{transport}://{SERVER}:5060"]
        assert_prompt(lambda: assert_succeeds(lab.dial("*135#")))


def test_slow_handshakes_do_not_starve_tls_and_have_10_seconds(lab):
    certify(lab.folder, "ca")
    certify(lab.folder, "ussid", SERVER, "ca")
    tls = f'[sip]\nlisten = "tls://{SERVER}:5061"\ntls = {{ certificate = "ussid.crt", key = "ussid.key" }}'
    (lab.folder / "ussid.toml").write_text(MENU + tls)
    lab.serve_file("info", "SIP on tls")
    crowd(lab, 1024, 5061, b"\x16\x03\x01")
    lab.line = ["--server", f"tls://{SERVER}:5061", "--ca", "ca.crt"]
    assert_prompt(lambda: assert_succeeds(lab.dial("*135#")))
    started = time.monotonic()
    assert connect(lab, 5061).recv(1) == b""
    assert 9 < time.monotonic() - started < 15


@pytest.mark.parametrize(
    "sent",
    [b"", POST, POST + b"\r\n{", f"GET /healthz HTTP/1.1\r\nHost: {SERVER}\r\n\r\n".encode()],
    ids=["silent", "half a header", "half a body", "idle"],
)
def test_slow_senders_do_not_starve_http_nor_displace_a_waiting_push(lab, sent):
    lab.limits[resource.RLIMIT_NOFILE] = 4 * 64
    lab.serve(MENU + HTTP).await_log("HTTP on")
    handset = lab.start(USSID, "handset", *lab.line, "--count", 1, stdin=subprocess.PIPE).await_log("egistered")
    push = lab.start(USSID, "push", NUMBER, "Pay?", "--server", f"http://{SERVER}:8080")
    handset.await_log("Pay?")
    crowd(lab, 63, 8080, sent)
    assert_prompt(lambda: curl("/v1/status"))
    handset.popen.communicate(b"1\n", TIMEOUT)
    assert (push.wait(), push.log) == (0, "1\n")


def test_an_http_request_has_16_kib_of_header_in_30_seconds_and_10_seconds_for_its_body(lab):
    lab.serve(MENU + HTTP).await_log("HTTP on")
    started = time.monotonic()
    no_header = connect(lab, 8080, POST)
    no_body = connect(lab, 8080, POST + b"\r\n")
    assert connect(lab, 8080, POST + b"X: " + b"x" * (16384 - len(POST) - 3)).recv(12) == b"HTTP/1.1 431"
    assert no_body.recv(12) == b"HTTP/1.1 408" and 9 < time.monotonic() - started < 15
    assert no_header.recv(1) == b"" and 29 < time.monotonic() - started < 35


def test_the_apis_own_limits(lab):
    lab.serve(MENU + HTTP).await_log("HTTP on")
    pushes = [curl("/v1/dialogues", {"to": NUMBER, "kind": "notify", "text": "x" * size}) for size in (8192, 8193)]
    assert [push["code"] for push in pushes] == ["not-registered", "invalid"]
    assert ["code" in curl(f"/v1/records?limit={limit}") for limit in (10_000, 10_001)] == [False, True]
    for count, status in [(256, "200"), (257, "400")]:
        body = json.dumps({"subscribers": [f"+1555{number:07}" for number in range(count)]})
        assert status_of("-X", "PUT", "--json", body, f"http://{SERVER}:8080/v1/trace") == status


def status_of(*arguments):
    """Runs curl with the given arguments, and returns the HTTP status code as a string."""
    return output_of("curl", "-sS", "--noproxy", "*", "-o", "/dev/null", "-w", "%{http_code}", *arguments)


def test_a_stale_cookie_does_not_get_a_token_past_its_rate(lab):
    lab.serve(HTTP + 'tokens = [{ token = "k", scopes = ["push"], rate = 1 }]').await_log("HTTP on")
    push = f'<dialog><unstructuredSSNotify_Request string="Hi"><msisdn number="{NUMBER[1:]}"/>'
    push += "</unstructuredSSNotify_Request></dialog>"
    cookie = "JSESSIONID=00000000-0000-0000-0000-000000000001"
    statuses = [status_of("-u", "any:k", "-b", cookie, "-d", push, f"http://{SERVER}:8080/restcomm") for _ in range(5)]
    assert statuses[0] == "200" and "429" in statuses


def test_slow_senders_do_not_starve_smpp_nor_displace_a_bind(lab):
    app = serve(lab, Smpp)
    crowd(lab, 1023, 2775, b"\0\0")
    assert_prompt(lambda: lab.callback(Esme(SERVER, kind="transmitter").close))
    handset = lab.dial("*135#")
    app.heard()
    app.final("Done")
    assert_succeeds(handset)


def test_an_smpp_application_has_10_seconds_to_bind_64_binds_of_a_kind_and_pdus_of_70000_bytes(lab):
    serve(lab, Smpp)
    started = time.monotonic()
    silent = connect(lab, 2775)
    for kind, room in [("receiver", 63), ("transmitter", 64)]:
        for _ in range(room):
            lab.callback(Esme(SERVER, kind=kind).close)
        with pytest.raises(PDUError):
            Esme(SERVER, kind=kind)
    oversize = connect(lab, 2775, struct.pack(">I", 70_001))
    assert struct.unpack(">4I", oversize.recv(16)) == (16, 0x80000000, 2, 0) and oversize.recv(1) == b""
    assert silent.recv(1) == b"" and time.monotonic() - started > 9


def test_a_push_has_16_screens_waiting_and_input_towards_smpp_60000_octets(lab):
    app = serve(lab, Smpp, "push = true")
    lab.start(USSID, "handset", *lab.line, stdin=subprocess.PIPE).await_log("egistered")
    assert [app.peer.submit(NUMBER, 2, b"Pay?") for _ in range(18)] == [0] * 18
    wait_until(lambda: [record["detail"] for record in lab.records()] == ["too many screens at once"], "its end")
    handset = lab.dial("*135#", "ж" + "x" * 30_000)
    app.heard()
    app.prompt("More?")
    assert handset.wait() == 1 and "error-code 3" in handset.log


@pytest.mark.parametrize(("kind", "most"), [(AfricasTalking, "x" * 8192), (Gsup, "ж" * 56)], ids=["8 KiB", "UCS2"])
def test_input_past_what_an_application_takes_is_error_code_3(lab, kind, most):
    app = serve(lab, kind)
    handset = lab.dial("--imsi", IMSI, "*135#", most, most + most[0])
    for _ in range(2):
        heard = app.heard()
        app.prompt("More?")
    assert heard == most and handset.wait() == 1 and "error-code 3" in handset.log


def test_an_m3ua_message_past_64_kib_makes_the_link_reconnect(lab):
    node = lab.node()
    server = lab.serve(MAP).await_log("link is active")
    node.send_m3ua(struct.pack(">4BI", 1, 0, 1, 1, 65_537))
    server.await_log("M3UA framing is lost").await_log("link is active", 2)


def test_slow_senders_do_not_starve_the_node(lab):
    (lab.folder / "node.toml").write_text(MAP)
    lab.start(USSID, "node", "-c", "node.toml").await_log("listening")
    crowd(lab, 16, 2905, b"\1\0", host=NODE)
    assert_prompt(lambda: lab.serve(MAP).await_log("link is active"))
    assert_succeeds(lab.dial("*135#", "1"))
