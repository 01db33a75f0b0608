// What the panel's parts share: the data that `_panel.py` embeds, its names, and how figures read.

/**
 * @typedef {"default" | "calm"} Mark
 * @typedef {{ name: string, node: number, default: number[], calm: number[], silent: boolean }} Issuer
 *
 * @typedef {object} Model A network.
 * @property {string} key
 * @property {string} file
 * @property {number | null} days
 * @property {number} rare Evidence less likely than this gets a warning.
 * @property {Issuer[]} issuers
 * @property {{ arity: number, parents: number[], event: number[] }[]} nodes
 * @property {number[]} order
 * @property {32 | 64} bits
 * @property {string} tables
 *
 * @typedef {object} Book As `Obligors` of losses.js, with its slopes packed.
 * @property {string[]} names As the spreads and the commands have them.
 * @property {string[]} labels As the book has them.
 * @property {number[]} losses
 * @property {string[]} beyond What else is in the run's loss. If anything is, `losses` are 0.
 * @property {string} slopes
 * @property {number | null} dof
 * @property {number} logChi
 * @property {(import("./losses.js").Rule & { model: string, pds: number[] })[]} rules
 * The lead, then no contagion.
 *
 * @typedef {object} Embedded
 * @property {Model[]} models The lead first.
 * @property {Book | null} book
 * @property {boolean} inFolder Whether the models' files lie beside the page.
 * @property {string[]} options Of the command that gives the same scenario.
 * @property {[Mark, string][]} opening The scenario of an address that holds none.
 * @property {string[]} shades For probabilities from 0 to 1, each with its text's colour.
 *
 * @typedef {object} Name An issuer of a network, an obligor of the book, or both.
 * @property {string} name
 * @property {string} label
 * @property {number} place In the book, or -1.
 * @property {string[]} keys Both spellings, as `nameKey` gives them.
 */

/** @type {Mark[]} */
export const MARKS = ["default", "calm"];
// Letters that Unicode does not split into a plain one and an accent.
const PLAIN = new Map(
  Object.entries({ ß: "ss", æ: "ae", œ: "oe", ø: "o", ł: "l", đ: "d", ð: "d", þ: "th", ı: "i" }),
);
/** @type {[number, string][]} */
const UNITS = [[1e12, "tn"], [1e9, "bn"], [1e6, "m"], [1e3, "k"]];

/** @param {string} selector @param {ParentNode} within */
export function find(selector, within = document) {
  return /** @type {HTMLElement} */ (within.querySelector(selector));
}

/** @type {Embedded} */
export const embedded = JSON.parse(find("#networks").textContent ?? "");
export const panel = find("#scenario");
/** By `name`. The book's come first, in its order. */
export const everyone = gatherNames();

function gatherNames() {
  const { names, labels } = embedded.book ?? { names: [], labels: [] };
  const quoted = embedded.models.flatMap(({ issuers }) => issuers.map(({ name }) => name));
  /** @type {Map<string, Name>} */
  const gathered = new Map();
  [...names, ...quoted].forEach((name, at) => {
    const label = labels[at] ?? name, place = at < names.length ? at : -1;
    if (gathered.has(name)) return;
    gathered.set(name, { name, label, place, keys: [nameKey(name), nameKey(label)] });
  });
  return gathered;
}

/** The form in which names that differ in case, spacing or accents are equal. @param {string} name */
export function nameKey(name) {
  const bare = name.normalize("NFKD").replace(/[\s\u0300-\u036f]/g, "").toLowerCase();
  return bare.replace(/[^ -~]/g, (letter) => PLAIN.get(letter) ?? letter);
}

/** Those for whom a text may stand: the closest spellings only. @param {string} text */
export function namesFor(text) {
  const exact = everyone.get(text), all = [...everyone.values()], key = nameKey(text);
  if (exact) return [exact];
  const loose = (/** @type {string} */ name) => name.normalize().replace(/\s/g, "").toLowerCase();
  const alike = all.filter(({ keys }) => keys.includes(key));
  const closer = [
    alike.filter(({ label }) => label === text),
    alike.filter(({ name, label }) => [name, label].map(loose).includes(loose(text))),
  ];
  return closer.find((names) => names.length) ?? alike;
}

/** @param {string} packed Base 64. @param {32 | 64} bits */
export function unpack(packed, bits) {
  const text = atob(packed), bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  return new Float64Array(bits === 32 ? new Float32Array(bytes.buffer) : bytes.buffer);
}

/** @param {string} tag @param {string} text @param {string} [className] */
export function element(tag, text, className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

/** Set some data attributes, and remove those that are NaN or undefined.
 * @param {HTMLElement} target @param {Record<string, string | number | undefined>} values */
export function setData(target, values) {
  for (const [key, value] of Object.entries(values)) {
    if (value === undefined || Number.isNaN(value)) delete target.dataset[key];
    else target.dataset[key] = String(value);
  }
}

/** A probability to a tenth of a per cent, or with two digits below 1%. @param {number} p */
export function percent(p) {
  if (p > 0 && p < 1e-6) return "<0.0001%";
  return `${p > 0 && p < 0.01 ? Number((100 * p).toPrecision(2)) : (100 * p).toFixed(1)}%`;
}

/** The probability of a scenario, however small. @param {number} logProbability */
export function rarity(logProbability) {
  const p = Math.exp(logProbability);
  if (p < 1e-9) return `under 1 in 10^${Math.floor(-logProbability / Math.LN10)}`;
  return p < 1e-5 ? `1 in ${whole(Number((1 / p).toPrecision(2)))}` : percent(p);
}

/** @param {number} number */
export function whole(number) {
  return Math.round(number).toLocaleString("en");
}

/** Money, as `amount` of `_charts.py` writes it. @param {number} value */
export function amount(value, error = 0) {
  if (!value) return "0";
  const first = Math.floor(Math.log10(Math.abs(value)));
  let last = Math.min(Math.max(first - 2, Math.floor(Math.log10(error))), first);
  const rounded = Math.round(Math.abs(value) / 10 ** last) * 10 ** last;
  if (rounded >= 10 ** (first + 1)) last = Math.max(last, first - 1);
  const [size, unit] = UNITS.find(([size]) => rounded >= size) ?? [1, ""];
  const decimals = Math.min(Math.max(Math.round(Math.log10(size)) - last, 0), 6);
  return `${value < 0 ? "−" : ""}${(rounded / size).toFixed(decimals)}${unit}`;
}

/** @param {Name[]} names */
export function listed(names, most = 8) {
  const labels = names.slice(0, most).map(({ label }) => label);
  if (names.length > most) labels.push(`${whole(names.length - most)} more`);
  return [labels.slice(0, -1).join(", "), labels.at(-1)].filter(Boolean).join(" and ");
}
