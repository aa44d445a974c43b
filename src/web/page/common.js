// Text from devices reaches the page only as text nodes, never as markup.

const PATIENCE_MS = 4000;
const COMMAND_LIFE_MS = 4000;
const RESULT_PATIENCE_MS = 90_000;
// The bridge's clock less this browser's steady one, since a phone's time of day may be wrong.
let clockOffset = 0;

export const setBridgeTime = (now) => (clockOffset = now - performance.now());

export const $ = (id) => document.getElementById(id);

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

// Leaving equal text alone keeps what the user has selected.
export function show(node, text, className = node.className) {
  if (node.textContent !== text) node.textContent = text;
  node.className = className;
}

export function clock(time) {
  const date = new Date(time);
  const day = date.toDateString() === new Date().toDateString() ? "" : `${date.toLocaleDateString()} `;
  return day + date.toLocaleTimeString([], { hourCycle: "h23" });
}

// A page opened as user:token@host may not fetch relative to that address.
export const address = (path) => new URL(path, location.origin + location.pathname);

export async function ask(path, options, patience = PATIENCE_MS) {
  const response = await fetch(address(path), { ...options, signal: AbortSignal.timeout(patience) });
  if (response.ok) return response.json();
  if (response.headers.get("content-type") === "application/json")
    throw Object.assign(new Error(), await response.json());
  const isOurs = response.headers.get("content-type")?.startsWith("text/plain");
  throw new Error((isOurs && (await response.text())) || `the bridge answered ${response.status}`);
}

// True if it was done. A command that is held up on its way must not run when nobody expects it any more.
export async function send(device, point, value, output) {
  show(output, "sending…", "result quiet");
  const until = new Date(clockOffset + performance.now() + COMMAND_LIFE_MS).toISOString();
  const request = { method: "POST", body: JSON.stringify({ value, until }) };
  try {
    const result = await ask(`api/devices/${device}/${point}/set`, request, RESULT_PATIENCE_MS);
    const done = result.reply ?? `${result.confirmed === false ? "sent, not confirmed" : "ok"} at ${clock(Date.now())}`;
    // The further lines of a reload's reply are warnings.
    if (result.ok) show(output, done, done.includes("\n") ? "result warning" : "result good");
    else show(output, `${result.error}: ${result.message}`, "result");
    return result.ok;
  } catch (error) {
    show(output, `no result: ${error.message}`, "result");
    return false;
  }
}

export async function copy(source, button) {
  // The clipboard API is missing on plain http from another machine.
  getSelection().selectAllChildren(source);
  await (navigator.clipboard?.writeText(source.textContent) ?? Promise.reject()).catch(() =>
    document.execCommand("copy"),
  );
  getSelection().removeAllRanges();
  button.classList.add("copied");
  setTimeout(() => button.classList.remove("copied"), 1500);
}
