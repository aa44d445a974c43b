"""Latency, throughput and start-up of one relay between the broker and a stand-in Laurent."""

import os
import socket
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from client import HOST, Client, readable, receive, tuned
from stage import Figures, Stage, free_port, percentiles, status

SAMPLES = 1100
FLOOD_SECONDS = 2
MOST_UNDER_WAY = 500
LEVELS = {b"0": b"0", b"1": b"1", b"OFF": b"0", b"ON": b"1"}
now = time.perf_counter


@dataclass
class Relay:
    """How to start a relay for a device at a given port, and its topics."""

    command: Callable[[int], list[str | Path]]
    set_topic: bytes = b"io/relay/1/set"
    input_topic: bytes = b"io/input/2"
    reads_back: bool = False


class Device:
    """Answers as a Laurent with relays and inputs does, and refuses the rest."""

    def __init__(self, sock: socket.socket) -> None:
        self.sock, self.relay = tuned(sock), b"0"
        self.arrival = 0.0
        self.writes = 0
        self.level, self.next_reports = b"1", 0.0

    def serve(self) -> None:
        requests = receive(self.sock)
        self.arrival = now()
        self.sock.sendall(b"".join(b"#%s\r\n" % self.answer(line[4:]) for line in requests.splitlines()))

    def answer(self, body: bytes) -> bytes:
        if body.startswith(b"REL,1,"):
            self.relay, self.writes = body[-1:], self.writes + 1
            return b"REL,OK"
        if body.startswith(b"MSG,"):
            return body.removesuffix(b"GET") + (b"OFF" if b"TSMS" in body else b"ON")
        replies = {b"INF": b"INF,Laurent-5,1,1", b"RDR,ALL": b"RDR,ALL,%s000" % self.relay, b"RD,ALL": b"RD,010000"}
        return replies.get(body, b"ERR")

    def keep_reporting(self) -> None:
        """Without its timed reports the bridge would fall back on polling, which the other contenders do not do."""
        if now() >= self.next_reports:
            self.next_reports = now() + 1
            reports = [b"TIME,%d,2026,1,1,1,0,0,0" % now(), b"RELE,%s000" % self.relay, b"IN,0%s0000" % self.level]
            self.sock.sendall(b"".join(b"#M,%s\r\n" % report for report in reports))

    def report(self, levels: list[bytes]) -> None:
        self.sock.sendall(b"".join(b"#M,EIN,2,%s\r\n" % level for level in levels))
        self.level = levels[-1]


def sample(step: Callable[[bytes], float], publisher: Client) -> list[float]:
    samples = []
    for index in range(SAMPLES):
        samples.append(step(b"%d" % (index & 1)))
        publisher.discard()
        time.sleep(0.001)
    # The first tenth is warm-up.
    return samples[SAMPLES // 10 :]


def reports_per_second(device: Device, subscriber: Client) -> float:
    sent, start = 0, now()
    levels: list[bytes] = []
    while (running := now() - start < FLOOD_SECONDS) or len(levels) < sent:
        while running and sent - len(levels) <= MOST_UNDER_WAY - 50:
            device.report([b"0", b"1"] * 25)
            sent += 50
        device.keep_reporting()
        levels += [LEVELS[payload] for _, payload in subscriber.read()]
    elapsed = now() - start
    assert levels == [b"0", b"1"] * (sent // 2), "reports were lost, doubled or reordered"
    return sent / elapsed


def first_command(relay: Relay, listener: socket.socket, publisher: Client) -> Device:
    """Repeats a command every 2 ms until one reaches the device."""
    device, deadline, next_try = None, now() + 30, now()
    while not (device and device.writes):
        assert now() < deadline, "the relay did not start"
        if now() >= next_try:
            publisher.publish(relay.set_topic, b"1")
            next_try = now() + 0.002
        if readable(device.sock if device else listener, max(next_try - now(), 0)):
            if device:
                device.serve()
            else:
                device = Device(listener.accept()[0])
    return device


def measure(stage: Stage, relay: Relay) -> Figures:
    publisher, subscriber = Client(stage.port, b"pub"), Client(stage.port, b"sub", relay.input_topic)
    with socket.create_server((HOST, 0)) as listener:
        port = listener.getsockname()[1]
        settings = {"MQTT_PORT": stage.port, "DEV_PORT": port, "UI_PORT": free_port(), "QOS": 1, "NODELAY": 1}
        command, began = relay.command(port), now()
        with stage.process(command, os.environ | {key: str(value) for key, value in settings.items()}) as process:
            device = first_command(relay, listener, publisher)
            figures = {"start_ms": (device.arrival - began) * 1000}
            while readable(device.sock, 1):
                device.serve()
            subscriber.discard()
            figures["rss_mib"] = status(process, "VmRSS") / 1024

            def set_relay(level: bytes) -> float:
                device.keep_reporting()
                start = now()
                publisher.publish(relay.set_topic, level)
                device.serve()
                took = device.arrival - start
                assert device.relay == level
                if relay.reads_back:
                    device.serve()
                return took

            def report(level: bytes) -> float:
                device.keep_reporting()
                start = now()
                device.report([level])
                while not (messages := subscriber.read()):
                    pass
                assert [LEVELS[payload] for _, payload in messages] == [level]
                return subscriber.arrival - start

            figures |= percentiles(sample(set_relay, publisher), "set")
            figures |= percentiles(sample(report, publisher), "report")
            return figures | {"per_second": reports_per_second(device, subscriber)}
