"""Tests the console's charts, its table of routes and its pages of records, in Chromium."""

import json
import os
import signal
import subprocess
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

from lab import HTTP, MENU, NUMBER, SELF_CARE, SERVER, USSID, curl, seed
from peers.process import TIMEOUT, output_of, wait_until

NOON = datetime(2026, 1, 31, 12, tzinfo=UTC)


@pytest.fixture
def page(lab):
    """A page in Kathmandu's zone, which is 5:45 ahead of UTC, so that a time that is round in UTC is not round here."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path="/usr/bin/chromium")
        page = browser.new_page(viewport={"width": 1360, "height": 800}, timezone_id="Asia/Kathmandu")
        faults = []
        page.on("pageerror", lambda error: faults.append(str(error)))
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        expect.set_options(timeout=TIMEOUT * 1000)
        yield page
        assert faults == []


def photograph(lab, page, name):
    """Saves the page in two widths and themes, and checks that it never needs scrolling sideways."""
    for width, scheme in [(390, "dark"), (1360, "light")]:
        page.set_viewport_size({"width": width, "height": 800})
        page.emulate_media(color_scheme=scheme)
        wait_until(lambda: page.evaluate("document.documentElement.scrollWidth <= innerWidth"), "the page to fit")
        folder = Path(os.environ.get("USSID_SCREENSHOTS", lab.folder))
        page.screenshot(path=folder / f"{name}-{width}.png", full_page=True)


def test_the_console_shows_what_happened_before_it_was_opened(lab, page):
    server = lab.serve(SELF_CARE + HTTP + '[timers]\nuser = "4s"').await_log("HTTP on")

    def dial(last_digit, *inputs, **options):
        return lab.dial("--from", f"+1555020000{last_digit}", "*135#", *inputs, **options)

    # `ussid dial` hangs up when its input ends, and waits at a prompt while its input is open.
    for handset in [dial(1, "1"), dial(2), dial(3), dial(4, "2")]:
        handset.wait()
    dial(5, "2", stdin=subprocess.PIPE)
    dial(6, stdin=subprocess.PIPE).await_log("Self care")
    dial(6, "2", "4711").wait()
    dial(7, "1").wait()
    lab.dial("*999#").wait()

    def sampled():
        return [sample["outcomes"] for sample in curl("/v1/history")["samples"]]

    wait_until(lambda: sum(sum(outcomes.values()) for outcomes in sampled()) == 9, "nine dialogues in the samples", 40)
    count = len(sampled())
    server.popen.send_signal(signal.SIGSTOP)
    time.sleep(16)
    server.popen.send_signal(signal.SIGCONT)
    wait_until(lambda: len(sampled()) == count + 2, "a sample after the stall")

    page.goto(f"http://{SERVER}:8080/")
    rates, _, latencies = (page.locator("#charts .card").nth(place) for place in range(3))
    expect(page.locator("#charted")).to_contain_text("Since the server started")
    expect(rates.locator(".gap")).to_have_count(2)
    expect(rates.locator("polyline.good")).to_have_count(2)
    expect(latencies.locator(".legend")).to_contain_text("Median –")
    rows = page.locator("#routes tr:has(td)")
    expect(page.locator("#routes tr").nth(1).locator("th")).to_have_text(["1", "2", "3"])
    expect(rows.nth(0).locator("td")).to_have_text(["*135#", "8", "37.5%", "–", "62.5%", "37.5%", "25%", "–"])
    expect(rows.nth(1).locator("td")).to_have_text(["No route", "1", "0%", "100%no-route", "–", "–", "–", "–"])
    expect(page.locator("#routes .worst")).to_have_attribute("title", "Hung up: 2\nTimed out: 0\nDialled again: 1")
    expect(rows.nth(0).locator("td").nth(6)).to_have_attribute("title", "Hung up: 1\nTimed out: 1\nDialled again: 0")
    photograph(lab, page, "young")
    with page.expect_response("**/v1/routes?period=day") as response:
        page.get_by_label("Period").select_option("Last 24 hours")
    assert response.value.json()["routes"][0]["dialogues"] == 8


def test_the_console_labels_an_hour_with_round_values_and_local_times(lab, page):
    """The test supplies the history, because it cannot wait for an hour. The peak is 1,730 dialogues a second."""
    lab.serve(MENU + HTTP).await_log("HTTP on")
    page.goto(f"http://{SERVER}:8080/")
    expect(page.locator("#routes")).to_have_text("No dialogue has ended in this period.")
    photograph(lab, page, "empty")

    history = curl("/v1/history") | {"now": NOON.isoformat(), "started_at": (NOON - timedelta(days=3)).isoformat()}
    history["samples"] = [
        {
            "at": (NOON - timedelta(seconds=10 * age)).isoformat(),
            "duration_ms": 10_000,
            "open": 3,
            "outcomes": {"completed": 17_300 - 20 * age, "backend-timeout": 2500 * (age in range(170, 190))},
            "steps": [0, 0, 0, 0, 90, 0, 10, 0, 0, 0, 0, 0, 0] if age else [0] * 12 + [1],
        }
        for age in reversed(range(360))
    ]
    page.route("**/v1/history", lambda route: route.fulfill(json=history))
    rates, open_dialogues, latencies = (page.locator("#charts .card").nth(place) for place in range(3))
    expect(rates.locator(".values text")).to_have_text(["0", "500", "1,000", "1,500", "2,000"])
    expect(rates.locator(".times text")).to_have_text(["16:45", "17:00", "17:15", "17:30", "17:45"])
    expect(open_dialogues.locator(".values text")).to_have_text(["0", "1", "2", "3"])
    expect(page.locator(".gap")).to_have_count(0)
    expect(page.locator("#charted")).to_have_text("The last hour, in samples of 10 s. The legends show 17:45:00.")
    expect(rates.locator(".legend span")).to_have_text(["● Normal 1,730", "● Refused or timed out 0", "● Faults 0"])
    expect(latencies.locator(".legend span")).to_have_text(["● Median > 10,000", "● 99% > 10,000"])
    expect(latencies.locator(".values text")).to_have_text(["1", "10", "100", "1,000", "10,000"])
    tick = rates.locator(".times line").nth(2).bounding_box()
    page.mouse.move(tick["x"], tick["y"] - 20)
    expect(rates.locator(".legend")).to_contain_text("Faults 250")
    expect(latencies.locator(".legend span")).to_have_text(["● Median ≤ 25", "● 99% ≤ 100"])
    photograph(lab, page, "hour")


def test_the_console_turns_pages_of_records_within_a_time_range(lab, page):
    """Record N starts N minutes after noon, and has N as its detail."""

    def started(minute):
        millis = int((NOON + timedelta(minutes=minute)).timestamp() * 1000)
        return {"id": f"{millis:012x}70008000{0:012x}", "started_at": millis * 1000, "detail": str(minute)}

    seed(lab, map(started, range(25)))
    lab.serve(MENU + HTTP + '[store]\nretention = "forever"').await_log("HTTP on")
    page.goto(f"http://{SERVER}:8080/#dialogues")

    def press(button, newest, oldest, enabled):
        if button:
            page.get_by_role("button", name=button).click()
        expect(page.locator("#records td:last-child")).to_have_text([str(n) for n in range(newest, oldest - 1, -1)])
        expect(page.locator(".pager button:enabled")).to_have_text(enabled)

    press(None, 24, 15, ["Older"])
    press("Older", 14, 5, ["Newest", "Newer", "Older"])
    photograph(lab, page, "records")
    press("Older", 4, 0, ["Newest", "Newer"])
    press("Newer", 14, 5, ["Newest", "Newer", "Older"])
    press("Newer", 24, 15, ["Older"])

    # A record that arrives meanwhile neither shifts an older page, nor makes the way back skip any record.
    press("Older", 14, 5, ["Newest", "Newer", "Older"])
    lab.dial("*135#").wait()
    wait_until(lambda: len(curl("/v1/records")["records"]) == 26, "the new record")
    press("Newer", 24, 15, ["Newest", "Newer", "Older"])
    page.get_by_role("button", name="Newer").click()
    expect(page.locator("#records tr").nth(1)).to_contain_text("*135#")
    expect(page.locator("#records a")).to_have_count(10)

    page.get_by_label("From").fill("2026-01-31T17:48")
    page.get_by_label("Until").fill("2026-01-31T18:05")
    press("Search", 19, 10, ["Older"])
    press("Older", 9, 3, ["Newest", "Newer"])
    press("Newest", 19, 10, ["Older"])
    page.get_by_label("Page size").select_option("25")
    press(None, 19, 3, [])
    page.get_by_label("Until").fill("2026-01-31T17:00")
    page.get_by_role("button", name="Search").click()
    expect(page.locator("#records")).to_have_text("The time range must end after it begins.")

    between = ["--since", "2026-01-31T12:03:00Z", "--until", "2026-01-31T17:50:00+05:45"]
    exported = output_of(USSID, "records", "--config", lab.folder / "ussid.toml", "--json", *between)
    assert [json.loads(line)["detail"] for line in exported.splitlines()] == ["4", "3"]


def test_the_phone_names_the_character_that_forces_ucs2(lab, page):
    lab.serve(MENU.replace("Your credit", "Zoë’s credit") + HTTP + f'test_numbers = "{NUMBER}"').await_log("HTTP on")
    page.goto(f"http://{SERVER}:8080/")
    page.get_by_label("Code or answer").fill("*135#")
    expect(page.locator("#screen-warning")).to_be_hidden()
    page.get_by_role("button", name="Send", exact=True).last.click()
    expect(page.locator("#screen-warning")).to_contain_text("'ë' (U+00EB) forces UCS2")
    photograph(lab, page, "warning")
