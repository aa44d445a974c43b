// The editor, which adds, changes and removes the devices that the page manages.

import { button, byId, element, fetchJson, postJson, resolveUrl, setText } from "./common.js";
import {
  labelledField,
  readFields,
  rulesField,
  schemaField,
  selectField,
  setSchemaDefinitions,
  textField,
} from "./fields.js";

const EDIT_TIMEOUT_MS = 90_000;
// The main keys come first in a form, in this order. All others are under "More settings".
const MAIN_DEVICE_KEYS = ["model", "port", "address", "password", "name"];
const MAIN_POINT_KEYS = [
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
const DEVICE_KEYS_WITHOUT_FIELD = ["type", "points", "entities", "raw", "password_file"];
const MAX_LISTED_ENTITIES = 12;

// The last response of `GET api/edit`: the page's devices, and what the forms are built from.
let overview = null;
// The ids of all devices at the last refresh. The overview is loaded again when they change.
let knownDeviceIds = "";
let selectedDeviceId = null;
let isFirstRefresh = true;

async function loadOverview() {
  overview = await fetchJson("api/edit");
  setSchemaDefinitions(overview.schema.definitions);
  byId("undo").hidden = !overview.can_undo;
}

// Sending edits

function confirmVanishing(entities) {
  const lines = entities.slice(0, MAX_LISTED_ENTITIES);
  if (entities.length > MAX_LISTED_ENTITIES) {
    lines.push(`and ${entities.length - MAX_LISTED_ENTITIES} more`);
  }
  const warning = "These will vanish from Home Assistant, or come back as another kind of entity:";
  return confirm(`${warning}\n\n${lines.join("\n")}\n\nGo on?`);
}

// Returns the bridge's reply, or null if entities would vanish and the user would rather keep them.
async function submitEdit(request) {
  const reply = await postJson("api/edit", request, EDIT_TIMEOUT_MS);
  if (!reply.vanishing) {
    return reply;
  }
  if (!confirmVanishing(reply.vanishing)) {
    return null;
  }
  return postJson("api/edit", { ...request, confirmed: true }, EDIT_TIMEOUT_MS);
}

// Submits an edit that changes the configuration. Returns false if the user has cancelled it.
async function applyEdit(request, successMessage) {
  const reply = await submitEdit(request);
  if (!reply) {
    return false;
  }
  const { warnings } = reply.saved;
  const className = warnings.length > 0 ? "result warning" : "result good";
  setText(byId("edited"), [successMessage, ...warnings].join("\n"), className);
  await loadOverview();
  return true;
}

/**
 * Shows an error beside the editing buttons. It is for errors that occur outside the dialog.
 * @param {Error} error
 */
export function showEditError(error) {
  setText(byId("edited"), error.message, "result");
}

// The dialog

function fieldNodes() {
  return [...byId("fields").querySelectorAll("[data-path]")];
}

// Shows an error at the innermost field that contains the key at fault, or else at the foot of the dialog.
function showFormError({ field, message }) {
  const containsKey = ({ dataset: { path } }) => path === field || field?.startsWith(`${path}.`);
  const node = fieldNodes().filter(containsKey).at(-1);
  if (!node) {
    setText(byId("editor-result"), field ? `${field}: ${message}` : message, "result");
    return;
  }
  setText(node.querySelector(":scope > .result"), message, "result");
  const moreSettings = node.closest("details");
  if (moreSettings) {
    moreSettings.open = true;
  }
  const control = node.querySelector(":scope > :is(input, select, button)");
  control.ariaInvalid = "true";
  control.focus();
}

function clearFormErrors() {
  for (const result of byId("editor").querySelectorAll(".result")) {
    setText(result, "");
  }
  for (const control of byId("editor").querySelectorAll("[aria-invalid]")) {
    control.ariaInvalid = null;
  }
}

// Runs a save or a test, unless one is running already. The action may return a `text` and a `className` to show.
async function runFormAction(progressText, action) {
  const dialog = byId("editor");
  const output = byId("editor-result");
  clearFormErrors();
  if (dialog.ariaBusy === "true") {
    return;
  }
  dialog.ariaBusy = "true";
  setText(output, progressText, "result quiet");
  try {
    const result = await action();
    setText(output, result?.text ?? "", result?.className);
  } catch (error) {
    setText(output, "");
    showFormError(error);
  }
  dialog.ariaBusy = "false";
}

async function testDevice(device) {
  const { tested } = await submitEdit({ action: "test", ...device });
  return { text: tested.report, className: tested.has_answered ? "result good" : "result" };
}

async function saveDevice(device) {
  const isSaved = await applyEdit({ action: "save", ...device }, `${device.id} is saved.`);
  if (isSaved) {
    byId("editor").close();
    location.hash = device.id;
  }
}

// `readForm` returns the device's `id`, `keys` and `revision` as the form has them.
function openDialog(title, readForm, { canTest = false } = {}) {
  setText(byId("editor-title"), title);
  setText(byId("editor-result"), "");
  byId("test").hidden = !canTest;
  byId("test").onclick = () => runFormAction("testing…", () => testDevice(readForm()));
  byId("editor-form").onsubmit = (event) => {
    event.preventDefault();
    runFormAction("saving…", () => saveDevice(readForm()));
  };
  if (!byId("editor").open) {
    byId("editor").showModal();
  }
  byId("fields").querySelector("input, select")?.focus();
}

function moreSettingsSection(nodes) {
  const wasOpen = byId("editor").open && byId("fields").querySelector("details")?.open;
  return element("details", { open: wasOpen }, element("summary", {}, "More settings"), ...nodes);
}

// Fills the dialog with `headerNodes`, the fields of `mainKeys`, and then all others. The focus stays on its field.
function renderForm(headerNodes, fields, mainKeys) {
  const focusedPath = document.activeElement.closest("[data-path]")?.dataset.path;
  const nodeOf = (key) => fields[key].node;
  const presentMainKeys = mainKeys.filter((key) => fields[key]);
  const otherKeys = Object.keys(fields).filter((key) => !mainKeys.includes(key));
  const nodes = [...headerNodes, ...presentMainKeys.map(nodeOf)];
  if (otherKeys.length > 0) {
    nodes.push(moreSettingsSection(otherKeys.map(nodeOf)));
  }
  byId("fields").replaceChildren(...nodes);
  const focusedNode = fieldNodes().find(({ dataset }) => dataset.path === focusedPath);
  focusedNode?.querySelector("input, select").focus();
}

// The form for a device

function familySchemas() {
  return overview.schema.properties.devices.additionalProperties.oneOf;
}

function typeField(type) {
  const choices = familySchemas().map(({ title, properties }) => [properties.type.enum[0], title]);
  return selectField("type", choices, type, { label: "Kind", empty: "choose…" });
}

// The bridge never sends a stored password, and keeps it if the field is left empty.
function passwordField(isStored) {
  const control = element("input", {
    type: "password",
    autocomplete: "new-password",
    placeholder: isStored ? "stays as it is" : "",
  });
  return { ...labelledField("password", control), read: () => control.value || undefined };
}

function modelChoices(type) {
  const models = overview.models.filter((model) => model.type === type);
  return models.map(({ name, title }) => [name, title ? `${title} (${name})` : name]);
}

function deviceField(key, schema, keys, stored) {
  if (key === "password") {
    return passwordField(stored?.has_password);
  }
  if (key === "port") {
    const help = "A serial port from the list, or tcp://HOST:PORT. For a Laurent, its IP address is enough.";
    return textField(key, keys.port, { suggestions: overview.ports, help });
  }
  const models = modelChoices(keys.type);
  if (key === "model" && models.length > 0) {
    return selectField(key, models, keys.model, { empty: "choose…" });
  }
  return schemaField(key, schema, keys[key]);
}

// Returns a field for each key of the family that `keys.type` names, and none while no family is chosen.
function deviceFields(keys, stored) {
  const family = familySchemas().find(({ properties }) => properties.type.enum.includes(keys.type));
  const fields = {};
  for (const [key, schema] of Object.entries(family?.properties ?? {})) {
    if (!DEVICE_KEYS_WITHOUT_FIELD.includes(key)) {
      fields[key] = deviceField(key, schema, keys, stored);
    }
  }
  return fields;
}

function switchToScan() {
  byId("editor").close();
  byId("scan").open = true;
  byId("scan-port").focus();
}

function scanHint() {
  return element("p", { className: "quiet" }, "Not sure what is on a serial port? ", button("Scan it", switchToScan));
}

/**
 * Opens the form for a device's settings, or without an `id` the form for a new device.
 * @param {string} [id]
 * @param {{id: string, keys: object}} [scanned] A device that a scan has found, to fill the form with.
 * @returns {Promise<void>}
 */
export async function editDevice(id, scanned) {
  await loadOverview();
  const stored = overview.devices[id];
  const initialKeys = stored?.keys ?? scanned?.keys ?? {};
  const idField = textField("", scanned?.id, {
    label: "Id",
    help: "A short word such as garage. It is part of each topic and entity id, and cannot be changed.",
  });
  const type = typeField(initialKeys.type);
  let fields = {};

  function render(keys) {
    fields = deviceFields(keys, stored);
    // The id and the type can be chosen only for a new device.
    const headerNodes = stored ? [] : [idField.node, type.node];
    if (!stored && !keys.type) {
      headerNodes.push(scanHint());
    }
    renderForm(headerNodes, fields, MAIN_DEVICE_KEYS);
  }

  function readForm() {
    return {
      id: id ?? idField.control.value.trim(),
      keys: { type: type.read(), ...readFields(fields), points: initialKeys.points, entities: initialKeys.entities },
      revision: stored?.revision,
    };
  }

  type.control.onchange = () => render({ ...readFields(fields), model: undefined, type: type.control.value });
  render(initialKeys);
  openDialog(stored ? `Settings of ${id}` : "Add a device", readForm, { canTest: true });
}

// The form for a point

// Lists the device's other points for which `flag` is set. Once any point is live, only live points are offered.
function otherPointChoices({ points, pointId }, flag) {
  const hasLivePoints = points.some(({ is_live }) => is_live);
  const isOffered = (point) => point[flag] && point.id !== pointId && (point.is_live || !hasLivePoints);
  return points.filter(isOffered).map(({ id, name }) => [id, `${name} (${id})`]);
}

function pointField(key, value, context) {
  const path = `points.${context.pointId}.${key}`;
  const schema = overview.schema.definitions.PointOptions.properties[key];
  const help = schema.description;
  switch (key) {
    case "as":
      return selectField(path, context.appearances, value, { empty: "just a switch" });
    case "device_class":
      return selectField(path, context.classes, value, { help });
    case "contact":
      return selectField(path, otherPointChoices(context, "is_contact"), value, {
        help: "The input that is ON while the gate is not closed.",
        empty: "choose…",
      });
    case "down":
    case "direction":
      return selectField(path, otherPointChoices(context, "is_output"), value, { help, empty: "none" });
    case "when":
      return rulesField(path, value, otherPointChoices(context, "is_output"));
    default:
      return schemaField(path, schema, value);
  }
}

// `forms` maps each value of `as` to the keys and device classes that go with it. Its entry "" is for no `as`.
// `extraKeys` get a field even where that form does not offer them.
function pointFields({ points, pointId, forms }, options, extraKeys) {
  const { keys: offeredKeys = [], classes = [] } = forms[options.as ?? ""] ?? forms[""] ?? {};
  const appearances = Object.keys(forms).filter((appearance) => appearance && appearance !== "switch");
  const fields = {};
  for (const key of new Set([...offeredKeys, ...extraKeys])) {
    fields[key] = pointField(key, options[key], { points, pointId, classes, appearances });
  }
  return fields;
}

function pointPicker(deviceId, points, pointId) {
  const choices = points.map(({ id, name, is_live }) => [id, `${name} (${id})${is_live ? "" : ", not shown"}`]);
  const picker = selectField("points", choices, pointId, { label: "Point", empty: "choose…" });
  picker.control.onchange = () => editPoint(deviceId, picker.read()).catch(showFormError);
  return picker;
}

// Returns a device's keys with one point's options replaced. Points without any options are left out.
function withPointOptions(keys, pointId, newOptions) {
  const allPoints = Object.entries({ ...keys.points, [pointId]: newOptions });
  const configuredPoints = allPoints.filter(([, options]) => Object.keys(options ?? {}).length > 0);
  return { ...keys, points: configuredPoints.length > 0 ? Object.fromEntries(configuredPoints) : undefined };
}

/**
 * Opens the form for a point's options. Without a `pointId`, the form begins with the choice of a point.
 * @param {string} deviceId
 * @param {string} [pointId]
 * @returns {Promise<void>}
 */
export async function editPoint(deviceId, pointId) {
  await loadOverview();
  const { keys, revision } = overview.devices[deviceId];
  const points = await fetchJson(`api/edit/points/${deviceId}`);
  const forms = pointId ? await fetchJson(`api/edit/points/${deviceId}/${pointId}`) : {};
  const picker = pointPicker(deviceId, points, pointId);
  let fields = {};

  function render(options, extraKeys = []) {
    fields = pointFields({ points, pointId, forms }, options, extraKeys);
    if (fields.as) {
      fields.as.control.onchange = () => render({ ...readFields(fields), device_class: undefined });
    }
    renderForm([picker.node], fields, MAIN_POINT_KEYS);
  }

  function readForm() {
    return { id: deviceId, keys: withPointOptions(keys, pointId, readFields(fields)), revision };
  }

  const isFromPicker = byId("editor").open;
  const storedOptions = keys.points?.[pointId] ?? {};
  render(storedOptions, Object.keys(storedOptions));
  openDialog(`A point of ${deviceId}`, readForm);
  if (pointId && !isFromPicker) {
    fields.name?.control.focus();
  }
}

// The buttons on the page

/**
 * Shows or hides the editing buttons after a refresh. A bridge without devices starts with the form for a new one.
 * @param {{may_edit: boolean, devices: {id: string}[]}} status The response of `GET api/devices`.
 * @param {{id: string} | undefined} selectedDevice
 * @returns {Promise<boolean>} Whether the selected device can be edited.
 */
export async function showEditing({ may_edit, devices }, selectedDevice) {
  selectedDeviceId = selectedDevice?.id;
  byId("editing").hidden = !may_edit;
  const deviceIds = devices.map(({ id }) => id).join();
  if (may_edit && (!overview || deviceIds !== knownDeviceIds)) {
    await loadOverview().catch(showEditError);
  }
  knownDeviceIds = deviceIds;
  const isEditable = Boolean(may_edit && overview && Object.hasOwn(overview.devices, selectedDeviceId));
  byId("device-editing").hidden = !isEditable;
  byId("fixed").hidden = !may_edit || isEditable;
  byId("export").href = resolveUrl("api/edit/devices.yaml");
  byId("backup").href = resolveUrl("api/edit/backup");
  if (may_edit && isFirstRefresh && devices.length === 0) {
    editDevice().catch(showEditError);
  }
  isFirstRefresh = false;
  return isEditable;
}

function undoLastChange() {
  return applyEdit({ action: "undo", revision: overview.revision }, "The last change is undone.");
}

async function removeDevice(id) {
  await loadOverview();
  const revision = overview.devices[id]?.revision;
  const isRemoved = await applyEdit({ action: "remove", id, revision }, `${id} is removed.`);
  if (isRemoved) {
    location.hash = "";
  }
}

byId("add").onclick = () => editDevice().catch(showEditError);
byId("edit-device").onclick = () => editDevice(selectedDeviceId).catch(showEditError);
byId("edit-points").onclick = () => editPoint(selectedDeviceId).catch(showEditError);
byId("remove").onclick = () => removeDevice(selectedDeviceId).catch(showEditError);
byId("undo").onclick = () => undoLastChange().catch(showEditError);
byId("cancel").onclick = () => byId("editor").close();
