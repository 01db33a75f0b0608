// The book's mean loss given that some obligors default and others survive.
//
// Given the factors Z and the copula's scale R, obligor j defaults with probability
// Φ(R (calm[j] + the shifts of its defaulted sources) − slopes[j]·Z). Only the marked obligors and
// their ancestors bear on a scenario's weight. Z and log R come from logistic laws that a pilot
// fits to the event by cross-entropy steps, in Latin hypercubes. The ancestors are drawn with a
// look ahead at the marks below them. Everybody else adds a probability rather than a draw.

import { generator } from "./inference.js";

/**
 * @typedef {object} Obligors Sources come before their followers. Slopes, thresholds and shifts
 * are in units of each obligor's own noise.
 * @property {ArrayLike<number>} losses On default.
 * @property {Float64Array} slopes Obligors x factors. The first factor moves the book most.
 * @property {number | null} dof Of the Student-t copula.
 * @property {number} logChi The logarithm of the constant in the density of log R.
 *
 * @typedef {{ calm: number[], links: [source: number, obligor: number, shift: number][] }} Rule
 *
 * @typedef {object} Loss Each error is one standard error.
 * @property {number} mean
 * @property {number} error
 * @property {number} probability Of the scenario. If it is 0, nothing else has a meaning.
 * @property {number} probabilityError
 * @property {Float64Array} defaults Each obligor's probability of default.
 * @property {Float64Array} errors
 * @property {Float64Array} carried By link: the mean loss on its obligor that needed the link.
 * If that obligor is marked, it is the loss on the source in the same scenarios.
 */

const BATCH = 192, LEAST_BATCHES = 20, MOST_BATCHES = 400;
const TARGET_ERROR = 0.01;
// In obligors x scenarios: what even a small book gets, and where a large one stops.
const LEAST_WORK = 500_000, MOST_WORK = 100_000_000, WORK_BETWEEN_PAUSES = 50_000;
const PILOT_BATCHES = 4, MOST_PILOTS = 30;
// The share of an ancestor's draws that ignore the look ahead, which is inexact around loops.
const DEFENSIVE = 0.1;
// The share of scenarios in which some ancestor defaults however unlikely, since that is costly.
const FORCED = 0.15;
const LEAST_LOG_PROBABILITY = Math.log(1e-80);
const REACH = 21, STEPS = 256;
const CDF = normalTable();

/** Φ from −REACH to REACH by Simpson's rule, which keeps its relative accuracy in the tail. */
function normalTable() {
  const density = (/** @type {number} */ x) => Math.exp(-x * x / 2) / Math.sqrt(2 * Math.PI);
  const half = REACH * STEPS, table = new Float64Array(2 * half + 2).fill(1), h = 1 / STEPS;
  table[0] = density(REACH) / REACH;
  for (let i = 1; i <= half; i++) {
    const x = i * h - REACH;
    table[i] = table[i - 1] + h / 6 * (density(x - h) + 4 * density(x - h / 2) + density(x));
    table[2 * half - i] = 1 - table[i];
  }
  return table;
}

/** @param {number[]} values */
function total(values) {
  return values.reduce((a, b) => a + b);
}

/** Φ, but never 0. @param {number} x */
function normalCdf(x) {
  if (x <= -REACH) return CDF[0];
  if (x >= REACH) return 1;
  const place = (x + REACH) * STEPS, below = place | 0;
  return CDF[below] + (place - below) * (CDF[below + 1] - CDF[below]);
}

/**
 * The loss under a rule. It pauses often, so that its caller can keep a page alive.
 * @param {Obligors} obligors @param {Rule} rule
 * @param {Map<number, boolean>} marked Whether each of these obligors defaults.
 * @returns {Generator<void, Loss>}
 */
export function* conditionalLoss(obligors, rule, marked) {
  const count = rule.calm.length, random = generator();
  const scenario = new Scenario(obligors, rule, marked, random);
  const proposal = new Proposal(scenario.factors, obligors, random);
  const logScale = yield* proposal.fit(scenario);
  // Of each batch: the obligors' probabilities, then the loss, then the weight.
  const [batch, sums, squares, products] = [0, 0, 0, 0].map(() => new Float64Array(count + 2));
  const carried = new Float64Array(rule.links.length), LOSS = count, WEIGHT = count + 1;
  let batches = 0, work = 0;
  const meanOf = (/** @type {number} */ i) => sums[i] / sums[WEIGHT];
  const errorOf = (/** @type {number} */ i) => {
    const spread = squares[i] - 2 * meanOf(i) * products[i] + meanOf(i) ** 2 * squares[WEIGHT];
    return Math.sqrt(Math.max(spread, 0) * batches / (batches - 1)) / sums[WEIGHT];
  };
  const rough = () => errorOf(LOSS) > TARGET_ERROR * Math.abs(meanOf(LOSS)), early = [];
  const wanted = () => {
    if (batches < LEAST_BATCHES) return true;
    if (batches >= MOST_BATCHES || work >= MOST_WORK) return false;
    return work < LEAST_WORK || rough();
  };
  for (; logScale > LEAST_LOG_PROBABILITY && wanted(); batches++) {
    if (batches === LEAST_BATCHES && rough()) {
      // Rare factors hold much of this mean, so draw as much for the loss as for the event.
      const size = total(early.map((point) => point.size)) / sums[WEIGHT];
      proposal.moveTo(early, early.map((point) => point.weight + point.size / size));
    }
    batch.fill(0);
    for (const point of proposal.batch()) {
      const weight = Math.exp(point.logWeight + scenario.condition(point.values) - logScale);
      const loss = scenario.spread(point.values, weight, batch, carried);
      if (batches < LEAST_BATCHES) early.push({ ...point, weight, size: Math.abs(loss) });
      batch[LOSS] += loss;
      batch[WEIGHT] += weight;
      if ((work += count) % WORK_BETWEEN_PAUSES < count) yield;
    }
    for (let i = 0; i < batch.length; i++) {
      sums[i] += batch[i];
      squares[i] += batch[i] ** 2;
      products[i] += batch[i] * batch[WEIGHT];
    }
  }
  const probability = Math.min(Math.exp(logScale) * sums[WEIGHT] / (batches * BATCH) || 0, 1);
  const noise = (batches * squares[WEIGHT] / sums[WEIGHT] ** 2 - 1) / (batches - 1);
  return {
    mean: meanOf(LOSS),
    error: errorOf(LOSS),
    probability,
    probabilityError: probability * Math.sqrt(Math.max(noise, 0)),
    defaults: new Float64Array(count).map((_, j) => Math.min(meanOf(j), 1)),
    errors: new Float64Array(count).map((_, j) => marked.has(j) ? 0 : errorOf(j)),
    carried: carried.map((sum, link) => {
      const [source, obligor] = rule.links[link];
      return sum * obligors.losses[marked.has(obligor) ? source : obligor] / sums[WEIGHT];
    }),
  };
}

/** Independent logistic laws for the factors and, last under Student's t, for log R. */
class Proposal {
  /** @param {number} factors @param {Obligors} obligors @param {() => number} random */
  constructor(factors, { dof, logChi }, random) {
    this.factors = factors;
    this.dof = dof;
    this.logChi = logChi;
    this.random = random;
    this.centres = new Float64Array(factors + Number(dof !== null));
    this.usual = this.centres.map((_, axis) => dof && axis === factors ? (1.5 * dof) ** -0.5 : 1);
    this.deviations = this.usual.slice();
  }

  /** A Latin hypercube, with the logarithm of each point's likelihood ratio. */
  batch() {
    const { centres, deviations, factors, dof, random } = this;
    const points = Array.from({ length: BATCH }, () => ({
      values: Array(factors + 1).fill(0),
      logWeight: 0,
    }));
    const strata = Int32Array.from(points.keys());
    for (let axis = 0; axis < centres.length; axis++) {
      // Wider along the axes that drive the loss, whose far tail holds much of the mean.
      const scale = deviations[axis] * (axis === 0 || axis === factors ? 0.75 : 0.6);
      for (let i = 0; i < BATCH; i++) {
        const other = i + Math.floor(random() * (BATCH - i)), stratum = strata[other];
        strata[other] = strata[i];
        strata[i] = stratum;
        const u = (stratum + random()) / BATCH, left = Math.log(u), right = Math.log(1 - u);
        const x = points[i].values[axis] = centres[axis] + scale * (left - right);
        const logDensity = dof && axis === factors
          ? this.logChi + dof * (x - Math.exp(2 * x) / 2)
          : -(x * x + Math.log(2 * Math.PI)) / 2;
        points[i].logWeight += logDensity + Math.log(scale) - left - right;
      }
    }
    return points;
  }

  /** Move to where the event puts the factors, and return its rough log probability.
   * @param {Scenario} scenario */
  *fit(scenario) {
    let logProbability = 0;
    for (let round = 0, settled = 0; round < MOST_PILOTS && settled < 2; round++) {
      const points = Array.from({ length: PILOT_BATCHES }, () => this.batch()).flat();
      const logs = points.map((point) => point.logWeight + scenario.condition(point.values));
      const top = Math.max(...logs);
      let weights = logs.map((log) => Math.exp(log - top)), tempered = false;
      logProbability = top + Math.log(total(weights) / points.length);
      // A step is only as long as some 30 effective points can support.
      for (let i = 0; i < 60 && total(weights) ** 2 < 30 * total(weights.map((w) => w * w)); i++) {
        weights = logs.map((log) => Math.exp((log - top) / 2 ** (i + 1)));
        tempered = true;
      }
      this.moveTo(points, weights);
      settled += Number(!tempered);
      yield;
    }
    return logProbability;
  }

  /** Take the means and deviations of weighted points.
   * @param {{ values: number[] }[]} points @param {number[]} weights */
  moveTo(points, weights) {
    this.centres.forEach((_, axis) => {
      const moment = (/** @type {number} */ power) =>
        total(points.map(({ values }, i) => weights[i] * values[axis] ** power)) / total(weights);
      const centre = this.centres[axis] = moment(1), least = 0.7 * this.usual[axis];
      this.deviations[axis] = Math.sqrt(Math.max(moment(2) - centre ** 2, least ** 2));
    });
  }
}

/** One scenario at a time: `condition` settles the marks' ancestors, and `spread` the others. */
class Scenario {
  /** @param {Obligors} obligors @param {Rule} rule @param {Map<number, boolean>} marked
   * @param {() => number} random */
  constructor({ losses, slopes }, { calm, links }, marked, random) {
    const count = calm.length, blank = () => new Float64Array(count);
    this.factors = slopes.length / count;
    this.slopes = slopes;
    this.random = random;
    this.losses = Float64Array.from(losses);
    this.calm = Float64Array.from(calm);
    this.sources = Int32Array.from(links, (link) => link[0]);
    this.followers = Int32Array.from(links, (link) => link[1]);
    this.shifts = Float64Array.from(links, (link) => link[2]);
    /** Each obligor's links from its sources, and an ancestor's to others of `members`. */
    this.inward = calm.map(() => /** @type {number[]} */ ([]));
    this.outward = calm.map(() => /** @type {number[]} */ ([]));
    links.forEach(([, obligor], link) => this.inward[obligor].push(link));
    this.marks = Int8Array.from(calm, (_, j) => marked.has(j) ? Number(marked.get(j)) : -1);
    this.isMember = Uint8Array.from(this.marks, (mark) => Number(mark >= 0));
    for (let j = count - 1; j >= 0; j--) {
      for (const link of this.isMember[j] ? this.inward[j] : []) {
        this.isMember[this.sources[link]] = 1;
        this.outward[this.sources[link]].push(link);
      }
    }
    this.members = [...calm.keys()].filter((j) => this.isMember[j]);
    this.isSource = new Uint8Array(count);
    for (const source of this.sources) this.isSource[source] = 1;
    this.probits = blank();
    /** 1 for a default and 0 for survival. Before an ancestor's draw, how the marks below lean. */
    this.states = blank();
    /** The probability of default, with as much as is cheap summed out. */
    this.chances = blank();
  }

  /** Obligor j's probit while no source has defaulted.
   * @param {number} j @param {number[]} point @param {number} scale */
  calmProbit(j, point, scale) {
    const { slopes, factors } = this;
    let probit = scale * this.calm[j];
    for (let k = 0, at = j * factors; k < factors; k++) probit -= slopes[at + k] * point[k];
    return probit;
  }

  /** How much likelier j's default than its survival makes the `states` of its followers.
   * @param {number} j @param {number} scale @param {number} counted 1 if their probits count it. */
  evidenceRatio(j, scale, counted) {
    let ratio = 1;
    for (const link of this.outward[j]) {
      const follower = this.followers[link], shift = scale * this.shifts[link];
      const lean = this.states[follower], low = this.probits[follower] - counted * shift;
      ratio *= (lean * normalCdf(low + shift) + (1 - lean) * normalCdf(-low - shift)) /
        (lean * normalCdf(low) + (1 - lean) * normalCdf(-low));
      ratio = Math.min(Math.max(ratio, 1e-150), 1e150);
    }
    return ratio;
  }

  /** Shift the followers of j that are `members`. @param {number} j @param {number} scale */
  infect(j, scale) {
    for (const link of this.outward[j]) {
      this.probits[this.followers[link]] += scale * this.shifts[link];
    }
  }

  /** Draw the ancestors, and return the logarithm of the weight that they and the marks give.
   * @param {number[]} point */
  condition(point) {
    const { members, marks, probits, states } = this, scale = Math.exp(point[this.factors]);
    for (const j of members) probits[j] = this.calmProbit(j, point, scale);
    for (const j of members) if (marks[j] === 1) this.infect(j, scale);
    for (let at = members.length - 1; at >= 0; at--) {
      const j = members[at], ratio = marks[j] < 0 ? this.evidenceRatio(j, scale, 0) : NaN;
      states[j] = marks[j] < 0 ? ratio / (1 + ratio) : marks[j];
    }
    let logWeight = 0;
    for (const j of members) {
      const falls = normalCdf(probits[j]), stands = normalCdf(-probits[j]);
      if (marks[j] >= 0) {
        logWeight += Math.log(marks[j] ? falls : stands);
        continue;
      }
      const odds = falls * this.evidenceRatio(j, scale, 0);
      const guided = DEFENSIVE * falls + (1 - DEFENSIVE) * odds / (odds + stands);
      const chance = Math.max(guided, FORCED / members.length);
      states[j] = Number(this.random() < chance);
      logWeight += Math.log(states[j] ? falls / chance : stands / (1 - chance));
      if (states[j]) this.infect(j, scale);
    }
    return logWeight;
  }

  /** Add each weighted probability to `defaults`, and each link's part in it to `carried`.
   * Return the weighted loss.
   * @param {number[]} point @param {number} weight
   * @param {Float64Array} defaults @param {Float64Array} carried */
  spread(point, weight, defaults, carried) {
    const { marks, probits, states, chances, sources, shifts, inward, isMember, isSource } = this;
    const scale = Math.exp(point[this.factors]);
    for (const j of this.members) {
      const odds = marks[j] < 0
        ? normalCdf(probits[j]) * this.evidenceRatio(j, scale, states[j])
        : 0;
      chances[j] = marks[j] < 0 ? odds / (odds + normalCdf(-probits[j])) : marks[j];
      for (const link of inward[j]) {
        if (marks[j] >= 0 && marks[sources[link]] >= 0) continue;
        const anyway = normalCdf(probits[j] - scale * shifts[link]) / normalCdf(probits[j]);
        carried[link] += weight * states[sources[link]] * chances[j] * (1 - anyway);
      }
    }
    let loss = 0;
    for (let j = 0; j < chances.length; j++) {
      if (!isMember[j]) {
        const links = inward[j];
        let probit = this.calmProbit(j, point, scale), drawn;
        if (links.length === 1) {
          // With one source, its state is summed out too.
          const source = sources[links[0]], calm = normalCdf(probit);
          const rise = normalCdf(probit + scale * shifts[links[0]]) - calm;
          chances[j] = calm + chances[source] * rise;
          carried[links[0]] += weight * chances[source] * rise;
          drawn = calm + states[source] * rise;
        } else {
          for (const link of links) probit += states[sources[link]] * scale * shifts[link];
          drawn = chances[j] = normalCdf(probit);
          for (const link of links) {
            if (!states[sources[link]]) continue;
            carried[link] += weight * (drawn - normalCdf(probit - scale * shifts[link]));
          }
        }
        if (isSource[j]) states[j] = Number(this.random() < drawn);
      }
      defaults[j] += weight * chances[j];
      loss += chances[j] * this.losses[j];
    }
    return weight * loss;
  }
}
