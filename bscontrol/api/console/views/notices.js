// Telling the operator: standing alerts, the last refusal, and words for a screen reader.

import { count, isolated, sentence } from "../format.js";
import { state, update } from "../state.js";
import { refresh } from "../sync.js";
import { byId, html, keyedList, setText } from "./dom.js";

const drawLines = keyedList(byId("alerts"), () => {
  const element = html("p", { class: "alert" });
  return { element, draw: (text) => setText(element, text) };
});

export function drawAlerts() {
  const { connection, connectionProblem, cell, failed, storageProblem } = state;
  const lines = new Map();
  if (connection === "lost") {
    lines.set("service", `${sentence(connectionProblem)} Reconnecting; this view may be old.`);
  } else if (connection === "locked") {
    lines.set("service", "This service needs a token. Choose Token to enter it.");
  } else if (cell && !cell.link.up) {
    lines.set("link", `Link down: ${cell.link.reason}`);
  }
  if (storageProblem) lines.set("storage", `Storage problem: ${storageProblem}`);
  if (failed) lines.set("round", `The last round served nobody. ${whyNobody(failed)}`);
  const users = [...(state.readings?.users.values() ?? [])];
  const doubted = users.filter((user) => user.warning || user.status === "suspect");
  if (doubted.length && !failed) lines.set("doubt", whyDoubted(doubted));
  drawLines(lines);
}

function whyDoubted([user, ...others]) {
  const more = others.length ? ` So too for ${count(others.length, "other user")}.` : "";
  return `Do not rely on ${isolated(user.id)}. ${sentence(user.warning ?? user.reason)}${more}`;
}

function whyNobody({ users: [user] }) {
  return user ? `${isolated(user.id)}: ${user.reason ?? user.status}` : "No user reported.";
}

/** Run an action for a control, one at a time. It stays enabled, or it would lose the focus. */
export async function perform(control, action, onRefusal = showRefusal) {
  if (control.getAttribute("aria-busy") || control.getAttribute("aria-disabled") === "true") return;
  control.setAttribute("aria-busy", "true");
  dismiss();
  try {
    byId("spoken").textContent = await action();
    await refresh().catch(() => {}); // a lost connection has its own alert
  } catch (error) {
    onRefusal(error);
  } finally {
    control.removeAttribute("aria-busy");
    update();
  }
}

export function onPress(button, action) {
  button.addEventListener("click", () => perform(button, action));
}

export const refusalText = (error) => `Not done: ${error.message}`;

export function showRefusal(error) {
  byId("notice").hidden = false;
  setText(byId("notice-text"), refusalText(error));
}

function dismiss() {
  byId("notice").hidden = true;
  setText(byId("notice-text"), "");
}

byId("notice-close").addEventListener("click", dismiss);
addEventListener("keydown", ({ key }) => key === "Escape" && dismiss());
