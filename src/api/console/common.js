// Helpers that build elements and call the API. Every element that the scripts add is built here from text
// nodes, so that text from the network can never become markup.

export const byId = (id) => document.getElementById(id);

/** Creates an HTML or SVG element. A child that is a string becomes a text node. */
export function make(tag, attributes = {}, ...children) {
  const isShape = ["svg", "g", "polyline", "polygon", "line", "rect", "text"].includes(tag);
  const element = isShape ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  Object.entries(attributes).forEach(([name, value]) => element.setAttribute(name, value));
  element.append(...children.map((child) => child ?? ""));
  return element;
}

export const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);
/** Writes a count in full, with separators. */
export const counted = (number) => number.toLocaleString("en");
/** Writes a number to three significant digits. */
export const rounded = (number) => number.toLocaleString("en", { maximumSignificantDigits: 3 });
/** Writes a share as a percentage. Only none is written as 0%, and only all as 100%. */
export function percent(part, whole) {
  const tenths = Math.round(1000 * part / whole);
  if (part && !tenths) return "<0.1%";
  return `${(part < whole ? Math.min(tenths, 999) : tenths) / 10}%`;
}
/** Writes a time in the browser's zone as YYYY-MM-DD HH:MM:SS, which is how the Swedish locale writes it. */
export const localTime = (time) => new Date(time).toLocaleString("sv");

export const note = (text) => make("p", { class: "note" }, text);
/** Creates a rounded label. `tone` is the CSS class that colours it: good, warn or bad. */
export const pill = (text, tone) => make("span", { class: `pill ${tone}` }, text);

/** Creates a table, or a note with the text `ifEmpty` if there are no rows. */
export function table(headings, rows, ifEmpty) {
  if (!rows.length) return note(ifEmpty);
  const row = (tag, cells) => make("tr", {}, ...cells.map((cell) => make(tag, {}, cell)));
  return make("table", {}, row("th", headings), ...rows.map((cells) => row("td", cells)));
}

/**
 * Replaces an element's children, unless the element contains the focus. A refresh therefore never takes the
 * focus from someone who is using the keyboard. Returns whether the children were replaced.
 */
export function fill(id, ...children) {
  if (byId(id).contains(document.activeElement)) return false;
  byId(id).replaceChildren(...children);
  return true;
}

/** Classifies a dialogue's outcome as good (a normal end), bad (a fault) or warn (anything else). */
export function toneOf(outcome) {
  if (["completed", "released", "superseded", "cancelled"].includes(outcome)) return "good";
  return /^backend-|overloaded|unreachable|shutdown|interrupted/.test(outcome) ? "bad" : "warn";
}

/**
 * Calls the API with GET, or with POST if there is a body, and returns the JSON reply. On failure it throws
 * an error with the problem's `detail`. A 401 also opens the sign-in dialog.
 */
export async function call(path, body) {
  const token = sessionStorage.getItem("token");
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  const response = await fetch(path, { headers, ...(body && { method: "POST", body: JSON.stringify(body) }) });
  if (response.status === 401 && !byId("sign-in").open) byId("sign-in").showModal();
  const reply = await response.json();
  if (!response.ok) throw new Error(reply.detail);
  return reply;
}
