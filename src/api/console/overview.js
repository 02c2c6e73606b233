// The overview page: totals, charts, and the state of the back ends, the links and the database.

import { fill, make, pill, table, toneOf } from "./common.js";

/** How many samples the charts keep. One sample is taken about every second. */
const SAMPLES = 120;
const history = [];
/** The previous status, with the time at which it arrived. */
let last;

const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);
const rounded = (number) => Number(number.toPrecision(3)).toLocaleString("en");

/**
 * Estimates a quantile of the step latency, in milliseconds, as the upper bound of the histogram bucket in
 * which the quantile falls. `share` is 0.5 for the median.
 */
function quantile(counts, bounds, share) {
  let left = sum(counts) * share;
  if (!left) return 0;
  const bucket = counts.findIndex((count) => (left -= count) <= 0);
  return 1000 * (bounds[bucket] ?? bounds.at(-1));
}

/** Adds a point to the history, from the difference between this status and the previous status. */
function sample(status) {
  const now = performance.now();
  if (last) {
    const rate = (tone) => {
      const own = Object.entries(status.outcomes).filter(([outcome]) => toneOf(outcome) === tone);
      return Math.max(0, sum(own.map(([name, count]) => count - (last.outcomes[name] ?? 0)))) * 1000 / (now - last.at);
    };
    const steps = status.steps.counts.map((count, bucket) => Math.max(0, count - last.steps.counts[bucket]));
    const [good, warn, bad] = ["good", "warn", "bad"].map(rate);
    const [median, slow] = [0.5, 0.99].map((share) => quantile(steps, status.step_bounds, share));
    history.push({ all: good + warn + bad, good, warn, bad, median, slow });
    history.splice(0, history.length - SAMPLES);
  }
  last = { ...status, at: now };
}

/** Draws the history as an area chart. Each series is [key in the history, label, tone]. */
function chart(title, unit, series) {
  const peak = Math.max(0, ...series.flatMap(([key]) => history.map((point) => point[key])));
  const x = (place) => 100 * place / Math.max(history.length - 1, 1);
  const shapes = series.flatMap(([key, , tone]) => {
    const points = history.map((point, place) => `${x(place)},${99 - 75 * point[key] / (peak || 1)}`).join(" ");
    return [make("polygon", { class: tone, points: `0,100 ${points} 100,100` }), make("polyline", { class: tone, points })];
  });
  const label = `${title}, peak ${rounded(peak)}${unit}`;
  const frame = { class: "chart", viewBox: "0 0 100 100", preserveAspectRatio: "none", role: "img", "aria-label": label };
  const key = ([name, words, tone]) => make("span", { class: tone }, `● ${words} ${rounded(history.at(-1)?.[name] ?? 0)}`);
  const legend = make("div", { class: "legend" }, ...series.map(key));
  return make("div", { class: "card" }, make("h2", {}, label), make("svg", frame, ...shapes), legend);
}

export function showOverview(status) {
  sample(status);
  const ended = sum(Object.values(status.outcomes));
  const figure = ([title, value]) => make("div", { class: "card" }, make("h2", {}, title), make("div", { class: "figure" }, value));
  fill("figures", ...[
    ["Open dialogues", status.open.toLocaleString("en")],
    [status.access.cs ? `Ended, ${rounded(100 * status.access.cs / ended)}% on 2G/3G` : "Ended since start", ended.toLocaleString("en")],
    ["Completed", ended ? `${rounded(100 * (status.outcomes.completed ?? 0) / ended)}%` : "–"],
    ["Registered contacts", status.contacts.toLocaleString("en")],
  ].map(figure));
  fill("charts",
    chart("Rate", "/s", [["all", "Dialogues a second", "accent"]]),
    chart("Outcomes", "/s", [["good", "Normal", "good"], ["warn", "Refused", "warn"], ["bad", "Faults", "bad"]]),
    chart("Step latency", " ms", [["median", "Median ≤", "accent"], ["slow", "99% ≤", "warn"]]));
  const state = (word) => pill(word, { up: "good", avoided: "warn" }[word] ?? "bad");
  const backends = status.backends.map((backend) => [backend.name, backend.kind, backend.open, state(backend.state)]);
  fill("backends", table(["Name", "Kind", "Open", "State"], backends, "None is configured."));
  const links = status.links.map((link) => [`M3UA ${link.address}`, state(link.active ? "up" : "inactive")]);
  if (status.euse_up !== null) links.push(["osmo-hlr", state(status.euse_up ? "up" : "away")]);
  const store = [`Database, ${status.spool_bytes.toLocaleString("en")} bytes waiting`, state(status.database_up ? "up" : "away")];
  fill("links", table(["Connection", "State"], [...links, store]));
}
