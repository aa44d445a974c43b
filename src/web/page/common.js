// Helpers that all scripts share: building nodes, showing text, and calling the bridge's API.
// Text from devices reaches the page only as text nodes, never as markup.

const DEFAULT_TIMEOUT_MS = 4000;
// A command that is delayed on its way must not run when nobody expects it any more.
const COMMAND_EXPIRY_MS = 4000;
const RESULT_TIMEOUT_MS = 90_000;
const COPIED_NOTICE_MS = 1500;

// The bridge's time minus this browser's monotonic time. A phone's time of day may be wrong, so it is not used.
let bridgeClockOffset = 0;

/**
 * Records what time it is on the bridge, from which the expiry of each command is calculated.
 * @param {number} now Milliseconds since 1970.
 */
export function setBridgeTime(now) {
  bridgeClockOffset = now - performance.now();
}

/**
 * Returns the element of index.html that has this id.
 * @param {string} id
 * @returns {HTMLElement}
 */
export function byId(id) {
  return document.getElementById(id);
}

/**
 * Creates an element. A child that is a string becomes a text node.
 * @param {string} tag
 * @param {object} [properties] DOM properties, such as `className` and `onclick`.
 * @param {...(Node | string)} children
 * @returns {HTMLElement}
 */
export function element(tag, properties = {}, ...children) {
  const node = document.createElement(tag);
  Object.assign(node, properties);
  node.append(...children);
  return node;
}

/**
 * Creates a button that does not submit the form around it.
 * @param {string} text
 * @param {() => void} onclick
 * @param {object} [properties] Further DOM properties.
 * @returns {HTMLButtonElement}
 */
export function button(text, onclick, properties = {}) {
  return element("button", { type: "button", onclick, ...properties }, text);
}

/**
 * Sets a node's text, and optionally its classes. Equal text is left alone, which keeps what the user has selected.
 * @param {HTMLElement} node
 * @param {string} text
 * @param {string} [className]
 */
export function setText(node, text, className = node.className) {
  if (node.textContent !== text) {
    node.textContent = text;
  }
  node.className = className;
}

/**
 * Formats a time of day, with its date in front unless that is today.
 * @param {number} time Milliseconds since 1970.
 * @returns {string}
 */
export function formatTime(time) {
  const date = new Date(time);
  const timeOfDay = date.toLocaleTimeString([], { hourCycle: "h23" });
  const isToday = date.toDateString() === new Date().toDateString();
  return isToday ? timeOfDay : `${date.toLocaleDateString()} ${timeOfDay}`;
}

/**
 * Resolves a path against the page's address without its login. A page that was opened as user:token@host is not
 * allowed to fetch relative to that address.
 * @param {string} path
 * @returns {URL}
 */
export function resolveUrl(path) {
  return new URL(path, location.origin + location.pathname);
}

// The bridge explains a failure in JSON or in plain text. Any other body, such as a proxy's error page, is not shown.
async function errorFromResponse(response) {
  const contentType = response.headers.get("content-type");
  if (contentType === "application/json") {
    const details = await response.json();
    return Object.assign(new Error(), details);
  }
  const explanation = contentType?.startsWith("text/plain") ? await response.text() : "";
  return new Error(explanation || `the bridge answered ${response.status}`);
}

/**
 * Calls the bridge's API and returns the JSON of its response.
 * @param {string} path
 * @param {RequestInit} [options]
 * @param {number} [timeoutMs]
 * @returns {Promise<any>}
 * @throws {Error} With a `message` for the user. A rejected edit may also name its `field`.
 */
export async function fetchJson(path, options, timeoutMs = DEFAULT_TIMEOUT_MS) {
  const response = await fetch(resolveUrl(path), { ...options, signal: AbortSignal.timeout(timeoutMs) });
  if (!response.ok) {
    throw await errorFromResponse(response);
  }
  return response.json();
}

/**
 * Posts a value as JSON, and otherwise works as `fetchJson` does.
 * @param {string} path
 * @param {object} body
 * @param {number} [timeoutMs]
 * @returns {Promise<any>}
 */
export function postJson(path, body, timeoutMs) {
  return fetchJson(path, { method: "POST", body: JSON.stringify(body) }, timeoutMs);
}

function showResult(output, result) {
  if (!result.ok) {
    setText(output, `${result.error}: ${result.message}`, "result");
    return;
  }
  const status = result.confirmed === false ? "sent, not confirmed" : "ok";
  const text = result.reply ?? `${status} at ${formatTime(Date.now())}`;
  // In the reply to a reload, each line after the first is a warning.
  setText(output, text, text.includes("\n") ? "result warning" : "result good");
}

/**
 * Sends a command to a point, and shows its result.
 * @param {string} device
 * @param {string} point
 * @param {string | number} value
 * @param {HTMLElement} output Where the result is shown.
 * @returns {Promise<boolean>} Whether the command succeeded.
 */
export async function sendCommand(device, point, value, output) {
  setText(output, "sending…", "result quiet");
  const bridgeTime = bridgeClockOffset + performance.now();
  const until = new Date(bridgeTime + COMMAND_EXPIRY_MS).toISOString();
  try {
    const result = await postJson(`api/devices/${device}/${point}/set`, { value, until }, RESULT_TIMEOUT_MS);
    showResult(output, result);
    return result.ok;
  } catch (error) {
    setText(output, `no result: ${error.message}`, "result");
    return false;
  }
}

/**
 * Copies a node's text to the clipboard, and marks the button that was pressed as "copied" for a moment.
 * @param {HTMLElement} source
 * @param {HTMLElement} pressedButton
 * @returns {Promise<void>}
 */
export async function copyToClipboard(source, pressedButton) {
  getSelection().selectAllChildren(source);
  try {
    await navigator.clipboard.writeText(source.textContent);
  } catch {
    // The clipboard API is missing on plain http from another machine. The older call copies the selection.
    document.execCommand("copy");
  }
  getSelection().removeAllRanges();
  pressedButton.classList.add("copied");
  setTimeout(() => pressedButton.classList.remove("copied"), COPIED_NOTICE_MS);
}
