// Adds, changes and removes the devices that the page keeps.

import { $, address, ask, element, show } from "./common.js";
import { choice, field, labelled, readAll, rules, text, useDefinitions } from "./fields.js";

const EDIT_PATIENCE_MS = 90_000;
const FIRST_DEVICE_KEYS = ["model", "port", "address", "password", "name"];
const FIRST_POINT_KEYS = [
  "name",
  "enabled",
  "as",
  "contact",
  "down",
  "direction",
  "pulse",
  "travel_time",
  "unit",
  "scale",
  "device_class",
  "max_on",
  "fail_safe",
  "interlock",
  "gestures",
  "when",
];
const NOT_IN_THE_FORM = ["type", "points", "raw", "password_file"];
const MOST_NAMED = 12;
let overview = null;
let listed = "";
let chosen = null;
let isFirstLook = true;

async function load() {
  overview = await ask("api/edit");
  useDefinitions(overview.schema.definitions);
  $("undo").hidden = !overview.can_undo;
}

// Null if the user would rather keep what would vanish.
async function submit(request) {
  const post = (more) =>
    ask("api/edit", { method: "POST", body: JSON.stringify({ ...request, ...more }) }, EDIT_PATIENCE_MS);
  const reply = await post();
  if (!reply.vanishing) return reply;
  const names = [
    ...reply.vanishing.slice(0, MOST_NAMED),
    ...(reply.vanishing.length > MOST_NAMED ? [`and ${reply.vanishing.length - MOST_NAMED} more`] : []),
  ];
  const question = `These will vanish from Home Assistant, or come back as another kind of entity:\n\n${names.join("\n")}\n\nGo on?`;
  return confirm(question) ? post({ confirmed: true }) : null;
}

async function finish({ saved: { warnings } }, news) {
  show($("edited"), [news, ...warnings].join("\n"), warnings.length ? "result warning" : "result good");
  await load();
}

const complain = (error) => show($("edited"), error.message, "result");

function showMistake({ field, message }) {
  const holds = ({ dataset: { path } }) => path === field || field?.startsWith(`${path}.`);
  const node = [...$("fields").querySelectorAll("[data-path]")].filter(holds).at(-1);
  show(
    node?.querySelector(":scope > .result") ?? $("editor-result"),
    node || !field ? message : `${field}: ${message}`,
    "result",
  );
  if (!node) return;
  if (node.closest("details")) node.closest("details").open = true;
  const control = node.querySelector(":scope > :is(input, select, button)");
  control.ariaInvalid = "true";
  control.focus();
}

async function attempt(doing, work) {
  for (const result of $("editor").querySelectorAll(".result")) show(result, "");
  for (const control of $("editor").querySelectorAll("[aria-invalid]")) control.ariaInvalid = null;
  if ($("editor").ariaBusy === "true") return;
  $("editor").ariaBusy = "true";
  show($("editor-result"), doing, "result quiet");
  try {
    show($("editor-result"), ...((await work()) ?? [""]));
  } catch (error) {
    show($("editor-result"), "");
    showMistake(error);
  }
  $("editor").ariaBusy = "false";
}

// `read` gives the id, the keys and the revision as the form has them.
function open(title, read, { canTest = false } = {}) {
  show($("editor-title"), title);
  show($("editor-result"), "");
  $("test").hidden = !canTest;
  $("test").onclick = () =>
    attempt("testing…", async () => {
      const { has_answered, report } = (await submit({ action: "test", ...read() })).tested;
      return [report, has_answered ? "result good" : "result"];
    });
  $("editor-form").onsubmit = (event) => {
    event.preventDefault();
    attempt("saving…", async () => {
      const request = read();
      const reply = await submit({ action: "save", ...request });
      if (!reply) return;
      await finish(reply, `${request.id} is saved.`);
      $("editor").close();
      location.hash = request.id;
    });
  };
  if (!$("editor").open) $("editor").showModal();
  $("fields").querySelector("input, select")?.focus();
}

// Drawing a form again keeps the place of the keyboard.
function lay(first, fields, usual) {
  const focused = document.activeElement.closest("[data-path]")?.dataset.path;
  const rest = Object.keys(fields)
    .filter((key) => !usual.includes(key))
    .map((key) => fields[key].node);
  const more = element(
    "details",
    { open: $("fields").querySelector("details")?.open && $("editor").open },
    element("summary", {}, "More settings"),
    ...rest,
  );
  $("fields").replaceChildren(
    ...first,
    ...usual.filter((key) => fields[key]).map((key) => fields[key].node),
    ...(rest.length ? [more] : []),
  );
  [...$("fields").querySelectorAll("[data-path]")]
    .find(({ dataset }) => dataset.path === focused)
    ?.querySelector("input, select")
    .focus();
}

function password(isStored) {
  const control = element("input", {
    type: "password",
    autocomplete: "new-password",
    placeholder: isStored ? "stays as it is" : "",
  });
  return { ...labelled("password", control), read: () => control.value || undefined };
}

function deviceField(key, schema, keys, stored) {
  const models = overview.models
    .filter(({ type }) => type === keys.type)
    .map(({ name, title }) => [name, title ? `${title} (${name})` : name]);
  if (key === "password") return password(stored?.has_password);
  if (key === "model" && models.length) return choice(key, models, keys.model, { empty: "choose…" });
  if (key !== "port") return field(key, schema, keys[key]);
  return text(key, keys.port, {
    suggestions: overview.ports,
    help: "A serial port from the list, or tcp://HOST:PORT. For a Laurent, its IP address is enough.",
  });
}

// `found` has an id and keys from a scan.
export async function editDevice(id, found) {
  await load();
  const stored = overview.devices[id];
  const families = overview.schema.properties.devices.additionalProperties.oneOf;
  const given = stored?.keys ?? found?.keys ?? {};
  const familyOf = (type) => families.find(({ properties }) => properties.type.enum.includes(type));
  const ownId = text("", found?.id, {
    label: "Id",
    help: "A short word such as garage. It is part of each topic and entity id, and cannot be changed.",
  });
  const type = choice(
    "type",
    families.map(({ title, properties }) => [properties.type.enum[0], title]),
    given.type,
    { label: "Kind", empty: "choose…" },
  );
  const onclick = () => {
    $("editor").close();
    $("scan").open = true;
    $("scan-port").focus();
  };
  const scan = element(
    "p",
    { className: "quiet" },
    "Not sure what is on a serial port? ",
    element("button", { type: "button", onclick }, "Scan it"),
  );
  let fields = {};
  const draw = (keys) => {
    const properties = Object.entries(familyOf(keys.type)?.properties ?? {}).filter(
      ([key]) => !NOT_IN_THE_FORM.includes(key),
    );
    fields = Object.fromEntries(properties.map(([key, schema]) => [key, deviceField(key, schema, keys, stored)]));
    lay(stored ? [] : [ownId.node, type.node, ...(keys.type ? [] : [scan])], fields, FIRST_DEVICE_KEYS);
  };
  type.control.onchange = () => draw({ ...readAll(fields), model: undefined, type: type.control.value });
  draw(given);
  const read = () => ({
    id: id ?? ownId.control.value.trim(),
    keys: { type: type.read(), ...readAll(fields), points: given.points },
    revision: stored?.revision,
  });
  open(stored ? `Settings of ${id}` : "Add a device", read, { canTest: true });
}

function pointField(path, key, value, { points, point, classes, appearances }) {
  const schema = overview.schema.definitions.PointOptions.properties[key];
  const help = schema.description;
  const isKnown = points.some(({ is_live }) => is_live);
  const others = (role) =>
    points
      .filter((it) => it[role] && it.id !== point && (it.is_live || !isKnown))
      .map(({ id, name }) => [id, `${name} (${id})`]);
  if (key === "as") return choice(path, appearances, value, { empty: "just a switch" });
  if (key === "device_class") return choice(path, classes, value, { help });
  if (key === "contact")
    return choice(path, others("is_contact"), value, {
      help: "The input that is ON while the gate is not closed.",
      empty: "choose…",
    });
  if (key === "down" || key === "direction") return choice(path, others("is_output"), value, { help, empty: "none" });
  return key === "when" ? rules(path, value, others("is_output")) : field(path, schema, value);
}

// Without a `point`, it starts with the choice of one.
export async function editPoint(id, point) {
  await load();
  const { keys, revision } = overview.devices[id];
  const points = await ask(`api/edit/points/${id}`);
  const forms = point && (await ask(`api/edit/points/${id}/${point}`));
  const names = points.map(({ id, name, is_live }) => [id, `${name} (${id})${is_live ? "" : ", not shown"}`]);
  const picker = choice("points", names, point, { label: "Point", empty: "choose…" });
  picker.control.onchange = () => editPoint(id, picker.read()).catch(showMistake);
  let fields = {};
  const draw = (options, kept = []) => {
    const { keys: offered = [], classes = [] } = forms?.[options.as ?? ""] ?? forms?.[""] ?? {};
    const about = {
      points,
      point,
      classes,
      appearances: Object.keys(forms ?? {}).filter((as) => as && as !== "switch"),
    };
    fields = Object.fromEntries(
      [...new Set([...offered, ...kept])].map((key) => [
        key,
        pointField(`points.${point}.${key}`, key, options[key], about),
      ]),
    );
    if (fields.as) fields.as.control.onchange = () => draw({ ...readAll(fields), device_class: undefined });
    lay([picker.node], fields, FIRST_POINT_KEYS);
  };
  const wasPicking = $("editor").open;
  const stored = keys.points?.[point] ?? {};
  draw(stored, Object.keys(stored));
  const read = () => {
    const all = Object.entries({ ...keys.points, [point]: readAll(fields) }).filter(
      ([, options]) => Object.keys(options ?? {}).length,
    );
    return { id, keys: { ...keys, points: all.length ? Object.fromEntries(all) : undefined }, revision };
  };
  open(`A point of ${id}`, read);
  if (point && !wasPicking) fields.name?.control.focus();
}

async function change(request, news) {
  const reply = await submit(request);
  if (reply) await finish(reply, news);
  return reply;
}

export const startEditing = (editing) => editing.catch(complain);

// Says whether the chosen device can be edited.
export async function showEditing({ may_edit, devices }, device) {
  chosen = device?.id;
  $("editing").hidden = !may_edit;
  const ids = String(devices.map(({ id }) => id));
  if (may_edit && (!overview || ids !== listed)) await load().catch(complain);
  listed = ids;
  const isOwn = Boolean(may_edit && overview && Object.hasOwn(overview.devices, chosen));
  $("device-editing").hidden = !isOwn;
  $("fixed").hidden = !may_edit || isOwn;
  $("export").href = address("api/edit/devices.yaml");
  if (may_edit && isFirstLook && devices.length === 0) startEditing(editDevice());
  isFirstLook = false;
  return isOwn;
}

$("add").onclick = () => startEditing(editDevice());
$("edit-device").onclick = () => startEditing(editDevice(chosen));
$("edit-points").onclick = () => startEditing(editPoint(chosen));
$("cancel").onclick = () => $("editor").close();
$("undo").onclick = () =>
  startEditing(change({ action: "undo", revision: overview.revision }, "The last change is undone."));
$("remove").onclick = async () => {
  const id = chosen;
  const removing = load().then(() =>
    change({ action: "remove", id, revision: overview.devices[id]?.revision }, `${id} is removed.`),
  );
  if (await startEditing(removing)) location.hash = "";
};
