// The serving beam's pattern, with a dot where each user is seen: on a dial, over the paper's; or,
// for a planar array, as a map.

import { age, decibels, isolated } from "../format.js";
import { Pattern } from "../pattern.js";
import {
  isCrowd,
  isFollowing,
  paperCandidate,
  servingBeam,
  servingRound,
  state,
} from "../state.js";
import { Dial } from "./dial.js";
import { byId, remembered, setAttributes, setText, showText, svg } from "./dom.js";
import { dark } from "./heat.js";
import { drawPins, pinLayers } from "./pins.js";
import { dots, path, watchSize } from "./plot.js";
import { Sky } from "./sky.js";

const face = svg("g", { "aria-hidden": true });
const paper = svg("path", { class: "paper", id: "paper-pattern" });
const ours = svg("path", { class: "ours", id: "serving-pattern", role: "img" });
const marks = svg("g", { "aria-hidden": true });
byId("polar").append(face, paper, ours, pinLayers.below, marks, pinLayers.above);

const size = watchSize(byId("polar-box"));

const dialFor = remembered((size, elements, planar) => {
  const dial = new (planar ? Sky : Dial)(size, elements);
  face.replaceChildren(...dial.face());
  return dial;
});

/** A function that draws a beam in the element. Polls repeat what is known, hence the keys. */
function curve(element) {
  const draw = remembered((dial, codesKey, _arrayKey, _calibrationKey, _dark) => {
    const codes = JSON.parse(codesKey);
    const pattern = codes.length ? new Pattern(state.cell.array, codes, state.calibration) : null;
    element.setAttribute("d", pattern && dial instanceof Dial ? dial.outline(pattern.cut()) : "");
    if (pattern && dial instanceof Sky) dial.paint(pattern);
    return pattern;
  });
  return (dial, codes = []) => {
    const keys = [codes, state.cell?.array].map((value) => JSON.stringify(value));
    return draw(dial, ...keys, state.calibration?.measured_at, dark.matches);
  };
}

const [drawOurs, drawPaper] = [curve(ours), curve(paper)];

export function drawPolar(colours) {
  const [beam, round, array] = [servingBeam(), servingRound(), state.cell?.array];
  const planar = array?.rows > 1;
  const dial = dialFor(size(), array?.elements ?? 64, planar);
  const readings = beam && state.readings;
  const isPapers = round?.chosen === "subarray" && beam.source !== "tracking";
  const rival = isPapers || planar ? undefined : paperCandidate(round);

  drawPaper(dial, rival?.beam.codes);
  const pattern = drawOurs(dial, beam?.codes);
  drawMarks(dial, pattern, readings, colours);
  drawPins(dial, colours, (id, angle) => {
    const elevation = planar ? (readings?.users.get(id)?.elevation_deg ?? null) : 0;
    if (!pattern || elevation === null) return null;
    return dial.place(angle, elevation, pattern.gain(angle, elevation));
  });

  byId("welcome").hidden = beam !== null || state.connection !== "live";
  byId("beam-legend").hidden = !pattern || planar;
  byId("map").hidden = byId("map-ramp").hidden = !pattern || !planar;
  showText(byId("paper-key"), rival && `The paper’s, round ${round.id}`);
  setText(byId("beam-source"), beam ? source(beam) : "");
  const since = beam && !state.inTurn.size && Math.min(Date.parse(beam.since), Date.now());
  setText(byId("beam-age"), since ? `set ${age(since)} ago` : "");
  setText(byId("polar-scale"), beam ? scaleNote(beam, planar, readings) : "");
  setText(byId("polar-hint"), hint());
}

function seenUsers(readings) {
  return [...(readings?.users.values() ?? [])].filter((user) => user.angle_deg != null);
}

const drawMarks = remembered((dial, pattern, readings, colours) => {
  const placed = seenUsers(pattern && readings).map(({ id, angle_deg, elevation_deg }) => {
    const gain = pattern.gain(angle_deg, elevation_deg ?? 0);
    return { id, gain, point: dial.place(angle_deg, elevation_deg ?? 0, gain) };
  });
  const pointsOf = (chosen) => dots(chosen.map(({ point }) => point));
  const named = placed.filter(({ id }) => colours.has(id));
  const circle = (kind, [cx, cy], r) => svg("circle", { class: kind, cx, cy, r });
  const limiting = placed.filter(({ id }) => id === readings.limiting && !isCrowd(readings));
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
  if (state.inTurn.has(beam.group)) return `${group}, one of ${state.inTurn.size} in turn`;
  if (isFollowing()) return `following ${group}`;
  if (beam.source === "manual") return "set by hand";
  const round =
    beam.round && `${beam.source === "tracking" ? "tracked from " : ""}round ${beam.round}`;
  return [group, round].filter(Boolean).join(" · ");
}

function scaleNote(beam, planar, readings) {
  if (!beam.codes.length) return `The board’s fixed beam ${beam.slot}, whose pattern is not known.`;
  const by = planar ? ", by azimuth and elevation" : "";
  const gain = `Gain over one element${by}${state.calibration ? ", as calibrated" : ""}.`;
  if (!readings || seenUsers(readings).length) return gain;
  return `${gain} No user’s angle is known, and the real pattern may differ.`;
}

function hint() {
  if (state.simulated.size === 0 || !servingBeam()) return "";
  if (isFollowing()) return "Drag a user along the rim, or use the arrow keys: the beam follows.";
  return "Users can be dragged along the rim. Choose Follow users to have the beam go with them.";
}
