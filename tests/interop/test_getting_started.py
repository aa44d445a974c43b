"""Follows docs/getting-started.md, with a simulator and a local broker at the page's two addresses."""

import os
import re
import shlex
import subprocess
from pathlib import Path

from conftest import BINARY, ROOT, free_port
from home_assistant import HomeAssistant

PAGE = (ROOT / "docs/getting-started.md").read_text()


def test_the_walk_through_ends_with_a_light_and_a_door_in_home_assistant(site):
    module, port = site.simulate("laurent"), free_port()
    passwords = site.folder / "passwords"
    subprocess.run(["mosquitto_passwd", "-c", "-b", passwords, "fieldbridge", "my broker password"], check=True)
    # Home Assistant has a listener of its own, and the bridge's asks for the password.
    listeners = f"allow_anonymous true\nlistener {port} 127.0.0.1\npassword_file {passwords}"
    site.start_broker(listeners, before="per_listener_settings true")
    page = PAGE.replace("tcp://192.168.0.101:2424", module.port).replace("192.168.0.2:1883", f"127.0.0.1:{port}")
    page = page.replace("-h 192.168.0.2", f"-h 127.0.0.1 -p {port}")
    blocks = re.findall(r"```(console|yaml)\n(.+?)```", page, re.S)
    assert len(blocks) == 7 and not any("192.168." in text for _, text in blocks)

    options = {"cwd": site.folder, "env": os.environ | {"PATH": f"{Path(BINARY).parent}:{os.environ['PATH']}"}}
    for kind, text in blocks:
        if kind == "yaml":
            with (site.folder / "bridge.yaml").open("a") as file:
                file.write(text)
            continue
        commands = [line[2:] for line in text.splitlines() if line.startswith("$ ")]
        expected = [line for line in text.splitlines() if not line.startswith("$ ")]
        if commands[0].startswith("export "):
            options["env"] |= dict(word.split("=") for word in shlex.split(commands.pop(0))[1:])
        process = site.start("bash", "-ec", *commands, **options)
        if commands != ["fieldbridge run"]:
            assert process.child.wait(60) == 0, process.lines
        process.expect_lines(expected)

    assert [done for done in module.done() if done.startswith("relay")] == ["relay_1 1"]
    ha = HomeAssistant(site)
    try:
        assert ha.entity("garage-relay_1", "on")["entity_id"] == "light.garage_relay_1"
        door = ha.entity("garage-input_1", "off")
        assert (door["entity_id"], door["attributes"]["device_class"]) == ("binary_sensor.garage_input_1", "door")
    finally:
        ha.stop()
