"""Drives the real Home Assistant. Needs ha/setup to have run."""

import json
import subprocess

from conftest import ROOT

PROBE = ROOT / "tests/interop/ha/probe"


class HomeAssistant:
    def __init__(self, site):
        command = [PROBE, "--broker", f"127.0.0.1:{site.port}", "--config-dir", site.folder / "ha"]
        self.child = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        assert json.loads(self.child.stdout.readline())["ready"]

    def ask(self, op, **arguments):
        print(json.dumps({"op": op, **arguments}), file=self.child.stdin, flush=True)
        answer = json.loads(self.child.stdout.readline())
        assert answer["ok"], (arguments, answer)
        return answer

    def call(self, service, entity_id, **data):
        self.ask("call", service=service, data={"entity_id": entity_id, **data})

    def entity(self, name, state=None):
        return self.ask("wait", unique_id=f"fieldbridge-{name}", state=state, timeout=60)["entity"]

    def attributes(self, name, state=None):
        return self.entity(name, state)["attributes"]

    def entities(self):
        return {e["unique_id"]: e for e in self.ask("entities")["entities"] if e["unique_id"].startswith("fieldbridge")}

    def problems(self):
        log = self.ask("log", clear=True)
        return [record["message"] for record in log["records"]] + log["issues"]

    def stop(self):
        self.child.stdin.close()
        self.child.wait(60)
