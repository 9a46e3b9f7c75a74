// Numbers and names as people read them.

export const NOTHING = "–";

const AGE_UNITS = [
  [86_400, "d"],
  [3600, "h"],
  [60, "min"],
];

export function number(value, digits = 1) {
  return (Number(value.toFixed(digits)) || 0).toFixed(digits).replace("-", "−");
}

export const signed = (value) => (value >= 0.05 ? "+" : "") + number(value);

export const decibels = (value) => (value == null ? NOTHING : `${number(value)} dB`);

export const degrees = (value, digits) => (value == null ? NOTHING : `${number(value, digits)}°`);

/** Since a time, coarsely enough to be read. */
export function age(at) {
  const seconds = (Date.now() - at) / 1000;
  if (seconds < 1) return "<1 s";
  const [size, unit] = AGE_UNITS.find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${Math.floor(seconds / size)} ${unit}`;
}

export const count = (n, noun) => `${n.toLocaleString("en")} ${noun}${n === 1 ? "" : "s"}`;

export const sentence = (text) => `${text[0].toUpperCase()}${text.slice(1).replace(/\.?$/, ".")}`;

/** A name inside a sentence, which direction marks in the name cannot then reorder. */
export const isolated = (name) => `\u2068${name.replace(/[\u2066-\u2069]/g, "")}\u2069`;

/** Long names tend to differ at their ends, so the middle goes. */
export function shortened(name, most) {
  const letters = [...name];
  if (letters.length <= most) return name;
  const tail = Math.floor((most - 1) / 2);
  return [...letters.slice(0, most - 1 - tail), "…", ...letters.slice(-tail)].join("");
}

export const byName = new Intl.Collator("en", { numeric: true }).compare;
