// The list of open dialogues, one dialogue's ladder diagram, and the page that looks up a subscriber.

import { byId, call, fill, localTime, make, note, pill, table } from "./common.js";

/** What the console calls each value of `access`. */
const NETWORKS = { ims: "IMS", cs: "2G/3G" };
/** Links a dialogue's start time to its ladder. */
const link = (dialogue) => make("a", { href: `#dialogue/${dialogue.id}` }, localTime(dialogue.started_at));
/** Returns the cells under HEADINGS, with which the rows of open dialogues and of records start. */
export const commonCells = (dialogue) => [link(dialogue), dialogue.subscriber, NETWORKS[dialogue.access], dialogue.service_code ?? "push", dialogue.backend, dialogue.client];
export const HEADINGS = ["Started", "Subscriber", "Network", "Code", "Back end", "Client"];
/** Fills an element with the children that `view` resolves to, or with the error's message if it fails. */
const fillOrShowError = (id, view) => view().then((children) => fill(id, ...children), (error) => fill(id, note(error.message)));

export const showOpen = () => fillOrShowError("open", async () => {
  const { dialogues, total } = await call("/v1/dialogues?limit=10");
  const rows = dialogues.map((open) => [...commonCells(open), open.awaiting]);
  return [table([...HEADINGS, "Waiting for"], rows, "None."), total > rows.length ? note(`${total} in all`) : ""];
});

/** Draws one step of a dialogue as an arrow between ussid and either the handset or the application. */
function ladderRow({ micros, arrow, title, text }) {
  const way = ["from-handset", "to-application"].includes(arrow) ? "right" : "left";
  const drawn = [make("div", { class: `arrow ${way}`, "aria-label": `${title}, ${arrow}` }, title), text ? make("pre", {}, text) : ""];
  const lane = (party) => make("div", { class: "lane" }, ...(arrow.endsWith(party) ? drawn : []));
  return make("li", {}, make("time", {}, `${(micros / 1000).toFixed(1)} ms`), lane("handset"), lane("application"));
}

export const showLadder = (id) => fillOrShowError("ladder", async () => {
  const { steps } = await call(`/v1/dialogues/${encodeURIComponent(id)}/steps`);
  if (!steps.length) return [note("No steps are in memory: it was refused, is too old, or ran before a restart.")];
  const parties = make("div", { class: "parties" }, ...["Handset", "ussid", "Application"].map((name) => make("span", {}, name)));
  return [note(`${id}. Typed input is masked.`), parties, make("ol", { class: "ladder" }, ...steps.map(ladderRow))];
});

byId("lookup").addEventListener("submit", async (event) => {
  event.preventDefault();
  const verdict = (goes, why) => make("p", {}, pill(goes ? "A push would go through" : "A push would not go through", goes ? "good" : "bad"), " ", why);
  const yes = (flag) => (flag ? "yes" : "no");
  const row = (contact) => [contact.uri ?? "unknown", contact.access_network, yes(contact.capable), yes(contact.data_off), yes(contact.roaming), yes(contact.blocked), contact.expires_at];
  try {
    const found = await call(`/v1/subscribers/${encodeURIComponent(event.target.who.value)}`);
    const contacts = table(["Contact", "Access", "Capable", "Data off", "Roaming", "Blocked", "Expires"], found.contacts.map(row), "Not registered in IMS.");
    const way = found.access === "cs" ? "over 2G/3G, if the subscriber is attached" : "over IMS";
    fill("reach", verdict(found.reachable, found.reachable ? way : found.detail), note(found.identities.join(", ")), contacts);
  } catch (error) {
    fill("reach", verdict(false, error.message));
  }
});
