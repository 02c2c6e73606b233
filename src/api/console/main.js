// The console's entry point. It switches between the pages, and refreshes the data every second.

import { byId, call } from "./common.js";
import { showDialogues, showLadder } from "./dialogues.js";
import { showOverview } from "./overview.js";
import { setNumbers } from "./phone.js";

/** Shows the page that the URL's fragment names, or the overview if the fragment names no page. */
function showPage() {
  const [wanted, id] = location.hash.slice(1).split("/");
  const page = document.querySelector(`section[id="${CSS.escape(wanted)}"]`) ? wanted : "overview";
  document.querySelectorAll("section").forEach((section) => (section.hidden = section.id !== page));
  document.querySelectorAll("nav a").forEach((link) => (link.ariaCurrent = link.hash.startsWith(`#${page}`) ? "page" : null));
  if (page === "dialogues") return showDialogues();
  if (page === "dialogue") return showLadder(id);
}

/** Updates the label that shows whether the server is ready. */
function showHealth(words, tone) {
  if (byId("health").textContent !== words) Object.assign(byId("health"), { textContent: words, className: `pill ${tone}` });
}

/** Fetches the server's status, redraws the current page, and schedules the next refresh. */
async function refresh() {
  try {
    const status = await call("/v1/status");
    showHealth(status.reasons.length ? `Not ready: ${status.reasons.join(", ")}` : "Ready", status.reasons.length ? "bad" : "good");
    showOverview(status);
    setNumbers(status.test_numbers);
    await showPage();
  } catch (error) {
    showHealth(error instanceof TypeError ? "No connection" : error.message, "bad");
  }
  setTimeout(refresh, 1000);
}

byId("sign-in").addEventListener("submit", (event) => sessionStorage.setItem("token", event.target.token.value.trim()));
addEventListener("hashchange", showPage);
showPage();
refresh();
