// A round's readings as a heat map: a row for each user, and a column for each probe in order.

import { age, byName, count, decibels, isolated, shortened } from "../format.js";
import { state, update } from "../state.js";
import { byId, remembered, setAttributes, setText } from "./dom.js";
import { dark, paintHeat } from "./heat.js";
import { clamp, label, path, placeholder, scale, watchSize } from "./plot.js";

const MARGIN = { left: 58, bottom: 22 };
const LINE_HEIGHT = 14;
const LETTER_WIDTH = 6.2;
const FEW_USERS = 8;

const canvas = byId("heat");
const size = watchSize(byId("sweep-box"));
let pointer = null; // as shares of the map's width and height

export function drawSweep() {
  const table = tabulate(state.sweep);
  draw(table, state.sweep, size(), dark.matches);
  const whole = table && `round ${state.sweep.id} · ${count(table.probes, "probe")}`;
  const at = table && state.rounds.get(state.sweep.id)?.at;
  setText(byId("sweep-age"), at ? `${age(at)} ago` : "");
  setText(byId("sweep-facts"), table && pointer ? reading(table, pointer) : (whole ?? ""));
}

/** Each user's readings in dB over its noise, with NaN where it has none. */
const tabulate = remembered((record) => {
  const [rows, parts] = [new Map(), []];
  const probes = record?.sweeps?.reduce((sum, { beams }) => sum + beams.length, 0);
  let [start, top] = [0, 10];
  for (const { purpose, beams, reports } of record?.sweeps ?? []) {
    for (const { user, rssi_dbm, noise_dbm } of reports) {
      if (!rows.has(user)) rows.set(user, new Float32Array(probes).fill(NaN));
      const levels = rssi_dbm.map((dbm) => (dbm === null ? NaN : dbm - noise_dbm));
      rows.get(user).set(levels, start);
      for (const level of levels) if (level > top) top = level;
    }
    if (parts.at(-1)?.purpose !== purpose) parts.push({ purpose, start });
    start += beams.length;
    parts.at(-1).end = start;
  }
  const users = [...rows.keys()].sort(byName);
  return users.length ? { users, rows, parts, probes, top: 5 * Math.ceil(top / 5) } : null;
});

const draw = remembered((table, record, size, _dark) => {
  canvas.hidden = byId("ramp").hidden = !table;
  byId("sweep-box").classList.toggle("tall", table?.users.length > FEW_USERS);
  if (!table) return byId("sweep").replaceChildren(placeholder(whyEmpty(record), size));
  const [width, height] = [size.width - MARGIN.left, size.height - MARGIN.bottom];
  Object.assign(canvas.style, {
    left: `${MARGIN.left}px`,
    width: `${width}px`,
    height: `${height}px`,
  });
  paint(table, Math.min(table.probes, width), Math.min(table.users.length, height));
  byId("sweep").replaceChildren(
    ...userLabels(table, size, height),
    ...partLabels(table, size, height),
  );
  setText(byId("ramp-top"), `${table.top} dB over noise`);
  setAttributes(canvas, { "aria-label": strongestProbes(table) });
});

function whyEmpty(record) {
  if (!record) return "The next round’s readings appear here.";
  return record.sweeps
    ? `Nobody reported in round ${record.id}.`
    : `Round ${record.id} is not on record.`;
}

/** Where readings must share a pixel it shows the strongest, so that no peak is lost. */
function paint({ users, rows, probes, top }, width, height) {
  const levels = new Float32Array(width * height).fill(-Infinity);
  users.forEach((user, row) => {
    const first = width * Math.floor((row * height) / users.length);
    rows.get(user).forEach((level, probe) => {
      const pixel = first + Math.floor((probe * width) / probes);
      if (level > levels[pixel]) levels[pixel] = level;
    });
  });
  paintHeat(canvas, levels, width, 0, top);
}

function userLabels({ users }, { width }, height) {
  const rowHeight = height / users.length;
  const every = Math.ceil(LINE_HEIGHT / rowHeight);
  return users.flatMap((user, row) => {
    if (row % every) return [];
    const name = label(shortened(user, 7), MARGIN.left - 8, (row + 0.5) * rowHeight, "end");
    const seam = path("seam", `M${MARGIN.left},${row * rowHeight}H${width}`);
    return row && every === 1 ? [name, seam] : [name];
  });
}

/** What each run of probes was for. A name is left out where it would cover a later one. */
function partLabels({ parts, probes }, { width }, height) {
  const x = scale(0, probes, MARGIN.left, width);
  let free = width;
  return [...parts].reverse().flatMap(({ purpose, start, end }, place) => {
    const text = `${purpose} ${end - start}`;
    const room = LETTER_WIDTH * text.length;
    const marks = [path("bracket", `M${x(start) + 1},${height + 4}H${x(end) - 1}`)];
    if (start) marks.push(path("seam", `M${x(start)},0V${height}`));
    if (place && x(start) + room > free) return marks;
    free = Math.min(x(start), width - room) - 6;
    const fits = x(start) + room <= width;
    return [...marks, label(text, fits ? x(start) : width, height + 15, fits ? "start" : "end")];
  });
}

function reading({ users, rows, probes }, [across, down]) {
  const pick = (share, length) => clamp(Math.floor(share * length), 0, length - 1);
  const [user, probe] = [users[pick(down, users.length)], pick(across, probes)];
  const level = rows.get(user)[probe];
  return `${isolated(user)} · probe ${probe} · ${Number.isNaN(level) ? "no reading" : decibels(level)}`;
}

function strongestProbes({ users, rows }) {
  const peaks = users.slice(0, FEW_USERS).map((user) => {
    const peak = Math.max(...rows.get(user).filter((level) => !Number.isNaN(level)));
    const probe = rows.get(user).indexOf(peak);
    return `${user}, ${probe < 0 ? "none" : `${decibels(peak)} on probe ${probe}`}`;
  });
  return `Strongest readings: ${peaks.join("; ")}`;
}

function point(at) {
  pointer = at;
  update();
}

canvas.addEventListener("pointermove", ({ offsetX, offsetY }) =>
  point([offsetX / canvas.clientWidth, offsetY / canvas.clientHeight]),
);
canvas.addEventListener("pointerleave", () => point(null));
