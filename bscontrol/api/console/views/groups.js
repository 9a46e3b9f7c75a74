// The list of groups, and what can be done to each.

import { activateGroup, deleteGroup, track, trainGroup } from "../actions.js";
import { age, byName, count, decibels, isolated } from "../format.js";
import { servingGroup, settle, state, update } from "../state.js";
import { byId, html, keyedList, remembered, setAttributes, setText, showText } from "./dom.js";
import { editGroup } from "./group-editor.js";
import { onPress, perform } from "./notices.js";
import { addPager } from "./pager.js";

const PAGE = 5;
const NAMED_MEMBERS = 3;
const NONE = "A group keeps its own beam, to be activated with no training, and can be tracked.";

const pageOf = addPager(byId("groups-panel").querySelector(".heading"), "groups", PAGE);
const drawRows = keyedList(byId("groups"), makeRow);
const sortedNames = remembered((groups) => groups.map(({ name }) => name).sort(byName));
const groupNamed = (name) => state.groups.find((group) => group.name === name);

export function drawGroups() {
  const names = pageOf(sortedNames(state.groups));
  drawRows(new Map(names.map((name) => [name, groupNamed(name)])));
  const why = state.groups.length ? "No group has that name." : NONE;
  showText(byId("no-groups"), names.length === 0 && why);
}

function makeRow(name) {
  const button = (verb) => html("button", { "aria-label": `${verb} group ${name}` }, verb);
  const [train, activate, edit, remove] = ["Train", "Activate", "Edit", "Delete"].map(button);
  const tracked = html("input", { type: "checkbox", "aria-label": `Track group ${name}` });
  const show = button("Show");
  const serving = html("span", { class: "badge" });
  const [level, old] = ["level", "age"].map((kind) => html("span", { class: kind }));
  const facts = html("p");
  show.addEventListener("click", () => {
    settle(name);
    update();
  });
  onPress(train, () => trainGroup(name));
  onPress(activate, () => activateGroup(name));
  tracked.addEventListener("change", () => perform(tracked, () => track(name, tracked.checked)));
  edit.addEventListener("click", () => editGroup(groupNamed(name)));
  remove.addEventListener("click", () => {
    if (!confirm(`Delete group ${isolated(name)} and its stored beam?`)) return;
    byId("group-new").focus(); // this row is about to go
    perform(remove, () => deleteGroup(name));
  });
  const title = html("h3", {}, html("bdi", { title: name }, name), serving, level, old);
  const check = html("label", { class: "check" }, tracked, "Track");
  const element = html(
    "li",
    {},
    title,
    facts,
    html("div", { class: "buttons" }, check, train, activate, show, edit, remove),
  );
  const draw = (group) => {
    const [shown, inTurn] = [group === servingGroup(), state.inTurn.has(name)];
    showText(serving, inTurn ? (shown ? "shown" : "in turn") : shown && "serving");
    [show.hidden, activate.hidden] = [!inTurn, inTurn];
    showText(level, group.min_snr_db != null && decibels(group.min_snr_db));
    showText(old, group.age_ms != null && `${age(state.groupsAt - group.age_ms)} ago`);
    const trained = group.beam ? "" : " · not trained";
    setText(facts, `${members(group.users)} · ${group.method}${trained}`);
    setAttributes(activate, { "aria-disabled": !group.beam });
    if (!tracked.hasAttribute("aria-busy")) tracked.checked = group.track;
  };
  return { element, draw };
}

function members(users) {
  return users.length > NAMED_MEMBERS
    ? count(users.length, "user")
    : users.map(isolated).join(", ");
}

byId("group-new").addEventListener("click", () => state.cell && editGroup(null));
