// Polls the bridge, and shows its devices.

import { $, address, ask, clock, element, send, setBridgeTime, show } from "./common.js";
import { showEditing } from "./edit.js";
import { showPoints } from "./points.js";
import { showScan } from "./scan.js";

const REFRESH_MS = 700;
const LOAD_WINDOW_MS = 10_000;
const STALE_AFTER_MS = 6000;
const cards = new Map();
let lastContact = Date.now();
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
  const list = $("trace");
  const isSameLine = list.dataset.device === device && trace.at(-1)?.number >= (list.firstChild?.value ?? 0);
  const isSelected = !getSelection().isCollapsed && list.contains(getSelection().anchorNode);
  if (!isSameLine) list.replaceChildren();
  else if ($("paused").checked || isSelected) return;
  list.dataset.device = device;
  const line = (frame) => {
    const time = `${clock(frame.time)}.${String(frame.time % 1000).padStart(3, "0")} `;
    const text = `${frame.device === device ? "" : `${frame.device} `}${frame.sent ? ">" : "<"} ${frame.text}`;
    return element("li", { value: frame.number, className: frame.sent ? "sent" : "" }, element("time", {}, time), text);
  };
  list.prepend(
    ...trace
      .filter(({ number }) => number > (list.firstChild?.value ?? 0))
      .reverse()
      .map(line),
  );
  while (list.children.length > trace.length) list.lastChild.remove();
}

function showDevices(listed, chosen) {
  const offline = listed.filter(({ online }) => !online);
  const devices = [...offline, ...listed.filter(({ online }) => online)];
  show($("offline"), offline.length ? `${offline.length} of ${devices.length} devices offline` : "");
  if (String([...cards.keys()]) !== String(devices.map(({ id }) => id))) {
    cards.clear();
    for (const { id } of devices)
      cards.set(
        id,
        element("a", { href: `#${id}` }, element("b"), element("span"), element("small"), element("small")),
      );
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

function showAlarms(devices) {
  const items = devices.flatMap(({ id, name, alarms }) =>
    alarms.map((alarm) => element("li", {}, element("a", { href: `#${id}` }, name), `: ${alarm}`)),
  );
  if ($("alarms").textContent !== items.map((item) => item.textContent).join("")) $("alarms").replaceChildren(...items);
}

function showTroubles({ online, outage, recent }) {
  $("error").hidden = online;
  show($("error"), `Offline: ${outage ?? "it has not answered yet"}`);
  $("troubles").hidden = recent.length === 0;
  const items = recent.map(({ time, message }) => element("li", {}, element("time", {}, `${clock(time)} `), message));
  if ($("recent").textContent !== items.map((item) => item.textContent).join("")) $("recent").replaceChildren(...items);
}

function showBroker({ version, broker_connected, broker_outage }) {
  show($("version"), version);
  show(
    $("broker"),
    broker_connected ? "broker connected" : "broker not connected",
    broker_connected ? "status good" : "status",
  );
  show($("broker-outage"), broker_outage ?? "");
}

function showRecord({ rows, since, stored_bytes, dropped }) {
  const waiting =
    stored_bytes > 0 &&
    rows > 0 &&
    `${rows} rows of the record wait for the broker, since ${clock(since)} (${Math.ceil(stored_bytes / 1024)} KiB).`;
  show(
    $("record"),
    [waiting, dropped > 0 && `${dropped} rows were dropped for lack of room.`].filter(Boolean).join(" "),
  );
}

function showFirstStep({ devices, may_act, may_edit }) {
  $("first-step").hidden = devices.length > 0;
  if (devices.length > 0) return;
  const inFile =
    "Scan a port below, or put them in bridge.yaml and reload. With edit: true under web: there, you can add them on this page.";
  show(
    $("first-step"),
    `There are no devices yet. ${may_edit ? "Choose “Add a device”, or scan a serial port below." : may_act ? inFile : ""}`,
  );
  if (!may_edit) $("scan").open = true;
}

async function refresh() {
  const [hash, began, askedAt] = [location.hash, Date.now(), performance.now()];
  const site = await ask("api/devices");
  const { now, base_topic, devices } = site;
  setBridgeTime(now);
  const device = hash ? devices.find(({ id }) => `#${id}` === hash) : devices[0];
  const details = device && (await ask(`api/devices/${device.id}`));
  const isEditable = await showEditing(site, device);
  if (hash !== location.hash || Date.now() - began > STALE_AFTER_MS) return;
  lastContact = began;
  $("live").disabled = $("reload").disabled = false;
  const lines = new Map(devices.map(({ line, line_busy_seconds }) => [line, line_busy_seconds]));
  busyTimes = [...busyTimes.filter((sample) => now - sample.now < LOAD_WINDOW_MS), { now, lines }];
  showBroker(site);
  showRecord(site.record);
  showAlarms(devices);
  showDevices(devices, device);
  document.querySelector("main").hidden = !device;
  show($("no-device"), hash && !device ? `There is no device “${hash.slice(1)}”.` : "");
  showFirstStep(site);
  $("reload").hidden = $("scan").hidden = !site.may_act;
  if (!device) return;
  show($("name"), device.name);
  show($("identity"), Object.values(device.identity).filter(Boolean).join(" · "));
  show($("line"), device.line);
  $("download").href = address(`api/devices/${device.id}/transcript`);
  $("save-settings").href = address(`api/devices/${device.id}/settings`);
  showTroubles(device);
  showPoints(base_topic, { ...device, mayAct: site.may_act, isEditable }, details, askedAt);
  showTrace(device.id, details.trace);
}

// Dims every value and switches every control off.
function lost(error) {
  show($("broker"), `no contact with the bridge: ${error.message}`, "status");
  for (const node of [$("broker-outage"), $("record"), $("offline")]) show(node, "");
  for (const card of cards.values()) show(card.children[1], "no contact", "status");
  $("live").disabled = $("reload").disabled = true;
}

// For a request that hangs, a tab that was hidden and a phone that slept.
function checkContact() {
  if (!$("live").disabled && Math.abs(Date.now() - lastContact) > STALE_AFTER_MS)
    lost(new Error("waiting for its answer"));
}

$("reload").onclick = () => send("bridge", "reload", "PRESS", $("reloaded"));
addEventListener("hashchange", () => refresh().catch(lost));
document.addEventListener("visibilitychange", checkContact);
setInterval(checkContact, REFRESH_MS);
for (;;) {
  if (!document.hidden) await refresh().then(showScan).catch(lost);
  await new Promise((resolve) => setTimeout(resolve, REFRESH_MS));
}
