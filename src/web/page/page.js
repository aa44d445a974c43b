// Text from devices reaches the page only as text nodes, never as markup.

const REFRESH_MS = 700;
const $ = (id) => document.getElementById(id);
const cards = new Map();
const rows = new Map();
let layout = "";

function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

// Leaving equal text alone keeps what the user has selected.
function show(node, text, className = node.className) {
  if (node.textContent !== text) node.textContent = text;
  node.className = className;
}

const clock = (time) => new Date(time).toLocaleTimeString([], { hourCycle: "h23" });

async function ask(path, options) {
  // A page opened as user:token@host may not fetch relative to that address.
  const response = await fetch(new URL(path, location.origin + location.pathname), options);
  if (!response.ok) throw new Error(`the bridge answered ${response.status}`);
  return response.json();
}

async function send(device, point, value, output) {
  show(output, "sending…", "result quiet");
  try {
    const result = await ask(`api/devices/${device}/${point}/set`, { method: "POST", body: JSON.stringify({ value }) });
    const done = result.confirmed === false ? "sent, not confirmed" : "ok";
    show(output, result.ok ? `${done} at ${clock(Date.now())}` : `${result.error}: ${result.message}`, result.ok ? "result good" : "result");
  } catch (error) {
    show(output, `no result: ${error.message}`, "result");
  }
}

async function copy(button, topic) {
  // The clipboard API is missing on plain http from another machine.
  getSelection().selectAllChildren(button);
  await (navigator.clipboard?.writeText(topic) ?? Promise.reject()).catch(() => document.execCommand("copy"));
  button.textContent = "copied";
  setTimeout(() => (button.textContent = topic), 800);
}

function controls(about, command) {
  const button = (text, value) => element("button", { type: "button", ariaLabel: `${about.name}: ${text}`, onclick: () => command(value) }, text);
  const buttons = { lock: [["Unlock", "UNLOCK"], ["Lock", "LOCK"]], valve: [["Open", "OPEN"], ["Close", "CLOSE"]] }[about.as] ?? { switch: [["On", "ON"], ["Off", "OFF"]], gate: [["Open", "OPEN"], ["Close", "CLOSE"]], button: [["Press", "PRESS"]] }[about.type];
  if (buttons) return element("div", { className: "controls" }, ...buttons.map(([text, value]) => button(text, value)));
  const field = about.options
    ? element("select", {}, element("option", { value: "" }, "choose…"), ...about.options.map((option) => element("option", {}, option)))
    : element("input", { inputMode: about.min >= 0 ? "decimal" : "text", title: "min" in about ? `${about.min} to ${about.max}` : "" });
  field.ariaLabel = about.name;
  const onsubmit = (event) => {
    event.preventDefault();
    command(field.value);
  };
  return element("form", { className: "controls", onsubmit }, field, element("button", {}, about.type === "message" ? "Send" : "Set"));
}

function makeRow(base, device, { id, about }) {
  const topic = `${base}/${device}/${id}`;
  const topicButton = element("button", { className: "topic", title: "Copy the topic", onclick: () => copy(topicButton, topic) }, topic);
  const plot = document.createElementNS("http://www.w3.org/2000/svg", "svg");
  const curve = plot.appendChild(document.createElementNS(plot.namespaceURI, "path"));
  plot.setAttribute("viewBox", "0 0 80 24");
  const value = element("span");
  const result = element("output", { className: "result" });
  const item = element("li", { id: `point-${id}` }, element("div", { className: "label" }, about.name, topicButton), plot, value);
  if (about.writable) item.append(controls(about, (wanted) => send(device, id, wanted, result)), result);
  return { item, value, plot, curve };
}

// A value holds until the next one, so the plot is drawn in steps up to now.
function steps(history, now) {
  const numbers = history.map(([, number]) => number);
  const [start, low, high] = [history[0][0], Math.min(...numbers), Math.max(...numbers)];
  const x = (time) => (80 * (time - start)) / (now - start || 1);
  const y = (number) => 24 - (24 * (number - low)) / (high - low || 1);
  return `M0 ${y(numbers[0])}${history.map(([time, number]) => `H${x(time)}V${y(number)}`).join("")}H80`;
}

function showPoints(base, device, { points, now }) {
  const wanted = JSON.stringify([device, points.map(({ id, about }) => [id, about])]);
  if (layout !== wanted) {
    layout = wanted;
    rows.clear();
    for (const point of points) rows.set(point.id, makeRow(base, device, point));
    const items = (primary) => points.filter((point) => point.primary === primary).map((point) => rows.get(point.id).item);
    $("points").replaceChildren(...items(true));
    $("settings").replaceChildren(...items(false));
    $("more").hidden = !$("settings").firstChild;
  }
  for (const { id, about, state, history } of points) {
    const { value, plot, curve } = rows.get(id);
    const known = state !== null && state !== "None";
    const absent = { button: "", message: "", event: "none yet" }[about.type] ?? "unknown";
    const text = known ? [state, about.unit, about.assumed && "(assumed)"].filter(Boolean).join(" ") : absent;
    show(value, text, `value ${!known ? "unknown" : state === "ON" ? "on" : ""}`);
    plot.toggleAttribute("hidden", history.length < 2 || !known);
    if (history.length > 1) curve.setAttribute("d", steps(history, now));
  }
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
    for (const { id } of devices) cards.set(id, element("a", { href: `#${id}` }, element("b"), element("span"), element("small")));
    $("devices").replaceChildren(...cards.values());
  }
  for (const { id, name, type, online, errors, last_error } of devices) {
    const card = Object.assign(cards.get(id), { ariaCurrent: String(id === chosen?.id), title: last_error?.message ?? "" });
    show(card.children[0], name);
    show(card.children[1], online ? "online" : "offline", online ? "status good" : "status");
    show(card.children[2], errors ? `${type} · ${errors} ${errors === 1 ? "error" : "errors"}` : type);
  }
}

async function refresh() {
  const { version, base_topic, broker_connected, devices } = await ask("api/devices");
  const device = devices.find(({ id }) => `#${id}` === location.hash) ?? devices[0];
  const details = device && (await ask(`api/devices/${device.id}`));
  show($("version"), version);
  show($("broker"), broker_connected ? "broker connected" : "broker not connected", broker_connected ? "status good" : "status");
  showDevices(devices, device);
  $("devices").hidden = false;
  document.querySelector("main").hidden = !device;
  if (!device) return;
  show($("name"), device.name);
  show($("identity"), Object.values(device.identity).filter(Boolean).join(" · "));
  show($("line"), device.line);
  $("error").hidden = !device.last_error;
  if (device.last_error) show($("error"), `Last error, ${clock(device.last_error.time)}: ${device.last_error.message}`);
  showPoints(base_topic, device.id, details);
  showTrace(device.id, details.trace);
}

// Values that may be stale are hidden rather than shown as live.
function lost(error) {
  show($("broker"), `no contact with the bridge: ${error.message}`, "status");
  $("devices").hidden = document.querySelector("main").hidden = true;
}

addEventListener("hashchange", () => refresh().catch(lost));
for (;;) {
  if (!document.hidden) await refresh().catch(lost);
  await new Promise((resolve) => setTimeout(resolve, REFRESH_MS));
}
