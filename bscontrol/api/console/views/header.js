// The top bar: which cell, how it stands, and the buttons that train it.

import { follow, track, train } from "../actions.js";
import { count } from "../format.js";
import { isFollowing, METHODS, servingGroup, state } from "../state.js";
import { byId, keyedList, remembered, setAttributes, setText, showText } from "./dom.js";
import { onPress } from "./notices.js";

const CONNECTIONS = { connecting: "Connecting", lost: "Reconnecting", locked: "Token needed" };
const CALIBRATIONS = { none: "Not calibrated", fresh: "Calibrated", stale: "Calibration stale" };

export function listMethods(select) {
  const title = (method) => (method === "subarray" ? "subarray (paper)" : method);
  select.append(...METHODS.map((method) => new Option(title(method), method)));
}

const drawOptions = keyedList(byId("cell"), (name) => ({ element: new Option(name, name) }));

const drawCells = remembered((names, chosen) => {
  drawOptions(new Map(names.map((name) => [name])));
  byId("cell").value = chosen;
  document.title = chosen ? `${chosen} · bscontrol` : "bscontrol";
});

export function drawHeader() {
  const { cell, connection } = state;
  drawCells(state.cellNames, state.name);
  const up = connection === "live" && cell.link.up;
  setText(byId("link"), CONNECTIONS[connection] ?? (up ? "Link up" : "Link down"));
  const tone = up ? "good" : connection === "connecting" ? "" : "bad";
  setAttributes(byId("link"), { class: `lamp ${tone}` });
  showText(byId("array"), cell?.array && describeArray(cell));
  showText(byId("calibration"), CALIBRATIONS[cell?.calibration]);
  byId("calibration").classList.toggle("warning", cell?.calibration === "stale");
  drawDropped(Object.entries(cell?.dropped_reports ?? {}));

  setText(byId("train"), isFollowing() ? "Retrain" : "Train");
  setText(byId("follow"), isFollowing() ? "Stop following" : "Follow users");
  byId("follow").classList.toggle("primary", !isFollowing());
  for (const id of ["train", "follow", "start", "group-new"]) {
    setAttributes(byId(id), { "aria-disabled": !cell });
  }
}

function describeArray({ driver, array: { elements, rows, bits, spacing } }) {
  const size = rows > 1 ? `${rows} × ${elements / rows} elements` : count(elements, "element");
  return `${driver === "sim" ? "Simulated: " : ""}${size}, ${count(bits, "bit")}, ${spacing} λ`;
}

function drawDropped(causes) {
  const total = causes.reduce((sum, [, reports]) => sum + reports, 0);
  showText(byId("dropped"), total && `${count(total, "report")} dropped`);
  byId("dropped").title = causes.map(([cause, reports]) => `${cause}: ${reports}`).join(", ");
}

const method = byId("method");
listMethods(method);
byId("cell").addEventListener("change", ({ target }) => {
  location.hash = new URLSearchParams({ cell: target.value });
});
onPress(byId("train"), () => train(method.value));
onPress(byId("follow"), () =>
  isFollowing() ? track(servingGroup().name, false) : follow(method.value),
);
onPress(byId("start"), async () => {
  const outcome = await follow(method.value);
  byId("follow").focus({ preventScroll: true }); // this button has gone
  return outcome;
});
