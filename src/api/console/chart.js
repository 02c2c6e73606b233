// Draws a line chart of values over time, with labelled axes. The chart is drawn in pixels for its element's
// present width, so that its text is never stretched.

import { localTime, make, rounded } from "./common.js";

export const MINUTE = 60_000;
const HEIGHT = 150;
/** The room around the plot, for the labels. The left side gets what its labels need. */
const MARGIN = { top: 8, right: 6, bottom: 22 };
/** The width of a digit, and the least distance between two labels of the time axis. */
const DIGIT_WIDTH = 7;
const TIME_LABEL_WIDTH = 52;

/** Returns round values from zero to at least `peak`, in at most four steps of 1, 2 or 5 times a power of ten. */
function valueTicks(peak, leastStep) {
  const rough = Math.max((peak || 1) / 4, leastStep);
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
  return Array.from({ length: Math.ceil((peak || 1) / step) + 1 }, (_, place) => place * step);
}

/** Returns a value axis: its `values` that get a label, and a function that gives a value's height from 0 to 1. */
function valueScale(peak, { leastStep = 0, decades }) {
  if (!decades) {
    const values = valueTicks(peak, leastStep);
    return { values, height: (value) => value / values.at(-1) };
  }
  const top = Math.min(decades, Math.max(1, Math.ceil(Math.log10(peak))));
  const values = Array.from({ length: top + 1 }, (_, power) => 10 ** power);
  return { values, height: (value) => Math.min(1, Math.log10(value) / top) };
}

/** Returns as many round local times between `from` and `to` as have room for a label. */
function timeTicks(from, to, width) {
  const fits = (minutes) => width * minutes * MINUTE / (to - from) >= TIME_LABEL_WIDTH;
  const step = MINUTE * ([1, 2, 5, 10, 15].find(fits) ?? 30);
  const offset = new Date(to).getTimezoneOffset() * MINUTE;
  const first = Math.ceil((from - offset) / step) * step + offset;
  return Array.from({ length: Math.floor((to - first) / step) + 1 }, (_, place) => first + place * step);
}

/** Splits a series into runs of [time, value]. A run ends where a point has no value, so that no line crosses a gap. */
function runsOf(points, key) {
  const runs = [];
  points.forEach((point, place) => {
    if (point[key] === undefined) return;
    if (points[place - 1]?.[key] === undefined) runs.push([[point.from, point[key]]]);
    runs.at(-1).push([point.to, point[key]]);
  });
  return runs;
}

/**
 * Draws a chart, and returns it with a function that gives the time at a pointer's position.
 *
 * `scale` may have the `leastStep` of a linear axis, or the most `decades` of a logarithmic axis that starts at 1.
 * `period` has the times `from` and `to`, the `points`, and the `gaps` in which nothing was measured. Each point
 * and each gap has its own `from` and `to`. `marked` is a time at which to draw a cursor.
 */
export function drawChart({ title, series, scale = {} }, period, width, marked) {
  const { from, to, points, gaps } = period;
  const peak = Math.max(0, ...series.flatMap(({ key }) => points.map((point) => point[key] ?? 0)));
  const { values, height } = valueScale(peak, scale);
  const left = 10 + DIGIT_WIDTH * Math.max(...values.map((value) => rounded(value).length));
  const right = width - MARGIN.right;
  const bottom = HEIGHT - MARGIN.bottom;
  const x = (time) => left + (right - left) * Math.max(0, time - from) / (to - from);
  const y = (value) => bottom - (bottom - MARGIN.top) * height(value);

  const shaded = gaps.map((gap) => {
    const room = x(gap.to) - x(gap.from);
    const words = room > DIGIT_WIDTH * gap.label.length ? gap.label : "";
    return make("g", { class: "gap" },
      make("rect", { x: x(gap.from), y: MARGIN.top, width: room, height: bottom - MARGIN.top }),
      make("text", { x: x(gap.from) + room / 2, y: (y(values[0]) + y(values[1])) / 2 }, words));
  });
  const valueAxis = make("g", { class: "values" }, ...values.flatMap((value) => [
    make("line", { x1: left, x2: right, y1: y(value), y2: y(value) }),
    make("text", { x: left - 6, y: y(value) }, rounded(value)),
  ]));
  const timeAxis = make("g", { class: "times" }, ...timeTicks(from, to, right - left).flatMap((time) => [
    make("line", { x1: x(time), x2: x(time), y1: bottom, y2: bottom + 4 }),
    make("text", { x: x(time), y: bottom + 14 }, localTime(time).slice(11, 16)),
  ]));
  // The first series is drawn last, so that it is on top where several have the same value.
  const lines = series.toReversed().flatMap(({ key, tone }) => runsOf(points, key).flatMap((run) => {
    const line = run.map(([time, value]) => `${x(time).toFixed(1)},${y(value).toFixed(1)}`).join(" ");
    const area = `${x(run[0][0])},${bottom} ${line} ${x(run.at(-1)[0])},${bottom}`;
    return [make("polygon", { class: tone, points: area }), make("polyline", { class: tone, points: line })];
  }));
  const cursor = marked && make("line", { class: "cursor", x1: x(marked), x2: x(marked), y1: MARGIN.top, y2: bottom });
  const frame = { class: "chart", width, height: HEIGHT, role: "img", "aria-label": `${title}, peak ${rounded(peak)}` };
  return {
    chart: make("svg", frame, ...shaded, valueAxis, timeAxis, ...lines, cursor),
    timeAt: (position) => from + (to - from) * (position - left) / (right - left),
  };
}
