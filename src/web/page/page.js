// Polls the bridge, and shows its devices.

import { $, address, ask, clock, element, send, show } from "./common.js";
import { showPoints } from "./points.js";
import { showScan } from "./scan.js";

const REFRESH_MS = 700;
const LOAD_WINDOW_MS = 10_000;
const cards = new Map();
let busyTimes = [];

// The share of the last seconds in which the line was not free.
function load(line) {
  const samples = busyTimes.filter(({ lines }) => lines.has(line));
  const [first, last] = [samples[0], samples.at(-1)];
  if (first === last || first.now === last.now) return "";
  const share = (1000 * (last.lines.get(line) - first.lines.get(line))) / (last.now - first.now);
  return `line ${Math.round(100 * Math.min(1, Math.max(0, share)))} % busy`;
}

function showTrace(device, trace) {
  if ($("paused").checked) return;
  const line = (frame) => {
    const time = `${clock(frame.time)}.${String(frame.time % 1000).padStart(3, "0")} `;
    const text = `${frame.device === device ? "" : `${frame.device} `}${frame.sent ? ">" : "<"} ${frame.text}`;
    return element("li", { className: frame.sent ? "sent" : "" }, element("time", {}, time), text);
  };
  $("trace").replaceChildren(...trace.reverse().map(line));
}

function showDevices(devices, chosen) {
  if (String([...cards.keys()]) !== String(devices.map(({ id }) => id))) {
    cards.clear();
    for (const { id } of devices) cards.set(id, element("a", { href: `#${id}` }, element("b"), element("span"), element("small"), element("small")));
    $("devices").replaceChildren(...cards.values());
  }
  for (const { id, name, type, line, online, errors, outage } of devices) {
    const card = Object.assign(cards.get(id), { ariaCurrent: String(id === chosen?.id), title: outage ?? "" });
    show(card.children[0], name);
    show(card.children[1], online ? "online" : "offline", online ? "status good" : "status");
    show(card.children[2], errors ? `${type} · ${errors} ${errors === 1 ? "error" : "errors"}` : type);
    show(card.children[3], load(line));
  }
}

function showTroubles({ online, outage, recent }) {
  $("error").hidden = online;
  show($("error"), `Offline: ${outage ?? "it has not answered yet"}`);
  $("troubles").hidden = recent.length === 0;
  const items = recent.map(({ time, message }) => element("li", {}, element("time", {}, `${clock(time)} `), message));
  if ($("recent").textContent !== items.map((item) => item.textContent).join("")) $("recent").replaceChildren(...items);
}

async function refresh() {
  const { version, now, base_topic, broker_connected, devices } = await ask("api/devices");
  const device = devices.find(({ id }) => `#${id}` === location.hash) ?? devices[0];
  const details = device && (await ask(`api/devices/${device.id}`));
  const lines = new Map(devices.map(({ line, line_busy_seconds }) => [line, line_busy_seconds]));
  busyTimes = [...busyTimes.filter((sample) => now - sample.now < LOAD_WINDOW_MS), { now, lines }];
  show($("version"), version);
  show($("broker"), broker_connected ? "broker connected" : "broker not connected", broker_connected ? "status good" : "status");
  showDevices(devices, device);
  $("devices").hidden = false;
  document.querySelector("main").hidden = !device;
  if (!device) {
    $("scan").open = true;
    return;
  }
  show($("name"), device.name);
  show($("identity"), Object.values(device.identity).filter(Boolean).join(" · "));
  show($("line"), device.line);
  $("download").href = address(`api/devices/${device.id}/transcript`);
  showTroubles(device);
  showPoints(base_topic, device.id, details);
  showTrace(device.id, details.trace);
}

// Values that may be stale are hidden rather than shown as live.
function lost(error) {
  show($("broker"), `no contact with the bridge: ${error.message}`, "status");
  $("devices").hidden = document.querySelector("main").hidden = true;
}

$("reload").onclick = () => send("bridge", "reload", "PRESS", $("reloaded"));
addEventListener("hashchange", () => refresh().catch(lost));
for (;;) {
  if (!document.hidden) await refresh().then(showScan).catch(lost);
  await new Promise((resolve) => setTimeout(resolve, REFRESH_MS));
}
