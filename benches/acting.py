"""How soon a rule and the end of a timer reach the device."""

import os
import socket
import time
from collections.abc import Sequence
from pathlib import Path

from client import HOST, Client, readable
from relays import Device
from stage import Figures, Stage, free_port, percentiles

# The bridge stops the rules of an input that changes quickly more often than this, so each round has a new process.
TRIGGERS = 50
WARM_UP = 5
ROUNDS = 22
TIMERS = 100
TIMER_SECONDS = 0.25
now = time.perf_counter


def serve_until_written(device: Device) -> float:
    writes = device.writes
    while device.writes == writes:
        device.serve()
    return device.arrival


def serve_the_rest(device: Device, quiet: float) -> None:
    while readable(device.sock, quiet):
        device.serve()


def rule_round(stage: Stage, rival: Sequence[str | Path]) -> list[float]:
    samples = []
    with socket.create_server((HOST, 0)) as listener:
        port = listener.getsockname()[1]
        points = {"input_2": {"when": {"ON": {"relay_1": "ON"}, "OFF": {"relay_1": "OFF"}}}}
        own = {"d": {"type": "laurent", "port": f"tcp://{HOST}:{port}", "points": points}}
        settings = {"DEV_PORT": str(port), "UI_PORT": str(free_port())}
        with stage.process(rival or stage.bridge_command(own), os.environ | settings):
            device = Device(listener.accept()[0])
            serve_the_rest(device, 1)
            for index in range(TRIGGERS):
                level = b"%d" % (index & 1)
                device.keep_reporting()
                start = now()
                device.report([level])
                samples.append(serve_until_written(device) - start)
                assert device.relay == level
                serve_the_rest(device, 0.002)
    return samples[WARM_UP:]


def rule(stage: Stage, rival: Sequence[str | Path] = ()) -> Figures:
    """From a report to the frame that answers it. The rival has the same rule, without a broker in between."""
    return percentiles([took for _ in range(ROUNDS) for took in rule_round(stage, rival)], "rule")


def timer(stage: Stage) -> Figures:
    """How far the time between a timer's two frames is from what was asked."""
    publisher, errors = Client(stage.port, b"pub"), []
    with socket.create_server((HOST, 0)) as listener:
        own = {"d": {"type": "laurent", "port": f"tcp://{HOST}:{listener.getsockname()[1]}"}}
        with stage.process(stage.bridge_command(own)):
            device = Device(listener.accept()[0])
            serve_the_rest(device, 1)
            for _ in range(TIMERS):
                device.keep_reporting()
                publisher.publish(b"io/d/relay_1/set", b'{"value":"ON","for":%f}' % TIMER_SECONDS)
                start = serve_until_written(device)
                errors.append(abs(serve_until_written(device) - start - TIMER_SECONDS))
                serve_the_rest(device, 0.02)
    return percentiles(errors, "timer")
