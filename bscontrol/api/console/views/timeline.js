// Each user's SNR over time. A broad stroke lies under whoever limits the group at each moment.

import { decibels, number, shortened } from "../format.js";
import { recent } from "../history.js";
import { state } from "../state.js";
import { byId, remembered, setAttributes } from "./dom.js";
import * as plot from "./plot.js";

const MARGIN = { left: 30, right: 62, top: 8, bottom: 22 };
const LEAST_SPAN_S = 5;
const LEAST_RANGE_DB = 8;
const DOTTED_UP_TO = 30;
const LINE_HEIGHT = 13;

const chart = byId("timeline");
const size = plot.watchSize(byId("timeline-box"));

export const drawTimeline = (colours) => draw(state.history.at(-1), colours, size());

const draw = remembered((newest, colours, size) => {
  const samples = recent(state.history).filter(({ limiting }) => limiting !== null);
  const last = samples.at(-1);
  const summary =
    last && `${last.limiting} is limiting, at ${decibels(last.snrs.get(last.limiting))}`;
  setAttributes(chart, { "aria-label": summary ?? "No measurements yet" });
  if (!last) return chart.replaceChildren(plot.placeholder("Each round adds a point.", size));

  const [right, bottom] = [size.width - MARGIN.right, size.height - MARGIN.bottom];
  const span = Math.max((newest.at - samples[0].at) / 1000, LEAST_SPAN_S);
  const ranges = samples.map(rangeOf);
  const { low, high, step } = axis(ranges, Math.max(2, (bottom - MARGIN.top) / 28));
  const x = plot.scale(newest.at - 1000 * span, newest.at, MARGIN.left, right);
  const y = plot.scale(low, high, bottom, MARGIN.top);
  const trace = (whose) =>
    samples.map((sample) => {
      const snr = sample.snrs.get(whose(sample)) ?? null;
      return snr === null ? null : [x(sample.at), y(snr)];
    });
  const userLines = ([id, colour]) => {
    const points = trace(() => id);
    const dots = samples.length <= DOTTED_UP_TO ? points : points.slice(-1);
    return [
      plot.path(`trace ${colour}`, plot.line(points)),
      plot.path(`trace-dots ${colour}`, plot.dots(dots.filter(Boolean))),
    ];
  };
  const hasCrowd = [...last.snrs.keys()].some((id) => !colours.has(id));
  const edge = (side) => samples.map(({ at }, index) => [x(at), y(ranges[index][side])]);

  chart.replaceChildren(
    ...plot.levels(plot.multiples(step, low, high), y, MARGIN.left, right, (db) => number(db, 0)),
    ...timeLabels(span, newest.at, x, bottom + 14, (right - MARGIN.left) / 80),
    plot.path("crowd-band", hasCrowd ? `${plot.line([...edge(0), ...edge(1).reverse()])}Z` : ""),
    plot.path("limit-trace", plot.line(trace(({ limiting }) => limiting))),
    ...[...colours].flatMap(userLines),
    ...names(last, colours, y, right + 10, bottom),
  );
});

function rangeOf(sample) {
  const snrs = [...sample.snrs.values()].filter((snr) => snr !== null);
  return [Math.min(...snrs), Math.max(...snrs)];
}

function axis(ranges, mostSteps) {
  const [least, most] = [Math.min(...ranges.flat()), Math.max(...ranges.flat())];
  const padding = Math.max(0.5, (LEAST_RANGE_DB - (most - least)) / 2);
  const step = Math.max(1, plot.roundStep(most - least + 2 * padding, mostSteps));
  const low = step * Math.floor((least - padding) / step);
  return { low, high: step * Math.ceil((most + padding) / step), step };
}

/** Back from the newest sample, which is marked with its time of day. */
function timeLabels(span, newest, x, y, most) {
  const [unit, name] = span > 7200 ? [3600, "h"] : span > 180 ? [60, "min"] : [1, "s"];
  const step = Math.max(1, plot.roundStep(span / unit, Math.max(2, most)));
  return plot.multiples(step, 0, span / unit).map((back) => {
    const text = back ? `−${back} ${name}` : new Date(newest).toLocaleTimeString("en-GB");
    return plot.label(text, x(newest - 1000 * unit * back), y);
  });
}

/** The names at the ends of their lines, spread so that none covers another. */
function names({ snrs, limiting }, colours, y, x, bottom) {
  const ends = [...new Set([...colours.keys(), limiting])]
    .filter((id) => (snrs.get(id) ?? null) !== null)
    .map((id) => ({ id, at: y(snrs.get(id)) }))
    .sort((a, b) => a.at - b.at);
  let above = -Infinity;
  return ends.map(({ id, at }, place) => {
    const lowest = bottom - LINE_HEIGHT * (ends.length - 1 - place);
    above = Math.min(Math.max(at, above + LINE_HEIGHT), lowest);
    const kind = `user-name ${colours.get(id) ?? ""} ${id === limiting ? "limiting" : ""}`;
    return plot.label(shortened(id, 7), x, above, "start", kind);
  });
}
