// SNR over time: each user's, over a broad stroke for whoever limits them; or, of several groups,
// each one's least.

import { byName, decibels, number, shortened } from "../format.js";
import { recent, runs } from "../history.js";
import { isCrowd, state } from "../state.js";
import { byId, remembered, setAttributes, setText } from "./dom.js";
import * as plot from "./plot.js";

const COLOURS = 8;
const NAMED_IN_CROWD = 3;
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
  const groups = [...new Set(samples.map(({ group }) => group))].filter((name) => name !== null);
  const byGroup = groups.length > 1;
  setText(byId("timeline-facts"), byGroup ? "dB, of each group’s weakest user" : "dB");
  byId("timeline-legend").hidden = byGroup;
  if (!last) return chart.replaceChildren(plot.placeholder("Each round adds a point.", size));

  // The lines of a crowd's users are a tangle, until a search has picked a few.
  const named = isCrowd(last) && colours.size > NAMED_IN_CROWD ? new Map() : colours;
  const [right, bottom] = [size.width - MARGIN.right, size.height - MARGIN.bottom];
  const span = Math.max((newest.at - samples[0].at) / 1000, LEAST_SPAN_S);
  // The strongest of a crowd would flatten the lines that matter, so its band may run off the top.
  const ranges = samples.map(({ least, snrs, limiting }) =>
    byGroup ? [least] : [limiting, ...named.keys()].flatMap((id) => snrs.get(id) ?? []),
  );
  const { low, high, step } = axis(ranges, Math.max(2, (bottom - MARGIN.top) / 28));
  const x = plot.scale(newest.at - 1000 * span, newest.at, MARGIN.left, right);
  const y = plot.scale(low, high, bottom, MARGIN.top);
  const pointOf = (sample, snr) => (snr == null ? null : [x(sample.at), y(snr)]);
  const trace = (joined, snrOf) =>
    joined.flatMap((run) => [...run.map((sample) => pointOf(sample, snrOf(sample))), null]);
  const lines = (joined, snrOf, colour) => {
    const isFew = samples.length <= DOTTED_UP_TO;
    const dotted = joined.flatMap((run) => (isFew ? run : run.slice(-1)));
    const dots = dotted.map((sample) => pointOf(sample, snrOf(sample))).filter(Boolean);
    return [
      plot.path(`trace ${colour}`, plot.line(trace(joined, snrOf))),
      plot.path(`trace-dots ${colour}`, plot.dots(dots)),
    ];
  };

  const ofGroups = () => {
    const ends = [...groups.sort(byName), null].flatMap((id, place) => {
      const own = samples.filter(({ group }) => group === id);
      const kind = id === null || place >= COLOURS ? "other" : `user-${place}`;
      return own.length ? [{ id, own, kind, at: y(own.at(-1).least) }] : [];
    });
    const coloured = ends.filter(({ kind }) => kind !== "other");
    return [
      ...ends.flatMap(({ own, kind }) => lines(runs(own), ({ least }) => least, kind)),
      ...names(coloured, right + 10, bottom),
    ];
  };

  const ofUsers = () => {
    const joined = runs(samples);
    const hasCrowd = [...last.snrs.keys()].some((id) => !named.has(id));
    const edgeOf = (sample, side) => plot.clamp(rangeOf(sample)[side], low, high);
    const edge = (run, side) => run.map((sample) => pointOf(sample, edgeOf(sample, side)));
    const band = (run) => `${plot.line([...edge(run, 0), ...edge(run, 1).reverse()])}Z`;
    const ends = [...named]
      .filter(([id]) => last.snrs.get(id) != null)
      .map(([id, kind]) => ({ id, kind, at: y(last.snrs.get(id)) }));
    const weakest = trace(joined, ({ snrs, limiting }) => snrs.get(limiting));
    return [
      plot.path("crowd-band", hasCrowd ? joined.map(band).join("") : ""),
      plot.path("limit-trace", plot.line(weakest)),
      plot.path("trace other", named.size ? "" : plot.line(weakest)),
      ...[...named].flatMap(([id, colour]) => lines(joined, ({ snrs }) => snrs.get(id), colour)),
      ...names(ends, right + 10, bottom),
    ];
  };

  chart.replaceChildren(
    ...plot.levels(plot.multiples(step, low, high), y, MARGIN.left, right, (db) => number(db, 0)),
    ...timeLabels(span, newest.at, x, bottom + 14, (right - MARGIN.left) / 80),
    ...(byGroup ? ofGroups() : ofUsers()),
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
function names(ends, x, bottom) {
  let above = -Infinity;
  ends.sort((a, b) => a.at - b.at);
  return ends.map(({ id, at, kind }, place) => {
    const lowest = bottom - LINE_HEIGHT * (ends.length - 1 - place);
    above = Math.min(Math.max(at, above + LINE_HEIGHT), lowest);
    return plot.label(shortened(id, 7), x, above, "start", `user-name ${kind}`);
  });
}
