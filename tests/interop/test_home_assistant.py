"""The real Home Assistant, with every point of every family enabled. Needs ha/setup to have run."""

import json
import re
import signal
import subprocess

import pytest
from conftest import BINARY, HA_PYTHON, ROOT, Site, eventually
from home_assistant import HomeAssistant

# Of the rows with hundreds of slots, the first and last stand for the rest.
MOST_SLOTS = 50


def every_point(family, leave_out=()):
    """Each row of the family's page, which a Rust test holds to the point table."""
    names = []
    page = (ROOT / f"docs/{family}.md").read_text().split("<!-- points")[1].split("<!-- end")[0]
    for name, first, last in re.findall(r"^\| `(\w+)`(?: \((\w+)-(\w+)\))?", page, re.M):
        if first.isdigit():
            slots = [str(number).zfill(len(first)) for number in range(int(first), int(last) + 1)]
        else:
            slots = [chr(code) for code in range(ord(first), ord(last) + 1)] if first else [""]
        slots = slots if len(slots) <= MOST_SLOTS else [slots[0], slots[-1]]
        names += [re.sub("NN|N|X", slot, name) for slot in slots if "ROM" not in name]
    return {name: {"enabled": True} for name in names if not name.startswith(leave_out)}


def is_unavailable(entity):
    return entity["state"] in (None, "unavailable") and not entity["disabled"]


class House:
    def __init__(self, folder):
        self.site = site = Site(folder)
        self.broker = site.start_broker()
        self.garage = site.simulate("laurent", "--with=model 5G", "--with=equip")
        self.press = site.simulate("om621")
        self.gate = site.simulate("gsnet", "--address=52,53", "--with=@052 nestor", "--with=travel 300")
        self.panel = site.simulate("swse", "--address=1,2", "--with=@2 mode SWSW", "--with=@2 firmware r20")
        old, stream = (
            site.simulate("laurent", "--with=model 2"),
            site.simulate("om621", "--with=protocol messbus_rs232"),
        )
        garage = every_point("laurent") | {
            "relay_1": {"name": "Porch {{ 1 + 1 }}", "as": "light"},
            "relay_4": {"read_only": True},
            "input_1": {"device_class": "door", "invert": True},
            "input_4_count": {"scale": 0.01, "unit": "m³", "device_class": "water"},
        }
        press = every_point("om621") | {
            "channel_b": {"scale": 0.5, "unit": "kWh", "device_class": "energy"},
            "language": {"read_only": True},
        }
        self.devices = {
            "garage": {"type": "laurent", "port": self.garage.port, "name": "Гараж", "area": "Yard", "points": garage},
            "old": {"type": "laurent", "port": old.port},
            "press": {"type": "om621", "port": self.press.port, "points": press},
            "stream": {"type": "om621", "port": stream.port, "protocol": "messbus_rs232"},
            "gate": {"type": "gsnet", "port": self.gate.port, "address": 52, "model": "nestor"},
            "yard": {"type": "gsnet", "port": self.gate.port, "address": 53, "relays": 2},
            "panel": {"type": "swse", "port": self.panel.port, "address": 1, "counter": {"sensor": "L", "apply": "B"}},
            "guard": {"type": "swse", "port": self.panel.port, "address": 2, "watchdog": {"after": "2m", "apply": "a"}},
        }
        self.devices["yard"]["points"] = every_point("gsnet", leave_out=("gate", "temp", "hum", "relay"))
        site.configure(self.devices)
        self.ha = HomeAssistant(site)
        self.bridge = site.start_bridge()
        self.wait_until_whole()

    def unavailable(self):
        return [name for name, entity in self.ha.entities().items() if is_unavailable(entity)]

    def wait_until_whole(self):
        for name in ("garage-uptime", "old-relay_1", "press-access_brightness", "stream-display", "guard-contact_n"):
            self.ha.entity(name)
        eventually(lambda: not self.unavailable(), self.unavailable, timeout=90)


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    house = House(tmp_path_factory.mktemp("house"))
    yield house
    house.ha.stop()
    house.site.close()


@pytest.fixture
def house(running):
    yield running
    assert running.ha.problems() == []


def test_every_point_becomes_an_entity(house):
    listener = house.site.listen()
    info = json.loads(eventually(lambda: dict(listener.messages).get("fieldbridge/bridge/info")))
    points = {f"fieldbridge-{id}-{point}" for id, device in info["devices"].items() for point in device["points"]}
    own = {"fieldbridge-bridge-state", "fieldbridge-bridge-reload", "fieldbridge-bridge-command_failed"}
    own |= {f"fieldbridge-{name}" for id in house.devices for name in (f"bridge-{id}_errors", f"{id}-command_failed")}
    own |= {f"fieldbridge-bridge-{id}_failed_requests" for id in house.devices}
    eventually(lambda: set(house.ha.entities()) == points | own, lambda: (points | own) ^ set(house.ha.entities()))
    assert len(points) > 600
    platforms = {entity["platform"] for entity in house.ha.entities().values()}
    assert platforms == set("sensor binary_sensor switch light number select text button event notify cover".split())


def test_entities_look_native(house):
    ha = house.ha
    temperature = ha.entity("garage-temperature_28091fea09000047", "26.06")
    assert temperature["entity_id"] == "sensor.garage_temperature_28091fea09000047"
    expected = {"device_class": "temperature", "state_class": "measurement", "unit_of_measurement": "°C"}
    assert expected.items() <= temperature["attributes"].items()
    assert temperature["display_precision"] == 1
    device = {"name": "Гараж", "via_device": "fieldbridge", "area": "yard", "model": "Laurent-5G", "firmware": "G.501"}
    assert device.items() <= temperature["device"].items()
    assert ha.attributes("garage-relay_1")["friendly_name"] == "Гараж Porch {{ 1 + 1 }}"
    assert ha.attributes("garage-input_1", "on")["device_class"] == "door"
    categories = [ha.entity(name)["entity_category"] for name in ("garage-relay_2", "press-gate_time", "garage-uptime")]
    assert categories == [None, "config", "diagnostic"]
    assert [ha.entity(name)["platform"] for name in ("garage-relay_4", "press-language")] == ["binary_sensor", "sensor"]
    assert ha.attributes("garage-gsm_state", "ready")["options"] == ["off", "connecting", "ready"]


def test_counters_suit_the_energy_dashboard(house):
    for name, state, kind, unit in (
        ("garage-input_4_count", "57.8", "water", "m³"),
        ("press-channel_b", "21", "energy", "kWh"),
    ):
        expected = {"device_class": kind, "unit_of_measurement": unit, "state_class": "total_increasing"}
        assert expected.items() <= house.ha.attributes(name, state).items()


def test_sensors_follow_the_device_and_can_be_unknown(house):
    house.garage.control("input 2 1")
    house.ha.entity("garage-input_2", "on")
    for text, state in (("E.OVER", "unknown"), ("-12.5", "-12.5")):
        house.press.control(f"value 1x {text}")
        house.ha.entity("press-channel_a", state)


def test_switches(house):
    assert house.ha.attributes("yard-relay_1", "unknown")["assumed_state"] is True
    assert "assumed_state" not in house.ha.attributes("garage-relay_2")
    for name, simulator, done in (
        ("garage-relay_2", house.garage, "relay_2 1"),
        ("yard-relay_1", house.gate, "053 relay_1 1"),
        ("panel-contact_a", house.panel, "1 contact_a 1"),
    ):
        house.ha.call("switch.turn_on", "switch." + name.replace("-", "_"))
        simulator.did(done)
        house.ha.entity(name, "on")


def test_lights(house):
    ha, garage = house.ha, house.garage
    ha.call("light.turn_on", "light.garage_relay_1")
    garage.did("relay_1 1")
    assert ha.attributes("garage-relay_1", "on")["supported_color_modes"] == ["onoff"]
    for brightness, level, shown in ((1, 1, 3), (255, 100, 255), (153, 60, 153)):
        ha.call("light.turn_on", "light.garage_pwm_4", brightness=brightness)
        garage.did(f"PWM,4 {level}")
        eventually(lambda shown=shown: ha.attributes("garage-pwm_4", "on")["brightness"] == shown)
    ha.call("light.turn_off", "light.garage_pwm_4", transition=2)
    garage.did("PWM 4 DRV 60 0 2")
    ha.entity("garage-pwm_4", "off")
    ha.call("light.turn_on", "light.garage_pwm_4")
    assert ha.attributes("garage-pwm_4", "on")["brightness"] == 153


def test_numbers_and_selects(house):
    ha = house.ha
    ha.call("number.set_value", "number.press_limit_1_threshold", value=-250.5)
    house.press.did("00 1L-250.5")
    threshold = ha.attributes("press-limit_1_threshold", "-250.5")
    assert (threshold["min"], threshold["max"], threshold["mode"]) == (-99999, 999999, "box")
    ha.call("number.set_value", "number.panel_counter", value=20)
    ha.entity("panel-counter", "20")
    ha.call("select.select_option", "select.press_gate_time", option="2 s")
    house.press.did("00 6Z3")
    assert ha.attributes("press-gate_time", "2 s")["options"][0] == "50 ms"


def test_text_buttons_and_messages(house):
    ha, garage = house.ha, house.garage
    assert ha.attributes("garage-lcd_line_1", "")["max"] == 40
    for text in ('{"value":1}', "", "007"):
        ha.call("text.set_value", "text.garage_lcd_line_1", value=text)
        garage.did(f"lcd 1 [{text:16}]")
        ha.entity("garage-lcd_line_1", text)
    ha.call("button.press", "button.press_reset_a")
    house.press.did("00 1N")
    ha.call("notify.send_message", "notify.garage_sms_send_1", message='Да, "~RL1~"')
    garage.did(r'sms 1 \xc4\xe0, "~RL1~"')


def test_events_and_tags(house):
    ha = house.ha
    house.garage.control("sms +7916 Hello, {{ world }}")
    sms = eventually(lambda: (found := ha.attributes("garage-sms")).get("from") and found)
    assert (sms["event_type"], sms["from"], sms["text"]) == ("received", "+7916", "Hello, {{ world }}")
    house.garage.control("report RFID,401234")
    [scan] = eventually(lambda: ha.ask("events", type="tag_scanned", clear=True)["events"])
    assert scan["data"]["tag_id"] == "401234"
    assert scan["data"]["device_id"] == ha.entity("garage-rfid")["device"]["id"]
    house.panel.control("@2 fire")
    eventually(lambda: ha.attributes("guard-watchdog")["event_type"] == "fired")


def test_the_gate_is_pulsed_only_when_it_has_to_move(house):
    ha = house.ha
    gate = ha.attributes("gate-gate", "open")
    assert (gate["device_class"], gate["supported_features"]) == ("gate", 1 | 2)
    listener = house.site.listen()
    listener.expect("fieldbridge/gate/gate", "open")
    ha.call("cover.open_cover", "cover.gate_gate")
    listener.expect("fieldbridge/gate/gate/result", '{"ok":true}')
    ha.call("cover.close_cover", "cover.gate_gate")
    ha.entity("gate-gate", "closed")
    assert house.gate.done().count("052 pulse") == 1


def test_the_bridge_shows_its_connection_and_each_devices_errors(house):
    assert house.ha.attributes("bridge-state", "on")["device_class"] == "connectivity"
    house.press.control("power off")
    house.ha.entity("press-channel_a", "unavailable")
    errors = house.ha.entity("bridge-press_errors")
    assert int(errors["state"]) > 0 and errors["device"]["name"] == "fieldbridge"
    eventually(lambda: float(house.ha.entity("bridge-press_failed_requests")["state"]) > 0, "a share of failures")
    assert house.ha.entity("bridge-press_failed_requests")["attributes"]["unit_of_measurement"] == "%"
    house.press.control("power on")
    house.wait_until_whole()


def test_removed_points_and_devices_disappear(house):
    def gone(*names):
        eventually(lambda: not [name for name in house.ha.entities() if name.startswith(names)], names)

    house.devices["garage"]["points"]["relay_3"] = {"enabled": False}
    house.site.configure(house.devices)
    house.bridge.child.send_signal(signal.SIGHUP)
    gone("fieldbridge-garage-relay_3")
    assert house.bridge.end(signal.SIGTERM) == 0
    del house.devices["yard"]
    house.site.configure(house.devices)
    house.bridge = house.site.start_bridge()
    gone("fieldbridge-yard", "fieldbridge-bridge-yard")
    house.wait_until_whole()


@pytest.mark.parametrize(
    "order",
    ["bridge", "broker", "ha", "broker bridge ha", "broker ha bridge", "bridge broker ha", "bridge broker"],
)
def test_entities_recover_from_restarts_in_any_order(running, order):
    """Those named are all stopped, and then started in this order. The broker comes back empty."""
    house, parts = running, order.split()
    before, done = set(house.ha.entities()), house.garage.done()
    if "bridge" in parts:
        house.bridge.end()
        house.ha.entity("garage-relay_2", "unavailable")
        house.ha.entity("bridge-state", "off")
    if "ha" in parts:
        house.ha.stop()
    if "broker" in parts:
        house.broker.end()
    house.press.control(f"value 9x {(mark := sum(map(ord, order)) * 100 + order.find('ha'))}")
    for part in parts:
        if part == "bridge":
            house.bridge = house.site.start_bridge()
        elif part == "broker":
            house.broker = house.site.start_broker()
        else:
            house.ha = HomeAssistant(house.site)
    house.ha.entity("press-math", str(mark))
    house.wait_until_whole()
    assert set(house.ha.entities()) == before and house.garage.done() == done
    house.ha.call("button.press", "button.garage_lcd_clear")
    eventually(lambda: house.garage.done() == [*done, "lcd clear"])
    assert house.ha.ask("events", type="tag_scanned")["events"] == []
    # Home Assistant itself remarks on losing its broker.
    assert [problem for problem in house.ha.problems() if "broker" not in parts or "MQTT" not in problem] == []


def test_check_knows_the_units_and_classes_that_home_assistant_does(tmp_path):
    script = (
        "import json; from homeassistant.components.sensor.const import DEVICE_CLASS_UNITS as units;"
        "print(json.dumps([(kind, unit) for kind in units for unit in units[kind]]))"
    )
    pairs = json.loads(subprocess.check_output([HA_PYTHON, "-c", script]))
    points = [{"channel_a": {"device_class": kind, "unit": unit}} for kind, unit in pairs]
    devices = {f"d{n}": {"type": "om621", "port": f"p{n}", "points": each} for n, each in enumerate(points)}
    (tmp_path / "bridge.yaml").write_text(json.dumps({"devices": devices}, ensure_ascii=False))
    checked = subprocess.run([BINARY, "check"], cwd=tmp_path, capture_output=True, text=True)
    assert (checked.stderr, len(pairs) > 250) == ("", True)
