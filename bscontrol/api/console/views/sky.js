// A planar array's gain as a map of azimuth and elevation. It stands in for the dial.

import { degrees, number } from "../format.js";
import { byId, setText } from "./dom.js";
import { paintHeat } from "./heat.js";
import { label, multiples, path, scale } from "./plot.js";

const MARGIN = { left: 44, right: 16, top: 34, bottom: 24 };
const [COLUMNS, ROWS] = [240, 160];
const RANGE_DB = 20;

export class Sky {
  constructor({ width, height }, elements) {
    this.width = width;
    this.topDb = Math.ceil(10 * Math.log10(elements));
    this.x = scale(-90, 90, MARGIN.left, width - MARGIN.right);
    this.y = scale(-90, 90, height - MARGIN.bottom, MARGIN.top);
  }

  place(angle, elevation) {
    return [this.x(angle), this.y(elevation)];
  }

  /** Pins slide along the top. */
  rim(angle) {
    return this.place(angle, 90);
  }

  tilt() {
    return 0;
  }

  beside(angle, nudge) {
    return [this.x(angle) + 18 * nudge, this.y(90) - 21];
  }

  angleOf(x) {
    return scale(this.x(-90), this.x(90), -90, 90)(x);
  }

  face() {
    const { x, y } = this;
    const ticks = multiples(30, -90, 90);
    const rules = ticks.map((at) => `M${x(at)},${y(-90)}V${y(90)}M${x(-90)},${y(at)}H${x(90)}`);
    return [
      path("map-grid", rules.join("")),
      ...ticks.map((at) => label(degrees(at, 0), x(at), y(-90) + 14)),
      ...ticks.map((at) => label(degrees(at, 0), x(-90) - 10, y(at), "end")),
    ];
  }

  paint(pattern) {
    const { x, y, topDb } = this;
    const middles = (n) => Array.from({ length: n }, (_, k) => (180 * (k + 0.5)) / n - 90);
    const angles = middles(COLUMNS);
    const gains = middles(ROWS).flatMap((down) => pattern.gains(angles, -down));
    paintHeat(byId("map"), gains, COLUMNS, topDb - RANGE_DB, topDb);
    const box = { left: x(-90), top: y(90), width: x(90) - x(-90), height: y(-90) - y(90) };
    for (const [side, pixels] of Object.entries(box)) byId("map").style[side] = `${pixels}px`;
    setText(byId("map-least"), number(topDb - RANGE_DB, 0));
    setText(byId("map-top"), `${topDb} dB`);
  }
}
