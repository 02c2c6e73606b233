import { byId, call, fill, make, note, pill, table, toneOf } from "./common.js";

let filter = "";

const link = (dialogue) => make("a", { href: `#dialogue/${dialogue.id}` }, new Date(dialogue.started_at).toLocaleString("sv"));
const start = (dialogue) => [link(dialogue), dialogue.subscriber, dialogue.service_code ?? "push", dialogue.backend];
const HEADINGS = ["Started", "Subscriber", "Code", "Back end"];
const attempt = (id, view) => view().then((children) => fill(id, ...children), (error) => fill(id, note(error.message)));

export const showDialogues = () => Promise.all([
  attempt("open", async () => {
    const { dialogues, total } = await call("/v1/dialogues?limit=10");
    const rows = dialogues.map((open) => [...start(open), open.awaiting]);
    return [table([...HEADINGS, "Waiting for"], rows, "None."), total > rows.length ? note(`${total} in all`) : ""];
  }),
  attempt("records", async () => {
    const { records } = await call(`/v1/records?limit=${filter ? 100 : 8}${filter}`);
    const row = (record) => [...start(record), `${record.duration_ms} ms`, pill(record.outcome, toneOf(record.outcome)), record.detail];
    return [table([...HEADINGS, "Took", "Outcome", "Detail"], records.map(row), "No record matches.")];
  }),
]);

function rung({ micros, arrow, title, text }) {
  const way = ["from-handset", "to-application"].includes(arrow) ? "right" : "left";
  const drawn = [make("div", { class: `arrow ${way}`, "aria-label": `${title}, ${arrow}` }, title), text ? make("pre", {}, text) : ""];
  const lane = (party) => make("div", { class: "lane" }, ...(arrow.endsWith(party) ? drawn : []));
  return make("li", {}, make("time", {}, `${(micros / 1000).toFixed(1)} ms`), lane("handset"), lane("application"));
}

export const showLadder = (id) => attempt("ladder", async () => {
  const { steps } = await call(`/v1/dialogues/${encodeURIComponent(id)}/steps`);
  if (!steps.length) return [note("No steps are in memory: it was refused, is too old, or ran before a restart.")];
  const parties = make("div", { class: "parties" }, ...["Handset", "ussid", "Application"].map((name) => make("span", {}, name)));
  return [note(`${id}. Typed input is masked.`), parties, make("ol", { class: "ladder" }, ...steps.map(rung))];
});

byId("search").addEventListener("submit", (event) => {
  event.preventDefault();
  filter = [...new FormData(event.target)].map(([name, value]) => `&${name}=${encodeURIComponent(value.trim())}`).join("");
  showDialogues();
});

byId("lookup").addEventListener("submit", async (event) => {
  event.preventDefault();
  const verdict = (goes, why) => make("p", {}, pill(goes ? "A push would go through" : "A push would not go through", goes ? "good" : "bad"), " ", why);
  const yes = (flag) => (flag ? "yes" : "no");
  const row = (contact) => [contact.uri ?? "unknown", contact.access_network, yes(contact.capable), yes(contact.data_off), yes(contact.roaming), yes(contact.blocked), contact.expires_at];
  try {
    const found = await call(`/v1/subscribers/${encodeURIComponent(event.target.who.value)}`);
    const contacts = table(["Contact", "Access", "Capable", "Data off", "Roaming", "Blocked", "Expires"], found.contacts.map(row));
    fill("reach", verdict(found.reachable, found.detail), note(found.identities.join(", ")), contacts);
  } catch (error) {
    fill("reach", verdict(false, error.message));
  }
});
