// Every node's probability given some evidence: exactly if the tables fit, and else by sampling.

/**
 * @typedef {object} Node
 * @property {number} arity How many states it has.
 * @property {number[]} parents
 * @property {Float64Array} table An axis for each parent, then one for the node.
 * @property {number[]} event The states whose probability is asked for.
 *
 * @typedef {{ nodes: Node[], order: number[] }} Network `order` has parents before children.
 * @typedef {Map<number, number[]>} Evidence The states that are left to some nodes.
 *
 * @typedef {object} Answer
 * @property {Float64Array} probability
 * @property {Float64Array} error One standard error, which is 0 where the answer is exact.
 * @property {number} logEvidence -Infinity if the evidence is impossible, or no draw met it.
 * @property {number} draws What the draws are worth, or Infinity if there were none.
 * @property {boolean} weighted Whether `logEvidence` is an estimate too.
 *
 * @typedef {object} Factor
 * @property {Float64Array} values At most 1.
 * @property {number} floor The logarithm of the least value above 0.
 * @property {Float64Array} [logs] Present if `values` may have underflowed.
 *
 * @typedef {object} Input A factor, and where a bucket's cells lie in it.
 * @property {Factor} factor
 * @property {Int32Array} starts For each run of cells along the bucket's last axis.
 * @property {number} step
 *
 * @typedef {object} Bucket The table in which one node is summed out.
 * @property {number[]} scope The node, then its remaining neighbours.
 * @property {Float64Array} table
 * @property {Input[]} inputs
 * @property {Factor} message
 * @property {{ bucket: Bucket, input: Input }} [above] Where the message goes.
 */

const MOST_CELLS = 6_000_000;
// These two are for each click, where a network is too large to plan once and for all.
const MOST_CELLS_FOR_EVIDENCE = 1_000_000;
const VALUES_DRAWN = { plain: 1_000_000, weighted: 4_000_000 };
const LEAST_DRAWS = 2000;
const LEAST_SAFE_LOG = -650;

/**
 * The function that answers questions about a network.
 * @param {Network} network
 * @returns {(evidence: Evidence) => Answer}
 */
export function solver(network) {
  const whole = plan(network, network.order, MOST_CELLS);
  return (evidence) => {
    // Nothing but their ancestors bears on the observed nodes, and those often fit.
    const buckets = whole ?? plan(network, ancestors(network, evidence), MOST_CELLS_FOR_EVIDENCE);
    const answer = {
      probability: new Float64Array(network.nodes.length),
      error: new Float64Array(network.nodes.length),
      logEvidence: buckets ? collect(network, buckets, evidence) : 0,
      draws: Infinity,
      weighted: !buckets,
    };
    if (answer.logEvidence === -Infinity) return answer;
    if (!whole) sample(network, buckets ?? [], evidence, answer);
    if (buckets) distribute(network, buckets, answer);
    return answer;
  };
}

/** @param {Network} network @param {Evidence} evidence */
function ancestors({ nodes, order }, evidence) {
  const found = new Set(evidence.keys());
  for (const node of [...order].reverse()) {
    if (found.has(node)) nodes[node].parents.forEach((parent) => found.add(parent));
  }
  return [...found].sort((a, b) => a - b);
}

/**
 * Each node and its remaining neighbours, in the order that adds the fewest links at each step.
 * @param {Node[]} nodes @param {number[]} members @param {number} most
 */
function eliminate(nodes, members, most) {
  /** @type {Set<number>[]} */
  const near = nodes.map(() => new Set());
  /** @param {number[]} group */
  const join = (group) => group.forEach((a) => group.forEach((b) => a !== b && near[a].add(b)));
  /** @param {number} node */
  const cost = (node) => {
    const others = [...near[node]], size = cells(nodes, [node, ...others]);
    if (size > most) return Infinity;
    let added = 0;
    for (const a of others) for (const b of others) if (a < b && !near[a].has(b)) added++;
    return added + size / (most + 1);
  };
  for (const node of members) join([node, ...nodes[node].parents]);
  const costs = new Map(members.map((node) => [node, cost(node)])), scopes = [];
  for (let total = 0; costs.size;) {
    const [node] = [...costs].reduce((best, next) => next[1] < best[1] ? next : best);
    const others = [...near[node]];
    total += cells(nodes, [node, ...others]);
    if (total > most) return null;
    scopes.push([node, ...others]);
    costs.delete(node);
    join(others);
    for (const other of others) near[other].delete(node);
    for (const other of new Set(others.flatMap((one) => [one, ...near[one]]))) {
      costs.set(other, cost(other));
    }
  }
  return scopes;
}

/**
 * The buckets for `members`, which include their ancestors, or null if they need over `most` cells.
 * @param {Network} network @param {number[]} members @param {number} most
 */
function plan({ nodes }, members, most) {
  const scopes = eliminate(nodes, members, most);
  if (!scopes) return null;
  const turn = new Int32Array(nodes.length);
  scopes.forEach(([node], place) => turn[node] = place);
  /** @type {Bucket[]} */
  const buckets = scopes.map(([node, ...others]) => ({
    // The longest axis comes last, where the innermost loops run.
    scope: [node, ...others.sort((a, b) => nodes[a].arity - nodes[b].arity || a - b)],
    table: new Float64Array(cells(nodes, [node, ...others])),
    inputs: [],
    message: { values: new Float64Array(cells(nodes, others)), floor: 0 },
  }));
  /** @param {Factor} factor @param {number[]} axes */
  const deliver = (factor, axes) => {
    const bucket = buckets[Math.min(...axes.map((node) => turn[node]))];
    const input = { factor, ...locate(nodes, bucket.scope, axes) };
    bucket.inputs.push(input);
    return { bucket, input };
  };
  for (const node of members) {
    const values = nodes[node].table;
    deliver({ values, floor: floorOf(values) }, [...nodes[node].parents, node]);
  }
  for (const bucket of buckets) {
    if (bucket.scope.length > 1) bucket.above = deliver(bucket.message, bucket.scope.slice(1));
  }
  return buckets;
}

/** @param {Node[]} nodes @param {number[]} axes */
function cells(nodes, axes) {
  return axes.reduce((size, node) => size * nodes[node].arity, 1);
}

/** @param {Node[]} nodes @param {number[]} scope @param {number[]} axes */
function locate(nodes, scope, axes) {
  const steps = scope.map((node) =>
    axes.includes(node) ? cells(nodes, axes.slice(axes.indexOf(node) + 1)) : 0
  );
  const starts = new Int32Array(cells(nodes, scope.slice(0, -1)));
  for (let axis = scope.length - 2, done = 1; axis >= 0; axis--) {
    const size = done * nodes[scope[axis]].arity;
    for (let i = done; i < size; i++) starts[i] = starts[i - done] + steps[axis];
    done = size;
  }
  return { starts, step: steps[scope.length - 1] };
}

/** @param {Float64Array} values */
function floorOf(values) {
  let least = 1;
  for (let i = 0; i < values.length; i++) if (values[i] > 0 && values[i] < least) least = values[i];
  return Math.log(least);
}

/**
 * Pass messages up. Each table ends as its node's distribution, given the rest of its scope and the
 * evidence. Returns the logarithm of the evidence's probability.
 * @param {Network} network @param {Bucket[]} buckets @param {Evidence} evidence
 */
function collect({ nodes }, buckets, evidence) {
  let total = 0;
  for (const bucket of buckets) {
    const { scope: [node], table, inputs, message } = bucket, size = message.values.length;
    // Some findings can make a state 1e-400 times as likely as another, and others bring it back.
    const inLogs = inputs.reduce((sum, { factor }) => sum + factor.floor, 0) < LEAST_SAFE_LOG;
    for (let state = 0; state < nodes[node].arity; state++) {
      const open = Number(evidence.get(node)?.includes(state) ?? true);
      table.fill(inLogs ? Math.log(open) : open, state * size, (state + 1) * size);
    }
    for (const input of inputs) (inLogs ? addLogs : multiply)(table, input);
    total += (inLogs ? sumOutLogs : sumOut)(table, message);
    if (total === -Infinity) break;
  }
  return total;
}

/** @param {Float64Array} table @param {Input} input */
function multiply(table, { factor: { values }, starts, step }) {
  const run = table.length / starts.length | 0;
  for (let row = 0, i = 0; row < starts.length; row++) {
    for (let at = starts[row], end = i + run; i < end; i++, at += step) table[i] *= values[at];
  }
}

/** @param {Float64Array} table @param {Input} input */
function addLogs(table, { factor, starts, step }) {
  const run = table.length / starts.length | 0, logs = factor.logs ?? factor.values.map(Math.log);
  for (let row = 0, i = 0; row < starts.length; row++) {
    for (let at = starts[row], end = i + run; i < end; i++, at += step) table[i] += logs[at];
  }
}

/**
 * Divide a table by its sums over the first axis, which become the message. Returns the logarithm
 * of what the message was divided by in turn.
 * @param {Float64Array} table @param {Factor} message
 */
function sumOut(table, message) {
  const { values } = message, size = values.length;
  let top = 0;
  for (let j = 0; j < size; j++) {
    let sum = 0;
    for (let i = j; i < table.length; i += size) sum += table[i];
    if (sum > 0) { for (let i = j, by = 1 / sum; i < table.length; i += size) table[i] *= by; }
    if (sum > top) top = sum;
    values[j] = sum;
  }
  for (let j = 0, by = 1 / top; j < size; j++) values[j] *= by;
  message.floor = floorOf(values);
  message.logs = undefined;
  return Math.log(top);
}

/** As `sumOut`, from a table of logarithms. @param {Float64Array} table @param {Factor} message */
function sumOutLogs(table, message) {
  const size = message.values.length, peaks = new Float64Array(size).fill(-Number.MAX_VALUE);
  table.forEach((log, i) => peaks[i % size] = Math.max(peaks[i % size], log));
  table.forEach((log, i) => table[i] = Math.exp(log - peaks[i % size]));
  const scale = sumOut(table, message);
  if (scale === -Infinity) return scale;
  const sums = peaks.map((peak, j) => peak + Math.log(message.values[j]));
  const top = sums.reduce((a, b) => Math.max(a, b));
  message.logs = sums.map((log) => log - top);
  message.values.set(message.logs.map(Math.exp));
  message.floor = message.logs.reduce(
    (least, log) => log > -Infinity ? Math.min(least, log) : least,
    0,
  );
  return top + scale;
}

/**
 * Pass messages down, which turns each table into the joint distribution of its scope.
 * @param {Network} network @param {Bucket[]} buckets @param {Answer} answer
 */
function distribute({ nodes }, buckets, answer) {
  for (const { scope: [node], table, message: { values }, above } of [...buckets].reverse()) {
    values.fill(above ? 0 : 1);
    if (above) gather(above.bucket.table, above.input);
    answer.probability[node] = answer.error[node] = 0;
    for (let state = 0; state < nodes[node].arity; state++) {
      const share = weigh(table, state * values.length, values);
      if (nodes[node].event.includes(state)) answer.probability[node] += share;
    }
  }
}

/** Sum a table into one of its inputs. @param {Float64Array} table @param {Input} input */
function gather(table, { factor: { values }, starts, step }) {
  const run = table.length / starts.length | 0;
  for (let row = 0, i = 0; row < starts.length; row++) {
    for (let at = starts[row], end = i + run; i < end; i++, at += step) values[at] += table[i];
  }
}

/** @param {Float64Array} table @param {number} start @param {Float64Array} weights */
function weigh(table, start, weights) {
  let sum = 0;
  for (let j = 0; j < weights.length; j++) sum += table[start + j] *= weights[j];
  return sum;
}

/**
 * Draw the nodes of collected `buckets` from their posterior, and the others given their parents.
 * Evidence that no bucket holds weights the draws instead.
 * @param {Network} network @param {Bucket[]} buckets @param {Evidence} evidence
 * @param {Answer} answer
 */
function sample({ nodes, order }, buckets, evidence, answer) {
  const values = VALUES_DRAWN[answer.weighted ? "weighted" : "plain"];
  const count = Math.max(LEAST_DRAWS, Math.floor(values / nodes.length));
  const states = nodes.map(() => new Uint16Array(count)), random = generator();
  const logWeights = new Float64Array(count), rows = new Int32Array(count);
  /** Each draw's place among the configurations of some nodes. @param {number[]} axes */
  const findRows = (axes) => {
    rows.fill(0);
    for (const axis of axes) {
      const { arity } = nodes[axis], drawn = states[axis];
      for (let d = 0; d < count; d++) rows[d] = rows[d] * arity + drawn[d];
    }
  };
  /** @param {number} node @param {Float64Array} table @param {number} row @param {number} step */
  const draw = (node, table, row, step) => {
    const drawn = states[node], last = nodes[node].arity - 1;
    for (let d = 0; d < count; d++) {
      let state = 0, at = rows[d] * row, left = random() - table[at];
      for (; left >= 0 && state < last; state++) left -= table[at += step];
      drawn[d] = state;
    }
  };
  for (const { scope: [node, ...others], table, message } of [...buckets].reverse()) {
    findRows(others);
    draw(node, table, 1, message.values.length);
  }
  const planned = new Set(buckets.map(({ scope }) => scope[0]));
  const rest = order.filter((node) => !planned.has(node));
  for (const node of rest) {
    const { arity, parents, table } = nodes[node], open = evidence.get(node);
    findRows(parents);
    if (!open) {
      draw(node, table, arity, 1);
      continue;
    }
    const shares = rowSums(nodes[node], open), logs = shares.map(Math.log);
    const given = table.map((p, i) =>
      open.includes(i % arity) && p ? p / shares[i / arity | 0] : 0
    );
    draw(node, given, arity, 1);
    for (let d = 0; d < count; d++) logWeights[d] += logs[rows[d]];
  }

  const top = logWeights.reduce((a, b) => Math.max(a, b));
  const weights = logWeights.map((log) => Math.exp(log - top));
  const total = weights.reduce((a, b) => a + b);
  answer.logEvidence += top === -Infinity ? top : top + Math.log(total / count);
  answer.draws = total ** 2 / weights.reduce((sum, weight) => sum + weight ** 2, 0);
  const bearing = new Set(ancestors({ nodes, order }, evidence));
  for (const node of rest) {
    // A node's probability given its parents has less noise than its state, but will not do if
    // the weights depend on that state.
    const { arity, event, parents } = nodes[node];
    const shares = bearing.has(node)
      ? new Float64Array(arity).map((_, state) => Number(event.includes(state)))
      : rowSums(nodes[node], event);
    findRows(bearing.has(node) ? [node] : parents);
    let sum = 0, squares = 0;
    for (let d = 0; d < count; d++) sum += weights[d] * shares[rows[d]];
    const mean = answer.probability[node] = sum / total;
    for (let d = 0; d < count; d++) squares += (weights[d] * (shares[rows[d]] - mean)) ** 2;
    // Draws that all agree show no certainty: one more might have differed.
    answer.error[node] = Math.max(Math.sqrt(squares) / total, 1 / (answer.draws + 1));
  }
}

/** For each row of a node's table, the probability of some states.
 * @param {Node} node @param {number[]} states */
function rowSums({ arity, table }, states) {
  const sums = new Float64Array(table.length / arity);
  return sums.map((_, row) => states.reduce((sum, state) => sum + table[row * arity + state], 0));
}

/** Marsaglia's xorshift128, from a fixed seed so that a shared link shows the same figures. */
export function generator() {
  const state = Int32Array.of(123456789, 362436069, 521288629, 88675123);
  return () => {
    const t = state[0] ^ (state[0] << 11), w = state[3];
    state[0] = state[1];
    state[1] = state[2];
    state[2] = w;
    state[3] = w ^ (w >>> 19) ^ t ^ (t >>> 8);
    return ((state[3] >>> 2) + 0.5) / 2 ** 30;
  };
}
