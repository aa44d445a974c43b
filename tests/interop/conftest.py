"""A broker, simulators and the bridge, all on loopback. FIELDBRIDGE names the binary."""

import itertools
import json
import os
import random
import re
import shutil
import signal
import socket
import subprocess
import threading
import time
import tomllib
from pathlib import Path

import paho.mqtt.client as mqtt
import pytest
from playwright.sync_api import expect, sync_playwright

expect.set_options(timeout=30_000)

ROOT = Path(__file__).resolve().parents[2]
BINARY = os.environ.get("FIELDBRIDGE", str(ROOT / "target/debug/fieldbridge"))
VERSION = tomllib.loads((ROOT / "Cargo.toml").read_text())["package"]["version"]

HA_PYTHON = Path(os.environ.get("HA_HOME", Path.home() / ".cache/ha-probe")) / "venv/bin/python"


def pytest_configure(config):
    config.addinivalue_line(
        "markers", "packaging: compiles everything again or needs the release built, so .ci/packaging runs it"
    )
    config.addinivalue_line("markers", "brokers: needs a broker that Debian lacks, so .ci/brokers runs it")


def own_ports():
    """Each of pytest-xdist's workers has ports of its own, since a port is free until its server has started."""
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
    workers = int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", "1"))
    ports = range(12_000 + worker, 20_000, workers)
    return random.sample(ports, len(ports))


# The ports are handed out in turn, because a test may ask for several before it starts any of their servers.
PORTS = itertools.cycle(own_ports())


def free_port():
    """Below the ports that the kernel hands out, so that it stays free while its server is restarted."""
    while True:
        port = next(PORTS)
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                continue
            return port


def eventually(found, what="", timeout=40):
    deadline = time.monotonic() + timeout
    while not (result := found()):
        assert time.monotonic() < deadline, f"gave up waiting for {what() if callable(what) else what}"
        time.sleep(0.05)
    return result


def accepts(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Process:
    """A child and its own children, with standard output and error gathered in `lines`."""

    def __init__(self, *command, **options):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        self.child = subprocess.Popen(command, text=True, start_new_session=True, **pipes, **options)
        self.lines = []
        self.follower = threading.Thread(target=self.follow, daemon=True)
        self.follower.start()

    def follow(self):
        for line in self.child.stdout:
            self.lines.append(line.rstrip("\n"))

    def wait_for(self, text, start=0):
        def matching():
            return [line for line in self.lines[start:] if text in line]

        return eventually(matching, lambda: f"{text} after {self.lines[-20:]}")[0]

    def expect_lines(self, expected):
        """Waits for each of these lines of the manual, in which `…` stands for any text."""
        for line in expected:
            pattern = re.compile(".*".join(map(re.escape, line.split("…"))))
            eventually(lambda: any(map(pattern.fullmatch, self.lines)), lambda: f"{line} in {self.lines}")  # noqa: B023

    def end(self, how=signal.SIGKILL):
        if self.child.poll() is None:
            os.killpg(self.child.pid, how)
        return self.child.wait(30)


class Simulator(Process):
    def __init__(self, family, *arguments, place="--listen=127.0.0.1:0"):
        super().__init__(BINARY, "simulate", family, place, *arguments)
        self.port = self.wait_for("port: ").split()[1]

    def control(self, line):
        start = len(self.lines)
        print(line, file=self.child.stdin, flush=True)
        eventually(lambda: "ok" in self.lines[start:], lambda: self.lines[start:])

    def did(self, what, start=0):
        eventually(lambda: f"= {what}" in self.lines[start:], lambda: f"{what} in {self.done()}")

    def done(self):
        return [line[2:] for line in self.lines if line.startswith("= ")]


class Listener:
    def __init__(self, port):
        self.messages = []
        subscribed = threading.Event()
        self.client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
        self.client.on_connect = lambda client, *_: client.subscribe("#")
        self.client.on_subscribe = lambda *_: subscribed.set()
        self.client.on_message = lambda _, __, m: self.messages.append((m.topic, m.payload.decode()))
        self.client.connect("127.0.0.1", port)
        self.client.loop_start()
        # Results and events are not retained, so one that comes before the subscription would be missed.
        eventually(subscribed.is_set, "the test's own subscription")

    def command(self, point, payload):
        """`ok`, or the error's code."""
        start, topic = len(self.messages), f"fieldbridge/{point}"
        self.client.publish(f"{topic}/set", payload, qos=1)
        result = eventually(lambda: dict(self.messages[start:]).get(f"{topic}/result"), f"a result for {point}")
        return json.loads(result).get("error", "ok")

    def expect(self, topic, payload, start=0):
        def seen():
            return [p for t, p in self.messages[start:] if t == topic]

        eventually(lambda: seen()[-1:] == [payload], lambda: f"{payload} on {topic}, which had {seen()}")


class Site:
    def __init__(self, folder):
        self.folder, self.port, self.processes, self.listeners = folder, free_port(), [], []

    def keep(self, process):
        self.processes.append(process)
        return process

    def start(self, *command, **options):
        return self.keep(Process(*command, **options))

    def simulate(self, family, *arguments):
        return self.keep(Simulator(family, *arguments))

    def simulate_on_pty(self, family):
        return self.keep(Simulator(family, place=f"--link={self.folder / family}"))

    def listen(self):
        self.listeners.append(Listener(self.port))
        return self.listeners[-1]

    def start_broker(self, settings="allow_anonymous true", before=""):
        file = self.folder / "mosquitto.conf"
        file.write_text(f"{before}\nuser root\nlistener {self.port} 127.0.0.1\n{settings}\n")
        broker = self.start(shutil.which("mosquitto") or "/usr/sbin/mosquitto", "-c", file)
        eventually(lambda: accepts(self.port), "mosquitto")
        return broker

    def configure(self, devices, **blocks):
        settings = {"mqtt": {"url": f"mqtt://127.0.0.1:{self.port}"}, "devices": devices, **blocks}
        (self.folder / "bridge.yaml").write_text(json.dumps(settings, ensure_ascii=False, indent=1))

    def start_bridge(self):
        return self.start(BINARY, "run", cwd=self.folder)

    def start_demo(self, binary=BINARY):
        demo = self.start(binary, "demo", f"--broker-port={self.port}", "--web-port=0", cwd=self.folder)
        demo.wait_for("  fieldbridge/press/channel_a ")
        return demo

    def close(self):
        for listener in self.listeners:
            listener.client.disconnect()
        for process in reversed(self.processes):
            process.end()
            # pytest shows this only for a test that has failed.
            print(*process.child.args[:2], *process.lines[-30:], sep="\n  ")


@pytest.fixture
def site(tmp_path):
    site = Site(tmp_path)
    yield site
    site.close()


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium") or "chromium")


@pytest.fixture
def visit(browser):
    """Opens a page, and afterwards checks that it raised no error and asked nothing of another address."""
    pages, complaints = [], []

    def visit(line, questions=None, **options):
        address = re.search(r"http://[\d.:]+/[\w/]*", line)[0]
        page = browser.new_context(permissions=["clipboard-read", "clipboard-write"], **options).new_page()
        page.on("pageerror", lambda complaint: complaints.append(complaint))
        page.on("dialog", questions or (lambda complaint: complaints.append(complaint)))
        page.on("request", lambda request: request.url.startswith(address) or complaints.append(request.url))
        page.goto(address)
        pages.append(page)
        return page

    yield visit
    for page in pages:
        page.context.close()
    assert complaints == []
