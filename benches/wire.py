"""How much of a paced serial line fieldbridge uses, against a loop that does nothing but poll."""

import itertools
import os
import statistics
import threading
import time
import tty
from collections.abc import Iterable

from client import Client
from stage import Figures, Process, Stage

SECONDS = 12
METERS = range(32)


class Record:
    """The requests that a simulator has heard, each with its time. Both sides are counted from this."""

    def __init__(self, simulator: Process) -> None:
        self.heard: list[tuple[float, bytes]] = []
        threading.Thread(target=self.follow, args=[simulator.stdout], daemon=True).start()

    def follow(self, lines: Iterable[bytes]) -> None:
        for line in lines:
            if line.startswith(b"< "):
                self.heard.append((time.perf_counter(), line[2:].strip()))

    def rate(self, start: bytes) -> float:
        """Requests a second that start so, over the last SECONDS."""
        since = time.perf_counter() - SECONDS
        return sum(at >= since and request.startswith(start) for at, request in self.heard) / SECONDS


def bare_loop(port: str, requests: list[bytes], end: bytes) -> None:
    line = os.open(port, os.O_RDWR | os.O_NOCTTY)
    tty.setraw(line)
    stop = time.perf_counter() + SECONDS + 0.5
    for request in itertools.cycle(requests):
        os.write(line, request)
        while not os.read(line, 64).endswith(end):
            pass
        if time.perf_counter() > stop:
            break
    os.close(line)


def contact_board(stage: Stage) -> Figures:
    with stage.simulator("swse", "--baud=9600") as (simulator, [port]):
        record = Record(simulator)
        bare_loop(port, [b"?%\r"], b"\n")
        bare = record.rate(b"?%")
        with stage.process(stage.bridge_command({"panel": {"type": "swse", "port": port, "poll": "0s"}})):
            time.sleep(SECONDS + 1)
            return {"bare": bare, "ours": record.rate(b"?%")}


def custom_device(stage: Stage) -> Figures:
    with stage.simulator("custom", "--model=dcon", "--baud=9600") as (simulator, [port]):
        record = Record(simulator)
        bare_loop(port, [b"$016\r"], b"\r")
        bare = record.rate(b"$016")
        device = {"type": "custom", "model": "dcon", "port": port, "poll": "0s"}
        with stage.process(stage.bridge_command({"module": device})):
            time.sleep(SECONDS + 1)
            return {"bare": bare, "ours": record.rate(b"$016")}


def command_waits(stage: Stage, record: Record) -> Figures:
    """From a publish until its frame reaches the meter: the time, and the most fetches that went first."""
    publisher, waits, reads_ahead = Client(stage.port, b"pub"), [], 0
    for number in range(96):
        seen, start = len(record.heard), time.perf_counter()
        publisher.publish(b"io/m%d/limit_1_threshold/set" % (number % 32), b"%d" % number)
        time.sleep(0.15 + number / 4000)
        heard = record.heard[seen:]
        place = [request[3:5] for _, request in heard].index(b"1L")
        waits.append(heard[place][0] - start)
        reads_ahead = max(reads_ahead, sum(len(request) == len(b"#00") for _, request in heard[:place]))
    return {"wait_ms": statistics.median(waits) * 1000, "reads_ahead": reads_ahead}


def meters(stage: Stage) -> Figures:
    with stage.simulator("om621", "--baud=9600", "--address=" + ",".join(map(str, METERS))) as (simulator, [port]):
        record = Record(simulator)
        reads = [
            b"#%02d%s\r" % (a, body) for code in (b"1x", b"2x", b"9x", b"1X") for a in METERS for body in (code, b"")
        ]
        bare_loop(port, reads, b"\r")
        bare = record.rate(b"#")
        devices = {f"m{a}": {"type": "om621", "port": port, "address": a, "poll": "0s"} for a in METERS}
        with stage.process(stage.bridge_command(devices)):
            # Starting 32 meters takes some six seconds of the line.
            time.sleep(SECONDS + 8)
            ours = record.rate(b"#")
            return {"bare": bare, "ours": ours} | command_waits(stage, record)
