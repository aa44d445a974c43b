"""The status page in headless Chromium. With SCREENSHOTS set to a folder, pictures of it are left there."""

import os
import re
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium") or "chromium")


@pytest.fixture
def visit(browser):
    """Opens a page, and afterwards checks that it raised no error and asked nothing of another address."""
    pages, complaints = [], []

    def visit(line, **options):
        address = re.search(r"http://[\d.:]+/", line)[0]
        page = browser.new_context(permissions=["clipboard-read", "clipboard-write"], **options).new_page()
        for event in ("pageerror", "dialog"):
            page.on(event, lambda complaint: complaints.append(complaint))
        page.on("request", lambda request: request.url.startswith(address) or complaints.append(request.url))
        page.goto(address)
        pages.append(page)
        return page

    yield visit
    for page in pages:
        page.context.close()
    assert complaints == []


def test_values_controls_topics_and_frames(site, visit):
    page = visit(site.start_demo().wait_for("Status page:"))
    expect(page.locator("nav .status")).to_have_text(["online"] * 4)
    expect(page.locator("#point-adc_1 svg")).to_be_visible()
    relay = page.locator("#point-relay_2")
    relay.get_by_role("button", name="Relay 2: On").click()
    expect(relay.locator("output")).to_contain_text("ok at")
    expect(relay.locator(".value")).to_have_text("ON")
    expect(page.locator("#trace")).to_contain_text("> $KE,REL,2,1<CR><LF>")
    relay.locator(".topic").click()
    expect(relay.locator(".topic")).to_have_text("copied")
    assert page.evaluate("navigator.clipboard.readText()") == "fieldbridge/garage/relay_2"

    page.get_by_role("link", name="Press").click()
    expect(page.locator("#name")).to_have_text("Press")
    page.get_by_text("Settings and diagnostics").click()
    threshold = page.locator("#point-limit_1_threshold")
    for typed, result in (("1234.567", "invalid: 1234.567 does not fit"), ("250,5", "ok at")):
        threshold.locator("input").fill(typed)
        threshold.locator("input").press("Enter")
        expect(threshold.locator("output")).to_contain_text(result)
    expect(threshold.locator(".value")).to_have_text("250.5")
    page.locator("#point-brightness select").select_option("25 %")
    page.locator("#point-brightness").get_by_role("button", name="Set").click()
    expect(page.locator("#point-brightness .value")).to_have_text("25 %")


def test_text_from_devices_stays_text_and_secrets_stay_out(site, visit):
    markup = "<img/src=x/onerror=alert(1)>"
    module = site.simulate("laurent", "--with=model 5G", f"--with=serial {markup}", "--with=password hunter2")
    site.start_broker()
    devices = {"garage": {"type": "laurent", "port": module.port, "password": "hunter2", "name": markup}}
    site.configure(devices, web={"listen": "127.0.0.1:0", "token": "s3cret"})
    bridge = site.start_bridge()
    page = visit(bridge.wait_for("status page"), http_credentials={"username": "me", "password": "s3cret"})
    expect(page.locator("nav .status")).to_have_text("online")
    module.control(rf"send {markup}\r\n")
    module.control(r"send #PSW,7,hunter2\r\n")
    # Last, because lines that directly follow an SMS are taken for its text.
    module.control(f"sms +7 {markup}")
    for where in ("#name", "#identity", "#point-sms .value", "#trace", "#error"):
        expect(page.locator(where)).to_contain_text(markup)
    expect(page.locator("#trace")).to_contain_text("#PSW,********")
    assert page.locator("img").count() == 0 and "hunter2" not in page.content()

    module.end()
    expect(page.locator("nav .status")).to_have_text("offline")
    expect(page.locator("#error")).to_contain_text(module.port)
    expect(page.locator("#point-relay_1 .value")).to_have_text("unknown")
    bridge.end()
    expect(page.locator("#broker")).to_contain_text("no contact with the bridge")
    expect(page.locator("main")).to_be_hidden()


def test_it_fits_a_phone_and_a_desk_in_light_and_dark(site, visit):
    line = site.start_demo().wait_for("Status page:")
    backgrounds = set()
    for name, width, scheme in (("desk", 1200, "light"), ("phone", 360, "light"), ("phone", 360, "dark")):
        page = visit(line, viewport={"width": width, "height": 760}, color_scheme=scheme)
        for device, point in (
            ("Press", "channel_a"),
            ("Front gate", "gate"),
            ("Panel", "voltage_k"),
            ("Garage", "adc_1"),
        ):
            page.get_by_role("link", name=device).click()
            expect(page.locator(f"#point-{point}")).to_be_visible()
            page.evaluate("document.getElementById('more').open = true")
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            if folder := os.environ.get("SCREENSHOTS"):
                page.wait_for_timeout(3000)
                page.screenshot(path=f"{folder}/{name}-{scheme}-{point}.png")
        backgrounds.add(page.evaluate("getComputedStyle(document.body).backgroundColor"))
    assert len(backgrounds) == 2
