// Shows the selected device's points in their groups, with a control for each point that can be written.

import { button, byId, copyToClipboard, element, formatTime, sendCommand, setText } from "./common.js";
import { editPoint, showEditError } from "./edit.js";

// Each button is a pair of its text and its command.
const ON = ["On", "ON"];
const OFF = ["Off", "OFF"];
const OPEN = ["Open", "OPEN"];
const STOP = ["Stop", "STOP"];
const CLOSE = ["Close", "CLOSE"];
const UNLOCK = ["Unlock", "UNLOCK"];
const LOCK = ["Lock", "LOCK"];
const PRESS = ["Press", "PRESS"];
// The points that are worked by buttons alone, by their `as` or their type.
const BUTTONS = { lock: [UNLOCK, LOCK], valve: [OPEN, CLOSE], gate: [OPEN, CLOSE], button: [PRESS] };
// What is shown in place of "unknown", by the point's type.
const TEXT_WITHOUT_STATE = { button: "", message: "", event: "none yet" };
// The members that an entity's own control works. Their rows are among the settings.
const MEMBERS_BEHIND_CONTROL = ["mode", "power"];
const SVG_NAMESPACE = "http://www.w3.org/2000/svg";
const PLOT_WIDTH = 80;
const PLOT_HEIGHT = 24;

const groups = document.querySelectorAll("[data-group]");
// The rows on the page, by point id.
const rows = new Map();
// All that the rows were built from, as JSON. They are rebuilt only when this changes.
let renderedLayout = "";
let wasOnline = null;

// Controls
//
// Each function takes the point's summary, `about`, and `send`, which sends a command and resolves to whether it
// succeeded. It returns the control's `node`, and may return `update`, which is called with the state at each refresh,
// or with null while the state is unknown.

function controlGroup(...children) {
  return element("div", { className: "controls" }, ...children);
}

function buttonsControl(about, buttons, send) {
  const createButton = ([text, command]) => button(text, () => send(command), { ariaLabel: `${about.name}: ${text}` });
  return { node: controlGroup(...buttons.map(createButton)) };
}

// The toggle moves only when the device has confirmed. An unknown state has no position, so it gets two buttons.
function toggleControl(about, send) {
  // The states that the pending commands ask for. A further tap reverses the last of them.
  const pendingStates = [];
  const toggle = element("button", { type: "button", className: "toggle", role: "switch", ariaLabel: about.name });
  const onAndOff = buttonsControl(about, [ON, OFF], send).node;

  toggle.onclick = async () => {
    const isOn = pendingStates.at(-1) ?? toggle.ariaChecked === "true";
    const shouldBeOn = !isOn;
    pendingStates.push(shouldBeOn);
    const hasSucceeded = await send(shouldBeOn ? "ON" : "OFF");
    if (hasSucceeded) {
      toggle.ariaChecked = String(shouldBeOn);
    }
    pendingStates.shift();
  };

  function update(state) {
    toggle.ariaChecked = String(state === "ON");
    toggle.hidden = state === null;
    onAndOff.hidden = state !== null;
  }

  return { node: controlGroup(toggle, onAndOff), update };
}

// A finger moves the knob as soon as it lands, before the browser knows whether it is the start of a scroll.
function sliderControl(about, send) {
  const slider = element("input", { type: "range", min: about.min, max: about.max, ariaLabel: about.name });
  let deviceLevel = 0;
  // "idle": the knob follows the device.
  // "dragging": the user has moved the knob, and it stays there until the command has its result.
  // "scrolling": the touch has turned out to be a scroll, so the knob's moves are undone and nothing is sent.
  let gesture = "idle";

  function endGesture(kind) {
    if (gesture === kind) {
      gesture = "idle";
    }
  }

  slider.onpointerdown = () => endGesture("scrolling");
  slider.onkeydown = () => endGesture("scrolling");
  slider.onblur = () => endGesture("dragging");
  slider.onpointercancel = () => {
    gesture = "scrolling";
    slider.value = deviceLevel;
  };
  slider.oninput = () => {
    if (gesture === "scrolling") {
      slider.value = deviceLevel;
    } else {
      gesture = "dragging";
    }
  };
  slider.onpointerup = () => {
    // A knob that is released where it was sends nothing, and must follow the device again.
    if (Number(slider.value) === Number(deviceLevel)) {
      endGesture("dragging");
    }
  };
  slider.onchange = async () => {
    if (gesture !== "scrolling") {
      await send(Number(slider.value));
      endGesture("dragging");
    }
  };

  function update(state) {
    deviceLevel = state ?? 0;
    if (gesture !== "dragging") {
      slider.value = deviceLevel;
    }
  }

  return { node: slider, update };
}

function valueInput(about) {
  if (about.options) {
    const options = about.options.map((option) => element("option", {}, option));
    return element("select", { required: true }, element("option", { value: "" }, "choose…"), ...options);
  }
  const isNumber = "min" in about;
  return element("input", {
    required: isNumber,
    inputMode: about.min >= 0 ? "decimal" : "text",
    title: isNumber ? `${about.min} to ${about.max}` : "",
  });
}

function formControl(about, send) {
  const input = valueInput(about);
  input.ariaLabel = about.name;
  const submitButton = element("button", {}, about.type === "message" ? "Send" : "Set");
  const onsubmit = (event) => {
    event.preventDefault();
    send(input.value);
  };
  return { node: element("form", { className: "controls", onsubmit }, input, submitButton) };
}

// Loading a counter is rare, so the value is asked for in a prompt rather than in a field that takes up room.
function counterControl(about, send) {
  const promptForCount = () => {
    const count = prompt(`Load "${about.name}" with which value? The present one will be lost.`);
    if (count) {
      send(count);
    }
  };
  return { node: button("Load…", promptForCount, { ariaLabel: `${about.name}: Load` }) };
}

function shutterControl(about, send) {
  const moves = buttonsControl(about, [OPEN, STOP, CLOSE], send);
  const position = formControl({ ...about, name: `${about.name}: position` }, send);
  return { node: controlGroup(moves.node, position.node) };
}

function createControl({ about, asks_first }, send) {
  if (about.type === "counter") {
    return counterControl(about, send);
  }
  const buttons = BUTTONS[about.as] ?? BUTTONS[about.type];
  if (buttons) {
    const sendIfConfirmed = (command) => {
      if (confirm(`${about.name}? This cannot be undone.`)) {
        send(command);
      }
    };
    return buttonsControl(about, buttons, asks_first ? sendIfConfirmed : send);
  }
  switch (about.type) {
    case "switch":
    case "fan":
      return toggleControl(about, send);
    case "dimmer":
      return sliderControl(about, send);
    case "shutter":
      return shutterControl(about, send);
    default:
      return formControl(about, send);
  }
}

// Rows

// A long topic may wrap after each slash and each underscore.
function topicButton(topic) {
  const parts = topic.split(/(?<=[/_])/).flatMap((part) => [part, element("wbr")]);
  const node = element("button", { className: "topic", title: "Copy the topic" }, ...parts);
  node.onclick = () => copyToClipboard(node, node);
  return node;
}

function editButton(deviceId, { id, about }) {
  const openForm = () => editPoint(deviceId, id).catch(showEditError);
  return button("Edit", openForm, { className: "edit", ariaLabel: `Edit ${about.name}` });
}

// A result keeps to one line until it is tapped, so that no control moves under the user's finger.
function resultOutput() {
  const output = element("output", { className: "result" });
  output.onclick = () => output.classList.toggle("whole");
  return output;
}

function createPlot() {
  const plot = document.createElementNS(SVG_NAMESPACE, "svg");
  plot.setAttribute("viewBox", `0 0 ${PLOT_WIDTH} ${PLOT_HEIGHT}`);
  plot.append(document.createElementNS(SVG_NAMESPACE, "path"));
  return plot;
}

function createRow(baseTopic, device, point) {
  const { id, about } = point;
  const label = element("div", { className: "label" }, about.name, topicButton(`${baseTopic}/${device.id}/${id}`));
  const row = {
    item: element("li", { id: `point-${id}` }),
    plot: createPlot(),
    value: element("span"),
    eventTime: element("time", { className: "quiet" }),
    result: resultOutput(),
    searchText: `${id} ${about.name}`.toLowerCase(),
    lastResultAt: 0,
    updateControl: undefined,
  };

  async function send(value) {
    const hasSucceeded = await sendCommand(device.id, id, value, row.result);
    row.lastResultAt = performance.now();
    return hasSucceeded;
  }

  // The edit button is at the other end from the controls, so that a finger that misses it switches nothing.
  if (device.isEditable && !about.members) {
    row.item.append(editButton(device.id, point));
  }
  row.item.append(label, row.plot, row.value, row.eventTime);
  if (about.writable && device.mayAct) {
    const control = createControl(point, send);
    row.item.append(control.node, row.result);
    row.updateControl = control.update;
  }
  return row;
}

// Returns the SVG path for a history. A value holds until the next one, so the plot is drawn in steps up to now.
function stepPath(history, now) {
  const numbers = history.map(([, number]) => number);
  const startTime = history[0][0];
  const lowest = Math.min(...numbers);
  const highest = Math.max(...numbers);
  const x = (time) => (PLOT_WIDTH * (time - startTime)) / (now - startTime || 1);
  const y = (number) => PLOT_HEIGHT - (PLOT_HEIGHT * (number - lowest)) / (highest - lowest || 1);
  const steps = history.map(([time, number]) => `H${x(time)}V${y(number)}`);
  return `M0 ${y(numbers[0])}${steps.join("")}H${PLOT_WIDTH}`;
}

function showKnownState(row, about, state) {
  const parts = [state, about.unit, about.assumed && "(assumed)"];
  setText(row.value, parts.filter(Boolean).join(" "), state === "ON" ? "value on" : "value ");
  row.updateControl?.(state);
}

function showUnknownState(row, about) {
  const text = TEXT_WITHOUT_STATE[about.type] ?? "unknown";
  setText(row.value, text, "value unknown");
  row.updateControl?.(null);
  // An "ok" beside "unknown" would mislead. A point that never has a state keeps its result.
  if (text !== "" && row.result.classList.contains("good")) {
    setText(row.result, "", "result");
  }
}

function updateRow(row, { about, state, event_time, history }, now) {
  const isKnown = state !== null && state !== "None";
  if (isKnown) {
    showKnownState(row, about, state);
  } else {
    showUnknownState(row, about);
  }
  setText(row.eventTime, event_time ? formatTime(event_time) : "");
  const hasHistory = history.length > 1;
  row.plot.toggleAttribute("hidden", !hasHistory || !isKnown || about.type === "dimmer");
  if (hasHistory) {
    row.plot.firstChild.setAttribute("d", stepPath(history, now));
  }
}

function applyFilter() {
  const words = byId("filter").value.toLowerCase().split(/\s+/);
  for (const row of rows.values()) {
    row.item.hidden = !words.every((word) => row.searchText.includes(word));
  }
  for (const entity of document.querySelectorAll("li.entity")) {
    entity.hidden &&= !entity.querySelector("li:not([hidden])");
  }
  for (const group of groups) {
    group.hidden = !group.querySelector("li:not([hidden])");
  }
  byId("nothing").hidden = rows.size === 0 || [...groups].some((group) => !group.hidden);
}

// Puts an entity at the top of its group, with the rows of its members inside it. A point has only one row, so a member
// of two entities is shown in the one that is gathered last.
function gatherMembers({ id, about }) {
  const { item } = rows.get(id);
  const list = element("ul", { className: "points" });
  for (const [key, member] of Object.entries(about.members)) {
    const isBehindControl = MEMBERS_BEHIND_CONTROL.includes(key);
    const parent = isBehindControl ? document.querySelector("[data-group=settings] ul") : list;
    if (rows.has(member)) {
      parent.append(rows.get(member).item);
    }
  }
  item.className = "entity";
  item.append(list);
  item.parentNode.prepend(item);
}

function rebuildRows(baseTopic, device, points) {
  rows.clear();
  for (const point of points) {
    rows.set(point.id, createRow(baseTopic, device, point));
  }
  for (const group of groups) {
    const members = points.filter((point) => point.group === group.dataset.group);
    group.querySelector("ul").replaceChildren(...members.map((point) => rows.get(point.id).item));
  }
  for (const entity of points.filter(({ about }) => about.members).reverse()) {
    gatherMembers(entity);
  }
  applyFilter();
}

/**
 * Shows a device's points after a refresh.
 * @param {string} baseTopic What each point's topic begins with.
 * @param {{id: string, online: boolean, mayAct: boolean, isEditable: boolean}} device
 * @param {{points: object[], now: number}} details The response of `GET api/devices/{device}`.
 * @param {number} requestedAt The value of `performance.now()` when the refresh began.
 */
export function showPoints(baseTopic, device, { points, now }, requestedAt) {
  const pointLayouts = points.map(({ id, about, group }) => [id, about, group]);
  const layout = JSON.stringify([device.id, device.mayAct, device.isEditable, pointLayouts]);
  if (layout !== renderedLayout) {
    renderedLayout = layout;
    rebuildRows(baseTopic, device, points);
  }
  for (const point of points) {
    const row = rows.get(point.id);
    // A refresh that began before the last result may carry the state from before that command.
    if (requestedAt < row.lastResultAt) {
      continue;
    }
    if (device.online !== wasOnline) {
      setText(row.result, "", "result");
    }
    updateRow(row, point, now);
  }
  wasOnline = device.online;
}

byId("filter").oninput = () => {
  applyFilter();
  if (byId("filter").value) {
    for (const group of groups) {
      group.open = true;
    }
  }
};
