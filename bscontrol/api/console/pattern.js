// A beam's gain over one element, by direction.
//
// Element n radiates response[n]·e^{j2π·code/2^bits}/√N, and a path has the phase π·φ·n, so the
// field along a row is the Fourier transform of the weights. For one elevation, the rows of a
// planar array are first summed into one.

const TABLE = 16384; // samples of φ over its period of 2: at least 16 for each lobe
const STEPS = 1440; // of the drawn half circle
const LEAST_POWER = 1e-12;

const COSINES = Float64Array.from({ length: TABLE }, (_, k) => Math.cos((2 * Math.PI * k) / TABLE));
const SINES = Float64Array.from({ length: TABLE }, (_, k) => Math.sin((2 * Math.PI * k) / TABLE));

export const radians = (degrees) => (degrees * Math.PI) / 180;

const toDecibels = (power) => 10 * Math.log10(power + LEAST_POWER);

export class Pattern {
  /** A calibration of another number of elements is ignored, as the service ignores it. */
  constructor(array, codes, calibration) {
    const errors = calibration?.offsets_deg.length === array.elements ? calibration : null;
    const dead = new Set(errors?.dead_elements);
    this.array = array;
    this.columns = array.elements / array.rows;
    this.phases = codes.map(
      (code, n) => (2 * Math.PI * code) / 2 ** array.bits + radians(errors?.offsets_deg[n] ?? 0),
    );
    this.sizes = codes.map((_, n) =>
      dead.has(n) ? 0 : 10 ** ((errors?.gains_db[n] ?? 0) / 20) / Math.sqrt(array.elements),
    );
    this.levelRow = this.#row(0);
  }

  /** In dB, towards one direction in degrees. */
  gain(angle, elevation) {
    return this.#gain(this.array.rows > 1 ? this.#row(elevation) : this.levelRow, angle, elevation);
  }

  /** The gains towards several angles at one elevation. */
  gains(angles, elevation) {
    const row = this.#row(elevation);
    return angles.map((angle) => this.#gain(row, angle, elevation));
  }

  #gain([re, im], angle, elevation) {
    const step = Math.PI * this.#across(angle, elevation);
    const [cos, sin] = [Math.cos(step), -Math.sin(step)];
    let [x, y] = [0, 0];
    for (let n = this.columns - 1; n >= 0; n--) {
      const turned = x * cos - y * sin + re[n];
      y = x * sin + y * cos + im[n];
      x = turned;
    }
    return toDecibels(x * x + y * y);
  }

  /** [angle, dB] pairs from −90° to 90°. Lobes too narrow to draw give their peaks. */
  cut() {
    const powers = spectrum(...this.levelRow);
    const power = (index) => powers[index & (TABLE - 1)];
    const place = (step) => (this.#across((180 * step) / STEPS - 90, 0) * TABLE) / 2;
    const quarterLobe = TABLE / this.columns / 4;
    return Array.from({ length: STEPS + 1 }, (_, step) => {
      const [from, middle, to] = [place(step - 0.5), place(step), place(step + 0.5)];
      const below = Math.floor(middle);
      let best = power(below) + (middle - below) * (power(below + 1) - power(below));
      if (to - from > quarterLobe) {
        for (let index = Math.ceil(from); index <= to; index++) best = Math.max(best, power(index));
      }
      return [(180 * step) / STEPS - 90, toDecibels(best)];
    });
  }

  #across(angle, elevation) {
    return 2 * this.array.spacing * Math.sin(radians(angle)) * Math.cos(radians(elevation));
  }

  #row(elevation) {
    const [re, im] = [new Float64Array(this.columns), new Float64Array(this.columns)];
    const rowStep = 2 * Math.PI * this.array.spacing * Math.sin(radians(elevation));
    this.phases.forEach((phase, n) => {
      const turned = phase - rowStep * Math.floor(n / this.columns);
      re[n % this.columns] += this.sizes[n] * Math.cos(turned);
      im[n % this.columns] += this.sizes[n] * Math.sin(turned);
    });
    return [re, im];
  }
}

/** |Σ w[n]·e^{−j2πkn/TABLE}|² for each k, by a radix-2 FFT. */
function spectrum(weightsRe, weightsIm) {
  const [re, im] = [new Float64Array(TABLE), new Float64Array(TABLE)];
  for (let n = 0; n < weightsRe.length; n++) {
    let reversed = 0;
    for (let bit = 1; bit < TABLE; bit *= 2) reversed = 2 * reversed + (n & bit ? 1 : 0);
    re[reversed] = weightsRe[n];
    im[reversed] = weightsIm[n];
  }
  for (let half = 1; half < TABLE; half *= 2) {
    const stride = TABLE / (2 * half);
    for (let start = 0; start < TABLE; start += 2 * half) {
      for (let k = 0, a = start, b = start + half; k < half; k++, a++, b++) {
        const x = re[b] * COSINES[k * stride] + im[b] * SINES[k * stride];
        const y = im[b] * COSINES[k * stride] - re[b] * SINES[k * stride];
        re[b] = re[a] - x;
        im[b] = im[a] - y;
        re[a] += x;
        im[a] += y;
      }
    }
  }
  return re.map((x, k) => x * x + im[k] * im[k]);
}
