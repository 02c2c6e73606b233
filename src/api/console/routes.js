// The table of routes: how many dialogues each had, how many completed, and at which screen subscribers left.

import { byId, call, counted, fill, localTime, make, note, percent, sum } from "./common.js";

/** The ways to leave a dialogue, each with its outcome's name. */
const DEPARTURES = [
  { outcome: "released", label: "Hung up", tone: "hung-up" },
  { outcome: "user-timeout", label: "Timed out", tone: "warn" },
  { outcome: "superseded", label: "Dialled again", tone: "redialled" },
];
/** The server counts this number of screens together with all higher ones. */
const LAST_SCREEN = 10;
/** The table has a column for each screen up to this one, even if nobody left there. */
const LEAST_SCREENS = 3;
const HEADINGS = ["Route", "Dialogues", "Completed", "Failed or refused", "Left early"];

const screenName = (screen) => (screen === LAST_SCREEN ? `${screen}+` : `${screen}`);
const leftAt = (route, screen) => sum(DEPARTURES.map(({ outcome }) => route.departures[outcome][screen]));

function routeName({ route, direction }) {
  if (direction === "network-initiated") return "Pushes";
  return route === "none" ? "No route" : route;
}

/** Draws parts of `whole` side by side in one bar. Each part is [count, tone]. */
function bar(parts, whole) {
  const piece = ([count, tone], place) => {
    const x = sum(parts.slice(0, place).map(([earlier]) => earlier));
    return make("rect", { class: tone, x: x / whole, width: count / whole, height: 1 });
  };
  return make("svg", { class: "bar", viewBox: "0 0 1 1", preserveAspectRatio: "none", "aria-hidden": true }, ...parts.map(piece));
}

/** Builds a cell with a count's share of the route's dialogues. `details` are the lines of its tooltip. */
function shareCell(route, count, details, ...more) {
  if (!count) return make("td", { class: "none" }, "–");
  return make("td", { title: details.join("\n") }, percent(count, route.dialogues), ...more);
}

/** Builds the cell of one screen. The screen that loses most has a full bar, and is marked. */
function screenCell(route, screen, most) {
  const counts = DEPARTURES.map(({ outcome }) => route.departures[outcome][screen]);
  const details = DEPARTURES.map(({ label }, place) => `${label}: ${counted(counts[place])}`);
  const parts = DEPARTURES.map(({ tone }, place) => [counts[place], tone]);
  const cell = shareCell(route, sum(counts), details, bar(parts, most || 1));
  cell.classList.add("screen");
  cell.classList.toggle("worst", most > 0 && sum(counts) === most);
  return cell;
}

function routeRow(route, screens) {
  const completed = route.outcomes.completed ?? 0;
  const left = screens.map((screen) => leftAt(route, screen));
  const isOther = ([name]) => name !== "completed" && !(name in route.departures);
  const others = Object.entries(route.outcomes).filter(isOther).sort(([, one], [, other]) => other - one);
  const commonest = others.length ? make("small", {}, `${others.length > 1 ? "most: " : ""}${others[0][0]}`) : "";
  const cells = [
    make("td", { class: "name" }, routeName(route)),
    make("td", {}, counted(route.dialogues)),
    make("td", { class: "completed", title: counted(completed) }, percent(completed, route.dialogues), bar([[completed, "good"]], route.dialogues)),
    shareCell(route, sum(others.map(([, count]) => count)), others.map(([name, count]) => `${name}: ${counted(count)}`), commonest),
    shareCell(route, sum(left), [counted(sum(left))]),
    ...screens.map((screen) => screenCell(route, screen, Math.max(...left))),
  ];
  // A narrow page has no headings, and shows each cell's label instead.
  const labels = [...HEADINGS, ...screens.map((screen) => (screen ? `Left at screen ${screenName(screen)}` : "Left before screen 1"))];
  cells.forEach((cell, place) => (cell.dataset.label = labels[place]));
  return make("tr", {}, ...cells);
}

function routeTable(routes) {
  const all = Array.from({ length: LAST_SCREEN + 1 }, (_, screen) => screen);
  const used = all.filter((screen) => routes.some((route) => leftAt(route, screen)));
  const screens = all.slice(Math.min(1, ...used), Math.max(LEAST_SCREENS, ...used) + 1);
  const headings = HEADINGS.map((text) => make("th", { rowspan: 2 }, text));
  return make("table", {},
    make("tr", {}, ...headings, make("th", { class: "screen", colspan: screens.length }, "Left at screen")),
    make("tr", {}, ...screens.map((screen) => make("th", { class: "screen" }, screen ? screenName(screen) : "Before 1"))),
    ...routes.map((route) => routeRow(route, screens)));
}

/** Fetches the counts for the chosen period, and shows them. */
export async function showRoutes() {
  const period = byId("period").value;
  const { since, started_at, routes } = await call(`/v1/routes?period=${period}`);
  if (period !== byId("period").value) return;
  const start = since === started_at ? `it started at ${localTime(since)}` : localTime(since);
  byId("routed").textContent = `Dialogues that ended on this server since ${start}. Shares are of the route's dialogues.`;
  byId("departures").hidden = !routes.length;
  fill("routes", routes.length ? routeTable(routes) : note("No dialogue has ended in this period."));
}

byId("departures").append(...DEPARTURES.map(({ label, tone }) => make("span", { class: tone }, `■ ${label}`)));
byId("period").addEventListener("change", () => showRoutes().catch((error) => fill("routes", note(error.message))));
