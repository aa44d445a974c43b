"""The status page in headless Chromium. With SCREENSHOTS set to a folder, pictures of it are left there."""

import http.client
import http.server
import os
import re
import shutil
import threading

import pytest
import yaml
from conftest import BINARY
from playwright.sync_api import expect, sync_playwright

expect.set_options(timeout=30_000)

SCHEMES = ("light", "dark")
BROKEN_WORDS = """[...document.querySelectorAll('.topic')].flatMap((topic) => [...topic.childNodes]).filter((word) => {
    const range = new Range();
    range.selectNodeContents(word);
    return new Set([...range.getClientRects()].map((box) => box.top)).size > 1;
}).map((word) => word.textContent)"""


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium") or "chromium")


@pytest.fixture
def visit(browser):
    """Opens a page, and afterwards checks that it raised no error and asked nothing of another address."""
    pages, complaints = [], []

    def visit(line, questions=None, **options):
        address = re.search(r"http://[\d.:]+/[\w/]*", line)[0]
        page = browser.new_context(permissions=["clipboard-read", "clipboard-write"], **options).new_page()
        page.on("pageerror", lambda complaint: complaints.append(complaint))
        page.on("dialog", questions or (lambda complaint: complaints.append(complaint)))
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
    expect(page.locator("nav .status")).to_have_text(["online"] * 5)
    expect(page.locator("#point-adc_1 svg")).to_be_visible()
    relay = page.locator("#point-relay_2")
    relay.get_by_role("switch").click()
    expect(relay.locator("output")).to_contain_text("ok at")
    expect(relay.locator(".value")).to_have_text("ON")
    expect(page.locator("#trace")).to_contain_text("> $KE,REL,2,1<CR><LF>")
    relay.locator(".topic").click()
    expect(relay.locator(".topic")).to_have_class("topic copied")
    expect(relay.get_by_role("switch")).to_be_checked()
    assert page.evaluate("navigator.clipboard.readText()") == "fieldbridge/garage/relay_2"
    page.get_by_role("button", name="Garage door: Open").click()
    expect(page.locator("[data-group=inputs] #point-input_3 .value")).to_have_text("ON")
    page.locator("#point-pwm_4").get_by_role("slider").fill("40")
    expect(page.locator("#point-pwm_4 .value")).to_contain_text("40")
    expect(page.locator("[data-group=events] #point-rfid time")).to_have_text(re.compile(r"\d\d:\d\d"))
    expect(page.locator("nav a").first).to_contain_text("% busy")
    assert "кВт" not in page.locator("main section").first.inner_text()
    page.get_by_role("searchbox").fill("water tot")
    expect(page.locator(".points li:visible")).to_have_count(1)
    page.get_by_role("searchbox").fill("")
    with page.expect_download() as download:
        page.get_by_role("link", name="Download").click()
    assert download.value.path().read_text().startswith("fieldbridge transcript 1")

    page.get_by_role("link", name="Press").click()
    expect(page.locator("#name")).to_have_text("Press")
    threshold = page.locator("#point-limit_1_threshold")
    for typed, result in (("12345678", "invalid: "), ("250,5", "ok at")):
        threshold.locator("input").fill(typed)
        threshold.locator("input").press("Enter")
        expect(threshold.locator("output")).to_contain_text(result)
    expect(threshold.locator(".value")).to_have_text("250.5")
    expect(page.locator("#recent")).to_contain_text("limit_1_threshold")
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
    for where in ("#name", "#identity", "#point-sms .value", "#trace", "#recent"):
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
    for name, width, scheme in [(*size, scheme) for size in (("desk", 1280), ("phone", 360)) for scheme in SCHEMES]:
        page = visit(line, viewport={"width": width, "height": 1000}, color_scheme=scheme)
        for device, point in (
            ("Press", "channel_a"),
            ("Front gate", "gate"),
            ("Panel", "voltage_k"),
            ("UPS", "input_voltage"),
            ("Garage", "adc_1"),
        ):
            page.get_by_role("link", name=device).click()
            expect(page.locator(f"#point-{point}")).to_be_visible()
            if folder := os.environ.get("SCREENSHOTS"):
                page.wait_for_timeout(1500)
                page.screenshot(path=f"{folder}/{name}-{scheme}-{point}.png")
            page.evaluate("document.querySelectorAll('details').forEach((part) => (part.open = true))")
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            assert page.evaluate(BROKEN_WORDS) == []
            page.evaluate(
                "document.querySelectorAll('#scan, [data-group=settings]').forEach((it) => (it.open = false))"
            )
        backgrounds.add(page.evaluate("getComputedStyle(document.body).backgroundColor"))
    assert len(backgrounds) == 2


def test_a_reset_and_loading_a_counter_ask_first(site, visit):
    meter, module = site.simulate("om621"), site.simulate("laurent", "--with=equip")
    site.start_broker()
    devices = {"press": {"type": "om621", "port": meter.port}}
    devices["garage"] = {"type": "laurent", "port": module.port, "password": "Laurent"}
    site.configure(devices, web={"listen": "127.0.0.1:0"})
    answers = [lambda it: it.dismiss(), lambda it: it.accept(), lambda it: it.dismiss(), lambda it: it.accept("7")]
    page = visit(site.start_bridge().wait_for("status page"), questions=lambda dialog: answers.pop(0)(dialog))
    commands = []
    page.on("request", lambda request: request.method == "POST" and commands.append(request.post_data))
    expect(page.locator("nav .status")).to_have_text(["online"] * 2)
    for device, point, button in (("press", "reset_a", "Press"), ("garage", "input_4_count", "Load…")):
        page.get_by_role("link", name=device).click()
        for _ in range(2):
            page.locator(f"#point-{point}").get_by_text(button, exact=True).click()
        expect(page.locator(f"#point-{point} output")).to_contain_text("ok at")
    assert (commands, answers) == (['{"value":"PRESS"}', '{"value":"7"}'], [])


def start_proxy(target):
    """Serves the page under a path that it strips, with its own Host, as Home Assistant's ingress may."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def relay(self):
            upstream = http.client.HTTPConnection(target)
            headers = {**self.headers, "Host": target, "X-Forwarded-Host": self.headers["Host"]}
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            upstream.request(self.command, self.path.removeprefix("/api/ingress/abc"), body, headers)
            answer = upstream.getresponse()
            self.send_response_only(answer.status)
            for header in answer.getheaders():
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(answer.read())
            upstream.close()

        do_GET = do_POST = relay

    server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    return server


def test_a_device_is_found_and_added_without_a_shell_behind_a_proxy(site, visit):
    adapter = site.folder / "adapter"
    meter = site.start(BINARY, "simulate", "om621", "--address=3")
    adapter.symlink_to(os.path.realpath(meter.wait_for("port: ").split()[1]))
    site.start_broker()
    web = {"listen": "127.0.0.1:0"}
    site.configure({}, web=web)
    proxy = start_proxy(site.start_bridge().wait_for("status page").split("/")[2])
    page = visit(f"http://127.0.0.1:{proxy.server_port}/api/ingress/abc/")
    page.get_by_label("Type").select_option("om621")
    page.get_by_label("Port").fill(str(adapter))
    page.get_by_label("Addresses").fill("9-1")
    page.get_by_role("button", name="Scan").click()
    expect(page.locator("#scan-refusal")).to_contain_text("such as 1-20")
    page.get_by_label("Addresses").fill("1-20")
    page.get_by_role("button", name="Scan").click()
    expect(page.get_by_role("progressbar")).to_be_visible()
    expect(page.locator("#scan-block")).to_contain_text("om621_03")
    if folder := os.environ.get("SCREENSHOTS"):
        page.screenshot(path=f"{folder}/scan.png")

    site.configure({"bad": {"type": "om622"}}, web=web)
    page.get_by_role("button", name="Reload").click()
    expect(page.locator("#reloaded")).to_contain_text("nothing has changed")
    site.configure(yaml.safe_load(page.locator("#scan-block").inner_text())["devices"], web=web)
    page.get_by_role("button", name="Reload").click()
    expect(page.locator("#reloaded")).to_contain_text("with 1 device(s)")
    expect(page.locator("nav .status")).to_have_text("online")
    page.goto("about:blank")
    proxy.shutdown()
