// The weakest user's SNR, who costs the most, and the round between the paper's beam and the bound.

import { age, count, decibels, isolated, NOTHING, number, signed } from "../format.js";
import { steadyLeast } from "../history.js";
import {
  isCrowd,
  paperCandidate,
  servingBeam,
  servingGroup,
  servingRound,
  state,
} from "../state.js";
import { byId, remembered, setAttributes, setText, svg } from "./dom.js";
import { clamp, label, line, multiples, path, roundStep, scale, watchSize } from "./plot.js";

const LABEL_WIDTH = 92;
const HOLD_MS = 1000;

const size = watchSize(byId("ruler-box"));
let held = null;

export function drawScore() {
  const [readings, round] = [heldReadings(), servingRound()];
  drawWeakest(readings);
  const [id, cost] = [...(readings?.costs ?? [])].sort(([, a], [, b]) => b - a)[0] ?? [];
  drawFigure("costliest", cost ?? null, signed, id === undefined ? "" : `without ${isolated(id)}`);
  drawAge("costliest", id === undefined ? null : readings.costsAt);
  drawRound(round, size());
  drawAge("lead", paperCandidate(round) && round.at);
  drawAge("gap", round?.bound_snr_db == null ? null : round.at);
}

/** Tracking reports many times a second, which is too often to read. */
function heldReadings() {
  const readings = servingBeam() && state.readings;
  const goesOn = readings?.tracked && held?.tracked && readings.series === held.series;
  if (!goesOn || Date.now() - held.shownAt >= HOLD_MS) {
    const least = readings && steadyLeast(state.history, readings);
    held = readings && { ...readings, least, shownAt: Date.now() };
  }
  return held && { ...held, at: readings.at };
}

function drawWeakest(readings) {
  if (readings?.least == null) {
    const group = readings ? null : servingGroup();
    const believed = group?.min_snr_db ?? null;
    drawFigure("weakest", believed, number, believed === null ? "not measured" : "as predicted");
    return drawAge("weakest", believed === null ? null : state.groupsAt - group.age_ms);
  }
  const served = [...readings.snrs.values()].filter((snr) => snr !== null).length;
  const hasOffset = state.users.find(({ id }) => id === readings.limiting)?.offset_db;
  const who = `${isolated(readings.limiting)}${hasOffset ? ", less its offset" : ""}`;
  const note = isCrowd(readings) ? `of ${served} served` : who;
  drawFigure("weakest", readings.least, number, note);
  drawAge("weakest", readings.at);
}

function drawAge(id, at) {
  setText(byId(`${id}-age`), at ? `${age(at)} ago` : "");
}

const drawRound = remembered((round, size) => {
  const paper = paperCandidate(round)?.min_snr_db ?? null;
  const [ours, bound] = [round?.min_snr_db ?? null, round?.bound_snr_db ?? null];
  const when = round ? `in round ${round.id}` : "";
  const lead = paper === null ? null : ours - paper;
  if (round?.chosen === "subarray") drawFigure("lead", 0, signed, "it is serving");
  else if (lead === null) drawFigure("lead", null, signed, round ? "not compared" : "");
  else drawFigure("lead", lead, signed, paper < 0 ? "rough: in noise" : when);

  // The bound rests on estimates and a reading is noisy, so a good beam can be measured above it.
  const gap = bound === null ? null : bound - ours;
  setText(byId("gap-name"), gap < -0.05 ? "Above the bound" : "Below the bound");
  drawFigure("gap", gap && Math.abs(gap), number, gap < -0.05 ? "an estimate" : when);

  const facts = round && [round.chosen, count(round.probes, "probe"), took(round.timing_ms.total)];
  setText(byId("round-facts"), facts?.join(" · ") ?? "");
  byId("ruler").replaceChildren(...(round ? ruler(paper, ours, bound, size) : []));
  const spoken = `Paper ${decibels(paper)}, served ${decibels(ours)}, bound ${decibels(bound)}`;
  setAttributes(byId("ruler"), { "aria-label": round ? spoken : "No round to compare" });
});

const took = (ms) => (ms < 1000 ? `${number(ms)} ms` : `${number(ms / 1000)} s`);

function drawFigure(id, value, format, note) {
  setText(byId(id), value === null ? NOTHING : format(value));
  byId(id).classList.toggle("in-db", value !== null);
  setText(setAttributes(byId(`${id}-note`), { title: note }), note);
}

function ruler(paper, ours, bound, { width, height }) {
  const values = [paper, ours, bound].filter((value) => value !== null);
  const to = Math.ceil(Math.max(...values) + 1);
  const from = Math.min(Math.floor(Math.min(...values) - 1), to - 8);
  const x = scale(from, to, 1, width - 1);
  const y = Math.round(height / 2);
  const span = (kind, start, end) => path(kind, line([start, end].map((at) => [x(at), y])));
  const name = (text, value, at, row, kind) =>
    label(`${text} ${decibels(value)}`, at, y + 19 * row, "middle", `mark-name ${kind}`);
  const within = (at, most = width) => clamp(at, LABEL_WIDTH / 2, most - LABEL_WIDTH / 2);
  const ticks = multiples(Math.max(1, roundStep(to - from, 30)), from, to);
  const parts = [
    path("axis", `M0,${y}H${width}${ticks.map((at) => `M${x(at)},${y - 4}v8`).join("")}`),
  ];
  const boundAt = Math.max(within(x(bound ?? to)), 1.6 * LABEL_WIDTH);
  if (bound !== null) {
    parts.push(span("shortfall", ours, bound), path("bound", `M${x(bound)},${y - 8}v16`));
    parts.push(name("Bound", bound, boundAt, 1, ""));
  }
  if (paper !== null) {
    const at = within(x(paper), boundAt - 0.6 * LABEL_WIDTH);
    parts.push(span("lead", paper, ours), name("Paper", paper, at, 1, ""));
    parts.push(svg("circle", { class: "mark-paper", cx: x(paper), cy: y, r: 5.5 }));
  }
  parts.push(svg("circle", { class: "mark-ours", cx: x(ours), cy: y, r: 6.5 }));
  return [...parts, name("Trained", ours, within(x(ours)), -1, "ours")];
}
