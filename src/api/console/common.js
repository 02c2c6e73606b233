// Everything on the page is made here, from text nodes, so that no text can become markup.

export const byId = (id) => document.getElementById(id);

export function make(tag, attributes = {}, ...children) {
  const isShape = ["svg", "polyline", "polygon"].includes(tag);
  const element = isShape ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  Object.entries(attributes).forEach(([name, value]) => element.setAttribute(name, value));
  element.append(...children.map((child) => child ?? ""));
  return element;
}

export const note = (text) => make("p", { class: "note" }, text);
export const pill = (text, tone) => make("span", { class: `pill ${tone}` }, text);

export function table(headings, rows, ifEmpty) {
  if (!rows.length) return note(ifEmpty);
  const row = (tag, cells) => make("tr", {}, ...cells.map((cell) => make(tag, {}, cell)));
  return make("table", {}, row("th", headings), ...rows.map((cells) => row("td", cells)));
}

/** Leaves what has the focus alone, so that a refresh does not throw the keyboard out. */
export function fill(id, ...children) {
  if (!byId(id).contains(document.activeElement)) byId(id).replaceChildren(...children);
}

export function toneOf(outcome) {
  if (["completed", "released", "superseded", "cancelled"].includes(outcome)) return "good";
  return /^backend-|overloaded|unreachable|shutdown/.test(outcome) ? "bad" : "warn";
}

/** Throws the problem's detail. */
export async function call(path, body) {
  const token = sessionStorage.getItem("token");
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  const response = await fetch(path, { headers, ...(body && { method: "POST", body: JSON.stringify(body) }) });
  if (response.status === 401 && !byId("sign-in").open) byId("sign-in").showModal();
  const reply = await response.json();
  if (!response.ok) throw new Error(reply.detail);
  return reply;
}
