// A device's points in their groups, with their controls.

import { $, clock, copy, element, send, show } from "./common.js";
import { editPoint, startEditing } from "./edit.js";

const OPEN_CLOSE = [
  ["Open", "OPEN"],
  ["Close", "CLOSE"],
];
const BUTTONS = {
  lock: [
    ["Unlock", "UNLOCK"],
    ["Lock", "LOCK"],
  ],
  valve: OPEN_CLOSE,
  gate: OPEN_CLOSE,
  button: [["Press", "PRESS"]],
};
const groups = document.querySelectorAll("[data-group]");
const rows = new Map();
let layout = "";
let wasOnline = null;

// Each control is a node, and may have a function that is given the state, or null while that is unknown.

function buttons(about, choices, command) {
  const button = ([text, value]) =>
    element("button", { type: "button", ariaLabel: `${about.name}: ${text}`, onclick: () => command(value) }, text);
  return { node: element("div", { className: "controls" }, ...choices.map(button)) };
}

// It moves only when the device has confirmed. An unknown state has no position, so it gets two buttons.
function toggle(about, command) {
  // What the commands that are under way ask for. A further tap undoes the last.
  const underWay = [];
  const onclick = async () => {
    const isOn = !(underWay.at(-1) ?? lever.ariaChecked === "true");
    underWay.push(isOn);
    if (await command(isOn ? "ON" : "OFF")) lever.ariaChecked = String(isOn);
    underWay.shift();
  };
  const lever = element("button", {
    type: "button",
    className: "toggle",
    role: "switch",
    ariaLabel: about.name,
    onclick,
  });
  const both = buttons(
    about,
    [
      ["On", "ON"],
      ["Off", "OFF"],
    ],
    command,
  ).node;
  const update = (state) => {
    lever.ariaChecked = String(state === "ON");
    lever.hidden = state === null;
    both.hidden = state !== null;
  };
  return { node: element("div", { className: "controls" }, lever, both), update };
}

function slider(about, command) {
  const node = element("input", { type: "range", min: about.min, max: about.max, ariaLabel: about.name });
  let [isHeld, isScrolling, level] = [false, false, 0];
  // A finger moves the knob as it lands, before the browser knows that it is a scroll.
  node.onpointerdown = node.onkeydown = () => void (isScrolling = false);
  node.onpointercancel = () => ([isHeld, isScrolling, node.value] = [false, true, level]);
  node.oninput = () => (isScrolling ? (node.value = level) : (isHeld = true));
  // A knob that is let go where it was sends nothing, and must follow the state again.
  node.onpointerup = () => void (isHeld &&= Number(node.value) !== Number(level));
  node.onblur = () => (isHeld = false);
  node.onchange = () => {
    if (!isScrolling) command(Number(node.value)).then(() => (isHeld = false));
  };
  const update = (state) => {
    level = state ?? 0;
    if (!isHeld) node.value = level;
  };
  return { node, update };
}

function form(about, command) {
  const field = about.options
    ? element(
        "select",
        { required: true },
        element("option", { value: "" }, "choose…"),
        ...about.options.map((option) => element("option", {}, option)),
      )
    : element("input", {
        required: "min" in about,
        inputMode: about.min >= 0 ? "decimal" : "text",
        title: "min" in about ? `${about.min} to ${about.max}` : "",
      });
  field.ariaLabel = about.name;
  const onsubmit = (event) => {
    event.preventDefault();
    command(field.value);
  };
  return {
    node: element(
      "form",
      { className: "controls", onsubmit },
      field,
      element("button", {}, about.type === "message" ? "Send" : "Set"),
    ),
  };
}

// Loading a counter is rare, so its field stays out of the way.
function loader(about, command) {
  const onclick = () => {
    const count = prompt(`Load "${about.name}" with which value? The present one will be lost.`);
    if (count) command(count);
  };
  return { node: element("button", { type: "button", ariaLabel: `${about.name}: Load`, onclick }, "Load…") };
}

function shutter(about, command) {
  const moves = buttons(
    about,
    [
      ["Open", "OPEN"],
      ["Stop", "STOP"],
      ["Close", "CLOSE"],
    ],
    command,
  ).node;
  return {
    node: element(
      "div",
      { className: "controls" },
      moves,
      form({ ...about, name: `${about.name}: position` }, command).node,
    ),
  };
}

function control({ about, asks_first }, command) {
  if (about.type === "counter") return loader(about, command);
  const choices = BUTTONS[about.as] ?? BUTTONS[about.type];
  if (choices)
    return buttons(
      about,
      choices,
      (value) => (!asks_first || confirm(`${about.name}? This cannot be undone.`)) && command(value),
    );
  return ({ switch: toggle, dimmer: slider, shutter }[about.type] ?? form)(about, command);
}

function makeRow(base, { id: device, mayAct, isEditable }, point) {
  const { id, about } = point;
  const levels = `${base}/${device}/${id}`.split(/(?<=[/_])/).flatMap((level) => [level, element("wbr")]);
  const topic = element(
    "button",
    { className: "topic", title: "Copy the topic", onclick: () => copy(topic, topic) },
    ...levels,
  );
  const plot = document.createElementNS("http://www.w3.org/2000/svg", "svg");
  const curve = plot.appendChild(document.createElementNS(plot.namespaceURI, "path"));
  plot.setAttribute("viewBox", "0 0 80 24");
  const [value, time, result] = [
    element("span"),
    element("time", { className: "quiet" }),
    element("output", { className: "result" }),
  ];
  const item = element(
    "li",
    { id: `point-${id}` },
    element("div", { className: "label" }, about.name, topic),
    plot,
    value,
    time,
  );
  const row = { item, value, time, plot, curve, result, answeredAt: 0, words: `${id} ${about.name}`.toLowerCase() };
  const command = (wanted) => send(device, id, wanted, result).finally(() => (row.answeredAt = performance.now()));
  const { node, update } = about.writable && mayAct ? control(point, command) : {};
  // A result keeps to its one line, so that no control moves under the finger, until it is tapped.
  result.onclick = () => result.classList.toggle("whole");
  const edit = element(
    "button",
    {
      type: "button",
      className: "edit",
      ariaLabel: `Edit ${about.name}`,
      onclick: () => startEditing(editPoint(device, id)),
    },
    "Edit",
  );
  // At the other end from the controls, so that a finger that misses it moves nothing.
  if (isEditable) item.prepend(edit);
  if (node) item.append(node, result);
  return Object.assign(row, { update });
}

// A value holds until the next one, so the plot is drawn in steps up to now.
function steps(history, now) {
  const numbers = history.map(([, number]) => number);
  const [start, low, high] = [history[0][0], Math.min(...numbers), Math.max(...numbers)];
  const x = (time) => (80 * (time - start)) / (now - start || 1);
  const y = (number) => 24 - (24 * (number - low)) / (high - low || 1);
  return `M0 ${y(numbers[0])}${history.map(([time, number]) => `H${x(time)}V${y(number)}`).join("")}H80`;
}

function filter() {
  const words = $("filter").value.toLowerCase().split(/\s+/);
  for (const row of rows.values()) row.item.hidden = !words.every((word) => row.words.includes(word));
  for (const group of groups) group.hidden = !group.querySelector("li:not([hidden])");
  $("nothing").hidden = rows.size === 0 || [...groups].some((group) => !group.hidden);
}

$("filter").oninput = () => {
  filter();
  if ($("filter").value) for (const group of groups) group.open = true;
};

export function showPoints(base, device, { points, now }, askedAt) {
  const { online } = device;
  const wanted = JSON.stringify([
    device.id,
    device.mayAct,
    device.isEditable,
    points.map(({ id, about, group }) => [id, about, group]),
  ]);
  if (layout !== wanted) {
    layout = wanted;
    rows.clear();
    for (const point of points) rows.set(point.id, makeRow(base, device, point));
    for (const group of groups) {
      const members = points.filter((point) => point.group === group.dataset.group);
      group.querySelector("ul").replaceChildren(...members.map((point) => rows.get(point.id).item));
    }
    filter();
  }
  for (const { id, about, state, event_time, history } of points) {
    const { value, time, plot, curve, result, answeredAt, update } = rows.get(id);
    // It shows the time before that result.
    if (askedAt < answeredAt) continue;
    const known = state !== null && state !== "None";
    const absent = { button: "", message: "", event: "none yet" }[about.type] ?? "unknown";
    const text = known ? [state, about.unit, about.assumed && "(assumed)"].filter(Boolean).join(" ") : absent;
    const isOutdated = online !== wasOnline || (!known && absent && result.classList.contains("good"));
    if (isOutdated) show(result, "", "result");
    show(value, text, `value ${!known ? "unknown" : state === "ON" ? "on" : ""}`);
    show(time, event_time ? clock(event_time) : "");
    update?.(known ? state : null);
    plot.toggleAttribute("hidden", history.length < 2 || !known || about.type === "dimmer");
    if (history.length > 1) curve.setAttribute("d", steps(history, now));
  }
  wasOnline = online;
}
