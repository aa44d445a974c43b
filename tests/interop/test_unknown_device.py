"""Follows docs/unknown-device.md, with a simulator and a local broker in place of the page's port and address."""

import os
import re
from pathlib import Path

from conftest import BINARY, ROOT
from home_assistant import HomeAssistant

PAGE = (ROOT / "docs/unknown-device.md").read_text()
CONTROLLER = ["sparse", "input 0 214 0xFFE2", "holding 0 210 1", "coil 0 1"]


def test_the_guide_ends_with_a_thermostat_in_home_assistant(site):
    unit = site.simulate_on_pty("modbus")
    for line in CONTROLLER:
        unit.control(line)
    site.start_broker()
    page = PAGE.replace("/dev/ttyUSB0", unit.port).replace("192.168.0.2:1883", f"127.0.0.1:{site.port}")
    names = iter(re.findall(r"Save this as `(.+?)`", page))
    blocks = re.findall(r"```(console|yaml)\n(.+?)```", page, re.S)
    assert len(blocks) == 7

    options = {"cwd": site.folder, "env": os.environ | {"PATH": f"{Path(BINARY).parent}:{os.environ['PATH']}"}}
    for kind, text in blocks:
        if kind == "yaml":
            (site.folder / next(names)).write_text(text)
            continue
        command, *expected = text.removeprefix("$ ").splitlines()
        if "diff" in command:
            unit.control("holding 0 225")
        process = site.start("bash", "-ec", command, **options)
        if command != "fieldbridge run":
            assert process.child.wait(120) == 0, process.lines
        process.expect_lines(expected)

    assert unit.done() == ["1 holding_0 215"]
    ha = HomeAssistant(site)
    try:
        card = ha.entity("heating-thermostat", "heat")
        assert card["entity_id"] == "climate.heating_thermostat"
        assert (card["attributes"]["current_temperature"], card["attributes"]["temperature"]) == (21.4, 21.5)
        assert ha.entity("heating-outside", "-3")["entity_id"] == "sensor.heating_outside"
        ha.call("climate.set_hvac_mode", card["entity_id"], hvac_mode="cool")
        unit.did("1 holding_1 2")
    finally:
        ha.stop()
