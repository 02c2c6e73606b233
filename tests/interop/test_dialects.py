"""Tests of the presets against applications that others wrote, and of what an application's own parser reads."""

import os
import re
import sys
import threading
import xmlrpc.client
from pathlib import Path
from xmlrpc.server import SimpleXMLRPCServer

import pytest
from hypothesis import HealthCheck, example, given, seed, settings
from hypothesis import strategies as st

from lab import NUMBER, SERVER, USSID, assert_succeeds, await_port
from peers import gateways
from peers.applications import WEB
from peers.gateways import URL
from peers.process import output_of

PEERS = Path(__file__).parent / "peers"
MSISDN = NUMBER.removeprefix("+")


def screens(dialect, *arguments, url=URL):
    """Dials the application with `ussid dial --app`, and returns the screens."""
    await_port(WEB, 3000)
    return output_of(USSID, "dial", "--app", url, "--dialect", dialect, *arguments, input="")


def test_truroute_on_cardisk(lab):
    lab.start(sys.executable, "-m", "uvicorn", "--app-dir", PEERS, "--host", WEB, "--port", 3000, "cardisk_app:app")
    url = f"http://{WEB}:3000/"
    assert screens("truroute", "*384#", "50", url=url) == f"Amount?\nLent 50 to {MSISDN}\n"
    # cardisk escapes its text twice, and ussid undoes that once, as any XML parser does.
    assert screens("truroute", "*384#", "A&B\nC", url=url) == f"Amount?\nLent A&amp;B&#10;C to {MSISDN}\n"


def test_nalo_on_the_example_project_of_splathash(lab):
    # The project is in splathash's package `tests`. Only its database and its host are set here.
    (lab.folder / "here.py").write_text(
        f'from tests.settings import *\nDATABASES["default"]["NAME"] = "db.sqlite3"\nALLOWED_HOSTS = ["{WEB}"]\n'
    )
    django = [sys.executable, "-m", "django"]
    assert_succeeds(lab.start(*django, "migrate", "sessions", "--skip-checks", "--settings", "here"))
    lab.start(*django, "runserver", f"{WEB}:3000", "--noreload", "--settings", "here")
    assert screens("nalo", "*384#", "1", "3", url=f"{URL}/") == (
        "How are you feeling?\n1. Happy\n2. Sad\n3. Unwell\n"
        "Why are you feeling happy?\n1. Money\n2. Relationship\n3. Health\n"
        "You are feeling happy because of health.\n"
    )


def test_nalo_on_the_menu_of_nunyakata(lab):
    lab.start(sys.executable, "-m", "flask", "--app", PEERS / "nunyakata_app.py", "run", "-h", WEB, "-p", 3000)
    shown = screens("nalo", "*384#", "2", "--setting", "network=AIRTELTIGO")
    assert shown.endswith(f"0. Help\nAccount Information\nPhone: {MSISDN}\nNetwork: AIRTELTIGO\nStatus: Active\n")


def test_xmlrpc_on_pythons_own_server(lab):
    calls = []
    replies = [("request", "Name <&>?"), ("notify", "Wait"), ("end", "Hello Adé")]

    def handle(struct):
        calls.append(struct)
        if not replies:
            raise xmlrpc.client.Fault(4001, "Missing parameters")
        action, text = replies.pop(0)
        return {"TransactionId": struct["TransactionId"], "USSDResponseString": text, "action": action}

    server = lab.enter_context(SimpleXMLRPCServer((WEB, 3000), logRequests=False))
    server.register_function(handle, "handleUSSDRequest")
    threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
    lab.callback(server.shutdown)
    url = f"http://{WEB}:3000/RPC2"
    assert screens("xmlrpc", "*384*2*5#", "Adé", url=url) == "Name <&>?\nWait\nHello Adé\n"
    steps = [(call["USSDRequestString"], call["response"]) for call in calls]
    assert steps == [("*2*5#", "false"), ("Adé", "true"), ("", "true")]
    sessions = {(call["MSISDN"], call["USSDServiceCode"], call["TransactionId"]) for call in calls}
    assert sessions == {(MSISDN, "384", calls[0]["TransactionId"])}
    assert calls[0]["TransactionTime"].timetuple().tm_year >= 2026
    faulted = lab.start(USSID, "dial", "*384#", "--app", url, "--dialect", "xmlrpc")
    assert faulted.wait() == 1
    assert "the application reported a failure (xml fault/value)" in faulted.log


def test_xmlrpc_can_send_its_time_as_a_string(lab, web):
    preset = PEERS.parents[2] / "src/backend/http/dialect/presets/xmlrpc.toml"
    lab.start(USSID, "dial", "*384#", "--app", URL, "--dialect", f"file:{preset}", "--setting", "time_type=string")
    gateway = gateways.ALL["xmlrpc"]
    dial = web.next()
    gateway.final(dial, "Done")
    assert re.fullmatch(r"\d{8}T\d\d:\d\d:\d\d", gateway.read(dial)["TransactionTime"])


def test_the_example_dialect_for_cellulant(lab, web):
    gateway = gateways.ALL["cellulant"]
    handset = lab.start(USSID, "dial", "*120*1#", "hi", "--app", URL, "--dialect", gateway.dialect)
    dial = web.next()
    first = gateway.read(dial)
    common = {"MSISDN": MSISDN, "sessionID": first["sessionID"], "ABORT": "0"}
    assert (dial.method, first) == ("GET", {**common, "INPUT": "*120*1#", "opCode": "BEG"})
    dial.reply("1|Menu\n1 Send|end|null|null|null|null")
    answer = web.next()
    assert gateway.read(answer) == {**common, "INPUT": "hi", "opCode": ""}
    answer.reply("1|hello world|null|null|end|null")
    assert (handset.wait(), handset.log) == (0, "Menu\n1 Send|end\nhello world\n")


# A handset's answer comes in XML, so these are the characters that XML 1.0 has. That XML also turns a carriage return
# into a line feed, and takes a line break at either end of the text as layout, before any dialect sees the answer.
CHARACTERS = st.characters(min_codepoint=0x20, codec="utf-8", exclude_characters="\ufffe\uffff")
SYNTAX = [*"\t\n \"'\\&<>%+=#*?/;|{}", "{{ step }}", "{% if", "]]>", "<!--", "&amp;", "%41", "..", "\\u0041"]
LAYOUT = re.compile(r"\A[ \t\n]*\n[ \t\n]*|[ \t\n]*\n[ \t\n]*\Z")
TEXTS = st.lists(CHARACTERS | st.sampled_from(SYNTAX), max_size=20).map(lambda parts: LAYOUT.sub("", "".join(parts)))


@pytest.mark.parametrize("name", gateways.ALL)
def test_any_answer_reaches_the_applications_parser_exactly(lab, web, name):
    gateway = gateways.ALL[name]
    lab.serve(gateway.config(), log="info")

    @seed(17)
    @settings(
        max_examples=int(os.environ.get("EXAMPLES", "5")),
        database=None,
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )
    @given(st.lists(TEXTS, min_size=8, max_size=8))
    @example(["a" + "".join(SYNTAX), "a\n\nb", "007", "true", "none", "1e3", "Adé € 😀\u2028\x85", " a ", ""])
    def check(answers):
        handset = lab.dial("*135#", "--", *answers)
        request = web.next()
        try:
            for count, answer in enumerate(answers, 1):
                gateway.prompt(request, "Next?")
                request = web.next()
                expected = "*".join(answers[:count]) if name == "safaricom" else answer
                assert gateway.read(request)[gateway.answer] == expected
        finally:
            gateway.final(request, "Done")
        assert (handset.wait(), handset.log) == (0, "Next?\n" * len(answers) + "Done\n")

    check()


def test_from_2g_xml_carries_a_carriage_return_and_refuses_another_control_character(lab, web):
    gateway = gateways.ALL["truroute"]
    link = f'{{ listen = "tcp://{SERVER}:2906", remote_point_code = 103, transfer_point = false }}'
    ss7 = f'[ss7]\npoint_code = 101\nglobal_title = "15550109001"\nlink = [{link}]\n'
    lab.serve(gateway.config(f'[cs]\ndial_from = ["155501088*"]\n{ss7}'))
    handset = lab.start(USSID, "dial", "*135#", "a\rb", "a\fb", "--cs", "--config", "ussid.toml")
    gateway.prompt(web.next(), "First?")
    answer = web.next()
    gateway.prompt(answer, "Second?")
    release = web.next()
    release.reply()
    assert (gateway.read(answer)["msg"], gateway.read(release)["type"]) == ("a\rb", "3")
    assert handset.wait() == 1
    assert "unexpectedDataValue" in handset.log
