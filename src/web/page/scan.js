// Looks for devices on a serial port that the bridge does not use.

import { $, ask, copy, element, show } from "./common.js";
import { editDevice, startEditing } from "./edit.js";

async function offerPorts() {
  const { ports, types } = await ask("api/ports");
  $("ports").replaceChildren(...ports.map((value) => element("option", { value })));
  $("scan-port").value ||= ports[0] ?? "";
  $("scan-port").placeholder = ports.length ? "" : "no free serial port is plugged in";
  $("scan-type").replaceChildren(
    element("option", { value: "" }, "any"),
    ...types.map((type) => element("option", {}, type)),
  );
}

const complain = (error) => show($("scan-refusal"), error.message);

function offerToAdd(devices) {
  const onclick = (id) => () => startEditing(editDevice(undefined, { id, keys: devices[id] }));
  const items = Object.keys(devices).map((id) =>
    element("li", {}, element("button", { type: "button", className: "primary", onclick: onclick(id) }, `Add ${id}`)),
  );
  const found = JSON.stringify(devices);
  if ($("scan-devices").dataset.found !== found) $("scan-devices").replaceChildren(...items);
  $("scan-devices").dataset.found = found;
}

export async function showScan() {
  const scan = $("scan").open && (await ask("api/scan"));
  if (!scan) return;
  Object.assign($("scan-progress"), { hidden: !scan.running, max: scan.total || 1, value: scan.done });
  $("scan-start").hidden = scan.running;
  $("scan-stop").hidden = !scan.running;
  $("scan-found").hidden = !scan.block;
  $("scan-paste").hidden = $("scan-block").hidden = !$("editing").hidden;
  offerToAdd(($("editing").hidden ? null : scan.devices) ?? {});
  show($("scan-block"), scan.block?.replace(/^devices:\n/m, "") ?? "");
  show($("scan-step"), scan.running ? `${scan.port}: ${scan.step}, ${scan.done} of ${scan.total}` : (scan.error ?? ""));
}

$("scan").ontoggle = () => $("scan").open && offerPorts().catch(complain);
$("scan-stop").onclick = () => ask("api/scan", { method: "DELETE" }).catch(complain);
$("scan-copy").onclick = () => copy($("scan-block"), $("scan-copy"));
$("scan-form").onsubmit = (event) => {
  event.preventDefault();
  show($("scan-refusal"), "");
  const given = [...new FormData(event.target)]
    .map(([name, value]) => [name, value.trim()])
    .filter(([, value]) => value);
  ask("api/scan", { method: "POST", body: JSON.stringify(Object.fromEntries(given)) })
    .then(showScan)
    .catch(complain);
};
