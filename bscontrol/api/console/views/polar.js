// The serving beam's pattern over the paper's, with a dot on it where each user is seen.

import { decibels, degrees, isolated } from "../format.js";
import { Pattern } from "../pattern.js";
import { isFollowing, paperCandidate, servingBeam, servingRound, state } from "../state.js";
import { Dial } from "./dial.js";
import { byId, remembered, setAttributes, setText, showText, svg } from "./dom.js";
import { drawPins, pinLayers } from "./pins.js";
import { dots, path, watchSize } from "./plot.js";

const face = svg("g", { "aria-hidden": true });
const paper = svg("path", { class: "paper", id: "paper-pattern" });
const ours = svg("path", { class: "ours", id: "serving-pattern", role: "img" });
const marks = svg("g", { "aria-hidden": true });
byId("polar").append(face, paper, ours, pinLayers.below, marks, pinLayers.above);

const size = watchSize(byId("polar-box"));

const dialFor = remembered((size, elements) => {
  const dial = new Dial(size, elements);
  face.replaceChildren(...dial.face());
  return dial;
});

/** A function that draws a beam in the element. Polls repeat what is known, hence the keys. */
function curve(element) {
  const draw = remembered((dial, codes, elevation, _arrayKey, _calibrationKey) => {
    const pattern = codes && new Pattern(state.cell.array, codes, state.calibration);
    element.setAttribute("d", pattern ? dial.outline(pattern.cut(elevation)) : "");
    return pattern;
  });
  return (dial, codes, elevation) =>
    draw(dial, codes, elevation, JSON.stringify(state.cell?.array), state.calibration?.measured_at);
}

const [drawOurs, drawPaper] = [curve(ours), curve(paper)];

export function drawPolar(colours) {
  const [beam, round, array] = [servingBeam(), servingRound(), state.cell?.array];
  const dial = dialFor(size(), array?.elements ?? 64);
  const readings = beam && state.readings;
  const seen = seenUsers(readings);
  const cutUser = seen.find(({ id }) => id === state.selected) ?? seen[0];
  const elevation = cutUser?.elevation_deg ?? 0;
  const isPapers = round?.chosen === "subarray" && beam.source !== "tracking";
  const rival = isPapers ? undefined : paperCandidate(round);

  drawPaper(dial, rival?.beam.codes, elevation);
  const pattern = drawOurs(dial, beam?.codes, elevation);
  drawMarks(dial, pattern, readings, colours);
  drawPins(dial, colours, (angle) => pattern?.gain(angle, elevation) ?? Infinity);

  byId("welcome").hidden = beam !== null || state.connection !== "live";
  byId("beam-legend").hidden = beam === null;
  showText(byId("paper-key"), rival && `The paper’s, round ${round.id}`);
  setText(byId("beam-source"), beam ? source(beam) : "");
  setText(byId("polar-scale"), beam ? scaleNote(array, cutUser) : "");
  setText(byId("polar-hint"), hint());
}

function seenUsers(readings) {
  return [...(readings?.users.values() ?? [])].filter((user) => user.angle_deg !== null);
}

const drawMarks = remembered((dial, pattern, readings, colours) => {
  const placed = seenUsers(readings).map(({ id, angle_deg, elevation_deg }) => {
    const gain = pattern.gain(angle_deg, elevation_deg ?? 0);
    return { id, gain, point: dial.atGain(angle_deg, gain) };
  });
  const pointsOf = (chosen) => dots(chosen.map(({ point }) => point));
  const named = placed.filter(({ id }) => colours.has(id));
  const circle = (kind, [cx, cy], r) => svg("circle", { class: kind, cx, cy, r });
  const limiting = placed.filter(({ id }) => id === readings.limiting);
  marks.replaceChildren(
    path("crowd-dots", pointsOf(placed.filter(({ id }) => !colours.has(id)))),
    ...limiting.map(({ point }) => circle("limit-ring", point, 10)),
    ...named.map(({ id, point }) => circle(`dot ${colours.get(id)}`, point, 5)),
  );
  const gains = named.map(({ id, gain }) => `, ${decibels(gain)} towards ${id}`).join("");
  setAttributes(ours, { "aria-label": pattern ? `Serving beam${gains}` : "No beam" });
});

function source(beam) {
  const group = beam.group === null ? null : `group ${isolated(beam.group)}`;
  if (isFollowing()) return `following ${group}`;
  if (beam.source === "manual") return "set by hand";
  const round =
    beam.round && `${beam.source === "tracking" ? "tracked from " : ""}round ${beam.round}`;
  return [group, round].filter(Boolean).join(" · ");
}

function scaleNote(array, cutUser) {
  const gain = `Gain over one element${state.calibration ? ", as calibrated" : ""}.`;
  if (array.rows === 1) return gain;
  const through = cutUser ? `, through ${isolated(cutUser.id)}` : "";
  return `${gain} Cut at elevation ${degrees(cutUser?.elevation_deg ?? 0, 0)}${through}.`;
}

function hint() {
  if (state.simulated.size === 0 || !servingBeam()) return "";
  if (isFollowing()) return "Drag a user along the rim, or use the arrow keys: the beam follows.";
  return "Users can be dragged along the rim. Choose Follow users to have the beam go with them.";
}
