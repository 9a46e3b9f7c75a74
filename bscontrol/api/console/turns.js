// Notices a scheduler that switches between groups faster than anyone could watch.

const WINDOW_MS = 3000;

export class Turns {
  #groups = new Map(); // name → its latest beam, when it was activated, and whether lately before

  note(beam, now) {
    for (const [name, { at }] of this.#groups) if (now - at > WINDOW_MS) this.#groups.delete(name);
    const last = this.#groups.get(beam.group);
    if (beam.source === "activate") this.#groups.set(beam.group, { beam, at: now, again: !!last });
    else if (last) last.beam = beam;
  }

  /** The latest beam of each group that takes turns. Empty unless there are several. */
  beams(now) {
    const taking = [...this.#groups].filter(([, { at, again }]) => again && now - at <= WINDOW_MS);
    return new Map(taking.length > 1 ? taking.map(([name, { beam }]) => [name, beam]) : []);
  }
}
