// What the console knows of one cell, and how events change it. No I/O, and no drawing.

import { record } from "./history.js";
import { Turns } from "./turns.js";

const ROUNDS_KEPT = 128;
const FIGURES_KEPT = 4096;
const FEW_USERS = 8;

export const METHODS = ["auto", "multipath", "blind", "subarray"];

export const state = {
  connection: "connecting", // or "live", "lost", "locked"
  connectionProblem: null,
  storageProblem: null,
  cellNames: [],
  ...blankCell(null),
};

function blankCell(name) {
  return {
    name,
    cell: null,
    calibration: null,
    groups: [],
    groupsAt: 0, // when they were read
    groupsStale: false, // another may be active now
    users: [],
    simulated: new Map(),
    moving: new Map(), // angles on their way to the simulator
    onAir: null,
    beam: null, // the one shown: that on air, or one group's while several take turns
    turns: new Turns(),
    inTurn: new Map(),
    announced: null, // a beam whose round is about to arrive
    rounds: new Map(), // null for one that is no longer recorded
    readings: null, // how the users fare on the serving beam
    ofGroup: new Map(), // each group's latest readings
    ofUser: new Map(), // the latest readings that each user is in
    history: [],
    latestStart: null, // tells the latest round from any other, across restarts too
    failed: null, // the latest round, if it served nobody
    wantedSweep: null,
    sweep: null,
  };
}

let listener = () => {};

export function onChange(callback) {
  listener = callback;
}

export function update(changes = {}) {
  Object.assign(state, changes);
  listener();
}

export function enterCell(name) {
  update({ ...blankCell(name), connection: "connecting" });
}

/** Start afresh: after a gap in the stream or a restart, even a round's id may mean another. */
export function resynchronise(cell, newestFirst) {
  const [latest] = newestFirst;
  const { beam } = cell;
  update({ cell, beam, onAir: beam, announced: null, readings: null, sweep: null });
  update({ rounds: new Map(), ofGroup: new Map(), ofUser: new Map(), turns: new Turns() });
  state.failed = latest?.status === "failed" ? latest : null;
  state.wantedSweep = state.failed?.id ?? beam?.round ?? latest?.id ?? null;
  const oldestFirst = [...newestFirst].reverse();
  const seen = oldestFirst.findIndex((round) => round.started_at === state.latestStart);
  state.latestStart = latest?.started_at ?? null;
  const ahead = Math.max(0, Date.parse(state.latestStart) - Date.now()); // the service's clock
  oldestFirst.forEach((round, place) => {
    const at = Date.parse(round.started_at) - ahead;
    keepRound(round.id, round, at);
    const missed = place > seen && at > (state.history.at(-1)?.at ?? -Infinity);
    if (isKept(round)) remember(roundReadings(round), missed);
  });
}

export function keepRound(id, round, at = Math.min(Date.now(), Date.parse(round?.started_at))) {
  keep(state.rounds, id, round && Object.assign(round, { at }), ROUNDS_KEPT, state.beam?.round);
  if (id === state.beam?.round) state.readings ??= trainedReadings();
}

function keep(map, key, value, most, spared) {
  map.delete(key);
  map.set(key, value);
  if (map.size > most) map.delete([...map.keys()].find((kept) => kept !== spared));
}

export function applyEvent({ type, data }) {
  if (type === "beam") takeBeam(data);
  else if (type === "round") takeRound(data);
  else if (type === "snr") takeTracking(data);
  else if (type === "link_down") state.cell = { ...state.cell, link: data };
}

/** A fixed beam of the board's own may have a slot and no codes. */
export function servingBeam() {
  const { beam } = state;
  const array = state.cell?.array;
  if (!beam || !array) return null;
  const fits = beam.codes.length === array.elements && beam.bits === array.bits;
  return fits || beam.codes.length === 0 ? beam : null;
}

export const servingRound = () => state.rounds.get(servingBeam()?.round) ?? null;

/** A beam keeps its group's name when the members change, so only the group can tell. */
export function servingGroup() {
  const group = state.groups.find(({ name }) => name === servingBeam()?.group);
  return group?.active || state.inTurn.has(group?.name) ? group : undefined;
}

/** The readings that speak for a user: on the beam that is shown, or else on its group's. */
export function readingsOf(id) {
  if (servingBeam() && state.readings?.users.has(id)) return state.readings;
  const latest = state.ofUser.get(id);
  const group = latest?.group && state.groups.find(({ name }) => name === latest.group);
  return group?.users.includes(id) ? latest : null;
}

/** Choose the beam to show. While groups take turns it stays on one, which may be named. */
export function settle(group = state.beam?.group) {
  state.inTurn = state.turns.beams(Date.now());
  const beam = state.inTurn.get(group) ?? state.onAir;
  if (beam !== state.beam) serve(beam);
}

export const isFollowing = () => servingGroup()?.track ?? false;

export const paperCandidate = (round) => round?.candidates.find((c) => c.method === "subarray");

/** In a crowd, max-min leaves it to chance who is weakest, so nobody is named. */
export const isCrowd = (readings) => readings.snrs.size > FEW_USERS;

export function snrOf(user) {
  return user?.status === "served" ? (user.measured_snr_db ?? user.predicted_snr_db) : null;
}

function takeBeam(beam) {
  // Shown together with its round, or the figures beside it would blink.
  state.announced = beam.source === "round" && !state.rounds.has(beam.round) ? beam : null;
  if (state.announced) return;
  state.groupsStale ||= beam.source !== "tracking" && !state.inTurn.has(beam.group);
  state.onAir = beam;
  state.turns.note(beam, Date.now());
  settle();
}

function serve(beam) {
  const previous = state.beam;
  state.beam = beam;
  const sameGroup = beam.group === previous?.group;
  if (sameGroup && (beam.source === "tracking" || beam.since === previous.since)) return;
  if (beam.round !== previous?.round) state.wantedSweep = beam.round ?? state.wantedSweep;
  const ofGroup = beam.source === "round" ? null : state.ofGroup.get(beam.group);
  const fits = ofGroup && ofGroup.series === seriesOf(beam.users ?? []);
  state.readings = fits ? ofGroup : trainedReadings();
}

/** Whether its beam was put to use: on the array, or as a group's. */
const isKept = (round) => round.applied || (round.group !== null && round.beam !== null);

function takeRound(round) {
  keepRound(round.id, round, Date.now());
  if (state.announced?.round === round.id) takeBeam(state.announced);
  if (isKept(round)) remember(roundReadings(round));
  state.failed = round.status === "failed" ? round : null;
  state.wantedSweep = round.id;
  state.latestStart = round.started_at;
}

function takeTracking({ group, users }) {
  const offsets = new Map(state.users.map((user) => [user.id, user.offset_db]));
  const margin = (user) => snrOf(user) - (offsets.get(user.id) ?? 0);
  // Readings in whole decibels often tie, and then the prediction tells who is weaker.
  const [weakest] = users
    .filter((user) => snrOf(user) !== null)
    .sort((a, b) => margin(a) - margin(b) || a.predicted_snr_db - b.predicted_snr_db);
  const tracked = {
    ...readings(group, users, Date.now()),
    limiting: weakest?.id ?? null,
    least: weakest ? margin(weakest) : null,
    tracked: true,
  };
  const earlier = state.ofGroup.get(group);
  if (!tracked.costs.size && earlier?.series === tracked.series) {
    Object.assign(tracked, { costs: earlier.costs, costsAt: earlier.costsAt });
  }
  remember(tracked);
  if (group !== state.beam?.group) return;
  state.readings = tracked;
  state.failed = null;
}

function remember(readings, isNews = true) {
  if (readings.group !== null) keep(state.ofGroup, readings.group, readings, FIGURES_KEPT);
  for (const id of readings.users.keys()) keep(state.ofUser, id, readings, FIGURES_KEPT);
  if (isNews) record(state.history, readings);
}

/** A round's figures hold only for its own beam, which tracking may since have moved. */
function trainedReadings() {
  const { codes, slot } = state.beam;
  const round = state.rounds.get(state.beam.round);
  const trained = round?.beam;
  const unmoved = `${trained?.codes}` === `${codes}` && (codes.length || trained.slot === slot);
  return unmoved ? roundReadings(round) : null;
}

function roundReadings({ group, users, at, limiting_user, min_snr_db }) {
  return { ...readings(group, users, at), limiting: limiting_user, least: min_snr_db };
}

const seriesOf = (ids) => JSON.stringify([...ids].sort());

function readings(group, users, at) {
  const each = (chosen, value) => new Map(chosen.map((user) => [user.id, value(user)]));
  const costed = users.filter((user) => user.cost_db != null);
  return {
    group,
    at,
    series: seriesOf(users.map(({ id }) => id)),
    users: each(users, (user) => user),
    snrs: each(users, snrOf),
    costs: each(costed, (user) => user.cost_db),
    costsAt: at,
  };
}
