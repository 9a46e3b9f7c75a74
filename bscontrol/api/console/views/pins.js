// The users on the dial's rim. A simulated user's pin is where it really is, and is a slider.

import { move } from "../actions.js";
import { degrees, shortened } from "../format.js";
import { state } from "../state.js";
import { byId, keyedList, setAttributes, svg } from "./dom.js";
import { showRefusal } from "./notices.js";
import { clamp, label, line, path } from "./plot.js";
import { simulatedAngle } from "./users.js";

const KEY_STEPS = {
  ArrowRight: 0.5,
  ArrowUp: 0.5,
  ArrowLeft: -0.5,
  ArrowDown: -0.5,
  PageUp: 5,
  PageDown: -5,
  End: 180,
  Home: -180,
};
const LETTER_WIDTH = 7;
const LINE_HEIGHT = 14;
const NUDGES = [0, 1, -1, 2, -2, 3, -3];

export const pinLayers = { below: svg("g", { "aria-hidden": true }), above: svg("g") };

const drawList = keyedList(pinLayers.above, makePin);
let dial;

/** `current` is a Dial or a Sky. `rayEnd(id, angle)` is where a user's ray ends, if it has one. */
export function drawPins(current, colours, rayEnd) {
  dial = current;
  const angleOf = (id) => simulatedAngle(id) ?? state.readings?.users.get(id)?.angle_deg ?? null;
  const pins = [...colours]
    .map(([id, colour]) => ({ id, colour, angle: angleOf(id) }))
    .filter(({ angle }) => angle !== null);
  drawList(new Map(pins.map((pin) => [pin.id, pin])));
  const ray = ({ id, colour, angle }) =>
    path(`ray ${colour}`, line([rayEnd(id, angle), dial.rim(angle)]));
  pinLayers.below.replaceChildren(...pins.map(ray), ...names(pins));
}

function makePin(id) {
  const element = svg(
    "g",
    { "aria-label": `Angle of ${id}`, "aria-valuemin": -90, "aria-valuemax": 90 },
    svg("title", {}, id),
    svg("circle", { class: "grip", r: 18 }),
    svg("circle", { class: "head", r: 9 }),
    path("arrows", "M-1.7,-3.2l-4,3.2l4,3.2zM1.7,-3.2l4,3.2l-4,3.2z"),
    path("cross", "M-3,-3l6,6M3,-3l-6,6"),
  );
  const moveTo = (angle) =>
    move(id, Math.round(10 * clamp(angle, -90, 90)) / 10).catch(showRefusal);
  element.addEventListener("pointerdown", ({ pointerId }) => element.setPointerCapture(pointerId));
  element.addEventListener("pointermove", ({ pointerId, clientX, clientY }) => {
    if (!element.hasPointerCapture(pointerId) || !state.simulated.has(id)) return;
    const { left, top } = byId("polar").getBoundingClientRect();
    moveTo(dial.angleOf(clientX - left, clientY - top));
  });
  // Browsers ignore touch-action on the parts of an SVG, and would scroll the page instead.
  const keepTouch = (event) => state.simulated.has(id) && event.preventDefault();
  element.addEventListener("touchstart", keepTouch, { passive: false });
  element.addEventListener("keydown", (event) => {
    const step = KEY_STEPS[event.key];
    if (!step || event.altKey || event.metaKey || !state.simulated.has(id)) return;
    event.preventDefault();
    moveTo(simulatedAngle(id) + step);
  });
  const draw = ({ colour, angle }) => {
    const simulated = state.simulated.get(id);
    const kind = simulated ? `movable${simulated.blocked ? " blocked" : ""}` : "fixed";
    setAttributes(element, {
      class: `pin ${colour} ${kind}`,
      transform: `translate(${dial.rim(angle)}) rotate(${dial.tilt(angle)})`,
      role: "slider",
      tabindex: simulated ? 0 : -1,
      "aria-hidden": !simulated,
      "aria-valuenow": angle,
      "aria-valuetext": degrees(angle) + (simulated?.blocked ? ", blocked" : ""),
    });
  };
  return { element, draw };
}

/** Each name outside its pin, or a little along the rim if another is there. */
function names(pins) {
  const taken = [];
  const isFree = ({ x, y, half }) =>
    taken.every(
      (box) => Math.abs(box.x - x) > box.half + half || Math.abs(box.y - y) > LINE_HEIGHT,
    );
  return pins.flatMap(({ id, colour, angle }) => {
    const text = shortened(id, dial.width < 520 ? 7 : 11);
    const half = (LETTER_WIDTH * [...text].length) / 2 + 2;
    const box = NUDGES.map((nudge) => nameBox(angle, nudge, half)).find(isFree);
    if (!box) return [];
    taken.push(box);
    return [label(text, box.x, box.y, "middle", `user-name ${colour}`)];
  });
}

function nameBox(angle, nudge, half) {
  const [outward, y] = dial.beside(angle, nudge, half);
  const inside = clamp(outward, half, dial.width - half);
  return { x: inside, y: y - Math.min(Math.abs(outward - inside), 18), half };
}
