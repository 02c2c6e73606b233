"""Tests how a push chooses between IMS and 2G, and how the API, the metrics and the console show its way."""

import os
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

from lab import CORE, MENU, NUMBER, SERVER, USSID, assert_succeeds, register
from peers import api, sipp_handset
from peers.bare_scscf import DATA_OFF, BareScscf
from peers.hlr import IMSI
from peers.node import ADDRESS as GATEWAY
from peers.node import invoke, ussd
from peers.process import TIMEOUT, output_of

NOT_CAPABLE = "+15550100002"
BLOCKED = "+15550100003"
ELSEWHERE = "+15550100004"


@pytest.fixture
def scscf(lab, network):
    """Starts ussid, and registers a capable handset, one that is not capable, and one with PS data off."""
    network.serve(MENU, push="msc")
    scscf = BareScscf(lab)
    scscf.register(NUMBER)
    scscf.register(NOT_CAPABLE, features="")
    scscf.register(BLOCKED, features=DATA_OFF)
    return scscf


def assert_answered_over_cs(network, reply, number=NUMBER):
    push = network.take_push(number)
    assert push.screen == (60, "Pay?")
    push.answer("1")
    assert api.pick(reply.result(), "text", "access") == ("1", "cs")
    assert push.expect("end") == []


def test_each_reason_is_foretold_counted_and_recorded(lab, network, scscf):
    reasons = {ELSEWHERE: "not-registered", NOT_CAPABLE: "not-capable", BLOCKED: "data-off"}
    for number, reason in reasons.items():
        assert api.pick(api.get(f"/v1/subscribers/{number}"), "reachable", "access") == (True, "cs")
        assert_answered_over_cs(network, api.push("Pay?", to=number), number)
        assert api.push("Pay?", to=number, access="ims").result()["code"] == reason
    assert api.pick(api.get(f"/v1/subscribers/{NUMBER}"), "reachable", "access") == (True, "ims")
    reply = api.push("Pay?")
    scscf.refuse(480)
    assert_answered_over_cs(network, reply)
    network.assert_silent()

    assert api.records(7, "access") == [("cs",), ("ims",)] * 3 + [("cs",)]
    over_cs = api.get("/v1/records?access=cs")["records"][::-1]
    assert [word in it["detail"] for word, it in zip([*reasons.values(), "480"], over_cs, strict=True)] == [True] * 4
    listed = output_of(USSID, "records", "--config", lab.folder / "ussid.toml", "--json", "--access", "ims")
    assert len(listed.splitlines()) == 3
    metrics = api.fetch("/metrics")
    output_of("promtool", "check", "metrics", input=metrics)
    for reason in [*reasons.values(), "invite-failed"]:
        assert f'ussid_push_fallbacks_total{{reason="{reason}"}} 1\n' in metrics
    assert 'ussid_access_dialogues_total{access="cs",direction="network-initiated",outcome="completed"} 4\n' in metrics


def test_an_invite_that_showed_nothing_falls_back(network, scscf):
    for statuses in [(302,), (403,), (404,), (415,), (100, 480), (488,), (500,), (503,), (604,), (606,)]:
        # Some of these responses make ussid take the contact for absent until it registers again.
        scscf.register()
        reply = api.push("Pay?")
        scscf.refuse(*statuses)
        assert_answered_over_cs(network, reply)
    # Nothing listens on this port, so the INVITE is never sent.
    scscf.register(ELSEWHERE, contact=f"{CORE}:5071;transport=tcp")
    assert_answered_over_cs(network, api.push("Pay?", to=ELSEWHERE), ELSEWHERE)


def test_a_gateways_push_by_imsi_falls_back_whole(lab, network):
    network.serve(push="msc", ss7=f'push_from = ["{GATEWAY["gt"]}"]')
    scscf = BareScscf(lab)
    scscf.register(imsi=IMSI)
    request = invoke(5, 60, ussd("x" * 182, alerting_pattern=7))
    gateway = network.open(request, caller=GATEWAY, references={"dest_ref": f"96:{IMSI}"})
    scscf.refuse(480)
    push = network.take_push()
    assert (push.screen, push.invoke["param"]["alerting_pattern"]) == ((60, "x" * 182), 7)
    push.answer("1")
    assert gateway.expect("continue")[0]["param"]["text"] == "1"


def test_a_text_that_fitted_the_invite_is_paged_after_falling_back(network, scscf):
    reply = api.push("ж" * 100)
    scscf.refuse(480)
    push = network.take_push()
    first = push.screen[1]
    push.answer("98")
    assert first.removesuffix("\n98 More") + push.next_screen()[1] == "ж" * 100
    push.answer("1")
    assert reply.result()["text"] == "1"


def test_an_invite_that_may_have_reached_the_handset_does_not_fall_back(network, scscf):
    for statuses in [(408,), (486,), (487,), (504,), (600,), (603,), (180, 480), (183, 500)]:
        scscf.register()
        reply = api.push("Pay?")
        scscf.refuse(*statuses)
        assert api.pick(reply.result(), "sip_status", "access") == (statuses[-1], "ims")
    network.assert_silent()


def test_an_invite_without_a_response_does_not_fall_back(lab, network):
    network.serve('[timers]\nuser = "500ms"', push="msc")
    scscf = BareScscf(lab)
    scscf.register()
    reply = api.push("Pay?")
    invite = scscf.receive("INVITE")
    assert api.pick(reply.result(), "code", "access") == ("timeout", "ims")
    scscf.respond(invite, 480)
    scscf.receive("ACK")
    network.assert_silent()


def test_a_caller_can_insist_on_either_network(network, scscf):
    assert_answered_over_cs(network, api.push("Pay?", access="cs"))
    reply = api.push("Pay?", access="ims")
    scscf.refuse(480)
    assert api.pick(reply.result(), "sip_status", "access") == (480, "ims")
    assert api.pick(api.push("Pay?", access="5g").result(), "code", "field") == ("invalid", "access")
    network.assert_silent()
    assert "ussid_push_fallbacks_total{" not in api.fetch("/metrics")


def test_ims_is_preferred(lab, network):
    network.serve(push="msc")
    handset = lab.sipp(sipp_handset.scenario(lab.folder, [("Pay", "1")]))
    assert register(NUMBER)
    assert api.pick(api.push("Pay").result(), "text", "access") == ("1", "ims")
    assert_succeeds(handset)
    network.assert_silent()


def test_nothing_falls_back_while_pushes_over_2g_are_off(network):
    network.serve(MENU)
    assert api.get(f"/v1/subscribers/{NUMBER}")["code"] == api.push("Pay?").result()["code"] == "not-registered"
    assert api.pick(api.push("Pay?", access="cs").result(), "code", "field") == ("invalid", "access")
    network.assert_silent()


def test_the_console_shows_the_way(lab, network, scscf):
    network.dial("*135#").final_text()
    assert_succeeds(lab.dial("*135#"))
    reply = api.push("Pay?")
    scscf.refuse(480)
    assert_answered_over_cs(network, reply)
    api.records(3)
    shots = Path(os.environ.get("USSID_SCREENSHOTS", lab.folder))
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path="/usr/bin/chromium").new_page()
        page.set_viewport_size({"width": 1360, "height": 640})
        faults = []
        page.on("pageerror", lambda error: faults.append(str(error)))
        page.goto(f"http://{SERVER}:8080/")
        expect(page.locator("#figures")).to_contain_text("on 2G/3G", timeout=TIMEOUT * 1000)
        page.screenshot(path=shots / "cs-overview.png")

        page.get_by_role("link", name="Dialogues").click()
        networks = page.locator("#records td:nth-child(3)")
        expect(networks).to_have_text(["2G/3G", "IMS", "2G/3G"])
        page.screenshot(path=shots / "cs-dialogues.png")
        page.get_by_label("Network").select_option("cs")
        page.get_by_role("button", name="Search").click()
        expect(networks).to_have_text(["2G/3G", "2G/3G"])
        page.locator("#records a").first.click()
        expect(page.locator("#ladder")).to_contain_text("MAP BEGIN")
        page.screenshot(path=shots / "cs-ladder.png")

        scscf.register()
        page.get_by_role("link", name="Subscriber").click()
        for number, way in [(NUMBER, "over IMS"), (ELSEWHERE, "over 2G/3G")]:
            page.get_by_label("Number or URI").fill(number)
            page.keyboard.press("Enter")
            expect(page.locator("#reach")).to_contain_text(way)
        page.screenshot(path=shots / "cs-subscriber.png")
        assert faults == []
