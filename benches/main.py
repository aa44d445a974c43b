"""Measures fieldbridge beside a bare Rust relay, a Python script and Node-RED, and prints a Markdown table."""

import argparse
import shutil
import statistics
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import load
import wire
from client import HOST
from relays import Relay, measure
from stage import Figures, Stage

RIVALS = Path(__file__).resolve().parent / "rivals"
PARTS = ["relays", "wire", "idle", "scale"]

# The figure, what was measured, the target, and whether it is met.
Row = tuple[str, str, str, bool]


def relays(stage: Stage, arguments: argparse.Namespace) -> Iterator[Row]:
    for name in ("flows.json", "node-red-settings.js"):
        shutil.copy(RIVALS / name, stage.folder)
    modules, settings = arguments.node_modules, stage.folder / "node-red-settings.js"
    node_red = [
        modules / "node/bin/node",
        modules / "node-red/red.js",
        "-u",
        stage.folder,
        "-s",
        settings,
        "flows.json",
    ]
    contenders = {
        "fieldbridge": Relay(
            lambda port: stage.bridge_command({"d": {"type": "laurent", "port": f"tcp://{HOST}:{port}"}}),
            set_topic=b"io/d/relay_1/set",
            input_topic=b"io/d/input_2",
            reads_back=True,
        ),
        "bare relay": Relay(lambda _: [arguments.rust]),
        "Python": Relay(lambda _: [arguments.python, RIVALS / "relay.py"]),
        "Node-RED": Relay(lambda _: node_red),
    }
    rounds: list[dict[str, Figures]] = []
    for number in range(arguments.rounds):
        print(f"round {number + 1} of {arguments.rounds}", file=sys.stderr)
        with stage.broker(no_delay=True):
            # Each round starts with another contender.
            order = [list(contenders)[(number + step) % len(contenders)] for step in range(len(contenders))]
            rounds.append({name: measure(stage, contenders[name]) for name in order})

    def ratio(key: str, rival: str) -> float:
        return statistics.median(figures["fieldbridge"][key] / figures[rival][key] for figures in rounds)

    def to_both(key: str) -> list[float]:
        return [ratio(key, rival) for rival in ("Python", "Node-RED")]

    def listed(key: str, form: str) -> str:
        return ", ".join(
            f"{name} {statistics.median(each[name][key] for each in rounds):{form}}" for name in contenders
        )

    for title, key in (("Set-topic to frame, p50", "set_ms"), ("Report to subscriber, p50", "report_ms")):
        to_bare, ahead = ratio(key, "bare relay"), max(to_both(key)) < 1
        text = f"{to_bare:.2f}x the bare relay (ms: {listed(key, '.3f')})"
        yield title, text, "at most 1.25x, ahead of both", to_bare <= 1.25 and ahead
    to_bare, ahead = ratio("per_second", "bare relay"), min(to_both("per_second")) > 1
    text = f"{to_bare:.0%} of the bare relay ({listed('per_second', '.0f')})"
    yield "Reports a second, none lost", text, "at least 90%, ahead of both", to_bare >= 0.9 and ahead
    share = ratio("start_ms", "Node-RED")
    yield (
        "Start to first command",
        f"1/{1 / share:.0f} of Node-RED (ms: {listed('start_ms', '.0f')})",
        "1/10",
        share <= 0.1,
    )
    yield "Memory with one device", f"MiB: {listed('rss_mib', '.1f')}", "ahead of both", max(to_both("rss_mib")) < 1


def paced_lines(stage: Stage) -> Iterator[Row]:
    with stage.broker():
        board, meters = wire.contact_board(stage), wire.meters(stage)
    for title, figures in (("SWSE `?%` polls a second", board), ("32 OM 621s, exchanges a second", meters)):
        share = figures["ours"] / figures["bare"]
        text = f"{share:.1%} of a bare loop ({figures['ours']:.1f} against {figures['bare']:.1f})"
        yield title, text, "at least 95%", share >= 0.95
    text = "at most {reads_ahead:.0f} read, {wait_ms:.0f} ms at p50".format(**meters)
    yield "A command's wait on that line", text, "one read at most", meters["reads_ahead"] <= 1


def idle(stage: Stage) -> Iterator[Row]:
    with stage.broker():
        figures = load.idle(stage)
    memory, cpu, needless = figures["rss_mib"], figures["cpu_percent"], figures["needless_wakes"]
    yield "Memory, one device of each family", f"{memory:.1f} MiB", "at most 8 MiB", memory <= 8
    yield (
        "CPU when idle",
        f"{cpu:.3f}% of a core, {figures['wakes_per_second']:.0f} wake-ups a second",
        "under 0.2%",
        cpu < 0.2,
    )
    yield "Wake-ups in 6 s with nothing due", f"{needless:.0f}", "none", needless == 0


def scale(stage: Stage) -> Iterator[Row]:
    few, many = load.many_modules(stage, 100), load.many_modules(stage, 1000)
    for count, figures in ((100, few), (1000, many)):
        text = "{peak_mib:.0f} MiB at peak, {cpu_percent:.1f}% of a core, "
        text += "all discovery in {announce_s:.1f} s and again in {again_s:.1f} s"
        met = figures["peak_mib"] <= 128 and figures["cpu_percent"] <= 50
        yield f"{count} Laurents reporting", text.format(**figures), "128 MiB, half a core", met
    growth = [many[key] / few[key] for key in ("peak_mib", "cpu_percent", "announce_s")]
    text = "memory {:.1f}x, CPU {:.1f}x, discovery time {:.1f}x".format(*growth)
    yield "From 100 to 1000", text, "linear: about 10x at most", max(growth) <= 12


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for program in ("--fieldbridge", "--rust", "--python"):
        parser.add_argument(program, required=True)
    parser.add_argument("--node-modules", required=True, type=Path)
    parser.add_argument("--rounds", type=int, default=8)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    arguments = parser.parse_args()
    print("| Figure | Measured | Target | Met |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        stage = Stage(Path(folder), arguments.fieldbridge)
        parts = [relays(stage, arguments), paced_lines(stage), idle(stage), scale(stage)]
        for name, rows in zip(PARTS, parts, strict=True):
            for figure, measured, target, met in rows if name in arguments.only else ():
                print(f"| {figure} | {measured} | {target} | {'yes' if met else 'no'} |", flush=True)


if __name__ == "__main__":
    main()
