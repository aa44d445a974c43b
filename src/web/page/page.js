// The page's entry point, which polls the bridge and shows its devices.

import { changeItem } from "./causes.js";
import { byId, element, fetchJson, formatTime, resolveUrl, sendCommand, setBridgeTime, setText } from "./common.js";
import { showEditing } from "./edit.js";
import { showPoints } from "./points.js";
import { showReplacement } from "./replacement.js";
import { refreshScan } from "./scan.js";

const REFRESH_INTERVAL_MS = 700;
// A line's load is averaged over this time.
const LOAD_WINDOW_MS = 10_000;
const STALE_AFTER_MS = 6000;

// The cards in the navigation, by device id.
const cards = new Map();
// When the last successful refresh began.
let lastContact = Date.now();
// One sample for each recent refresh: the bridge's time, and for how many seconds each line had been busy by then.
let loadSamples = [];

function recordLoadSample({ now, devices }) {
  const busySeconds = new Map(devices.map(({ line, line_busy_seconds }) => [line, line_busy_seconds]));
  loadSamples = loadSamples.filter((sample) => now - sample.now < LOAD_WINDOW_MS);
  loadSamples.push({ now, busySeconds });
}

function describeLoad(line) {
  const samples = loadSamples.filter(({ busySeconds }) => busySeconds.has(line));
  const first = samples[0];
  const last = samples.at(-1);
  if (first === last || first.now === last.now) {
    return "";
  }
  const busyMs = 1000 * (last.busySeconds.get(line) - first.busySeconds.get(line));
  const share = Math.min(1, Math.max(0, busyMs / (last.now - first.now)));
  return `line ${Math.round(100 * share)} % busy`;
}

// The item's `value` is the frame's number. A frame of another device on the same line is marked with that device's id.
function frameItem(frame, selectedId) {
  const milliseconds = String(frame.time % 1000).padStart(3, "0");
  const time = element("time", {}, `${formatTime(frame.time)}.${milliseconds} `);
  const device = frame.device === selectedId ? "" : `${frame.device} `;
  const arrow = frame.sent ? ">" : "<";
  const properties = { value: frame.number, className: frame.sent ? "sent" : "" };
  return element("li", properties, time, `${device}${arrow} ${frame.text}`);
}

function containsSelection(node) {
  const selection = getSelection();
  return !selection.isCollapsed && node.contains(selection.anchorNode);
}

// Puts new frames at the top of the list. The list stands still while it is paused or has text selected.
function showFrames(deviceId, frames) {
  const list = byId("trace");
  const newestShown = () => list.firstChild?.value ?? 0;
  // Frames that are numbered lower than those shown are from a line that has been started again.
  const isSameLine = list.dataset.device === deviceId && frames.at(-1)?.number >= newestShown();
  if (!isSameLine) {
    list.replaceChildren();
  } else if (byId("paused").checked || containsSelection(list)) {
    return;
  }
  list.dataset.device = deviceId;
  const newFrames = frames.filter(({ number }) => number > newestShown());
  const items = newFrames.map((frame) => frameItem(frame, deviceId));
  list.prepend(...items.reverse());
  while (list.children.length > frames.length) {
    list.lastChild.remove();
  }
}

function createCard(id) {
  const name = element("b");
  const availability = element("span");
  const summary = element("small");
  const load = element("small");
  const link = element("a", { href: `#${id}` }, name, availability, summary, load);
  return { link, name, availability, summary, load };
}

function describeTypeAndErrors({ type, errors }) {
  if (!errors) {
    return type;
  }
  return `${type} · ${errors} ${errors === 1 ? "error" : "errors"}`;
}

function updateCard(card, device, isSelected) {
  card.link.ariaCurrent = String(isSelected);
  card.link.title = device.outage ?? "";
  setText(card.name, device.name);
  setText(card.availability, device.online ? "online" : "offline", device.online ? "status good" : "status");
  setText(card.summary, describeTypeAndErrors(device));
  setText(card.load, describeLoad(device.line));
}

// Shows a card for each device, with those that are offline first.
function showCards(devices, selectedDevice) {
  const offline = devices.filter((device) => !device.online);
  const online = devices.filter((device) => device.online);
  setText(byId("offline"), offline.length > 0 ? `${offline.length} of ${devices.length} devices offline` : "");

  const orderedIds = [...offline, ...online].map(({ id }) => id);
  if (orderedIds.join() !== [...cards.keys()].join()) {
    cards.clear();
    for (const id of orderedIds) {
      cards.set(id, createCard(id));
    }
    byId("devices").replaceChildren(...orderedIds.map((id) => cards.get(id).link));
  }
  for (const device of devices) {
    updateCard(cards.get(device.id), device, device.id === selectedDevice?.id);
  }
}

// A list whose text is unchanged is left alone, which keeps what the user has selected.
function setItems(list, items) {
  const text = items.map((item) => item.textContent).join("");
  if (list.textContent !== text) {
    list.replaceChildren(...items);
  }
}

function alarmItems({ id, name, alarms, replacement }) {
  const notices = replacement ? [replacement.is_certain ? "replaced" : "its settings have changed"] : [];
  return [...alarms, ...notices].map((alarm) =>
    element("li", {}, element("a", { href: `#${id}` }, name), `: ${alarm}`),
  );
}

function warningItem({ time, message }) {
  return element("li", {}, element("time", {}, `${formatTime(time)} `), message);
}

function showProblems({ online, outage, recent }) {
  byId("error").hidden = online;
  setText(byId("error"), `Offline: ${outage ?? "it has not answered yet"}`);
  byId("troubles").hidden = recent.length === 0;
  setItems(byId("recent"), recent.map(warningItem));
}

function showChanges({ changes, points }) {
  const names = new Map(points.map(({ id, about }) => [id, about.name]));
  const items = changes.map((change) => changeItem(change, names.get(change.point) ?? change.point));
  byId("no-changes").hidden = items.length > 0;
  byId("changes").hidden = items.length === 0;
  setItems(byId("changes"), items);
}

function showBroker({ broker_connected, broker_outage }) {
  if (broker_connected) {
    setText(byId("broker"), "broker connected", "status good");
  } else {
    setText(byId("broker"), "broker not connected", "status");
  }
  setText(byId("broker-outage"), broker_outage ?? "");
}

function showRecordBacklog({ rows, since, stored_bytes, dropped }) {
  const sentences = [];
  if (stored_bytes > 0 && rows > 0) {
    const size = `${Math.ceil(stored_bytes / 1024)} KiB`;
    sentences.push(`${rows} rows of the record wait for the broker, since ${formatTime(since)} (${size}).`);
  }
  if (dropped > 0) {
    sentences.push(`${dropped} rows were dropped for lack of room.`);
  }
  setText(byId("record"), sentences.join(" "));
}

function firstStepAdvice({ may_act, may_edit }) {
  if (may_edit) {
    return "Choose “Add a device”, or scan a serial port below.";
  }
  if (may_act) {
    return (
      "Scan a port below, or put them in bridge.yaml and reload. " +
      "With edit: true under web: there, you can add them on this page."
    );
  }
  return "";
}

// Says how to begin while the bridge has no devices.
function showFirstStep(status) {
  const hasDevices = status.devices.length > 0;
  byId("first-step").hidden = hasDevices;
  if (hasDevices) {
    return;
  }
  setText(byId("first-step"), `There are no devices yet. ${firstStepAdvice(status)}`);
  if (status.may_act && !status.may_edit) {
    byId("scan").open = true;
  }
}

// Shows all that concerns the bridge as a whole.
function showBridge(status, selectedDevice) {
  setText(byId("version"), status.version);
  showBroker(status);
  setText(byId("missing-devices"), status.missing_devices ?? "");
  showRecordBacklog(status.record);
  setItems(byId("alarms"), status.devices.flatMap(alarmItems));
  showCards(status.devices, selectedDevice);
  showFirstStep(status);
  byId("reload").hidden = !status.may_act;
  byId("scan").hidden = !status.may_act;
  // The bridge gives a viewer neither messages nor frames.
  document.querySelector("aside").hidden = !status.may_act;
}

function describeLastHour({ requests, failed_percent, silence, noise, refusal }) {
  if (requests === 0) {
    return "No requests in the last hour.";
  }
  const kinds = `${silence} met silence, ${noise} noise and ${refusal} a refusal`;
  return `In the last hour, ${failed_percent} % of ${requests} requests failed: ${kinds}.`;
}

function showDeviceSummary(device) {
  const { manufacturer, model, firmware, serial } = device.identity;
  setText(byId("name"), device.name);
  setText(byId("identity"), [manufacturer, model, firmware, serial].filter(Boolean).join(" · "));
  setText(byId("line"), device.line);
  setText(byId("line-health"), describeLastHour(device.last_hour));
  byId("download").href = resolveUrl(`api/devices/${device.id}/transcript`);
  byId("save-settings").href = resolveUrl(`api/devices/${device.id}/settings`);
  showProblems(device);
  showReplacement(device);
}

// Without contact to the bridge, every value is dimmed and every control is disabled.
function setHasContact(hasContact) {
  byId("live").disabled = !hasContact;
  byId("reload").disabled = !hasContact;
}

// The hash in the page's address selects a device. Without a hash, the first device is selected.
async function refresh() {
  const hash = location.hash;
  const startedAt = Date.now();
  const requestedAt = performance.now();
  const status = await fetchJson("api/devices");
  setBridgeTime(status.now);
  const device = hash ? status.devices.find(({ id }) => `#${id}` === hash) : status.devices[0];
  const details = device ? await fetchJson(`api/devices/${device.id}`) : undefined;
  const isEditable = await showEditing(status, device);
  const isOutdated = hash !== location.hash || Date.now() - startedAt > STALE_AFTER_MS;
  if (isOutdated) {
    return;
  }

  lastContact = startedAt;
  setHasContact(true);
  recordLoadSample(status);
  showBridge(status, device);
  document.querySelector("main").hidden = !device;
  setText(byId("no-device"), hash && !device ? `There is no device “${hash.slice(1)}”.` : "");
  if (device) {
    showDeviceSummary(device);
    showPoints(status.base_topic, { ...device, mayAct: status.may_act, isEditable }, details, requestedAt);
    showChanges(details);
    showFrames(device.id, details.trace);
  }
}

function showLostContact(error) {
  setText(byId("broker"), `no contact with the bridge: ${error.message}`, "status");
  for (const id of ["broker-outage", "missing-devices", "record", "offline"]) {
    setText(byId(id), "");
  }
  for (const card of cards.values()) {
    setText(card.availability, "no contact", "status");
  }
  setHasContact(false);
}

// Values also go stale without any error: when a request hangs, when the tab was hidden, and when a phone has slept.
function checkContact() {
  const isStale = Math.abs(Date.now() - lastContact) > STALE_AFTER_MS;
  if (isStale && !byId("live").disabled) {
    showLostContact(new Error("waiting for its answer"));
  }
}

function sleep(milliseconds) {
  return new Promise((resolve) => setTimeout(resolve, milliseconds));
}

byId("reload").onclick = () => sendCommand("bridge", "reload", "PRESS", byId("reloaded"));
addEventListener("hashchange", () => refresh().catch(showLostContact));
document.addEventListener("visibilitychange", checkContact);
setInterval(checkContact, REFRESH_INTERVAL_MS);
while (true) {
  if (!document.hidden) {
    await refresh().then(refreshScan).catch(showLostContact);
  }
  await sleep(REFRESH_INTERVAL_MS);
}
