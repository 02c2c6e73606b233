"""Tests clients that never read their reply, tokens with names across peers, and records in doubt in the console."""

import json
import os
import select
import socket
from pathlib import Path

from playwright.sync_api import expect, sync_playwright

from lab import HTTP, MENU, NUMBER, SCRIPT, SERVER, assert_succeeds, curl, seed
from peers.process import TIMEOUT, output_of, wait_until

TOKENS = """tokens = [
    { name = "bank", token = "key-bank", scopes = ["push", "read"] },
    { name = "shop", token = "key-shop", scopes = ["push", "read"] },
    { token = "key-unnamed", scopes = ["push", "read"] },
]
"""


def test_clients_that_never_read_hold_32_mib_and_do_not_starve_one_that_does(lab):
    """Each page has 4 MB, so the 40 clients ask for 160 MB. A few long records are quicker to make than many."""
    seed(lab, [{"call_id": "c" * 20_000}] * 200)
    server = lab.serve(MENU + HTTP, log="info").await_log("HTTP on")
    wait_until(lambda: len(curl("/v1/records?limit=200")["records"]) == 200, "the records")
    before = server.resident()
    clients = [lab.enter_context(socket.create_connection((SERVER, 8080), TIMEOUT)) for _ in range(40)]
    for client in clients:
        client.sendall(f"GET /v1/records?limit=200 HTTP/1.1\r\nHost: {SERVER}\r\n\r\n".encode())
    assert len(curl("/v1/records?limit=1")["records"]) == 1
    assert_succeeds(lab.dial("*135#"))
    wait_until(lambda: len(select.select(clients, [], [], 0)[0]) == 40, "every reply to begin", 2 * TIMEOUT)
    assert len(curl("/v1/records?limit=200")["records"]) == 200
    assert server.resident() - before < 100 << 20
    # Eight pages fit, so 32 clients are reset. On a slow machine some of those get 503 instead of a page.
    resets = select.poll()
    for client in clients:
        resets.register(client, select.POLLHUP)
    assert len(resets.poll(0)) >= 8


def test_a_peer_redirects_to_the_server_that_checks_the_owner(lab, postgres):
    other = "127.0.0.69"
    store = f'[store]\nurl = "{postgres.url}"\n'
    lab.serve(store + HTTP.replace(SERVER, other) + TOKENS, host=other).await_log("HTTP on")
    lab.serve(store + HTTP + TOKENS).await_log("HTTP on")

    def call(who, host, path, *more):
        command = ["curl", "-sS", "--noproxy", "*", "--location-trusted", "-u", f"any:key-{who}", *more]
        return output_of(*command, f"http://{host}:8080{path}")

    handset = lab.handset("yes", "PIN-A")
    ask = {"kind": "request", "text": "PIN?"}
    opening = json.dumps({**ask, "to": NUMBER, "keep_open": True})
    dialogue = json.loads(call("bank", SERVER, "/v1/dialogues", "--json", opening))["id"]
    path = f"/v1/dialogues/{dialogue}"
    xml = '<dialog><unstructuredSSRequest_Request string="PIN?"/></dialog>'
    for who in ("shop", "unnamed"):
        for request in [
            (f"{path}/messages", "--json", json.dumps(ask)),
            (path, "-X", "DELETE"),
            ("/restcomm", "-H", f"Cookie: JSESSIONID={dialogue}", "-d", xml),
        ]:
            reply = call(who, other, *request, "-w", " %{num_redirects}")
            assert "unknown-dialogue" in reply and reply.endswith(" 1"), reply
    assert json.loads(call("shop", other, f"{path}/steps")) == {"steps": []}
    assert json.loads(call("bank", other, f"{path}/messages", "--json", json.dumps(ask)))["text"] == "PIN-A"
    assert_succeeds(handset)
    wait_until(lambda: dialogue in call("bank", other, "/v1/records"), "its record")
    assert dialogue not in call("shop", other, "/v1/records")


def test_the_console_shows_clients_and_records_in_doubt(lab):
    in_doubt = {"in_doubt": True, "outcome": "interrupted"}
    seed(lab, [{}, {"client": "bank"}, {"client": "bank", **in_doubt}, {"client": SCRIPT, **in_doubt}])
    lab.serve(MENU + HTTP + TOKENS).await_log("HTTP on")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path="/usr/bin/chromium")
        faults = []

        def sign_in(who):
            page = browser.new_page(viewport={"width": 1360, "height": 640})
            page.on("pageerror", lambda error: faults.append(str(error)))
            page.set_default_timeout(TIMEOUT * 1000)
            page.goto(f"http://{SERVER}:8080/#dialogues")
            page.get_by_label("API token").fill(f"key-{who}")
            page.keyboard.press("Enter")
            return page

        def expect_rows(page, clients, doubts):
            expect(page.locator("#records td:nth-child(6)")).to_have_text(clients, timeout=TIMEOUT * 1000)
            expect(page.locator("#records").get_by_text("in doubt")).to_have_count(doubts)

        page = sign_in("unnamed")
        expect_rows(page, [SCRIPT, "bank", "bank", ""], 2)
        expect(page.locator("#records th:nth-child(6)")).to_have_text("Client")
        expect(page.locator("#records .pill.bad", has_text="interrupted")).to_have_count(2)
        page.screenshot(path=Path(os.environ.get("USSID_SCREENSHOTS", lab.folder)) / "in-doubt.png")
        page.get_by_label("Only in doubt").check()
        page.get_by_role("button", name="Search").click()
        expect_rows(page, [SCRIPT, "bank"], 2)
        page.get_by_label("Client").fill("bank")
        page.keyboard.press("Enter")
        expect_rows(page, ["bank"], 1)
        expect_rows(sign_in("bank"), ["bank", "bank"], 1)
        assert (page.title(), faults) == ("ussid", [])
