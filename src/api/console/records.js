// The search for records, and its pages.

import { byId, call, fill, make, note, pill, table, toneOf } from "./common.js";
import { HEADINGS, commonCells } from "./dialogues.js";

/** The search form's fields, as query parameters. */
let filter = {};
/** The `after` or `before` that selects the page. It is empty for the newest page. */
let cursor = {};
/** The reply that is on the screen. It is undefined until the chosen page has arrived. */
let shown;
/** How many requests have been sent. The reply to any but the latest is out of date. */
let requests = 0;

/** Shows a record's outcome, with a second label if the subscriber may not have seen the result of an input. */
const outcome = (record) => make("span", {}, pill(record.outcome, toneOf(record.outcome)), ...(record.in_doubt ? [" ", pill("in doubt", "bad")] : []));
const row = (record) => [...commonCells(record), `${record.duration_ms} ms`, outcome(record), record.detail];
const isNewest = () => !cursor.after && !cursor.before;

/** Shows the chosen page. Only the newest page is fetched again, so that the others stay still while they are read. */
export async function showRecords() {
  if (shown && !isNewest()) return;
  const request = ++requests;
  const query = Object.entries({ ...filter, ...cursor, limit: byId("rows").value }).map(([name, value]) => `${name}=${encodeURIComponent(value)}`);
  const page = await call(`/v1/records?${query.join("&")}`).catch((error) => ({ error }));
  if (request !== requests) return;
  // A page with nothing newer may be short, so the newest page takes its place.
  if (cursor.before && !page.error && !page.previous) return turnTo({});
  const isBackwards = filter.since && filter.until && filter.since >= filter.until;
  const ifEmpty = isBackwards ? "The time range must end after it begins." : "No record matches.";
  const content = page.error ? note(page.error.message) : table([...HEADINGS, "Took", "Outcome", "Detail"], page.records.map(row), ifEmpty);
  if (!shown) byId("records").replaceChildren(content);
  else if (!fill("records", content)) return;
  shown = page.error ? undefined : page;
  byId("newest").disabled = isNewest();
  byId("newer").disabled = !page.previous;
  byId("older").disabled = !page.next;
  byId("paged").textContent = isNewest() ? "The newest records, kept up to date." : "Older records.";
}

function turnTo(wanted) {
  cursor = wanted;
  shown = undefined;
  return showRecords();
}

byId("search").addEventListener("submit", (event) => {
  event.preventDefault();
  // A time is typed in the browser's zone, which the server does not know.
  const read = (field) => (field.type === "datetime-local" ? new Date(field.value).toISOString() : field.value.trim());
  const filled = [...new FormData(event.target)].filter(([, value]) => value);
  filter = Object.fromEntries(filled.map(([name]) => [name, read(event.target.elements[name])]));
  turnTo({});
});
byId("newest").addEventListener("click", () => turnTo({}));
byId("newer").addEventListener("click", () => shown && turnTo({ before: shown.previous }));
byId("older").addEventListener("click", () => shown && turnTo({ after: shown.next }));
byId("rows").addEventListener("change", () => turnTo(cursor));
