// What the console knows of one cell, and how events change it. No I/O, and no drawing.

import { record, reseed } from "./history.js";

const ROUNDS_KEPT = 128;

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
    users: [],
    simulated: new Map(),
    moving: new Map(), // angles on their way to the simulator
    beam: null,
    announced: null, // a beam whose round is about to arrive
    rounds: new Map(), // null for one that is no longer recorded
    readings: null, // how the users fare on the serving beam
    history: [],
    latestStart: null, // tells the latest round from any other, across restarts too
    failed: null, // the latest round, if it served nobody
    wantedSweep: null,
    sweep: null,
    selected: null,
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
  update({ cell, beam, announced: null, rounds: new Map(), readings: null, sweep: null });
  state.failed = latest?.status === "failed" ? latest : null;
  state.wantedSweep = state.failed?.id ?? beam?.round ?? latest?.id ?? null;
  const oldestFirst = [...newestFirst].reverse();
  const seen = oldestFirst.findIndex((round) => round.started_at === state.latestStart);
  const missed = oldestFirst.slice(seen + 1).filter((round) => round.applied);
  state.latestStart = latest?.started_at ?? null;
  const samples = missed.map((round) => [Date.parse(round.started_at), roundReadings(round)]);
  reseed(state.history, samples, Date.now());
  for (const round of oldestFirst) keepRound(round.id, round);
}

export function keepRound(id, round) {
  state.rounds.delete(id);
  state.rounds.set(id, round);
  const expendable = [...state.rounds.keys()].find((kept) => kept !== state.beam?.round);
  if (state.rounds.size > ROUNDS_KEPT) state.rounds.delete(expendable);
  if (id === state.beam?.round) state.readings ??= trainedReadings();
}

export function applyEvent({ type, data }) {
  if (type === "beam") takeBeam(data);
  else if (type === "round") takeRound(data);
  else if (type === "snr") takeTracking(data);
  else if (type === "link_down") state.cell = { ...state.cell, link: data };
}

export function servingBeam() {
  const { beam } = state;
  const array = state.cell?.array;
  return beam && beam.codes.length === array?.elements && beam.bits === array.bits ? beam : null;
}

export const servingRound = () => state.rounds.get(servingBeam()?.round) ?? null;

export const servingGroup = () => state.groups.find(({ name }) => name === servingBeam()?.group);

export const isFollowing = () => servingGroup()?.track ?? false;

export const paperCandidate = (round) => round?.candidates.find((c) => c.method === "subarray");

export function snrOf(user) {
  return user?.status === "served" ? (user.measured_snr_db ?? user.predicted_snr_db) : null;
}

function takeBeam(beam) {
  // Shown together with its round, or the figures beside it would blink.
  state.announced = beam.source === "round" && !state.rounds.has(beam.round) ? beam : null;
  if (!state.announced) serve(beam);
}

function serve(beam) {
  const previous = state.beam;
  state.beam = beam;
  if (beam.source === "tracking" || beam.since === previous?.since) return;
  state.wantedSweep = beam.round ?? state.wantedSweep;
  state.readings = trainedReadings();
}

function takeRound(round) {
  keepRound(round.id, round);
  if (state.announced?.round === round.id) takeBeam(state.announced);
  if (round.applied) record(state.history, Date.now(), roundReadings(round));
  state.failed = round.status === "failed" ? round : null;
  state.wantedSweep = round.id;
  state.latestStart = round.started_at;
}

function takeTracking({ users }) {
  const offsets = new Map(state.users.map((user) => [user.id, user.offset_db]));
  const margin = (user) => snrOf(user) - (offsets.get(user.id) ?? 0);
  // Readings in whole decibels often tie, and then the prediction tells who is weaker.
  const [weakest] = users
    .filter((user) => snrOf(user) !== null)
    .sort((a, b) => margin(a) - margin(b) || a.predicted_snr_db - b.predicted_snr_db);
  state.readings = readings(users, weakest?.id ?? null, weakest ? margin(weakest) : null);
  state.failed = null;
  record(state.history, Date.now(), state.readings);
}

/** A round's figures hold only for its own beam, which tracking may since have moved. */
function trainedReadings() {
  const round = state.rounds.get(state.beam.round);
  const unmoved = round?.beam?.codes.every((code, n) => code === state.beam.codes[n]);
  return unmoved ? roundReadings(round) : null;
}

const roundReadings = (round) => readings(round.users, round.limiting_user, round.min_snr_db);

function readings(users, limiting, least) {
  const snrs = new Map(users.map((user) => [user.id, snrOf(user)]));
  return { users: new Map(users.map((user) => [user.id, user])), snrs, limiting, least };
}
