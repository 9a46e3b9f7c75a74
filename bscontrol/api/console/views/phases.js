// The phase that each element is set to.

import { count, degrees } from "../format.js";
import { servingBeam, state } from "../state.js";
import { byId, remembered, setAttributes, setText } from "./dom.js";
import * as plot from "./plot.js";

const MARGIN = { left: 38, right: 4, top: 6, bottom: 22 };
const SPOKEN_ELEMENTS = 16;

const chart = byId("phases");
const size = plot.watchSize(byId("phases-box"));

export function drawPhases() {
  draw(servingBeam(), state.cell?.array?.rows, state.calibration?.dead_elements.join(), size());
}

const draw = remembered((beam, rows, _deadKey, size) => {
  if (!beam?.codes.length) {
    const why = beam ? `The board does not tell the phases of beam ${beam.slot}.` : "No beam is set.";
    setText(byId("phases-facts"), "");
    setAttributes(chart, { "aria-label": beam ? why : "No beam" });
    return chart.replaceChildren(plot.placeholder(why, size));
  }
  const step = 360 / 2 ** beam.bits;
  const phases = beam.codes.map((code) => code * step);
  const dead = new Set(state.calibration?.dead_elements);
  const [right, bottom] = [size.width - MARGIN.right, size.height - MARGIN.bottom];
  const x = plot.scale(-0.5, phases.length - 0.5, MARGIN.left, right);
  const y = plot.scale(0, 360, bottom, MARGIN.top);
  const points = phases.map((phase, n) => [x(n), y(phase)]);
  const pitch = x(1) - x(0);
  const stems = pitch < 3 ? [] : points.map(([at, top]) => `M${at},${bottom}V${top}`);
  const seams = plot.multiples(phases.length / rows, 1, phases.length - 1);
  const labelStep = 2 ** Math.max(0, Math.ceil(Math.log2(44 / pitch)));

  chart.style.setProperty("--dot", `${plot.clamp(0.75 * pitch, 2, 6)}px`);
  chart.replaceChildren(
    ...plot.levels([0, 90, 180, 270, 360], y, MARGIN.left, right, (phase) => `${phase}°`),
    ...plot.multiples(labelStep, 0, phases.length - 1).map((n) => plot.label(n, x(n), bottom + 15)),
    plot.path("axis", seams.map((n) => `M${x(n - 0.5)},${MARGIN.top}V${bottom}`).join("")),
    plot.path("stems", stems.join("")),
    plot.path("phase-dots", plot.dots(points.filter((_, n) => !dead.has(n)))),
    plot.path("phase-dots dead", plot.dots(points.filter((_, n) => dead.has(n)))),
  );
  const facts = [`steps of ${Number(step.toFixed(2))}°`];
  if (rows > 1) facts.push("row by row");
  if (dead.size) facts.push(`${count(dead.size, "dead element")} in red`);
  setText(byId("phases-facts"), facts.join(" · "));
  const first = phases.slice(0, SPOKEN_ELEMENTS).map((phase) => degrees(phase, 0));
  setAttributes(chart, { "aria-label": `From element 0: ${first.join(", ")}` });
});
