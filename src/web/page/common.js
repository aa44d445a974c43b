// Text from devices reaches the page only as text nodes, never as markup.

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

export async function ask(path, options) {
  const response = await fetch(address(path), options);
  if (response.ok) return response.json();
  const isOurs = response.headers.get("content-type")?.startsWith("text/plain");
  throw new Error((isOurs && (await response.text())) || `the bridge answered ${response.status}`);
}

export async function send(device, point, value, output) {
  show(output, "sending…", "result quiet");
  try {
    const result = await ask(`api/devices/${device}/${point}/set`, { method: "POST", body: JSON.stringify({ value }) });
    const done = result.reply ?? `${result.confirmed === false ? "sent, not confirmed" : "ok"} at ${clock(Date.now())}`;
    show(output, result.ok ? done : `${result.error}: ${result.message}`, result.ok ? "result good" : "result");
  } catch (error) {
    show(output, `no result: ${error.message}`, "result");
  }
}

export async function copy(source, button) {
  // The clipboard API is missing on plain http from another machine.
  getSelection().selectAllChildren(source);
  await (navigator.clipboard?.writeText(source.textContent) ?? Promise.reject()).catch(() => document.execCommand("copy"));
  getSelection().removeAllRanges();
  button.classList.add("copied");
  setTimeout(() => button.classList.remove("copied"), 1500);
}
