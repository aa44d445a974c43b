"""Looking after a site on the page, in headless Chromium."""

import signal
import tarfile

from playwright.sync_api import expect
from test_editing import PHONE, picture


def test_causes_a_replaced_module_and_a_backup(site, visit):
    old, new = (site.simulate("laurent", "--with=equip", f"--with=serial {serial}") for serial in ("OLD", "NEW"))
    points = {"restore_relays": {"enabled": True}, "input_4_count": {"name": "Water", "scale": 0.01}}
    site.start_broker()

    def run(module):
        keys = {"type": "laurent", "port": module.port, "password": "Laurent", "points": points}
        site.configure({"yard": keys}, web={"listen": "127.0.0.1:0", "edit": True})
        bridge = site.start_bridge()
        return bridge, visit(bridge.wait_for("status page"), lambda question: question.accept(), **PHONE)

    bridge, page = run(old)
    page.locator("#point-relay_1").get_by_role("switch").click()
    expect(page.locator("#changes")).to_contain_text("Relay 1: ON, by a command from this page")
    assert site.listen().command("yard/restore_relays", "ON") == "ok"
    expect(page.locator("#line-health")).to_contain_text("last hour")
    page.close()
    bridge.end(signal.SIGTERM)

    bridge, page = run(new)
    expect(page.locator("#replacement")).to_contain_text("Another unit answers")
    expect(page.locator("#changes")).to_contain_text("by a command from this page")
    picture(page, "replacement")
    page.get_by_role("button", name="Restore the earlier settings").click()
    expect(page.locator("#replacement-result")).to_contain_text("restore_relays", timeout=40_000)
    expect(page.locator("#point-input_4_count .value")).to_have_text("unknown")
    page.get_by_role("button", name="Go on without").click()
    expect(page.locator("#replacement")).to_be_hidden()

    with page.expect_download() as download:
        page.get_by_role("link", name="Download a backup").click()
    with tarfile.open(download.value.path()) as archive:
        assert {"configuration/bridge.yaml", "data/causes.json", "manifest.json"} <= set(archive.getnames())


def test_a_missing_file_of_devices_is_told(site, visit):
    site.start_broker()
    listener, info = site.listen(), '{"devices": {}, "page_devices": ["yard"]}'
    listener.client.publish("fieldbridge/bridge/info", info, retain=True)
    listener.expect("fieldbridge/bridge/info", info)
    site.configure({}, web={"listen": "127.0.0.1:0"})
    page = visit(site.start_bridge().wait_for("status page"), **PHONE)
    expect(page.locator("#missing-devices")).to_contain_text("Nothing of `yard` is erased")
    picture(page, "missing-devices")
