// A bounded record of each user's SNR, oldest first.

const SAMPLES_KEPT = 400;
const SLOT_MS = 80;
const WINDOW_MS = 30_000;
const FEWEST_SHOWN = 20;

/** Of the samples in one slot the worst is kept, so that a fast scheduler's dips still show. */
export function record(history, at, { snrs, limiting, least }) {
  const sample = { at, snrs, limiting, least };
  const last = history.at(-1);
  if (!last || Math.floor(at / SLOT_MS) !== Math.floor(last.at / SLOT_MS)) history.push(sample);
  else if (least < last.least) history[history.length - 1] = sample;
  if (history.length > SAMPLES_KEPT) history.shift();
}

/** Add the recorded [time, readings] pairs that were missed. The service's clock may be ahead. */
export function reseed(history, timed, now) {
  const ahead = Math.max(0, (timed.at(-1)?.[0] ?? now) - now);
  const known = history.at(-1)?.at ?? -Infinity;
  for (const [at, readings] of timed) if (at - ahead > known) record(history, at - ahead, readings);
}

/** The last half minute, or longer where rounds are rare. */
export function recent(history) {
  const start = history.at(-1)?.at - WINDOW_MS;
  return history.filter(({ at }, index) => at >= start || index >= history.length - FEWEST_SHOWN);
}
