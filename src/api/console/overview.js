// The overview page: totals, charts, and the state of the back ends, the links and the database.

import { MINUTE, drawChart } from "./chart.js";
import { byId, call, counted, fill, localTime, make, percent, pill, rounded, sum, table, toneOf } from "./common.js";

/** The minutes that the charts may span. A young server gets the shortest span that holds its whole life. */
const SPANS = [2, 5, 15, 30, 60];
/** Each chart, with its elements. A series has the `key` of its value in a point. */
const CHARTS = [
  { title: "Dialogues ended a second", series: [
    { key: "good", label: "Normal", tone: "good" },
    { key: "warn", label: "Refused or timed out", tone: "warn" },
    { key: "bad", label: "Faults", tone: "bad" },
  ] },
  { title: "Open dialogues", scale: { leastStep: 1 }, series: [{ key: "open", label: "Open", tone: "accent" }] },
  { title: "Step latency in ms", scale: { decades: 4 }, series: [
    { key: "median", label: "Median", tone: "accent", isBound: true },
    { key: "slow", label: "99%", tone: "warn", isBound: true },
  ] },
].map((chart) => ({ ...chart, plot: make("div", { class: "plot" }), legend: make("div", { class: "legend" }) }));

/** What the charts show, in the form that `drawChart` takes. */
let period;
/** The time that the pointer is over, if it is over a chart. */
let pointedAt;

/**
 * Estimates a quantile of the step latency, in milliseconds, as the upper bound of the histogram bucket in
 * which the quantile falls. `share` is 0.5 for the median. Without steps there is no quantile.
 */
function quantile(counts, bounds, share) {
  let left = sum(counts) * share;
  if (!left) return undefined;
  const bucket = counts.findIndex((count) => (left -= count) <= 0);
  return 1000 * (bounds[bucket] ?? Infinity);
}

/** Converts a sample to a point. A sample that spans a stall gets no values, because they would be averages over it. */
function pointOf(sample, history) {
  const to = Date.parse(sample.at);
  const times = { from: to - sample.duration_ms, to };
  if (sample.duration_ms > 1500 * history.interval_seconds) return { ...times, isStall: true };
  const point = { ...times, open: sample.open, good: 0, warn: 0, bad: 0 };
  Object.entries(sample.outcomes).forEach(([outcome, count]) => (point[toneOf(outcome)] += 1000 * count / sample.duration_ms));
  const [median, slow] = [0.5, 0.99].map((share) => quantile(sample.steps, history.step_bounds, share));
  return { ...point, median, slow };
}

/** Writes a series' value in the legend. */
function legendValue(value, isBound) {
  if (value === undefined) return "–";
  if (!isBound) return rounded(Number(value.toFixed(2)));
  return value === Infinity ? `> ${rounded(period.longestBound)}` : `≤ ${rounded(value)}`;
}

/** Draws the charts. Their legends show the point under the pointer, or else the latest point. */
function drawCharts() {
  if (!period || byId("overview").hidden) return;
  const pointed = period.points.find(({ from, to }) => from < pointedAt && pointedAt <= to);
  const shown = pointed ?? period.points.at(-1);
  for (const chart of CHARTS) {
    const drawn = drawChart(chart, period, chart.plot.clientWidth, pointed?.to);
    chart.timeAt = drawn.timeAt;
    chart.plot.replaceChildren(drawn.chart);
    const entry = ({ key, label, tone, isBound }) => make("span", { class: tone }, `● ${label} ${legendValue(shown?.[key], isBound)}`);
    chart.legend.replaceChildren(...chart.series.map(entry));
  }
  const legends = shown ? `The legends show ${localTime(shown.to).slice(11)}.` : "The first sample is yet to come.";
  byId("charted").textContent = `${period.description} ${legends}`;
}

/** Fetches the server's history, and draws it. */
export async function showHistory() {
  const history = await call("/v1/history");
  const to = Date.parse(history.now);
  const started = Date.parse(history.started_at);
  const minutes = SPANS.find((span) => to - span * MINUTE <= started) ?? SPANS.at(-1);
  const from = to - minutes * MINUTE;
  const points = history.samples.map((sample) => pointOf(sample, history));
  const gaps = points.filter((point) => point.isStall).map((point) => ({ ...point, label: "No data" }));
  if (started > from) gaps.push({ from, to: started, label: "Before start" });
  const covered = started > from ? `Since the server started at ${localTime(started).slice(11)}` : "The last hour";
  const description = `${covered}, in samples of ${history.interval_seconds}\u00a0s.`;
  period = { from, to, points, gaps, description, longestBound: 1000 * history.step_bounds.at(-1) };
  drawCharts();
}

for (const chart of CHARTS) {
  byId("charts").append(make("div", { class: "card" }, make("h2", {}, chart.title), chart.plot, chart.legend));
  for (const kind of ["pointermove", "pointerleave"]) {
    chart.plot.addEventListener(kind, (event) => {
      pointedAt = kind === "pointermove" ? chart.timeAt?.(event.offsetX) : undefined;
      drawCharts();
    });
  }
}
new ResizeObserver(drawCharts).observe(CHARTS[0].plot);

export function showOverview(status) {
  const ended = sum(Object.values(status.outcomes));
  const figure = ([title, value]) => make("div", { class: "card" }, make("h2", {}, title), make("div", { class: "figure" }, value));
  fill("figures", ...[
    ["Open dialogues", counted(status.open)],
    [status.access.cs ? `Ended, ${percent(status.access.cs, ended)} on 2G/3G` : "Ended since start", counted(ended)],
    ["Completed since start", ended ? percent(status.outcomes.completed ?? 0, ended) : "–"],
    ["Registered contacts", counted(status.contacts)],
  ].map(figure));
  const state = (word) => pill(word, { up: "good", avoided: "warn" }[word] ?? "bad");
  const backends = status.backends.map((backend) => [backend.name, backend.kind, backend.open, state(backend.state)]);
  fill("backends", table(["Name", "Kind", "Open", "State"], backends, "None is configured."));
  const links = status.links.map((link) => [`M3UA ${link.address}`, state(link.active ? "up" : "inactive")]);
  if (status.euse_up !== null) links.push(["osmo-hlr", state(status.euse_up ? "up" : "away")]);
  const store = [`Database, ${counted(status.spool_bytes)} bytes waiting`, state(status.database_up ? "up" : "away")];
  fill("links", table(["Connection", "State"], [...links, store]));
}
