// Levels as colours on a canvas.

import { update } from "../state.js";
import { clamp } from "./plot.js";

const RAMP_STOPS = 5;

export const dark = matchMedia("(prefers-color-scheme: dark)");
dark.addEventListener("change", () => update());

/** A pixel for each level, row by row. Where one is −∞, the canvas is clear. */
export function paintHeat(canvas, levels, width, least, most) {
  const height = levels.length / width;
  const [image, colours] = [new ImageData(width, height), ramp()];
  const pixels = new Uint32Array(image.data.buffer);
  levels.forEach((level, pixel) => {
    const share = clamp((level - least) / (most - least), 0, 1);
    if (level > -Infinity) pixels[pixel] = colours[Math.round(255 * share)];
  });
  Object.assign(canvas, { width, height }).getContext("2d").putImageData(image, 0, 0);
}

/** The theme's colours, as 256 pixels. */
function ramp() {
  const context = Object.assign(document.createElement("canvas"), { width: 256 }).getContext("2d");
  const gradient = context.createLinearGradient(0, 0, 256, 0);
  const theme = getComputedStyle(document.body);
  for (let stop = 0; stop < RAMP_STOPS; stop++) {
    gradient.addColorStop(stop / (RAMP_STOPS - 1), theme.getPropertyValue(`--heat-${stop}`));
  }
  context.fillStyle = gradient;
  context.fillRect(0, 0, 256, 1);
  return new Uint32Array(context.getImageData(0, 0, 256, 1).data.buffer);
}
