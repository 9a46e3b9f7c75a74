// The table of users. Those on its present page are the ones named and coloured in the plots.

import { block, move, setOffset } from "../actions.js";
import { byName, decibels, degrees } from "../format.js";
import { snrOf, state, update } from "../state.js";
import { byId, html, keyedList, remembered, setAttributes, setText, showText } from "./dom.js";
import { perform, showRefusal } from "./notices.js";
import { addPager } from "./pager.js";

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

/** Returns the class that colours each user on the page: the same Map until the page changes. */
export function drawUsers() {
  const colours = coloursOf(JSON.stringify(pageOf(knownUsers())));
  drawRows(colours);
  panel.classList.toggle("physical", state.simulated.size === 0);
  panel.querySelector("table").hidden = colours.size === 0;
  const why = knownUsers().length ? "No user has that name." : "Users appear once they report.";
  showText(byId("no-users"), colours.size === 0 && why);
  return colours;
}

function makeRow(id) {
  const status = html("td");
  const snr = html("td", { class: "number", "data-name": "SNR" });
  const seen = html("td", { class: "number", "data-name": "Seen at" });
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
    snr,
    seen,
    html("td", { class: "number", "data-name": "Offset, dB" }, offset.input),
    html("td", { class: "number simulated", "data-name": "Place, °" }, place.input),
    html("td", { class: "simulated", "data-name": "Block" }, blocked),
  );
  for (const type of ["focusin", "click"]) {
    element.addEventListener(type, () => update({ selected: id }));
  }
  const draw = (colour) => {
    const user = state.readings?.users.get(id);
    const limiting = id === state.readings?.limiting;
    const word = limiting ? "limiting" : (user?.status ?? "idle");
    setAttributes(element, { class: colour });
    setAttributes(status, { class: `status ${word}` });
    setText(status, user?.reason ? `${word}: ${user.reason}` : word);
    setText(snr, decibels(snrOf(user)));
    setText(seen, degrees(user?.angle_deg));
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
