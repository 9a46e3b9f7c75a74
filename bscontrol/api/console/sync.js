// Keeps the state in step with the service: subscribe, take a snapshot, then apply the events.
// What has no event is polled. A hidden tab holds no stream and sends nothing.

import { cellPath, changeCount, find, get, Problem, subscribe } from "./api.js";
import { applyEvent, enterCell, keepRound, resynchronise, state, update } from "./state.js";

const SEED_ROUNDS = 20;
const SILENCE_MS = 25_000; // the service speaks at least every 10 s
const FIRST_RETRY_MS = 250;
const LAST_RETRY_MS = 4000;
const REST_FACTOR = 10; // a slow answer is a costly one, so it earns a longer pause
const LONGEST_REST_MS = 15_000;

let running = new AbortController();

export function connect() {
  running.abort();
  // At once, or a quick click could still reach the cell that has just been left.
  if (state.cellNames.length) enterAskedCell();
  if (document.hidden) return;
  running = new AbortController();
  stayConnected(running.signal);
}

/** Read the polled documents now, as after a change. */
export async function refresh(signal = running.signal) {
  const [name, before] = [state.name, changeCount()];
  const paths = [cellPath(name), cellPath(name, "groups"), cellPath(name, "users"), "healthz"];
  const [cell, groups, users, health] = await Promise.all(paths.map((path) => get(path, signal)));
  const calibration =
    cell.calibration === "none" ? null : await find(cellPath(name, "calibration"), signal);
  if (signal.aborted || before !== changeCount()) return;
  update({ cell, users, calibration, storageProblem: health.storage_problem });
  update({ groups, groupsAt: Date.now() });
}

/** A new beam may have made another group active, which should show before the next poll. */
async function refreshGroups(signal) {
  if (!state.groupsStale) return 0;
  state.groupsStale = false;
  const before = changeCount();
  const groups = await get(cellPath(state.name, "groups"), signal);
  if (!signal.aborted && before === changeCount()) update({ groups, groupsAt: Date.now() });
  return 500;
}

async function stayConnected(signal) {
  let pause = FIRST_RETRY_MS;
  while (!signal.aborted) {
    const began = performance.now();
    const error = await attempt(signal);
    if (signal.aborted) return;
    if (error.status === 401) return update({ connection: "locked" });
    const detail = error instanceof Problem ? error.message : "the event stream broke";
    update({ connection: "lost", connectionProblem: detail });
    const lasted = performance.now() - began > LAST_RETRY_MS;
    pause = lasted ? FIRST_RETRY_MS : Math.min(2 * pause, LAST_RETRY_MS);
    await sleep(pause);
  }
}

/** One connection, from start to end. Resolves to the error that ended it. */
async function attempt(outer) {
  const connection = new AbortController();
  const { signal } = connection;
  outer.addEventListener("abort", () => connection.abort(), { signal });
  let watchdog;
  const heard = () => {
    clearTimeout(watchdog);
    watchdog = setTimeout(() => connection.abort(), SILENCE_MS);
  };
  try {
    heard();
    update({ cellNames: (await get("v1/cells", signal)).map((cell) => cell.name) });
    enterAskedCell();
    const stream = await subscribe(state.name, signal);
    await snapshot(signal);
    await Promise.all([refresh(signal), refreshSimulated(signal)]);
    signal.throwIfAborted();
    update({ connection: "live" });
    await Promise.race([
      listen(stream, heard, signal),
      repeat(refresh, 2000, signal),
      repeat(refreshGroups, 50, signal),
      repeat(refreshSimulated, 400, signal),
      repeat(fetchRecord, 50, signal),
    ]);
    return new Problem(0, "the event stream ended");
  } catch (error) {
    return error;
  } finally {
    clearTimeout(watchdog);
    connection.abort();
  }
}

function enterAskedCell() {
  const asked = new URLSearchParams(location.hash.slice(1)).get("cell");
  const name = state.cellNames.includes(asked) ? asked : state.cellNames[0];
  if (name !== state.name) enterCell(name);
}

async function snapshot(signal) {
  const cell = await get(cellPath(state.name), signal);
  const page = await get(`${cellPath(state.name, "rounds")}?limit=${SEED_ROUNDS}`, signal).catch(
    unlessStorage,
  );
  signal.throwIfAborted();
  resynchronise(cell, page?.rounds ?? []);
}

async function listen(stream, heard, signal) {
  for await (const events of stream) {
    signal.throwIfAborted();
    heard();
    events.forEach(applyEvent);
    // The board that has come back may be another, with another array.
    if (events.some(({ type }) => type === "link_up")) await snapshot(signal);
    if (events.length) update();
  }
}

async function refreshSimulated(signal) {
  if (state.cell.driver !== "sim") return update({ simulated: new Map() });
  const before = changeCount();
  const users = (await find(cellPath(state.name, "sim", "users"), signal)) ?? [];
  if (signal.aborted || before !== changeCount()) return;
  update({ simulated: new Map(users.map((user) => [user.id, user])) });
}

/** However fast rounds come, only the newest is fetched, and at most one a second. */
async function fetchRecord(signal) {
  const serving = state.beam?.round;
  const id = serving && !state.rounds.has(serving) ? serving : state.wantedSweep;
  if (id === null || (id === state.sweep?.id && state.rounds.has(id))) return 0;
  const found = await find(cellPath(state.name, "rounds", id), signal).catch(unlessStorage);
  signal.throwIfAborted();
  const { sweeps = null, task, ...round } = found ?? {};
  if (!state.rounds.has(id)) keepRound(id, found && round);
  update({ sweep: { id, sweeps } });
  return 1000;
}

/** Beams are served in spite of a storage fault, so they are shown in spite of one. */
function unlessStorage(error) {
  if (error.status !== 503) throw error;
  return null;
}

/** A task may return a longer pause that it wants after this run. */
async function repeat(task, leastPause, signal) {
  await sleep(leastPause);
  while (!signal.aborted) {
    const began = performance.now();
    const asked = (await task(signal)) ?? 0;
    const earned = Math.min(REST_FACTOR * (performance.now() - began), LONGEST_REST_MS);
    await sleep(Math.max(leastPause, asked, earned));
  }
}

export const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
