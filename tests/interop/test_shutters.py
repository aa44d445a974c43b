"""A shutter's state and position in the real Home Assistant, through a crash and through restarts."""

import contextlib
import signal

from conftest import eventually
from home_assistant import HomeAssistant

SHUTTER = {"as": "shutter", "travel_time": "2s"}
POINTS = {
    "output_1": SHUTTER | {"down": "output_2"},
    "output_3": SHUTTER | {"down": "output_4"},
    "output_3_position": {"enabled": False},
    "relay_1": SHUTTER | {"down": "relay_2"},
}


@contextlib.contextmanager
def home_assistant(site):
    ha = HomeAssistant(site)
    try:
        yield ha
        assert ha.problems() == []
    finally:
        ha.stop()


def expect_cover(ha, point, state, position):
    def shown():
        entity = ha.entity(f"hall-{point}")
        return entity["state"], entity["attributes"].get("current_position")

    eventually(lambda: shown() == (state, position), lambda: f"{state} at {position} instead of {shown()}")


def test_a_stopped_shutter_is_open_at_a_known_position_and_otherwise_unknown(site):
    site.start_broker()
    module = site.simulate("laurent")
    site.configure({"hall": {"type": "laurent", "port": module.port, "points": POINTS}})
    listener = site.listen()
    with home_assistant(site) as ha:
        bridge = site.start_bridge()
        listener.expect("fieldbridge/hall/availability", "online")
        expect_cover(ha, "output_1", "unknown", None)
        for point, end in [("output_1", "CLOSE"), ("output_3", "OPEN"), ("relay_1", "CLOSE")]:
            assert listener.command(f"hall/{point}", end) == "ok"
        expect_cover(ha, "output_1", "closed", 0)
        expect_cover(ha, "relay_1", "closed", 0)
        listener.expect("fieldbridge/hall/output_3", "open")
        for point in ["output_1", "output_3"]:
            assert listener.command(f"hall/{point}", "30") == "ok"
            listener.expect(f"fieldbridge/hall/{point}", "stopped")
        position = int(dict(listener.messages)["fieldbridge/hall/output_1_position"])
        expect_cover(ha, "output_1", "open", position)
        expect_cover(ha, "output_3", "open", None)

        # The positions are lost with the state file, so that no test has to catch a motor running.
        bridge.end(signal.SIGTERM)
        ha.entity("hall-relay_1", "unavailable")
        state_file = site.folder / "bridge.yaml.state.json"
        state_file.unlink()
        site.start_bridge()
        listener.expect("fieldbridge/hall/relay_1_position", "None")
        listener.expect("fieldbridge/hall/relay_1", "stopped")
        ha.entity("hall-relay_1", "unknown")
        ha.entity("hall-output_1", "unknown")

        # The state may overtake the discovery message that says how to read it.
        topic = "homeassistant/cover/fieldbridge/hall-output_1/config"
        announced = [payload for known, payload in listener.messages if known == topic]
        for meaning, state in [("'open' if", "open"), ("'None' if", "unknown")]:
            listener.client.publish(topic, next(payload for payload in announced if meaning in payload), retain=True)
            ha.entity("hall-output_1", state)

        start = len(listener.messages)
        assert listener.command("hall/output_1", "30") == "ok"
        listener.expect("fieldbridge/hall/output_1", "stopped", start)
        position = int(dict(listener.messages)["fieldbridge/hall/output_1_position"])
        expect_cover(ha, "output_1", "open", position)

    with home_assistant(site) as ha:
        expect_cover(ha, "output_1", "open", position)
        expect_cover(ha, "output_3", "open", None)
        expect_cover(ha, "relay_1", "unknown", None)
