// What the operator can ask of a cell. Each action resolves to a sentence on how it went.

import { cellPath, change, find, get } from "./api.js";
import { decibels } from "./format.js";
import { isFollowing, servingGroup, state, update } from "./state.js";
import { sleep } from "./sync.js";

const OWN_GROUP = "console";
const MOVE_PAUSE_MS = 40;

/** Train the group that is being followed, so that following goes on; otherwise everyone. */
export async function train(method) {
  const cell = state.name;
  if (!isFollowing()) return outcome(await runRound(cell, { method }));
  const group = servingGroup().name;
  if (group === OWN_GROUP) await amendGroup(cell, group, { method });
  return outcome(await runRound(cell, { group, method }));
}

/** Only a group can be tracked, so users who were trained without one are given one. */
export async function follow(method) {
  const cell = state.name;
  const serving = servingGroup();
  if (serving && serving.name !== OWN_GROUP) return track(serving.name, true);
  const known = state.readings && [...state.readings.users.keys()];
  const users = known ?? (await runRound(cell, { method, apply: false })).users.map(({ id }) => id);
  await change("PUT", cellPath(cell, "groups", OWN_GROUP), { users, method, track: true });
  return `Following. ${outcome(await runRound(cell, { group: OWN_GROUP }))}`;
}

export async function track(name, on) {
  await amendGroup(state.name, name, { track: on });
  return `Group ${name} is ${on ? "" : "not "}tracked.`;
}

export async function saveGroup(name, group) {
  await change("PUT", cellPath(state.name, "groups", name), group);
  return `Group ${name} saved.`;
}

export async function trainGroup(group) {
  return outcome(await runRound(state.name, { group }));
}

export async function activateGroup(name) {
  await change("POST", cellPath(state.name, "groups", name, "activate"));
  return `Group ${name} is being served.`;
}

export async function deleteGroup(name) {
  await change("DELETE", cellPath(state.name, "groups", name));
  return `Group ${name} deleted.`;
}

export async function setOffset(id, offset_db) {
  const path = cellPath(state.name, "users", id);
  const noise_dbm = (await find(path))?.noise_dbm ?? null; // a PUT replaces both settings
  await change("PUT", path, { noise_dbm, offset_db });
  return `The offset of ${id} is ${decibels(offset_db)}.`;
}

export async function block(id, blocked) {
  await changeSimulated(state.name, id, { blocked });
  return `${id} is ${blocked ? "blocked" : "clear"}.`;
}

/** A drag gives angles faster than they should be sent, so only the newest follows each answer. */
export async function move(id, angle) {
  const { name: cell, moving } = state;
  const underWay = moving.has(id);
  moving.set(id, angle);
  update();
  if (underWay) return;
  try {
    for (let sent = null; sent !== moving.get(id); await sleep(MOVE_PAUSE_MS)) {
      sent = moving.get(id);
      await changeSimulated(cell, id, { angle_deg: sent });
    }
  } finally {
    moving.delete(id);
    update();
  }
}

async function changeSimulated(cell, id, changes) {
  const user = await change("PATCH", cellPath(cell, "sim", "users", id), changes);
  if (cell === state.name) update({ simulated: new Map(state.simulated).set(id, user) });
}

/** Read first: a scheduler may have changed the group since it was last polled. */
async function amendGroup(cell, name, changes) {
  const path = cellPath(cell, "groups", name);
  const { users, method, track } = await get(path);
  await change("PUT", path, { users, method, track, ...changes });
}

const runRound = (cell, body) => change("POST", cellPath(cell, "rounds"), body);

function outcome({ id, min_snr_db, limiting_user }) {
  return `Round ${id}: the weakest user is ${limiting_user}, at ${decibels(min_snr_db)}.`;
}
