// The weakest user's SNR, and where its round stood between the paper's beam and the bound.

import { count, decibels, isolated, NOTHING, number, signed } from "../format.js";
import { paperCandidate, servingBeam, servingRound, state } from "../state.js";
import { byId, remembered, setAttributes, setText, svg } from "./dom.js";
import { clamp, label, line, multiples, path, roundStep, scale, watchSize } from "./plot.js";

const LABEL_WIDTH = 92;

const size = watchSize(byId("ruler-box"));

export function drawScore() {
  const readings = servingBeam() && state.readings;
  const least = readings?.least ?? null;
  const hasOffset = least !== null && Math.abs(readings.snrs.get(readings.limiting) - least) > 0.05;
  const who = least === null ? "not measured" : isolated(readings.limiting);
  drawFigure("weakest", least, number, hasOffset ? `${who}, less its offset` : who);
  drawRound(servingRound(), size());
}

const drawRound = remembered((round, size) => {
  const paper = paperCandidate(round)?.min_snr_db ?? null;
  const [ours, bound] = [round?.min_snr_db ?? null, round?.bound_snr_db ?? null];
  const when = round ? `in round ${round.id}` : "";
  const lead = paper === null ? null : ours - paper;
  if (round?.chosen === "subarray") drawFigure("lead", 0, signed, "its beam is serving");
  else if (lead === null) drawFigure("lead", null, signed, round ? "auto compares them" : "");
  else drawFigure("lead", lead, signed, paper < 0 ? "rough: it is in the noise" : when);

  // The bound rests on estimates and a reading is noisy, so a good beam can be measured above it.
  const gap = bound === null ? null : bound - ours;
  setText(byId("gap-name"), gap < -0.05 ? "Above the bound" : "Below the bound");
  drawFigure("gap", gap && Math.abs(gap), number, gap < -0.05 ? "which is an estimate" : when);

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
  setText(byId(`${id}-note`), note);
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
