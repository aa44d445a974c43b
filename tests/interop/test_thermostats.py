"""Thermostats, water heaters and fans in the real Home Assistant, and on the status page."""

import pytest
from conftest import eventually
from home_assistant import HomeAssistant
from playwright.sync_api import expect

UNIT = """
format: 1
protocol: modbus
poll: 100ms
unknown: [0x8000]
points:
  room:       {type: sensor, input: 0, data: int16, scale: 0.1, unit: °C}
  setpoint:   {type: number, holding: 0, data: int16, scale: 0.1, step: 0.5, min: 12, max: 30, unit: °C}
  mode:       {type: select, input: 1, values: {Kühlen: 2, "{{ 1 }}": 1}, write: {holding: 1}}
  running:    {type: switch, coil: 0}
  blower:     {type: select, holding: 2, values: {quiet: 1, auto: 0}}
  program:    {type: select, holding: 3, values: {eco: 1, none: 0}}
  compressor: {type: sensor, input: 2, values: {Abtauen: 2, Idle: 0}}
  tank:       {type: sensor, input: 3, unit: °F}
  tank_set:   {type: number, holding: 4, min: 104, max: 158, unit: °F}
  tank_mode:  {type: select, holding: 5, values: {"off": 2, Legionella: 1, Eco: 0}}
  stage:      {type: select, holding: 6, values: {low: 1, 'a "b"': 2, high: 3, "off": 0}}
  duty:       {type: number, holding: 7, min: 20, max: 100, unit: "%"}
  extracting: {type: switch, coil: 1}
  night:      {type: select, holding: 8, values: {sleep: 1, normal: 0}}
entities:
  living_room:
    type: climate
    temperature: room
    target: setpoint
    mode: mode
    modes: {Kühlen: cool, "{{ 1 }}": heat}
    power: running
    fan: blower
    preset: program
    action: compressor
    actions: {Abtauen: defrosting}
  water:   {type: water_heater, temperature: tank, target: tank_set, mode: tank_mode}
  supply:  {type: fan, speed: stage}
  extract: {type: fan, speed: duty, power: extracting, preset: night}
"""
START = ["input 0 205", "holding 0 210", "input 3 122", "holding 4 131", "holding 7 40"]


def start(site, **blocks):
    (site.folder / "unit.yaml").write_text(UNIT)
    unit = site.simulate("modbus", f"--model={site.folder / 'unit.yaml'}", *(f"--with={line}" for line in START))
    site.start_broker()
    keys = {"type": "modbus", "model": "unit.yaml", "port": unit.port, "points": {"room": {"name": "Room"}}}
    laurent = {"type": "laurent", "port": site.simulate("laurent", "--with=equip").port}
    laurent["entities"] = {"hood": {"type": "fan", "speed": "pwm_4", "power": "relay_1"}}
    site.configure({"d": keys, "garage": laurent}, **blocks)
    return unit, site.start_bridge()


@pytest.fixture
def house(site):
    unit, _ = start(site)
    ha = HomeAssistant(site)
    yield unit, ha
    ha.stop()


def shows(ha, name, state, **attributes):
    def seen():
        entity = ha.entity(name)
        return entity["state"], {key: entity["attributes"].get(key) for key in attributes}

    eventually(lambda: seen() == (state, attributes), lambda: f"{state} and {attributes}, in place of {seen()}")


def test_each_type_has_its_attributes_and_takes_its_services(house):
    unit, ha = house
    check_thermostat(unit, ha)
    check_water_heater(ha)
    check_fans(unit, ha)

    entities = ha.entities()
    assert [entities[f"fieldbridge-d-{name}"]["disabled"] for name in ("room", "setpoint")] == [False, True]
    unit.control("power off")
    shows(ha, "d-living_room", "unavailable")
    assert ha.problems() == []


def check_thermostat(unit, ha):
    room = "d-living_room"
    shows(ha, room, "off", current_temperature=20.5, temperature=21, min_temp=12, max_temp=30, target_temp_step=0.5)
    shows(ha, room, "off", hvac_modes=["off", "cool", "heat"], fan_modes=["quiet", "auto"], fan_mode="auto")
    shows(ha, room, "off", preset_modes=["none", "eco"], preset_mode="none", hvac_action="idle")
    assert unit.done() == []

    ha.call("climate.set_temperature", "climate.d_living_room", temperature=19.5, hvac_mode="cool")
    ha.call("climate.set_fan_mode", "climate.d_living_room", fan_mode="quiet")
    ha.call("climate.set_preset_mode", "climate.d_living_room", preset_mode="eco")
    unit.control("input 2 2")
    shows(ha, room, "cool", temperature=19.5, fan_mode="quiet", preset_mode="eco", hvac_action="defrosting")
    ha.call("climate.turn_off", "climate.d_living_room")
    shows(ha, room, "off")
    ha.call("climate.turn_on", "climate.d_living_room")
    shows(ha, room, "cool")

    unit.control("input 0 0x8000 0x8000 0x8000")
    unit.control("holding 0 0x8000 0 0x8000")
    shows(ha, room, "unknown", current_temperature=None, temperature=None, fan_mode=None, hvac_action=None)


def check_water_heater(ha):
    """Home Assistant shows the unit's Fahrenheit in Celsius."""
    shows(ha, "d-water", "eco", current_temperature=50, temperature=55, min_temp=40, max_temp=70)
    shows(ha, "d-water", "eco", operation_list=["off", "Legionella", "eco"])
    ha.call("water_heater.set_temperature", "water_heater.d_water", temperature=60)
    ha.call("water_heater.set_operation_mode", "water_heater.d_water", operation_mode="Legionella")
    shows(ha, "d-water", "Legionella", temperature=60)


def check_fans(unit, ha):
    shows(ha, "d-supply", "off", percentage=0, percentage_step=pytest.approx(100 / 3))
    for service, data, state, percentage in [
        ("set_percentage", {"percentage": 50}, "on", 66),
        ("set_percentage", {"percentage": 0}, "off", 0),
        ("turn_on", {"percentage": 100}, "on", 100),
        ("turn_off", {}, "off", 0),
        ("turn_on", {}, "on", 100),
    ]:
        ha.call(f"fan.{service}", "fan.d_supply", **data)
        shows(ha, "d-supply", state, percentage=percentage)

    shows(ha, "d-extract", "off", percentage=40, preset_modes=["sleep", "normal"], preset_mode="normal")
    for asked, given in [(65, 65), (5, 20)]:
        ha.call("fan.set_percentage", "fan.d_extract", percentage=asked)
        shows(ha, "d-extract", "on", percentage=given)
    ha.call("fan.set_preset_mode", "fan.d_extract", preset_mode="sleep")
    unit.control("holding 7 0x8000")
    shows(ha, "d-extract", "on", percentage=None, preset_mode="sleep")

    ha.call("fan.turn_on", "fan.garage_hood", percentage=30)
    shows(ha, "garage-hood", "on", percentage=30)


def test_the_page_shows_an_entity_as_one_control_with_its_members(site, visit):
    unit, bridge = start(site, web={"listen": "127.0.0.1:0"})
    page = visit(bridge.wait_for("http://"))
    page.evaluate("location.hash = 'd'")
    thermostat = page.locator("#point-living_room")
    expect(thermostat.locator("#point-room .value")).to_have_text("20.5 °C")
    thermostat.get_by_label("Living room").select_option("heat")
    thermostat.locator("> form").get_by_role("button").click()
    expect(thermostat.locator("> .value")).to_have_text("heat")
    unit.did("1 running 1")
    page.locator("#filter").fill("setpoint")
    expect(thermostat.locator("#point-setpoint")).to_be_visible()
    expect(page.locator("#point-water")).to_be_hidden()
