"""Tests behaviour that is specific to HTTP applications, and routes that have several such applications."""

import json
import os
import ssl
import sys
from pathlib import Path

import pytest

from lab import NUMBER, assert_succeeds, await_port
from peers.applications import WEB, AfricasTalking, Json, Restcomm, serve
from peers.certificates import certify
from peers.process import wait_until
from peers.web import Web

HERE = Path(__file__).parent


def backend(name, url, dialect="africastalking", more=""):
    """Returns the TOML table for an HTTP back end."""
    return f'[backend.{name}]\nkind = "http"\ndialect = "{dialect}"\nurl = "{url}"\n{more}\n'


def route(name='"app"', more=""):
    """Returns the TOML table that routes *135# to `name`, which is a TOML string or array."""
    return f'[[route]]\ncode = "*135#"\nbackend = {name}\n{more}\n'


def screens(lab, *arguments):
    """Runs `ussid dial` until it exits, and returns its output."""
    handset = lab.dial(*arguments)
    handset.wait()
    return handset.log


def web(lab, port=3000, **options):
    """Starts an HTTP server that is closed when the test ends."""
    made = Web(WEB, port, **options)
    lab.callback(made.close)
    return made


def test_an_application_on_ussdflow_and_flask(lab):
    lab.start(sys.executable, "-m", "flask", "--app", HERE / "peers" / "ussdflow_app.py", "run", "-h", WEB, "-p", 3000)
    lab.serve(route() + backend("app", f"http://{WEB}:3000/ussd"))
    await_port(WEB, 3000)
    assert screens(lab, "*135#", "1", "1") == "Welcome\n1 Account\nAccount\n1 Balance\nYour balance is 12.00\n"


def test_the_example_application_checks_the_signature(lab):
    lab.start(sys.executable, HERE.parents[1] / "examples" / "app.py", 18136, env={**os.environ, "USSID_SECRET": "k3y"})
    good, bad = (backend(name, "http://127.0.0.1:18136", "json", f'secret = "{name}"') for name in ("k3y", "wrong"))
    lab.serve(route('"k3y"') + route('"wrong"').replace("135", "136") + good + bad)
    await_port("127.0.0.1", 18136)
    assert screens(lab, "*135#", "Ada") == f"What is your name?\nHello Ada, your number is {NUMBER}.\n"
    assert "error-code 1" in screens(lab, "*136#")


def test_africas_talking_skips_ahead_accumulates_and_retries_its_event(lab):
    app = serve(lab, AfricasTalking, 'network_code = "63902"')
    handset = lab.dial("*345*1*4#", "50")
    app.heard()
    first = app.form
    client = app.request.client
    assert first == {**first, "serviceCode": "*345#", "text": "1*4", "phoneNumber": NUMBER, "networkCode": "63902"}
    app.prompt("Amount?")
    app.heard()
    assert (app.form, app.request.client) == ({**first, "text": "1*4*50"}, client)
    app.final("Sent")
    assert_succeeds(handset)
    for status in (500, 200):
        app.take()
        event = {"status": "Success", "hopsCount": "2", "input": "1*4*50", "lastAppResponse": "END Sent"}
        assert (app.request.path, app.form) == ("/ended", {**app.form, **event, "sessionId": first["sessionId"]})
        app.request.reply(status=status)


@pytest.mark.parametrize(
    ("reply", "headers", "shown"),
    [
        ("END café".encode("latin-1"), {"Content_Type": "text/plain; charset=ISO-8859-1"}, "café\n"),
        ("\ufeffEND café\r\n".encode(), {}, "café\n"),
        ("END café".encode("utf-16"), {}, "café\n"),
        ("END café".encode("latin-1"), {}, "caf\ufffd\n"),
        (b"END " + b"x" * 65536, {}, "the reply is larger than 64 KiB"),
        (b"END no", {"status": 307, "Location": "/elsewhere"}, "HTTP status 307"),
        (b"END no", {"status": 503}, "HTTP status 503"),
    ],
    ids=range(7),
)
def test_replies_are_decoded_or_refused_and_no_step_is_sent_again(lab, reply, headers, shown):
    first = web(lab)
    second = web(lab, 3001)
    server = lab.serve(route('["one", "two"]') + backend("one", first.url) + backend("two", second.url))
    handset = lab.dial("*135#")
    first.next().reply(reply, **headers)
    assert handset.log == shown if handset.wait() == 0 else server.await_log(shown)
    assert first.requests.empty() and second.requests.empty()


@pytest.mark.parametrize(
    ("kind", "reply"),
    [
        (AfricasTalking, "END Paid 4711 at the café."),
        (Json, '{"type": "final", "text": "Paid 4711 at the café."}'),
        (Restcomm, '<dialog><processUnstructuredSSRequest_Response string="Paid 4711 at the café."/></dialog>'),
    ],
    ids=["africastalking", "json", "restcomm"],
)
def test_a_byte_that_is_not_utf_8_is_replaced_and_logged_without_the_text(lab, kind, reply):
    app = web(lab)
    server = lab.serve(route() + backend("app", app.url, kind.dialect))
    handset = lab.dial("*135#")
    app.next().reply(reply.encode("latin-1"))
    assert (handset.wait(), handset.log) == (0, "Paid 4711 at the caf\ufffd.\n")
    server.stop()
    (record,) = lab.records()
    (warning,) = [line for line in server.log.splitlines() if "not valid in its charset" in line]
    assert "WARN" in warning and record["id"] in warning and 'backend="app"' in warning
    assert "Paid 4711" not in server.log


def test_tls_with_a_private_authority_and_extra_headers(lab):
    certify(lab.folder, "ca")
    certify(lab.folder, "app", WEB, "ca")
    tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    tls.load_cert_chain(lab.folder / "app.crt", lab.folder / "app.key")
    app = web(lab, tls=tls)
    trusting = backend("app", app.url, more='ca = "ca.crt"\nheaders.X-Key = "k"')
    server = lab.serve(route() + route('"plain"').replace("135", "136") + trusting + backend("plain", app.url))
    handset = lab.dial("*135#")
    request = app.next()
    request.reply(f"END {request.headers['X-Key']}")
    assert (handset.wait(), handset.log) == (0, "k\n")
    assert "error-code 1" in screens(lab, "*136#") and server.await_log("UnknownIssuer")


def test_failover_a_cap_and_recovery(lab):
    second = web(lab, 3001)
    one = backend("one", f"http://{WEB}:3000")
    two = backend("two", second.url, more="max_dialogues = 1")
    server = lab.serve(route('["one", "two"]') + route('"two"').replace("135", "136") + one + two)
    for _ in range(2):
        handset = lab.dial("*135#")
        request = second.next()
        assert "486" in screens(lab, "*136#", "--from", "+15550100002")
        request.reply("END from two")
        assert_succeeds(handset)
    assert server.log.count("trying the next back end") == 1
    first = web(lab)

    def is_back():
        handset = lab.dial("*135#")
        (app,) = wait_until(lambda: [app for app in (first, second) if not app.requests.empty()], "a request")
        app.next().reply("END ok")
        return handset.wait() == 0 and app is first

    wait_until(is_back, "the first to be tried again")


def test_json_has_notifications_languages_errors_and_whereabouts(lab):
    app = serve(lab, Json)
    lab.handset("--visited-network", "abroad.example", "--access", "IEEE-802.11")
    handset = lab.dial("*135*9#", "--language", "fr", "--json", "oui")
    app.heard()
    place = {"roaming": True, "access": "IEEE-802.11", "visited_network": "abroad.example"}
    assert app.step == {**app.step, **place, "type": "dial", "text": "*135*9#", "code": "*135#", "language": "fr"}
    app.say(type="notify", text="Bonjour")
    app.take()
    assert (app.step["type"], app.step["step"]) == ("acknowledged", 2)
    app.say(type="prompt", text="Payer ?", language="fr")
    app.heard()
    app.say(type="error", error_code=3)
    handset.wait()
    prompt, error = map(json.loads, handset.log.splitlines()[:2])
    assert (prompt["text"], prompt["language"], error["error_code"]) == ("Bonjour\nPayer ?", "fr", 3)


@pytest.mark.parametrize(("imsi", "network"), [("639021234567890", "63902"), ("310410123456789", "310410")])
def test_africas_talking_gets_a_network_code_of_two_or_three_digits(lab, imsi, network):
    app = serve(lab, AfricasTalking)
    lab.dial("*345#", "--imsi", imsi)
    app.heard()
    assert app.form["networkCode"] == network
