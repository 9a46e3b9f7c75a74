// Draws the views whenever the state changes, at a pace that the machine can keep.

import { onChange, settle, update } from "./state.js";
import { connect } from "./sync.js";
import { drawGroups } from "./views/groups.js";
import { drawHeader } from "./views/header.js";
import { drawAlerts } from "./views/notices.js";
import { drawPhases } from "./views/phases.js";
import { drawPolar } from "./views/polar.js";
import { drawScore } from "./views/score.js";
import { drawSweep } from "./views/sweep.js";
import { drawTimeline } from "./views/timeline.js";
import { drawToken } from "./views/token.js";
import { drawUsers } from "./views/users.js";

const LEAST_REST_MS = 40;
const REST_FACTOR = 3;

let stale = false;
let resting = false;

function draw() {
  const began = performance.now();
  stale = false;
  // This runs after the browser has painted, so that painting counts as part of the cost.
  setTimeout(() => {
    setTimeout(wake, Math.max(LEAST_REST_MS, REST_FACTOR * (performance.now() - began)));
  });
  drawHeader();
  drawToken();
  drawAlerts();
  const colours = drawUsers();
  drawGroups();
  drawScore();
  drawPolar(colours);
  drawTimeline(colours);
  drawSweep();
  drawPhases();
}

function wake() {
  resting = stale;
  if (stale) requestAnimationFrame(draw);
}

onChange(() => {
  stale = true;
  if (!resting) wake();
});
document.addEventListener("visibilitychange", connect);
setInterval(() => {
  settle();
  update(); // ages grow
}, 1000);
addEventListener("hashchange", connect);
update();
connect();
