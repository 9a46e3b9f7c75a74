// Asking for the bearer token.

import { hasToken, setToken } from "../api.js";
import { enterCell, state } from "../state.js";
import { connect } from "../sync.js";
import { byId, remembered, setText } from "./dom.js";

const dialog = byId("token-dialog");

const askWhenLocked = remembered((locked) => locked && open());

export function drawToken() {
  const locked = state.connection === "locked";
  byId("token-open").hidden = !(locked || hasToken());
  askWhenLocked(locked);
}

function open() {
  const refused = state.connection === "locked" && hasToken();
  setText(byId("token-fault"), refused ? "The service does not accept that token." : "");
  byId("token-forget").hidden = !hasToken();
  if (!dialog.open) dialog.showModal();
}

function use(token) {
  setToken(token);
  byId("token").value = "";
  dialog.close();
  enterCell(null);
  askWhenLocked(false);
  connect();
}

byId("token-open").addEventListener("click", open);
byId("token-forget").addEventListener("click", () => use(""));
dialog.addEventListener("submit", (event) => {
  event.preventDefault();
  use(byId("token").value.trim());
});
