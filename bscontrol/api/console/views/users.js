// The table of users, costliest first. Those on its page are named and coloured in the plots.

import { block, move, setOffset } from "../actions.js";
import { age, byName, decibels, degrees, NOTHING } from "../format.js";
import { isCrowd, readingsOf, snrOf, state } from "../state.js";
import { byId, html, keyedList, remembered, setAttributes, setText, showText } from "./dom.js";
import { perform, showRefusal } from "./notices.js";
import { addPager } from "./pager.js";

const REORDER_MS = 5000;
const COLOURS = 8;

const panel = byId("users-panel");
const pageOf = addPager(panel.querySelector(".heading"), "users", COLOURS);
const drawRows = keyedList(byId("users"), makeRow);

const sortedNames = remembered((users, simulated) =>
  [...new Set([...users.map(({ id }) => id), ...simulated.keys()])].sort(byName),
);

export const knownUsers = () => sortedNames(state.users, state.simulated);

export const simulatedAngle = (id) => state.moving.get(id) ?? state.simulated.get(id)?.angle_deg;

const coloursOf = remembered(
  (page) => new Map(JSON.parse(page).map((id, place) => [id, `user-${place}`])),
);

let order = { names: [], key: null, at: 0 };

/** Rows keep their places for a while, and never move under the pointer or a field in use. */
function costliestFirst() {
  const names = knownUsers();
  const costOf = (id) => readingsOf(id)?.costs.get(id) ?? (readingsOf(id) ? -1 : -2);
  const key = JSON.stringify([state.name, names, names.some(readingsOf)]);
  const inUse = byId("users").matches(":hover, :has([type=number]:focus)");
  if (key !== order.key || (!inUse && Date.now() - order.at > REORDER_MS)) {
    const costs = new Map(names.map((id) => [id, costOf(id)]));
    order = { names: [...names].sort((a, b) => costs.get(b) - costs.get(a)), key, at: Date.now() };
  }
  return order.names;
}

/** A user's state in a word, and why if it is not a good one. */
function standing(id) {
  const readings = readingsOf(id);
  const user = readings?.users.get(id);
  if (user?.warning) return ["in doubt", user.warning];
  return [user?.status ?? "idle", user?.reason];
}

function tally() {
  const counts = new Map();
  for (const [word] of knownUsers().map(standing)) counts.set(word, (counts.get(word) ?? 0) + 1);
  return [...counts].map(([word, n]) => `${n} ${word}`).join(" · ");
}

/** Returns the class that colours each user on the page: the same Map until the page changes. */
export function drawUsers() {
  const page = pageOf(costliestFirst(), (id) => standing(id)[0]);
  const colours = coloursOf(JSON.stringify([...page].sort(byName)));
  drawRows(new Map(page.map((id) => [id, colours.get(id)])));
  setText(byId("users-facts"), knownUsers().length > COLOURS ? tally() : "");
  panel.classList.toggle("physical", state.simulated.size === 0);
  panel.querySelector("table").hidden = colours.size === 0;
  const why = knownUsers().length ? "No user has that name." : "Users appear once they report.";
  showText(byId("no-users"), colours.size === 0 && why);
  return colours;
}

function makeRow(id) {
  const status = html("td");
  const figure = (name) => html("td", { class: "number", "data-name": name });
  const [cost, snr, old, seen] = ["Cost", "SNR", "Age", "Seen at"].map(figure);
  const offset = numberInput(`Offset of ${id} in dB`, 60, (value, input) =>
    perform(input, () => setOffset(id, value)),
  );
  const place = numberInput(`Place of ${id} in degrees`, 90, (value) =>
    move(id, value).catch(showRefusal),
  );
  const blocked = html("input", { type: "checkbox", "aria-label": `Block ${id}` });
  blocked.addEventListener("change", () => perform(blocked, () => block(id, blocked.checked)));
  const element = html(
    "tr",
    {},
    html("th", { scope: "row" }, html("bdi", { class: "name", title: id }, id)),
    status,
    cost,
    snr,
    old,
    seen,
    html("td", { class: "number", "data-name": "Offset, dB" }, offset.input),
    html("td", { class: "number simulated", "data-name": "Place, °" }, place.input),
    html("td", { class: "simulated", "data-name": "Block" }, blocked),
  );
  const draw = (colour) => {
    const readings = readingsOf(id);
    const user = readings?.users.get(id);
    const [word, why] = standing(id);
    const limiting = !why && id === readings?.limiting && !isCrowd(readings);
    setAttributes(element, { class: colour });
    // The reason why a user is not served takes the place of its figures.
    const explained = Boolean(user?.reason);
    const kind = why ? "trouble" : limiting ? "limiting" : "";
    setAttributes(status, { class: `status ${kind}`, title: why ?? "" });
    status.colSpan = explained ? 3 : 1;
    setText(status, explained ? `${word}: ${why}` : limiting ? "limiting" : word);
    cost.hidden = snr.hidden = explained;
    setText(cost, decibels(readings?.costs.get(id)));
    setText(snr, decibels(snrOf(user)));
    setText(old, readings ? age(readings.at) : NOTHING);
    const up = user?.elevation_deg == null ? "" : `, ${degrees(user.elevation_deg, 0)}`;
    setText(seen, degrees(user?.angle_deg) + up);
    offset.show(state.users.find((known) => known.id === id)?.offset_db ?? 0);
    place.input.hidden = blocked.hidden = !state.simulated.has(id);
    place.show(simulatedAngle(id) ?? 0);
    if (!blocked.hasAttribute("aria-busy")) blocked.checked = state.simulated.get(id)?.blocked;
  };
  return { element, draw };
}

/** A field that follows the state, except while it is being edited or sent. */
function numberInput(name, most, submit) {
  const range = { min: -most, max: most, step: "any", required: "" };
  const input = html("input", { type: "number", "aria-label": name, ...range });
  let editing = false;
  input.addEventListener("input", () => (editing = true));
  input.addEventListener("blur", () => (editing = false));
  input.addEventListener("change", async () => {
    if (!input.reportValidity()) return;
    // A held arrow key changes the value again before the answer: the loop sends that too.
    if (input.hasAttribute("aria-busy")) return;
    for (let sent; sent !== input.value && input.validity.valid;) {
      sent = input.value;
      await submit(input.valueAsNumber, input);
    }
    editing = false;
  });
  const show = (value) => {
    const rounded = Math.round(10 * value) / 10;
    const free = !editing && !input.hasAttribute("aria-busy");
    if (free && input.valueAsNumber !== rounded) input.value = rounded;
  };
  return { input, show };
}
