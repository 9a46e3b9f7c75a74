// A bounded record of each user's SNR, oldest first.

const SAMPLES_KEPT = 1200;
const SLOT_MS = 80;
const WINDOW_MS = 30_000;
const FEWEST_SHOWN = 20;
const LONGEST_GAP_MS = 3000;
const STEADY_MS = 2000;

/** Of a series' samples in one slot the worst is kept, so that a fast scheduler's dips show. */
export function record(history, { users, ...sample }) {
  const slot = ({ at }) => Math.floor(at / SLOT_MS);
  const place = history.findLastIndex(({ series }) => series === sample.series);
  const last = history[place];
  if (!last || slot(last) !== slot(sample)) history.push(sample);
  else if (sample.least < last.least) history[place] = sample;
  if (history.length > SAMPLES_KEPT) history.shift();
}

/** The last half minute, or longer where rounds are rare. */
export function recent(history) {
  const start = history.at(-1)?.at - WINDOW_MS;
  return history.filter(({ at }, index) => at >= start || index >= history.length - FEWEST_SHOWN);
}

/** Runs of samples that a line may join: of the same users, with no long silence between. */
export function runs(samples) {
  const found = [];
  for (const sample of samples) {
    const last = found.at(-1)?.at(-1);
    const related = last?.series === sample.series && sample.at - last.at <= LONGEST_GAP_MS;
    if (related) found.at(-1).push(sample);
    else found.push([sample]);
  }
  return found;
}

/** The least SNR. That of tracking is a median of late, as the least of many readings jumps. */
export function steadyLeast(history, { series, at, least, tracked }) {
  if (!tracked || least === null) return least;
  const late = history.filter((sample) => sample.series === series && sample.at > at - STEADY_MS);
  const sinceRound = late.slice(late.findLastIndex((sample) => !sample.tracked) + 1);
  const values = sinceRound.map((sample) => sample.least ?? least).sort((a, b) => a - b);
  return values[values.length >> 1] ?? least;
}
