// Form fields, made from the configuration's schema. Each has a `node`, and `read` gives its value or undefined.

import { element } from "./common.js";

const LABELS = {
  as: "What it drives",
  contact: "Its contact",
  down: "The relay that closes it",
  direction: "Or the relay that chooses its way",
  max_on: "Longest time on",
  min_off: "Shortest rest",
  fail_safe: "In an outage",
  when: "What it does",
  from: "May dial in from",
  dtr: "DTR",
  rts: "RTS",
  json: "JSON message",
};
let definitions = {};
let count = 0;

export const useDefinitions = (given) => (definitions = given);

// All that a value may be.
function variants(schema) {
  if (schema.$ref) return variants(definitions[schema.$ref.split("/").pop()]);
  return (schema.anyOf ?? schema.oneOf ?? schema.allOf)?.flatMap(variants) ?? [schema];
}

const hasType = (variant, type) => [variant.type].flat().includes(type);
const asText = (value) => (typeof value === "object" ? JSON.stringify(value) : String(value ?? ""));
const options = (choices) =>
  choices.map((choice) => [choice].flat()).map(([value, text = value]) => element("option", { value }, text));
const filled = (object) => (Object.keys(object).length ? object : undefined);

// The bridge reads each value from its text. Only a number that reads the same is sent as one.
function typed(text) {
  if (text === "true" || text === "false") return text === "true";
  return String(Number(text)) === text && Number.isFinite(Number(text)) ? Number(text) : text || undefined;
}

// `path` is how the bridge names it in a mistake.
export function labelled(path, control, { label, help = "" } = {}) {
  const key = path.split(".").pop();
  const id = `field-${++count}`;
  const title = label ?? LABELS[key] ?? key[0].toUpperCase() + key.slice(1).replaceAll("_", " ");
  const notes = [
    element("small", { id: `${id}-help` }, help.replaceAll("`", "")),
    element("span", { id: `${id}-mistake`, className: "result", role: "alert" }),
  ];
  control.id = id;
  control.setAttribute("aria-describedby", notes.map((note) => note.id).join(" "));
  const node = element("div", { className: "field" }, element("label", { htmlFor: id }, title), control, ...notes);
  node.dataset.path = path;
  return { node, control, read: () => typed(control.value.trim()) };
}

export function choice(path, choices, value, more) {
  const isListed = value === undefined || choices.some((choice) => [choice].flat()[0] === asText(value));
  const control = element(
    "select",
    {},
    ...options([["", more?.empty ?? "default"], ...choices, ...(isListed ? [] : [asText(value)])]),
  );
  control.value = asText(value);
  return labelled(path, control, more);
}

export function text(path, value, { suggestions, placeholder = "", ...more } = {}) {
  const field = labelled(
    path,
    element("input", {
      value: asText(value),
      placeholder,
      autocomplete: "off",
      autocapitalize: "off",
      spellcheck: false,
    }),
    more,
  );
  if (suggestions) {
    field.node.append(element("datalist", { id: `${field.control.id}-list` }, ...options(suggestions)));
    field.control.setAttribute("list", `${field.control.id}-list`);
  }
  return field;
}

export function readAll(fields) {
  return Object.fromEntries(
    Object.entries(fields)
      .map(([key, field]) => [key, field.read()])
      .filter(([, value]) => value !== undefined),
  );
}

// Settings of their own, which may instead be only switched on or off.
function group(path, properties, value, mayBeFlag, help) {
  const given = typeof value === "object" ? value : {};
  const inner = Object.fromEntries(
    Object.entries(properties).map(([key, schema]) => [key, field(`${path}.${key}`, schema, given?.[key])]),
  );
  const box = element("div", { className: "inner" }, ...Object.values(inner).map(({ node }) => node));
  const switched = choice(
    path,
    mayBeFlag
      ? [
          ["true", "yes"],
          ["false", "no"],
        ]
      : [["true", "yes"]],
    value && true,
    { help },
  );
  switched.control.onchange = () => (box.hidden = switched.read() !== true);
  switched.control.onchange();
  switched.node.append(box);
  return {
    node: switched.node,
    read: () => (switched.read() === true ? (filled(readAll(inner)) ?? (mayBeFlag || {})) : switched.read()),
  };
}

export function field(path, schema, value) {
  const all = variants(schema);
  const help = schema.description;
  const block = all.find(({ properties }) => properties);
  const listed = all.flatMap((variant) => variant.enum ?? (variant.const ? [variant.const] : [])).filter(Boolean);
  const isFlag = all.some((variant) => hasType(variant, "boolean"));
  if (block) return group(path, block.properties, value, isFlag, help);
  if (listed.length) return choice(path, listed, value, { help });
  if (isFlag && !all.some((variant) => hasType(variant, "string")))
    return choice(
      path,
      [
        ["true", "yes"],
        ["false", "no"],
      ],
      value,
      { help },
    );
  const placeholder = all.includes(definitions.Duration) ? "a time in ms, s, m or h" : "";
  if (!all.some((variant) => hasType(variant, "array"))) return text(path, value, { help, placeholder });
  const list = text(path, [value ?? []].flat().join(", "), { help: `${help ?? ""} Put commas between several.` });
  return {
    ...list,
    read: () => (list.control.value.trim() ? list.control.value.split(",").map((item) => item.trim()) : undefined),
  };
}

// A row for each command that a level, a gesture or a tag gives.
export function rules(path, value, targets) {
  const rows = new Set();
  const list = element("div", { className: "inner" });
  const add = (trigger, target, command) => {
    const fields = [
      text(`${path}.`, trigger, { label: "On", suggestions: ["ON", "OFF", "single", "double", "hold", "release"] }),
      text(`${path}.`, target, { label: "Send to", suggestions: targets }),
      text(`${path}.`, command, {
        label: "Command",
        suggestions: ["TOGGLE", "ON", "OFF", "OPEN", "CLOSE", "STOP", "UNLOCK", "PRESS"],
      }),
    ];
    const onclick = () => rows.delete(fields) && row.remove();
    const row = element(
      "div",
      { className: "rule" },
      ...fields.map(({ node }) => node),
      element("button", { type: "button", onclick }, "Remove"),
    );
    rows.add(fields);
    list.append(row);
    return fields[0].control;
  };
  for (const [trigger, commands] of Object.entries(value ?? {}))
    for (const [target, command] of Object.entries(commands)) add(trigger, target, command);
  const help =
    "On ON, OFF, a tag or, with gestures, single, double, hold or release. Write another device's point as device/point.";
  const { node, control } = labelled(
    path,
    element("button", { type: "button", onclick: () => add().focus() }, "Add a command"),
    { help },
  );
  control.ariaLabel = "Add a command";
  node.insertBefore(list, control);
  const read = () => {
    const all = {};
    for (const [trigger, target, command] of [...rows].map((fields) =>
      fields.map(({ control }) => control.value.trim()),
    )) {
      if (trigger || target || command) all[trigger] = { ...all[trigger], [target]: command };
    }
    return filled(all);
  };
  return { node, read };
}
