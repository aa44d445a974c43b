"""Run a real, minimal Home Assistant against an MQTT broker. See README.md."""

import argparse
import asyncio
import ipaddress
import json
import logging
import re
import sys
import tempfile
from pathlib import Path
from typing import Any

from homeassistant import bootstrap, config_entries, const, loader
from homeassistant.components import mqtt
from homeassistant.components.mqtt.entity import MqttEntity
from homeassistant.core import Event, HomeAssistant, callback
from homeassistant.helpers import device_registry as dr
from homeassistant.helpers import entity_registry as er
from homeassistant.helpers import issue_registry as ir
from homeassistant.helpers.json import JSONEncoder
from homeassistant.setup import async_setup_component

type Json = dict[str, Any]

# Declared dependencies that only serve the web UI. Marking them as loaded keeps
# Home Assistant from opening a port and from looking up its own LAN address.
WEB_ONLY = ("http", "file_upload", "repairs", "websocket_api")
# These warnings describe a busy machine rather than a bad payload.
SLOWNESS = re.compile(r"(Setup of|Updating state for) .* (is taking|took) .*seconds")
BIRTH_TIMEOUT = 60


class Probe(logging.Handler):
    """Records what Home Assistant logs and fires; each op_* method is a request."""

    def __init__(self, hass: HomeAssistant) -> None:
        super().__init__(logging.WARNING)
        self.hass = hass
        self.records: list[Json] = []
        self.events: list[Event[Any]] = []
        logging.getLogger().addHandler(self)
        hass.bus.async_listen(const.MATCH_ALL, callback(lambda e: self.events.append(e)))

    def emit(self, record: logging.LogRecord) -> None:
        text = self.format(record)
        if not SLOWNESS.match(text):
            self.records.append({"level": record.levelname, "logger": record.name, "message": text})

    def device(self, device_id: str | None) -> Json | None:
        registry = dr.async_get(self.hass)
        if not device_id or not (device := registry.async_get(device_id)):
            return None
        is_child = isinstance(device, dr.ChildDeviceEntry)
        link = getattr(device, "parent_device_id" if is_child else "via_device_id")
        linked = registry.async_get(link) if link else None
        linked_id = min((i for _, i in linked.identifiers), default=None) if linked else None
        return {
            "id": device.id,
            "name": device.name,
            "identifiers": sorted(i for _, i in device.identifiers),
            "area": device.area_id,
            "model": getattr(device, "model", None),
            "firmware": getattr(device, "sw_version", None),
            "link": getattr(device, "configuration_url", None),
            "via_device": None if is_child else linked_id,
            "parent_device": linked_id if is_child else None,
        }

    def entities(self) -> list[Json]:
        registry = er.async_get(self.hass)
        rows = []
        for entity_id in sorted({*registry.entities, *self.hass.states.async_entity_ids()}):
            entry, state = registry.async_get(entity_id), self.hass.states.get(entity_id)
            if entry and entry.platform != mqtt.DOMAIN:
                continue
            rows.append(
                {
                    "entity_id": entity_id,
                    "unique_id": entry and entry.unique_id,
                    "platform": entity_id.partition(".")[0],
                    "device": entry and self.device(entry.device_id),
                    "state": state and state.state,
                    "attributes": dict(state.attributes) if state else {},
                    "disabled": bool(entry and entry.disabled),
                    "entity_category": entry and entry.entity_category,
                    "display_precision": entry and entry.options.get("sensor", {}).get("suggested_display_precision"),
                }
            )
        return rows

    async def op_entities(self) -> Json:
        return {"entities": self.entities()}

    async def op_devices(self) -> Json:
        entry_id = self.hass.config_entries.async_entries(mqtt.DOMAIN)[0].entry_id
        devices = dr.async_entries_for_config_entry(dr.async_get(self.hass), entry_id)
        return {"devices": [self.device(device.id) for device in devices]}

    async def op_call(self, service: str, data: Json | None = None) -> Json:
        domain, _, name = service.partition(".")
        await self.hass.services.async_call(domain, name, data, blocking=True)
        return {}

    async def op_wait(self, unique_id: str, state: str | None = None, timeout: float = 10) -> Json:
        deadline = self.hass.loop.time() + timeout
        while True:
            entity = next((e for e in self.entities() if e["unique_id"] == unique_id), None)
            if entity and state in (None, entity["state"]):
                return {"entity": entity}
            if self.hass.loop.time() >= deadline:
                return {"ok": False, "error": "timeout", "entity": entity}
            await asyncio.sleep(0.05)

    async def op_log(self, clear: bool = False) -> Json:
        records = self.records[:]
        if clear:
            del self.records[: len(records)]
        issues = [
            {"domain": i.domain, "issue_id": i.issue_id, "details": i.translation_placeholders}
            for i in ir.async_get(self.hass).issues.values()
            if i.active
        ]
        return {"records": records, "issues": issues}

    async def op_events(self, type: str, clear: bool = False) -> Json:
        found = [e for e in self.events if e.event_type == type]
        if clear:
            self.events = [e for e in self.events if e.event_type != type]
        return {"events": [{"time": e.time_fired, "data": e.data} for e in found]}

    async def serve(self) -> int:
        print(json.dumps({"ok": True, "ready": True, "version": const.__version__}), flush=True)
        while line := await asyncio.to_thread(sys.stdin.readline):
            if not line.strip():
                continue
            try:
                request = json.loads(line)
                reply = {"ok": True} | await getattr(self, f"op_{request.pop('op')}")(**request)
            except Exception as error:  # A failed request must not end the run.
                reply = {"ok": False, "error": f"{type(error).__name__}: {error}"}
            print(json.dumps(reply, cls=JSONEncoder), flush=True)
        return 0

    async def report(self, settle: float) -> int:
        await asyncio.sleep(settle)
        entities, log = self.entities(), await self.op_log()
        table = [("ENTITY", "STATE", "UNIQUE ID", "DEVICE")]
        for e in entities:
            unit = e["attributes"].get("unit_of_measurement", "")
            state = "(disabled)" if e["disabled"] else f"{e['state']} {unit}"
            device = (e["device"] or {}).get("name")
            table.append((e["entity_id"], state, e["unique_id"] or "-", device or "-"))
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        for row in table:
            print("  ".join(map(str.ljust, row, widths, strict=True)).rstrip())
        problems = [f"{r['level']} {r['logger']}: {r['message']}" for r in log["records"]]
        problems += [f"REPAIR {i['domain']}: {i['issue_id']}" for i in log["issues"]]
        summary = f"{len(entities)} entities, {len(problems)} problems"
        print("", *problems, f"Home Assistant {const.__version__}: {summary}", sep="\n")
        return 0 if entities and not problems else 1


def enable_all_entities() -> None:
    """Treat every payload as if it said `enabled_by_default: true`."""
    original = MqttEntity.__init__

    def init(self: MqttEntity, hass: HomeAssistant, config: Json, *rest: Any) -> None:
        original(self, hass, config | {"enabled_by_default": True}, *rest)

    MqttEntity.__init__ = init  # type: ignore[assignment, method-assign]


async def boot(hass: HomeAssistant, host: str, port: int) -> None:
    """Start core and MQTT, and return once the birth message has gone out."""
    Path(hass.config.path("configuration.yaml")).touch()
    hass.config.skip_pip = True
    loader.async_setup(hass)
    hass.config_entries = config_entries.ConfigEntries(hass, {})
    await bootstrap.async_load_base_functionality(hass)
    for domain in WEB_ONLY:
        hass.config.components.add(domain)

    settings = {"broker": host, "port": port, "protocol": "5"}
    saved = hass.config_entries.async_entries(mqtt.DOMAIN)
    for entry in saved:
        hass.config_entries.async_update_entry(entry, data=settings)
    for domain in ("tag", mqtt.DOMAIN):
        if not await async_setup_component(hass, domain, {}):
            raise RuntimeError(f"cannot set up {domain}")
    if not saved:
        flows = hass.config_entries.flow
        form = await flows.async_init(mqtt.DOMAIN, context={"source": "user"})
        plain = {"other_settings": {"set_client_cert": False, "set_ca_cert": "off"}}
        if errors := (await flows.async_configure(form["flow_id"], settings | plain)).get("errors"):
            raise RuntimeError(f"broker {host}:{port}: {errors}")

    born = asyncio.Event()

    @callback
    def on_status(message: mqtt.ReceiveMessage) -> None:
        if message.payload == "online" and not message.retain:
            born.set()

    await mqtt.async_subscribe(hass, "homeassistant/status", on_status)
    await hass.async_start()
    await asyncio.wait_for(born.wait(), BIRTH_TIMEOUT)


async def run(args: argparse.Namespace, config_dir: Path) -> int:
    config_dir.mkdir(parents=True, exist_ok=True)
    hass = HomeAssistant(str(config_dir.resolve()))
    probe = Probe(hass)
    try:
        await boot(hass, *args.broker)
    except Exception as error:  # Keep "could not start" apart from "found problems".
        logged = (record["message"] for record in probe.records)
        print(f"probe: start failed: {error!r}", *logged, sep="\n", file=sys.stderr)
        return 2
    else:
        return await (probe.report(args.settle) if args.report else probe.serve())
    finally:
        await hass.async_stop(force=True)


def loopback_address(text: str) -> tuple[str, int]:
    host, _, port = text.rpartition(":")
    address = ipaddress.ip_address(host.strip("[]"))
    if not address.is_loopback:
        raise argparse.ArgumentTypeError("the broker must be on a loopback address")
    return str(address), int(port)


def main() -> int:
    parser = argparse.ArgumentParser(prog="probe", description=__doc__)
    add = parser.add_argument
    add("--broker", required=True, type=loopback_address, metavar="127.0.0.1:PORT")
    add("--report", action="store_true", help="print a table and exit")
    add("--settle", type=float, default=5, help="seconds from birth message to report")
    add("--enable-all", action="store_true", help="enable disabled-by-default entities")
    add("--config-dir", type=Path, help="keep the registries here, to test restarts")
    args = parser.parse_args()
    if args.enable_all:
        enable_all_entities()
    with tempfile.TemporaryDirectory(prefix="ha-probe-") as scratch:
        return asyncio.run(run(args, args.config_dir or Path(scratch)))


if __name__ == "__main__":
    sys.exit(main())
