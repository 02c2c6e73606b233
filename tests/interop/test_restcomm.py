"""Tests applications that were written for RestComm's USSD gateway, both dialled ones and ones that push."""

import subprocess
import xml.etree.ElementTree as ET

import pytest

from lab import HTTP, NUMBER, SERVER, USSID, assert_succeeds, register
from peers import sipp_handset
from peers.applications import Restcomm, serve
from peers.hlr import IMSI
from peers.process import output_of

MSISDN = f'<msisdn number="{NUMBER[1:]}" nai="international_number" npi="ISDN"/>'
CLOSE = 'prearrangedEnd="false"'


def dialog(attributes, *messages):
    """Returns a RestComm <dialog> element that holds the given messages."""
    return f'<dialog mapMessagesSize="{len(messages)}" {attributes}>{"".join(messages)}</dialog>'


def request(text, children=""):
    """Returns the XML message for a prompt."""
    name = "unstructuredSSRequest_Request"
    return f'<{name} invokeId="7" dataCodingScheme="15" string="{text}">{children}</{name}>'


def notify(text, children=""):
    """Returns the XML message for a notification."""
    name = "unstructuredSSNotify_Request"
    return f'<{name} invokeId="6" dataCodingScheme="15" string="{text}">{children}</{name}>'


def post(lab, body, *options, path="/restcomm", host=SERVER):
    """Posts `body` with curl and returns the reply. A test's posts share one cookie jar, like a single client."""
    curl = ["curl", "-sS", "--noproxy", "*", "-b", "jar", "-c", "jar", *options]
    return output_of(*curl, "-d", body, f"http://{host}:8080{path}", cwd=lab.folder)


def push(lab, attributes, *messages, **where):
    """Posts a <dialog> with the given attributes and messages, and returns the parsed reply."""
    return ET.fromstring(post(lab, dialog(attributes, *messages), **where))


def test_cookies_the_user_object_and_the_invoke_timeout_are_honoured(lab):
    app = serve(lab, Restcomm)
    handset = lab.dial("*135#", "a\nb", stdin=subprocess.PIPE)
    app.heard()
    assert (app.dialog.get("type"), app.dialog.find("*/msisdn").get("number")) == ("Begin", NUMBER[1:])
    app.prompt("One", 'userObject="a&amp;b"', Set_Cookie="JSESSIONID=1; Path=/")
    assert (app.heard(), app.request.headers["Cookie"]) == ("a\nb", "JSESSIONID=1")
    assert (app.dialog.get("userObject"), app.dialog[0].get("invokeId")) == ("a&b", "7")
    app.prompt("Two", 'customInvokeTimeout="300"')
    app.await_release()
    assert app.dialog.attrib == {**app.dialog.attrib, "type": "Abort", "invokeTimedOut": "7", "userObject": "a&b"}
    assert handset.wait() == 1
    lab.dial("*135#")
    app.heard()
    assert "Cookie" not in app.request.headers


def test_the_imsi_is_the_destination_reference_and_comes_before_the_message(lab):
    app = serve(lab, Restcomm)
    lab.dial("*135#", "--imsi", IMSI)
    app.heard()
    reference, _ = app.dialog
    assert reference.tag == "destinationReference"
    assert reference.attrib == {"nai": "international_number", "npi": "land_mobile", "number": IMSI}


def test_notifications_with_a_prompt_get_one_answer_and_a_final_response_needs_no_string(lab):
    app = serve(lab, Restcomm)
    handset = lab.dial("*135#", "1")
    app.heard()
    app.request.reply(dialog("", notify("Hello"), notify("Ada"), request("Pay?")))
    assert (app.take(), app.dialog[0].get("invokeId")) == ("1", "7")
    app.request.reply(dialog("", notify("Paid"), notify("Thanks")))
    app.take()
    assert [message.tag for message in app.dialog] == ["unstructuredSSNotify_Response"]
    app.request.reply(dialog(CLOSE, '<processUnstructuredSSRequest_Response invokeId="1"/>'))
    assert (handset.wait(), handset.log) == (0, "Hello\nAda\nPay?\nPaid\nThanks\n")
    assert app.peer.requests.empty()


@pytest.mark.parametrize("path", ["/restcomm", "/mobicents"])
def test_a_push_needs_its_scope_and_goes_on_by_its_cookie_past_the_rate(lab, path):
    tokens = 'tokens = [{ token = "push", scopes = ["push"], rate = 1 }, { token = "read", scopes = ["read"] }]'
    lab.serve(HTTP + tokens).await_log("HTTP on")
    first = dialog("", request("Pay?", MSISDN))
    assert "unauthorized" in post(lab, first, "-u", "any:wrong", path=path)
    assert "lacks the scope `push`" in post(lab, first, "-u", "any:read", path=path)
    handset = lab.handset("<yes>")

    def send(body):
        # With --anyauth, curl sends its password only after a challenge, as Java's HTTP clients do.
        return ET.fromstring(post(lab, body, "--anyauth", "-u", "any:push", path=path))

    assert send(first)[0].get("string") == "<yes>"
    assert send(dialog("", notify("Paid")))[0].tag == "unstructuredSSNotify_Response"
    assert send(dialog(CLOSE)).get("type") == "End"
    assert_succeeds(handset)
    assert "Pay?\nPaid\n" in handset.log


def test_a_push_of_several_messages_keeps_their_alerting_and_gets_its_attributes_back(lab):
    capture = lab.capture()
    handset = lab.sipp(sipp_handset.scenario(lab.folder, [("Hello", None), ("Pay", "1"), ("Paid", None)]))
    lab.serve(HTTP).await_log("HTTP on")
    assert register(NUMBER)
    kept = {"networkId": "3", "localId": "8", "remoteId": "9", "customInvokeTimeout": "9000", "userObject": "u"}
    kept["emptyDialogHandshake"] = "true"
    reply = push(
        lab,
        " ".join(f'{name}="{value}"' for name, value in kept.items()),
        notify("Hello", MSISDN + '<alertingPattern alertingLevel="Level1"/>'),
        request("Pay", MSISDN + '<alertingPattern alertingCategory="Category3"/>'),
    )
    assert reply.attrib == {**reply.attrib, **kept, "type": "Continue"}
    assert [(message.get("invokeId"), message.get("string")) for message in reply] == [("7", "1")]
    assert push(lab, CLOSE, '<processUnstructuredSSRequest_Response string="Paid"/>').get("type") == "End"
    assert_succeeds(handset)
    capture.finish()
    bodies = capture.valid_bodies(f"ip.src == {SERVER} && sip")
    assert [ET.fromstring(body).findtext("*/alertingPattern") for body in bodies] == ["1", "6", None]


def test_a_push_that_fails_names_its_invoke_id(lab):
    lab.serve(HTTP).await_log("HTTP on")
    invoke_id, error = push(lab, "", request("Pay?", MSISDN)).find("errComponents")
    assert invoke_id.get("value") == "7"
    assert error.attrib == {"type": "MAPErrorMessageAbsentSubscriber", "errorCode": "27"}
    lab.start(USSID, "handset", *lab.line, stdin=subprocess.PIPE).await_log("egistered")
    reply = push(lab, 'customInvokeTimeout="1000"', request("Pay?", MSISDN))
    assert (reply.get("type"), reply.get("invokeTimedOut")) == ("Abort", "7")


@pytest.mark.parametrize("end", ['mapUserAbortChoice="isUserSpecificReason"', 'prearrangedEnd="true"'])
def test_an_abort_or_a_prearranged_end_shows_nothing_more(lab, end):
    lab.serve(HTTP).await_log("HTTP on")
    handset = lab.handset("1")
    push(lab, "", request("Pay?", MSISDN))
    push(lab, end, notify("Paid"))
    assert_succeeds(handset)
    assert handset.log.endswith("Pay?\n")


def test_another_server_redirects_a_push_to_the_path_that_was_used(lab, postgres):
    other = "127.0.0.69"
    store = f'[store]\nurl = "{postgres.url}"\n'
    lab.serve(store + HTTP.replace(SERVER, other), host=other).await_log("HTTP on")
    lab.serve(store + HTTP).await_log("HTTP on")
    lab.handset("1")
    push(lab, "", request("Pay?", MSISDN))
    cookie = "Cookie: JSESSIONID=" + (lab.folder / "jar").read_text().split()[-1]
    for path in ("/restcomm", "/mobicents"):
        location = post(lab, dialog(CLOSE), "-H", cookie, "-w", "%{redirect_url}", path=path, host=other)
        assert location == f"http://{SERVER}:8080{path}"
