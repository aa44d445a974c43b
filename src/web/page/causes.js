// Puts a change of an output or a setting, and its cause, into words.

import { element, formatTime } from "./common.js";

const CAUSES = {
  mqtt: "a command over MQTT",
  page: "a command from this page",
  restore: "a restore of the settings",
  rule: "a rule",
  timer: "a timer",
  max_on: "its longest time on (max_on)",
  interlock: "its interlock",
  fail_safe: "its fail-safe",
  restart: "a restart of the device",
  device: "the device itself",
};

/**
 * Creates the list item for one change.
 * @param {object} change An entry of `changes` in the API.
 * @param {string} name What the point is called.
 * @returns {HTMLElement}
 */
export function changeItem({ time, value, cause, trigger, by, id }, name) {
  const parts = [CAUSES[cause] ?? cause];
  if (trigger) {
    parts.push(`on ${trigger}`);
  }
  if (by) {
    parts.push(`from ${by}`);
  }
  if (id !== undefined) {
    parts.push(`id ${id}`);
  }
  return element("li", {}, element("time", {}, `${formatTime(time)} `), `${name}: ${value}, by ${parts.join(", ")}`);
}
