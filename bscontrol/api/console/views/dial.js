// The half circle on which patterns are drawn: broadside is up, and positive angles are right.

import { degrees, number } from "../format.js";
import { radians } from "../pattern.js";
import { clamp, label, line, multiples, path } from "./plot.js";

const CENTRE_DB = -10;
const HEADROOM_DB = 0.5; // over the most that ideal elements give

export class Dial {
  constructor({ width, height }, elements) {
    const margin = width < 520 ? 16 : 40;
    this.width = width;
    this.radius = Math.max(40, Math.min(width / 2 - margin, height - 50));
    this.centre = [width / 2, (height + this.radius) / 2 + 6];
    this.topDb = 10 * Math.log10(elements) + HEADROOM_DB;
  }

  /** The point at an angle, this many pixels from the centre. */
  at(angle, distance) {
    const [x, y] = this.centre;
    return [x + distance * Math.sin(radians(angle)), y - distance * Math.cos(radians(angle))];
  }

  place(angle, _elevation, gainDb) {
    return this.at(angle, this.#distance(gainDb));
  }

  rim(angle) {
    return this.at(angle, this.radius);
  }

  tilt(angle) {
    return angle;
  }

  /** The middle of a name outside the rim, so many steps along it. */
  beside(angle, nudge, halfWidth) {
    const [x, y] = this.at(angle + (nudge * 900) / this.radius, this.radius + 23);
    return [x + (halfWidth - 6) * clamp((2 * (x - this.centre[0])) / this.radius, -1, 1), y];
  }

  angleOf(x, y) {
    const angle = Math.atan2(x - this.centre[0], Math.max(this.centre[1] - y, 0));
    return (angle * 180) / Math.PI;
  }

  outline(cut) {
    return `${line([this.centre, ...cut.map(([at, db]) => this.place(at, 0, db))])}Z`;
  }

  face() {
    const { radius, topDb } = this;
    const [x, y] = this.centre;
    const arc = (r) => `M${x - r},${y}A${r},${r} 0 0 1 ${x + r},${y}`;
    const spoke = (angle, from) => line([this.at(angle, from), this.at(angle, radius)]);
    const rings = multiples(this.#distance(CENTRE_DB + 5) < 24 ? 10 : 5, CENTRE_DB + 1, topDb);
    const spokes = multiples(30, -60, 60);
    return [
      path("face", `${arc(radius)}Z`),
      path("grid", rings.map((db) => arc(this.#distance(db))).join("")),
      path("grid", spokes.map((angle) => spoke(angle, 0)).join("")),
      path("axis", `${arc(radius)}Z`),
      path(
        "axis",
        multiples(5, -85, 85)
          .map((angle) => spoke(angle, radius - 5))
          .join(""),
      ),
      ...spokes.map((angle) => label(degrees(angle, 0), ...this.at(angle, radius - 19))),
      ...rings.flatMap((db) => [
        label(number(db, 0), x - this.#distance(db), y + 13),
        label(number(db, 0), x + this.#distance(db), y + 13),
      ]),
      label("dB", x, y + 13),
    ];
  }

  #distance(gainDb) {
    return this.radius * clamp((gainDb - CENTRE_DB) / (this.topDb - CENTRE_DB), 0, 1);
  }
}
