"""What relays drive, failures, and generated point options, in the real Home Assistant."""

import json
import random
import subprocess

import pytest
from conftest import BINARY, Site, eventually
from home_assistant import HomeAssistant

OUTPUTS = {
    "relay_1": {"as": "gate", "contact": "input_1", "travel_time": "5m", "device_class": "garage"},
    "relay_2": {"as": "button", "pulse": "2s"},
    "relay_3": {"as": "lock", "pulse": "2s"},
    "relay_4": {"as": "valve", "device_class": "water"},
    "output_1": {"as": "fan"},
    "output_2": {"as": "siren"},
    "output_3": {"as": "shutter", "down": "output_4", "travel_time": "2s"},
    "output_5": {"max_on": "1h"},
    "input_2": {"entity_category": "diagnostic"},
    "input_3": {"gestures": True},
}
CHOICES = {
    "name": ["", " ", "{{ 1 / 0 }}", "Ж" * 300, "Press"],
    "icon": ["mdi:gate", "mdi:garage open", " mdi:gate ", ":"],
    "read_only": [True],
    "invert": [True],
    "scale": [1e-12, -0.3, 1000, 1e12],
    "offset": [-2.5, 1e12],
    "precision": [0, 3, 10],
    "min": [-1e15, 0, 0.3, 5000],
    "max": [0, 0.7, 500, 1e15],
    "unit": ["", " ", "\u00b5A", "°", "%", "V", "kWh"],
    "device_class": "current voltage energy wind_direction monetary door outlet water doorbell button restart".split(),
    "state_class": ["measurement", "measurement_angle", "total", "total_increasing"],
    "entity_category": ["config", "diagnostic", "none"],
    "repeat": ["1s"],
    "as": ["switch", "light", "fan", "valve", "siren", "lock", "button"],
    "pulse": ["1s"],
}
POINTS = {
    "laurent": "relay_1 io_1 io_8 input_1 adc_3 pwm_4 input_4_count rfid var_1 lcd_line_1 gsm_state reboot".split(),
    "om621": "channel_a limit_1 limit_1_threshold limit_1_delay gate_time reset_a label_a".split(),
}


class Yard:
    def __init__(self, folder):
        self.site = site = Site(folder)
        site.start_broker()
        self.garage = site.simulate("laurent", "--with=input 1 0")
        self.radio = site.simulate("gsnet", "--address=52,53", "--with=@052 nestor")
        self.devices = {
            "garage": {"type": "laurent", "port": self.garage.port, "points": OUTPUTS},
            "press": {"type": "om621", "port": site.simulate("om621").port},
            "gate": {"type": "gsnet", "port": self.radio.port, "address": 52, "model": "nestor", "name": "Front gate"},
            "pump": {"type": "gsnet", "port": self.radio.port, "address": 53, "relays": 2},
        }
        self.devices["pump"]["points"] = {"relay_2": {"as": "valve"}}
        self.configure()
        self.ha = HomeAssistant(site)
        self.bridge = site.start_bridge()
        self.listener = site.listen()

    def configure(self):
        self.site.configure(self.devices, web={"listen": "127.0.0.1:0", "url": "http://localhost:1/page/"})


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    yard = Yard(tmp_path_factory.mktemp("yard"))
    yield yard
    yard.ha.stop()
    yard.site.close()


@pytest.fixture
def yard(running):
    yield running
    assert running.ha.problems() == []


def test_a_relay_and_a_contact_are_a_garage_door(yard):
    assert yard.ha.attributes("garage-relay_1", "closed")["device_class"] == "garage"
    yard.ha.call("cover.open_cover", "cover.garage_relay_1")
    yard.garage.wait_for("$KE,REL,1,1,1")
    yard.garage.control("input 1 1")
    yard.ha.entity("garage-relay_1", "open")
    yard.ha.call("cover.close_cover", "cover.garage_relay_1")
    failure = eventually(lambda: (found := yard.ha.attributes("garage-command_failed"))["event_type"] and found)
    assert (failure["event_type"], failure["point"]) == ("busy", "relay_1")
    assert sum("$KE,REL,1," in line for line in yard.garage.lines) == 1


@pytest.mark.parametrize(
    ("point", "service", "data", "frame", "states"),
    [
        ("relay_2", "button.press", {}, "REL,2,1,2", []),
        ("relay_3", "lock.unlock", {}, "REL,3,1,2", ["unlocked", "locked"]),
        ("relay_4", "valve.open_valve", {}, "REL,4,1", ["open"]),
        ("relay_4", "valve.close_valve", {}, "REL,4,0", ["closed"]),
        ("output_1", "fan.turn_on", {}, "WR,1,1", ["on"]),
        ("output_2", "siren.turn_on", {"duration": 2}, "WR,2,1,2", ["on", "off"]),
        ("output_2", "siren.turn_on", {}, "WR,2,1", ["on"]),
        ("output_2", "siren.turn_off", {}, "WR,2,0", ["off"]),
    ],
)
def test_an_output_is_driven_as_what_it_is(yard, point, service, data, frame, states):
    entity = yard.ha.entity(f"garage-{point}")
    start = len(yard.garage.lines)
    yard.ha.call(service, entity["entity_id"], **data)
    assert yard.garage.wait_for(f"$KE,{frame}", start).replace(r"\r", "").endswith(frame)
    for state in states:
        yard.ha.entity(f"garage-{point}", state)


@pytest.mark.parametrize(
    ("point", "off", "on"),
    [("relay_1", "switch.turn_off", "switch.turn_on"), ("relay_2", "valve.close_valve", "valve.open_valve")],
)
def test_after_a_failure_the_state_that_was_asked_for_does_not_stay(yard, point, off, on):
    entity = yard.ha.entity(f"pump-{point}", "unknown")["entity_id"]
    yard.ha.call(off, entity)
    yard.listener.expect(f"fieldbridge/pump/{point}/result", '{"ok":true}')
    yard.radio.control("@052 power off")
    yard.radio.control("@053 power off")
    yard.ha.call(on, entity)
    eventually(lambda: yard.ha.attributes("pump-command_failed").get("point") == point)
    yard.radio.control("power on")
    yard.ha.entity("pump-sensor_1", "1")
    eventually(lambda: yard.ha.entity(f"pump-{point}")["state"] in ("unknown", "off", "closed"))


def test_a_shutter_is_a_cover_with_a_position(yard):
    assert yard.ha.attributes("garage-output_3", "unknown")["device_class"] == "shutter"
    yard.ha.call("cover.close_cover", "cover.garage_output_3")
    assert yard.ha.attributes("garage-output_3", "closed")["current_position"] == 0
    yard.ha.call("cover.set_cover_position", "cover.garage_output_3", position=50)
    assert yard.ha.attributes("garage-output_3", "open").get("current_position", 1) > 0


def test_a_gesture_is_an_event_and_a_timers_end_a_time(yard):
    yard.ha.entity("garage-input_3_action")
    yard.garage.control("input 3 0")
    yard.garage.control("input 3 1")
    eventually(lambda: yard.ha.attributes("garage-input_3_action")["event_type"] == "hold")
    yard.ha.call("switch.turn_on", "switch.garage_output_5")
    eventually(lambda: yard.ha.entity("garage-output_5_until")["state"].startswith("20"))
    assert yard.ha.attributes("garage-output_5_until")["device_class"] == "timestamp"


def test_a_new_installation_is_tidy(yard):
    yard.ha.entity("press-channel_a")
    assert yard.ha.attributes("gate-gate", "open")["friendly_name"] == "Front gate"
    assert yard.ha.attributes("gate-gate_open")["friendly_name"] == "Front gate Contact"
    entities = yard.ha.entities()
    assert sum(name.startswith("fieldbridge-press-") and not it["disabled"] for name, it in entities.items()) == 22
    assert entities["fieldbridge-press-language"]["disabled"] and entities["fieldbridge-garage-uptime"]["disabled"]
    yard.listener.expect("fieldbridge/press/language", "Czech")
    assert entities["fieldbridge-garage-input_2"]["entity_category"] == "diagnostic"
    assert entities["fieldbridge-garage-input_2"]["device"]["link"] == "http://localhost:1/page/#garage"


def test_the_built_in_descriptions_give_working_entities(yard):
    for line in subprocess.check_output([BINARY, "models"], text=True).splitlines():
        model, family = line.split()[0], "modbus" if "(type: modbus)" in line else "custom"
        port = yard.site.simulate(family, f"--model={model}").port
        yard.devices[model] = {"type": family, "model": model, "port": port}
    yard.configure()
    assert yard.listener.command("bridge/reload", "PRESS") == "ok"
    for name, state in [
        ("voltronic_pi30-battery", "87"),
        ("megatec-load", "14"),
        ("dcon-input_0", "on"),
        ("mt_sics-weight", "100"),
        ("waveshare_relay-relay_1", "off"),
    ]:
        yard.ha.entity(name, state)
    assert yard.ha.entity("julabo-setpoint", "30")["device"]["model"] == "Julabo circulator"
    yard.ha.entity("pjlink-input", "HDMI 1")
    yard.ha.call("select.select_option", "select.pjlink_input", option="Video")
    yard.ha.entity("pjlink-input", "Video")
    yard.ha.entity("korad-current_limit", "1.5")
    yard.ha.call("number.set_value", "number.korad_current_limit", value=0.25)
    yard.ha.entity("korad-current_limit", "0.25")


def accepted_options(folder, family, point, chance):
    """Grows a set of options one by one, keeping each that `check` takes."""
    options = {"enabled": True}
    for _ in range(5):
        trial = options | {
            key: chance.choice(CHOICES[key]) for key in chance.sample(sorted(CHOICES), chance.choice([1, 2]))
        }
        (folder / "trial.yaml").write_text(
            json.dumps({"devices": {"d": {"type": family, "port": "/p", "points": {point: trial}}}})
        )
        if subprocess.run([BINARY, "check", "-c", folder / "trial.yaml"], capture_output=True).returncode == 0:
            options = trial
    return options


def test_whatever_check_accepts_home_assistant_takes_and_the_reload_button_brings_it(yard):
    chance = random.Random(621)
    generated = {}
    for number in range(24):
        family = ["laurent", "om621"][number % 2]
        port = yard.site.simulate(family, *["--with=model 5G", "--with=equip"] * (family == "laurent")).port
        points = {point: accepted_options(yard.site.folder, family, point, chance) for point in POINTS[family]}
        generated[f"g{number}"] = {"type": family, "port": port, "points": {"*": {"enabled": False}, **points}}
    generated["g0"]["points"] |= {
        "adc_3": {"enabled": True, "unit": "\u00b5A", "device_class": "current"},
        "rfid": {"enabled": True, "device_class": "doorbell", "icon": "mdi:garage open"},
    }
    generated["g1"]["points"]["limit_1_threshold"] = {"enabled": True, "min": 0, "max": 500}
    yard.devices |= generated
    yard.configure()
    yard.ha.call("button.press", "button.fieldbridge_bridge_reload")
    expected = {
        f"fieldbridge-{name}-{point}"
        for name, device in generated.items()
        for point, options in device["points"].items()
        if point != "*" and not (point in ("reboot", "reset_a") and options.get("read_only"))
    }

    def missing():
        return expected - {name for name, it in yard.ha.entities().items() if it["state"] not in (None, "unavailable")}

    eventually(lambda: not missing(), lambda: (missing(), yard.ha.problems()), timeout=90)
    assert sum(len(options) - 1 for device in generated.values() for options in device["points"].values()) > 200
    yard.listener.expect("fieldbridge/g1/limit_1_threshold", "1000")
    assert yard.ha.attributes("g1-limit_1_threshold", "unknown")["max"] == 500
