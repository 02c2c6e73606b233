// The console's entry point. It switches between the pages, and refreshes the data every second.

import { byId, call } from "./common.js";
import { showLadder, showOpen } from "./dialogues.js";
import { showHistory, showOverview } from "./overview.js";
import { setNumbers } from "./phone.js";
import { showRecords } from "./records.js";
import { showRoutes } from "./routes.js";

/** The milliseconds between two refreshes of the charts and the routes, which change more slowly than the rest. */
const SLOW_REFRESH = 5000;
let slowRefreshDue = 0;

/** Refreshes the charts and the routes if that is due. After a failure it stays due. */
async function showTrends() {
  if (performance.now() < slowRefreshDue) return;
  await Promise.all([showHistory(), showRoutes()]);
  slowRefreshDue = performance.now() + SLOW_REFRESH;
}

/** Shows the page that the URL's fragment names, or the overview if the fragment names no page. */
function showPage() {
  const [wanted, id] = location.hash.slice(1).split("/");
  const page = document.querySelector(`section[id="${CSS.escape(wanted)}"]`) ? wanted : "overview";
  document.querySelectorAll("section").forEach((section) => (section.hidden = section.id !== page));
  document.querySelectorAll("nav a").forEach((link) => (link.ariaCurrent = link.hash.startsWith(`#${page}`) ? "page" : null));
  if (page === "overview") return showTrends();
  if (page === "dialogues") return Promise.all([showOpen(), showRecords()]);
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
// `refresh` meets the same failure within a second, and reports it.
const openPage = () => showPage()?.catch(() => {});
addEventListener("hashchange", openPage);
openPage();
refresh();
