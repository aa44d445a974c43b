"""How long one module's commands and tags take while a thousand others report in the same instant."""

import json
import select
import socket
import time

from client import HOST, Client
from load import MODULES, seconds_until_announced
from relays import Device, now
from stage import Figures, Stage, percentiles

CROWD = 1000
# Long enough to take in one round of detection.
SECONDS = 32
# Does not divide a second, so that the samples fall on every part of the crowd's burst.
INTERVAL = 0.0037
WARM_UP_SECONDS = 1
BIRTH = b"homeassistant/status"


class Probe:
    """Sends by the clock and not after each answer, so that a stall counts for as long as it lasts.

    Commands and tags take turns with an echo, which only passes the broker and so shows what the machine itself adds.
    """

    def __init__(self, stage: Stage, device: Device) -> None:
        self.device = device
        self.publisher = Client(stage.port, b"pub")
        self.results = Client(stage.port, b"results", b"io/probe/relay_1/result")
        self.tags = Client(stage.port, b"tags", b"io/probe/rfid")
        self.echoes = Client(stage.port, b"echoes", b"echo")
        self.state = Client(stage.port, b"state", b"io/bridge/state")
        self.count = 0
        self.under_way: dict[int, float] = {}

    def send_next(self) -> None:
        self.count += 1
        self.device.keep_reporting()
        self.under_way[self.count] = now()
        if self.count % 3 == 0:
            self.publisher.publish(b"echo", b"%d" % self.count)
        elif self.count % 3 == 1:
            command = {"value": self.count % 2 == 1, "id": self.count}
            self.publisher.publish(b"io/probe/relay_1/set", json.dumps(command).encode())
        else:
            self.device.sock.sendall(b"#M,RFID,%06X\r\n" % self.count)

    def run(self, seconds: float, republishing: bool = False) -> Figures:
        commands: list[float] = []
        tags: list[float] = []
        echoes: list[float] = []
        clients = [self.results, self.tags, self.echoes, self.publisher, self.state]
        sockets = [self.device.sock, *(client.sock for client in clients)]
        due, end = now(), now() + seconds
        self.state.discard()
        if republishing:
            self.publisher.publish(BIRTH, b"online")
        while due < end or self.under_way:
            assert now() < end + 10, "a result or a tag was lost"
            if due < end and due <= now():
                self.send_next()
                due += INTERVAL
            ready = select.select(sockets, [], [], max(due - now(), 0) if due < end else 1)[0]
            if self.device.sock in ready:
                self.device.serve()
            for _, payload in self.results.read() if self.results.sock in ready else []:
                result = json.loads(payload)
                assert result["ok"], result
                commands.append(self.results.arrival - self.under_way.pop(result["id"]))
            for _, payload in self.tags.read() if self.tags.sock in ready else []:
                tags.append(self.tags.arrival - self.under_way.pop(int(json.loads(payload)["tag"], 16)))
            for _, payload in self.echoes.read() if self.echoes.sock in ready else []:
                echoes.append(self.echoes.arrival - self.under_way.pop(int(payload)))
            if self.publisher.sock in ready:
                self.publisher.read()
            # The bridge says `online` when it has published everything, and is then made to start over.
            if self.state.sock in ready and self.state.read() and republishing and due < end:
                self.publisher.publish(BIRTH, b"online")
        return percentiles(commands, "command") | percentiles(tags, "tag") | percentiles(echoes, "echo")


def serve_for(device: Device, seconds: float) -> None:
    end = now() + seconds
    while now() < end:
        device.keep_reporting()
        if select.select([device.sock], [], [], 0.1)[0]:
            device.serve()


def under_load(stage: Stage) -> tuple[Figures, Figures]:
    """The times beside the crowd's reports, and while everything is published again as well."""
    with stage.simulator(*MODULES, count=CROWD) as (_, ports), stage.broker(), socket.create_server((HOST, 0)) as own:
        devices: dict[str, dict[str, object]] = {f"m{n}": {"type": "laurent", "port": at} for n, at in enumerate(ports)}
        port = f"tcp://{HOST}:{own.getsockname()[1]}"
        devices["probe"] = {"type": "laurent", "port": port, "points": {"rfid": {"enabled": True}}}
        with stage.process(stage.bridge_command(devices)):
            seconds_until_announced(stage, CROWD, time.perf_counter())
            device = Device(own.accept()[0])
            serve_for(device, 8)
            probe = Probe(stage, device)
            probe.run(WARM_UP_SECONDS)
            return probe.run(SECONDS), probe.run(SECONDS / 2, republishing=True)
