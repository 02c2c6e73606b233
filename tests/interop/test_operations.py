"""Tests the console in Chromium, metrics and alerts with promtool, logs, overload, and two servers on one database."""

import collections
import json
import os
import re
import time
from pathlib import Path

from playwright.sync_api import expect, sync_playwright

from lab import CORE, HTTP, MAP, NUMBER, SCRIPT, SELF_CARE, SERVER, USSID, assert_succeeds, curl
from peers import load
from peers.process import output_of, wait_until

ROOT = Path(__file__).parents[2]


def test_the_console(lab):
    lab.serve_with_node(MAP + SELF_CARE + HTTP + f'tokens = "t0ken"\ntest_numbers = "{NUMBER}"')
    shots = Path(os.environ.get("USSID_SCREENSHOTS", lab.folder))
    traffic = load.start(lab, SERVER, CORE, 15, 15 * 40, 700)
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path="/usr/bin/chromium").new_page()
        page.set_viewport_size({"width": 1360, "height": 640})
        faults = []
        requests = []
        page.on("pageerror", lambda error: faults.append(str(error)))
        page.on("request", lambda request: requests.append(request.url))
        assert "default-src 'none'" in page.goto(f"http://{SERVER}:8080/").headers["content-security-policy"]
        page.get_by_label("API token").fill("t0ken")
        page.keyboard.press("Enter")
        expect(page.locator("#health")).to_have_text("Ready")

        def send(keys, screen):
            page.get_by_label("Code or answer").press_sequentially(keys)
            page.keyboard.press("Enter")
            expect(page.locator("#display")).to_contain_text(screen)

        send("*135#", "Self care")
        send("9", SCRIPT)
        push = lab.start(USSID, "push", NUMBER, "Pay 5.00?", "--server", f"http://{SERVER}:8080", "--token", "t0ken")
        expect(page.locator("#display")).to_have_text("Pay 5.00?")
        send("yes", "Dial a code")
        assert (push.wait(), push.log) == (0, "yes\n")
        send("*135#", "Self care")
        send("2", "Voucher code?")
        send("47114711", "Voucher 47114711 accepted.")
        send("*135#", "Self care")
        page.wait_for_timeout(4000)
        page.screenshot(path=shots / "overview.png")

        page.emulate_media(color_scheme="dark")
        page.get_by_role("link", name="Dialogues").click()
        page.locator("#search").get_by_label("Subscriber").fill(NUMBER)
        page.keyboard.press("Enter")
        expect(page.locator("#records a")).to_have_count(3)
        page.screenshot(path=shots / "dialogues.png")
        for place, shown in [(2, SCRIPT), (0, "Voucher xxxx accepted.")]:
            page.locator("#records a").nth(place).press("Enter")
            expect(page.locator("#ladder li").last).to_contain_text(shown)
            page.screenshot(path=shots / f"ladder-{place}.png")
            assert "4711" not in page.locator("#ladder .ladder").inner_text()
            page.go_back()

        page.get_by_role("link", name="Subscriber").click()
        page.get_by_label("Number or URI").fill(NUMBER)
        page.keyboard.press("Enter")
        expect(page.locator("#reach")).to_contain_text("would not go through the subscriber is in another dialogue")
        assert (page.title(), faults) == ("ussid", [])
        assert all(url.startswith(f"http://{SERVER}:8080/") for url in requests)
    traffic.stop()


def test_metrics_and_alerts_pass_promtool_and_are_documented(lab):
    lab.serve_with_node(MAP.replace('"default"', '"*100#"') + SELF_CARE + HTTP)
    assert (lab.dial("*135#", "1").wait(), lab.dial('*199"x#').wait()) == (0, 1)
    text = output_of("curl", "-sS", "--noproxy", "*", f"http://{SERVER}:8080/metrics")
    output_of("promtool", "check", "metrics", input=text)
    output_of("promtool", "check", "rules", ROOT / "deploy" / "alerts.yml")
    for sample in [
        'dialogues_total{direction="user-initiated",route="*135#",outcome="completed"} 1',
        'dialogues_total{direction="user-initiated",route="none",outcome="no-route"} 1',
        'backend_seconds_count{backend="selfcare"} 2',
        'sip_responses_total{direction="sent",class="4xx"} 1',
        "step_seconds_count 2",
    ]:
        assert f"ussid_{sample}\n" in text
    assert all(name in text for name in re.findall(r"ussid_\w+", (ROOT / "deploy" / "alerts.yml").read_text()))
    assert all(f"`{name}`" in (ROOT / "docs/operations.md").read_text() for name in re.findall(r"TYPE (\w+)", text))


def test_json_logs_name_the_dialogue_and_mask_the_number(lab):
    (lab.folder / "ussid.toml").write_text(f'{SELF_CARE}[sip]\nlisten = "udp://{SERVER}:5060"')
    server = lab.start(USSID, "serve", "-c", "ussid.toml", "--log", "debug", "--log-format", "json").await_log("SIP on")
    assert_succeeds(lab.dial("*135#", "1"))
    server.stop()
    (ended,) = (line for line in map(json.loads, server.log.splitlines()) if line["message"] == "dialogue ended")
    assert (ended["dialogue"], ended["subscriber"]) == (lab.records()[0]["id"], "+155******01")


def test_at_three_times_the_rate_admitted_dialogues_complete_and_memory_is_flat(lab):
    rate = int(os.environ.get("USSID_RATE", 50))
    seconds = 50
    server = lab.serve(f"{SELF_CARE}[limits]\nrate = {rate}", log="info")
    sipp = load.start(lab, SERVER, CORE, 3 * rate, 3 * rate * seconds, 200)
    resident = []
    # Transactions are kept for 32 s, so memory stops growing only after that time.
    for pause in (36, 12):
        time.sleep(pause)
        resident.append(server.resident())
    completed, refused = load.finish(sipp)
    server.stop()
    print(f"{completed} completed, {refused} refused, resident {resident}")
    assert collections.Counter(r["outcome"] for r in lab.records()) == {"completed": completed, "overloaded": refused}
    assert 0.9 * rate * seconds < completed < 1.1 * rate * seconds
    assert resident[1] < 1.1 * resident[0]


def test_a_server_that_falls_behind_refuses_new_dialogues_and_recovers(lab):
    """sipp can send faster than the server can answer, because the suite uses an unoptimised binary."""
    server = lab.serve(SELF_CARE, log="info")
    load.finish(load.start(lab, SERVER, CORE, 10_000, 10_000, 0))
    wait_until(lambda: lab.dial("*135#", "1").wait() == 0, "it to recover")
    server.stop()
    assert "the server is behind" in {record["detail"] for record in lab.records()}


def test_two_servers_share_registrations_at_once_and_redirect(lab, postgres):
    other = "127.0.0.69"
    store = f'[store]\nurl = "{postgres.url}"\n'
    lab.serve(store + HTTP.replace(SERVER, other), host=other)
    lab.serve(store + HTTP).await_log("HTTP on")
    lab.line = ["--server", f"udp://{other}:5060"]
    pay = {"to": NUMBER, "kind": "request", "text": "Pay?"}
    for _ in range(5):
        handset = lab.handset("--data-off")
        assert curl("/v1/dialogues", pay)["code"] == "data-off"
        handset.stop()
        assert curl("/v1/dialogues", pay)["code"] == "not-registered"
    lab.line = ["--server", f"udp://{SERVER}:5060"]
    handset = lab.handset("1")
    opened = curl("/v1/dialogues", {**pay, "keep_open": True})
    elsewhere = ["curl", "-sS", "--noproxy", "*", "-X", "DELETE", f"http://{other}:8080/v1/dialogues/{opened['id']}"]
    assert output_of(*elsewhere, "-w", "%{http_code} %{redirect_url}").startswith(f"307 http://{SERVER}:8080/")
    assert output_of(*elsewhere, "-L", "-w", "%{http_code}") == "204"
    assert_succeeds(handset)
    wait_until(lambda: any(record["outcome"] == "completed" for record in lab.records()), "its record")
