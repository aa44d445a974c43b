// The notice that another unit answers in a device's place, and what the owner can do about it.

import { byId, postJson, resolveUrl, sendCommand, setText } from "./common.js";

const RESTORE_TIMEOUT_MS = 600_000;

// The id of the device that the notice is about.
let shownId;

function describe({ is_certain, offers_settings, totals }) {
  const sentences = [
    is_certain
      ? "Another unit answers in this device's place."
      : "The settings are not as they were before the device was offline, so this may be another unit.",
  ];
  if (offers_settings) {
    sentences.push("The earlier settings are kept, and nothing has been written.");
  }
  if (totals.length > 0) {
    sentences.push(
      `Unknown until you load the dial's reading or go on without, for a day at most: ${totals.join(", ")}.`,
    );
  }
  return sentences.join(" ");
}

async function restore() {
  const output = byId("replacement-result");
  if (!confirm("Write the earlier settings to this device?")) {
    return;
  }
  setText(output, "restoring…", "result quiet");
  try {
    const { ok, report } = await postJson(`api/devices/${shownId}/old-settings`, {}, RESTORE_TIMEOUT_MS);
    setText(output, report.join("\n"), ok ? "result good" : "result");
  } catch (error) {
    setText(output, `not restored: ${error.message}`, "result");
  }
}

function accept() {
  if (confirm("Go on with this unit's settings and totals as they are?")) {
    sendCommand(shownId, "accept_replacement", "PRESS", byId("replacement-result"));
  }
}

/**
 * Shows or hides the notice for the selected device.
 * @param {object} device An entry of `devices` in the API.
 */
export function showReplacement({ id, replacement }) {
  if (id !== shownId) {
    shownId = id;
    setText(byId("replacement-result"), "");
  }
  byId("replacement").hidden = !replacement;
  if (!replacement) {
    return;
  }
  setText(byId("replacement-text"), describe(replacement));
  byId("restore-old").hidden = !replacement.offers_settings;
  byId("download-old").hidden = !replacement.offers_settings;
  byId("download-old").href = resolveUrl(`api/devices/${id}/old-settings`);
}

byId("restore-old").onclick = restore;
byId("accept-replacement").onclick = accept;
