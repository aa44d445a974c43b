"""The status page in headless Chromium. With SCREENSHOTS set to a folder, pictures of it are left there."""

import http.client
import http.server
import os
import re
import signal
import threading

import yaml
from conftest import BINARY, eventually, free_port
from playwright.sync_api import expect

SCHEMES = ("light", "dark")
BROKEN_WORDS = """[...document.querySelectorAll('.topic')].flatMap((topic) => [...topic.childNodes]).filter((word) => {
    const range = new Range();
    range.selectNodeContents(word);
    return new Set([...range.getClientRects()].map((box) => box.top)).size > 1;
}).map((word) => word.textContent)"""


def test_values_controls_topics_and_frames(site, visit):
    page = visit(site.start_demo().wait_for("Status page:"))
    expect(page.locator("nav .status")).to_have_text(["online"] * 8)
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
        page.get_by_role("link", name="Download", exact=True).click()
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
    expect(page.get_by_role("button", name="Relay 1: On")).to_be_disabled()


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
    page.on("request", lambda request: request.method == "POST" and commands.append(request.post_data_json["value"]))
    expect(page.locator("nav .status")).to_have_text(["online"] * 2)
    for device, point, button in (("press", "reset_a", "Press"), ("garage", "input_4_count", "Load…")):
        page.get_by_role("link", name=device).click()
        for _ in range(2):
            page.locator(f"#point-{point}").get_by_text(button, exact=True).click()
        expect(page.locator(f"#point-{point} output")).to_contain_text("ok at")
    assert (commands, answers) == (["PRESS", "7"], [])


def start_proxy(target, stripped="/api/ingress/abc"):
    """Serves the page under a path that it may strip, with its own Host, as Home Assistant's ingress does."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def relay(self):
            upstream = http.client.HTTPConnection(target)
            headers = {**self.headers, "Host": target, "X-Forwarded-Host": self.headers["Host"]}
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            upstream.request(self.command, self.path.removeprefix(stripped), body, headers)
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
    page.get_by_label("Port").fill(f"{adapter} ")
    page.get_by_label("Addresses").fill("9-1")
    page.get_by_role("button", name="Scan").click()
    expect(page.locator("#scan-refusal")).to_contain_text(re.compile("'Addresses.*such as 1-20"))
    page.get_by_label("Addresses").fill("3-30")
    page.get_by_label("Timeout").fill("500ms")
    page.get_by_role("button", name="Scan").click()
    expect(page.get_by_role("progressbar")).to_be_visible()
    expect(page.locator("#scan-block")).to_contain_text("om621_03")
    page.get_by_role("button", name="Stop").click()
    if folder := os.environ.get("SCREENSHOTS"):
        page.screenshot(path=f"{folder}/scan.png")

    site.configure({"bad": {"type": "om622"}}, web=web)
    page.get_by_role("button", name="Reload").click()
    expect(page.locator("#reloaded")).to_contain_text("nothing has changed")
    site.configure(yaml.safe_load(page.locator("#scan-block").inner_text()), web=web)
    page.get_by_role("button", name="Reload").click()
    expect(page.locator("#reloaded")).to_contain_text("with 1 device(s)")
    expect(page.locator("nav .status")).to_have_text("online")
    site.configure({}, web={**web, "hosts": ["other"]})
    page.get_by_role("button", name="Reload").click()
    expect(page.locator("#reloaded.warning")).to_contain_text("takes a restart")
    page.goto("about:blank")
    proxy.shutdown()


PHONE = {"viewport": {"width": 390, "height": 800}, "has_touch": True, "is_mobile": True}


def start_garage(site, others=None, **web):
    module = site.simulate("laurent", "--with=equip")
    broker = site.start_broker()
    devices = {"garage": {"type": "laurent", "port": module.port, "password": "Laurent"}, **(others or {})}
    site.configure(devices, web={"listen": "127.0.0.1:0", **web})
    return module, broker, site.start_bridge()


def test_a_silent_bridge_is_not_shown_as_live_and_a_tap_meanwhile_moves_nothing(site, visit):
    module, broker, bridge = start_garage(site)
    page = visit(bridge.wait_for("status page"))
    # This phone's clock is a day ahead.
    page.clock.set_system_time(page.evaluate("Date.now()") / 1000 + 86_400)
    page.reload()
    lever = page.get_by_role("switch", name="Relay 1")
    lever.click()
    expect(lever).to_be_checked()
    bridge.child.send_signal(signal.SIGSTOP)
    page.get_by_role("switch", name="Relay 2").click()
    expect(page.locator("#broker")).to_contain_text("no contact", timeout=10_000)
    expect(page.locator("nav .status")).to_have_text("no contact")
    expect(lever).to_be_disabled()
    page.wait_for_timeout(2000)
    bridge.child.send_signal(signal.SIGCONT)
    expect(page.locator("#point-relay_2 output")).to_contain_text("expired")
    expect(lever).to_be_enabled()
    assert module.done() == ["relay_1 1"]
    broker.end()
    expect(page.locator("#broker-outage")).to_contain_text("check that it is running")


def test_a_tab_that_was_hidden_is_not_live_until_it_has_asked_again(site, visit):
    module, _, bridge = start_garage(site)
    page = visit(bridge.wait_for("status page"))
    expect(page.locator("#point-input_1 .value")).to_have_text("OFF")
    hide = """(value) => {
        Object.defineProperty(document, "hidden", { value, configurable: true });
        document.dispatchEvent(new Event("visibilitychange"));
        return document.getElementById("live").disabled;
    }"""
    page.evaluate(hide, True)
    page.wait_for_timeout(7000)
    module.control("input 1 1")
    assert page.evaluate(hide, False)
    expect(page.get_by_role("switch", name="Relay 1")).to_be_enabled()
    assert page.locator("#point-input_1 .value").inner_text() == "ON"


def test_nothing_of_another_time_or_device_stays_on_the_page(site, visit):
    meter = site.simulate("om621")
    module, _, bridge = start_garage(site, {"press": {"type": "om621", "port": meter.port}})
    page = visit(bridge.wait_for("status page"))
    relay = page.locator("#point-relay_1")
    relay.get_by_role("switch").click()
    expect(relay.locator("output")).to_contain_text("ok at")
    module.control("power off")
    expect(relay.locator(".value")).to_have_text("unknown")
    expect(relay.locator("output")).to_be_empty()
    relay.get_by_role("button", name="Relay 1: On").click()
    expect(relay.locator("output")).to_contain_text("is offline")
    module.control("power on")
    expect(relay.locator("output")).to_be_empty()

    selected = page.evaluate("getSelection().selectAllChildren(trace.firstChild), String(getSelection())")
    page.wait_for_timeout(2500)
    assert selected and page.evaluate("String(getSelection())") == selected
    page.get_by_label("Pause").check()
    page.get_by_role("link", name="press").click()
    expect(page.locator("#name")).to_have_text("press")
    assert "#M," not in page.locator("#trace").inner_text()
    page.evaluate("location.hash = 'gone'")
    expect(page.locator("#no-device")).to_contain_text("gone")
    expect(page.locator("main")).to_be_hidden()


def test_a_thumb_moves_only_what_it_means_to_and_sees_trouble_first(site, visit):
    module, _, bridge = start_garage(site, {"shed": {"type": "swse", "port": "/nowhere"}})
    page = visit(bridge.wait_for("status page"), **PHONE)
    expect(page.locator("#offline")).to_have_text("1 of 2 devices offline")
    expect(page.locator("nav b")).to_have_text(["shed", "garage"])
    # A line's load appears only with the second poll, so its row is reserved and no control moves then.
    nav_grows_by = """(nav) => {
        const height = nav.offsetHeight;
        const loads = [...nav.querySelectorAll("small:last-child")];
        loads.forEach((load) => load.replaceChildren());
        return height - nav.offsetHeight;
    }"""
    expect(page.locator("nav")).to_contain_text("% busy")
    assert page.locator("nav").evaluate(nav_grows_by) == 0
    lever, below = (page.get_by_role("switch", name=f"Relay {number}") for number in (1, 2))
    lever.scroll_into_view_if_needed()
    place = below.bounding_box()
    for _ in range(2):
        lever.tap()
    eventually(lambda: page.wait_for_timeout(50) or len(module.done()) == 2, module.done)
    expect(page.locator("#point-relay_1 output")).to_contain_text("ok at")
    assert below.bounding_box() == place and place["height"] >= 44

    touch = page.context.new_cdp_session(page)
    slider = page.locator("#point-pwm_4").get_by_role("slider")

    def swipe(start, right, up):
        slider.evaluate("(node) => node.scrollIntoView({block: 'center'})")
        box = slider.bounding_box()
        x, y = box["x"] + box["width"] * start, box["y"] + box["height"] / 2
        for step in range(11):
            finger = [{"x": x + right * step / 10, "y": y - up * step / 10}]
            touch.send(
                "Input.dispatchTouchEvent", {"type": "touchMove" if step else "touchStart", "touchPoints": finger}
            )
            page.wait_for_timeout(30)
        touch.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})
        page.wait_for_timeout(1000)

    swipe(0.74, 0, 150)
    assert (module.done(), slider.input_value()) == (["relay_1 1", "relay_1 0"], "0")
    swipe(0.05, 200, 0)
    expect(page.locator("#point-pwm_4 .value")).to_contain_text("100")


def test_a_knob_that_was_dragged_and_put_back_follows_the_output_again(site, visit):
    module, _, bridge = start_garage(site)
    page = visit(bridge.wait_for("status page"))
    slider = page.locator("#point-pwm_4").get_by_role("slider")
    slider.hover(position={"x": 2, "y": 10})
    box = slider.bounding_box()
    page.mouse.down()
    for right in (60, 2):
        page.mouse.move(box["x"] + right, box["y"] + 10)
    page.mouse.up()
    listener = site.listen()
    listener.expect("fieldbridge/garage/availability", "online")
    assert listener.command("garage/pwm_4", "40") == "ok"
    expect(slider).to_have_value("40")
    module.did("PWM,4 40")
    assert module.done() == ["PWM,4 40"]


def test_behind_a_proxy_that_passes_its_path_on(site, visit):
    port = free_port()
    proxy = start_proxy(f"127.0.0.1:{port}", stripped="")
    url = f"http://127.0.0.1:{proxy.server_port}/bridge/"
    module, _, bridge = start_garage(site, listen=f"127.0.0.1:{port}", url=url, token="s3cret")
    bridge.wait_for("status page")
    page = visit(url, extra_http_headers={"Authorization": "Bearer s3cret"})
    page.get_by_role("switch", name="Relay 1").click()
    module.did("relay_1 1")
    with page.expect_download() as download:
        page.get_by_role("link", name="Download", exact=True).click()
    assert download.value.url.startswith(url)
    page.goto("about:blank")
    proxy.shutdown()
