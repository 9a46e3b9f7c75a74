// What the plots share: sizes, scales, paths and axes. One SVG unit is one CSS pixel.

import { update } from "../state.js";
import { svg } from "./dom.js";

const LEAST_WIDTH = 200; // margins would leave a narrower plot no room at all

/** A function that gives the box's `{ width, height }`: the same object until it is resized. */
export function watchSize(box) {
  const measure = () => ({
    width: Math.max(box.clientWidth, LEAST_WIDTH),
    height: box.clientHeight,
  });
  let size = measure();
  new ResizeObserver(() => {
    size = measure();
    update();
  }).observe(box);
  return () => size;
}

export const clamp = (value, least, most) => Math.min(Math.max(value, least), most);

export function scale(from, to, start, end) {
  return (value) => start + ((value - from) * (end - start)) / (to - from);
}

/** The least step of 1, 2 or 5 times a power of ten that cuts a span into at most `most` parts. */
export function roundStep(span, most) {
  const decade = 10 ** Math.floor(Math.log10(span / most));
  return decade * [1, 2, 5, 10].find((factor) => factor * decade * most >= span);
}

export function multiples(step, from, to) {
  const first = Math.ceil(from / step);
  return Array.from({ length: Math.floor(to / step) - first + 1 }, (_, k) => (first + k) * step);
}

const pair = ([x, y]) => `${x.toFixed(2)},${y.toFixed(2)}`;

/** Path data through the points. A null lifts the pen. */
export function line(points) {
  const join = (point, index) => (points[index - 1] ? `L${pair(point)}` : `M${pair(point)}h0`);
  return points.map((point, index) => (point ? join(point, index) : "")).join("");
}

/** Path data that a round line cap draws as dots: one node, however many there are. */
export const dots = (points) => points.map((point) => `M${pair(point)}h0`).join("");

export const path = (kind, d) => svg("path", { class: kind, d });

export function label(text, x, y, anchor = "middle", kind = "tick") {
  return svg("text", { class: kind, x, y, "text-anchor": anchor }, text);
}

/** A rule across the plot at each value, with its label on the left. */
export function levels(values, y, left, right, format) {
  const rules = values.map((value) => `M${left},${Math.round(y(value)) + 0.5}H${right}`);
  const labels = values.map((value) => label(format(value), left - 8, y(value), "end"));
  return [path("grid", rules.join("")), ...labels];
}

export function placeholder(text, { width, height }) {
  return label(text, width / 2, height / 2, "middle", "placeholder");
}
