// The scan panel, which looks for devices on a serial port that the bridge does not use.

import { button, byId, copyToClipboard, element, fetchJson, postJson, setText } from "./common.js";
import { editDevice, showEditError } from "./edit.js";

function showScanError(error) {
  setText(byId("scan-refusal"), error.message);
}

async function loadPortsAndTypes() {
  const { ports, types } = await fetchJson("api/ports");
  const portOptions = ports.map((port) => element("option", { value: port }));
  byId("ports").replaceChildren(...portOptions);
  byId("scan-port").value ||= ports[0] ?? "";
  byId("scan-port").placeholder = ports.length > 0 ? "" : "no free serial port is plugged in";
  const typeOptions = types.map((type) => element("option", {}, type));
  byId("scan-type").replaceChildren(element("option", { value: "" }, "any"), ...typeOptions);
}

function addButtonItem([id, keys]) {
  const openForm = () => editDevice(undefined, { id, keys }).catch(showEditError);
  return element("li", {}, button(`Add ${id}`, openForm, { className: "primary" }));
}

// The buttons are rebuilt only when the devices change, so that a refresh does not take the focus from one.
function showAddButtons(devices) {
  const list = byId("scan-devices");
  const found = JSON.stringify(devices);
  if (list.dataset.found !== found) {
    list.replaceChildren(...Object.entries(devices).map(addButtonItem));
    list.dataset.found = found;
  }
}

function showProgress({ running, port, step, done, total, error }) {
  Object.assign(byId("scan-progress"), { hidden: !running, max: total || 1, value: done });
  byId("scan-start").hidden = running;
  byId("scan-stop").hidden = !running;
  setText(byId("scan-step"), running ? `${port}: ${step}, ${done} of ${total}` : (error ?? ""));
}

// With the editor, each device gets a button that adds it. Without the editor, the user gets YAML to paste.
function showFindings({ block, devices }) {
  const canEdit = !byId("editing").hidden;
  byId("scan-found").hidden = !block;
  byId("scan-paste").hidden = canEdit;
  byId("scan-block").hidden = canEdit;
  showAddButtons(canEdit && devices ? devices : {});
  setText(byId("scan-block"), block?.replace(/^devices:\n/m, "") ?? "");
}

/**
 * Fetches and shows the state of the last scan, if the panel is open.
 * @returns {Promise<void>}
 */
export async function refreshScan() {
  if (!byId("scan").open) {
    return;
  }
  const scan = await fetchJson("api/scan");
  if (scan) {
    showProgress(scan);
    showFindings(scan);
  }
}

async function startScan(form) {
  setText(byId("scan-refusal"), "");
  const values = [...new FormData(form)].map(([name, value]) => [name, value.trim()]);
  const filledValues = values.filter(([, value]) => value !== "");
  await postJson("api/scan", Object.fromEntries(filledValues));
  await refreshScan();
}

byId("scan").ontoggle = () => {
  if (byId("scan").open) {
    loadPortsAndTypes().catch(showScanError);
  }
};
byId("scan-form").onsubmit = (event) => {
  event.preventDefault();
  startScan(event.target).catch(showScanError);
};
byId("scan-stop").onclick = () => fetchJson("api/scan", { method: "DELETE" }).catch(showScanError);
byId("scan-copy").onclick = () => copyToClipboard(byId("scan-block"), byId("scan-copy"));
