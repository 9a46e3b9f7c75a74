// The dialog that creates or edits a group.

import { saveGroup } from "../actions.js";
import { state } from "../state.js";
import { byId, html, setText } from "./dom.js";
import { listMethods } from "./header.js";
import { perform, refusalText } from "./notices.js";
import { knownUsers } from "./users.js";

const [dialog, name, stranger, method, track] = [
  "dialog",
  "name",
  "stranger",
  "method",
  "track",
].map((part) => byId(`group-${part}`));
const boxes = new Map();

/** Null makes a new group, which starts with the users who are being served. */
export function editGroup(group) {
  setText(byId("group-title"), group ? "Edit group" : "New group");
  setText(byId("group-fault"), "");
  name.value = group?.name ?? "";
  name.readOnly = group !== null;
  stranger.value = "";
  method.value = group?.method ?? "auto";
  track.checked = group?.track ?? false;
  boxes.clear();
  byId("group-members").replaceChildren();
  const members = new Set(group?.users ?? state.readings?.users.keys());
  for (const id of [...knownUsers(), ...members]) offer(id).checked = members.has(id);
  const save = (event) => {
    event.preventDefault();
    perform(event.submitter, () => submit(group), showFault);
  };
  dialog.onsubmit = save;
  dialog.showModal();
}

function offer(id) {
  if (!boxes.has(id)) {
    boxes.set(id, html("input", { type: "checkbox" }));
    const row = html("label", { class: "check" }, boxes.get(id), html("bdi", {}, id));
    byId("group-members").append(row);
  }
  return boxes.get(id);
}

function addStranger() {
  const id = stranger.value.trim();
  if (!id) return;
  offer(id).checked = true;
  offer(id).scrollIntoView({ block: "nearest" });
  stranger.value = "";
}

async function submit(edited) {
  addStranger();
  const chosen = edited?.name ?? name.value.trim();
  const users = [...boxes.keys()].filter((id) => boxes.get(id).checked);
  if (!chosen) throw new Error("give the group a name");
  if (users.length === 0) throw new Error("choose at least one member");
  if (!edited && state.groups.some((group) => group.name === chosen)) {
    throw new Error("a group has that name already; edit it, or choose another name");
  }
  const outcome = await saveGroup(chosen, { users, method: method.value, track: track.checked });
  dialog.close();
  return outcome;
}

const showFault = (error) => setText(byId("group-fault"), refusalText(error));

listMethods(method);
byId("group-add").addEventListener("click", addStranger);
byId("group-none").addEventListener("click", () => boxes.forEach((box) => (box.checked = false)));
byId("group-cancel").addEventListener("click", () => dialog.close());
stranger.addEventListener("keydown", (event) => {
  if (event.key !== "Enter" || !stranger.value) return;
  event.preventDefault();
  addStranger();
});
