// The book's answer to a scenario: its mean loss, and the names and links that cost most.

import { amount, element, embedded, everyone, find, listed, panel } from "./common.js";
import { percent, rarity, setData, unpack } from "./common.js";
import { conditionalLoss } from "./losses.js";

/**
 * @typedef {import("./common.js").Name} Name
 * @typedef {import("./common.js").Mark} Mark
 * @typedef {import("./losses.js").Loss} Loss
 * @typedef {{ source: Name, obligor: Name, loss: number }} Flow The mean loss that a link carries.
 * @typedef {{ losses: Loss[], flows: Flow[], doubts: string[] }} Priced A loss for each rule, or none.
 */

const SLICE_MS = 15;
const MOST_COSTS = 5;
const ROUGH = 0.02;

export class PricedBook {
  /** @param {import("./common.js").Book} book */
  constructor(book) {
    this.book = book;
    this.obligors = { ...book, slopes: unpack(book.slopes, 32) };
    this.names = [...everyone.values()].slice(0, book.names.length);
    this.turn = 0;
  }

  /** Work in slices between the browser's own tasks, until done or asked something else.
   * @param {Map<Name, Mark> | null} states @param {(priced: Priced) => void} done */
  ask(states, done) {
    const turn = ++this.turn, steps = this.price(states), channel = new MessageChannel();
    const slice = () => {
      for (const end = performance.now() + SLICE_MS; performance.now() < end;) {
        const step = turn === this.turn ? steps.next() : null;
        if (step?.done) done(step.value);
        if (!step || step.done) return channel.port1.close();
      }
      channel.port2.postMessage(null); // Unlike a timer, this is not slowed in a hidden tab.
    };
    channel.port1.onmessage = slice;
    setData(find("#scenario-loss"), this.attributes([]));
    find("#scenario-loss").setAttribute("aria-busy", "true");
    slice();
  }

  /** @param {Map<Name, Mark> | null} states @returns {Generator<void, Priced>} */
  *price(states) {
    const { rules } = this.book, { pds } = rules[0], marks = [...states ?? []], doubts = [];
    /** @type {Loss[]} */
    const losses = [];
    const held = marks.filter(([{ place }]) => place >= 0);
    const absent = marks.filter(([{ place }]) => place < 0).map(([name]) => name);
    const ruledOut = held.filter(([{ place }, kind]) => pds[place] === Number(kind === "calm"));
    if (absent.length) {
      doubts.push(
        `The book lacks ${listed(absent)}, so ${
          held.length ? "the loss leaves out that mark" : "there is no loss to show"
        }. To price such a name, give it a row with its PD and an exposure of 0.`,
      );
    }
    if (ruledOut.length) {
      doubts.push(`The book’s PD rules out the mark on ${listed(ruledOut.map(([name]) => name))}.`);
    }
    const none = { losses: [], flows: [], doubts };
    if (!states || ruledOut.length || (absent.length && !held.length)) return none;
    if (!held.length) return { ...none, losses: rules.map((rule) => this.expectedLoss(rule.pds)) };

    const marked = new Map(held.map(([{ place }, kind]) => [place, kind === "default"]));
    for (const rule of rules) losses.push(yield* conditionalLoss(this.obligors, rule, marked));
    if (losses.some(({ probability }) => !probability)) {
      doubts.push("The loss model all but rules out this scenario. Mark fewer issuers.");
      return none;
    }
    if (losses[0].error > ROUGH * Math.abs(losses[0].mean)) {
      doubts.push("This loss is rough, and so is its error. The command below simulates more.");
    }
    const flows = rules[0].links.map(([from, to], link) => {
      // A link's direction is not causal: the loss runs away from the marked end.
      const [source, obligor] = (marked.has(to) ? [to, from] : [from, to]).map((j) =>
        this.names[j]
      );
      return { source, obligor, loss: losses[0].carried[link] };
    });
    return { losses, flows: flows.sort((a, b) => Math.abs(b.loss) - Math.abs(a.loss)), doubts };
  }

  /** With nothing marked every PD holds, so no simulation is needed.
   * @param {number[]} pds @returns {Loss} */
  expectedLoss(pds) {
    const { losses } = this.book, defaults = Float64Array.from(pds);
    const mean = pds.reduce((sum, pd, j) => sum + pd * losses[j], 0),
      errors = defaults.map(() => 0);
    const carried = new Float64Array();
    return { mean, error: 0, probability: 1, probabilityError: 0, defaults, errors, carried };
  }

  /** @param {Loss[]} losses */
  attributes(losses) {
    const lead = losses.at(0), standard = losses.at(-1);
    const money = {
      mean: lead?.mean,
      error: lead?.error,
      standardMean: standard?.mean,
      standardError: standard?.error,
    };
    return {
      model: this.book.rules[0].model,
      ...(this.book.beyond.length ? {} : money),
      scenarioProbability: lead?.probability,
      scenarioError: lead?.probabilityError,
    };
  }

  /** @param {Priced} priced */
  show({ losses, flows, doubts }) {
    const strip = find("#scenario-loss"), lead = losses.at(0);
    setData(strip, this.attributes(losses));
    strip.setAttribute("aria-busy", "false");
    strip.querySelectorAll(".mean").forEach((figure, rule) => {
      const { mean, error } = losses[rule] ?? { mean: NaN, error: 0 };
      const noise = error > 1e-9 * Math.abs(mean) ? ` ± ${amount(error, error)}` : "";
      figure.replaceChildren(lead ? amount(mean, error) : "–", element("small", noise));
    });
    find(".chance", strip).textContent = !lead
      ? "–"
      : lead.probability < 1
      ? rarity(Math.log(lead.probability))
      : "100%";
    find(".loss-doubts", panel).replaceChildren(...doubts.map((t) => element("p", t, "doubt")));

    const costs = [...lead?.defaults ?? []].map((p, j) => ({
      text: this.names[j].label,
      note: p === 1 ? "defaulted" : `default ${percent(p)}`,
      loss: p * this.book.losses[j],
    }));
    this.rank(".costliest", costs);
    this.rank(".carriers", this.bundled(flows));
  }

  /** A source's links to obligors without quotes count as one. @param {Flow[]} flows */
  bundled(flows) {
    const quoted = new Set(embedded.models[0].issuers.map(({ name }) => name));
    /** @type {Map<Name | Flow, Flow[]>} */
    const bundles = new Map();
    for (const flow of flows) {
      const key = quoted.has(flow.obligor.name) ? flow : flow.source;
      if (!bundles.get(key)?.push(flow)) bundles.set(key, [flow]);
    }
    return [...bundles.values()].map((bundle) => ({
      text: `${bundle[0].source.label} → ` +
        (bundle.length > 1 ? `${bundle.length} unquoted obligors` : bundle[0].obligor.label),
      note: "",
      loss: bundle.reduce((sum, { loss }) => sum + loss, 0),
    }));
  }

  /** @param {string} selector @param {{ text: string, note: string, loss: number }[]} costs */
  rank(selector, costs) {
    const largest = costs.filter(({ loss }) => loss > 0).sort((a, b) => b.loss - a.loss);
    const items = largest.slice(0, MOST_COSTS).map(({ text, note, loss }) => {
      const item = element("li", ""), name = Object.assign(element("span", text), { title: text });
      item.append(name, element("small", note), element("strong", amount(loss)));
      return item;
    });
    find(selector, panel)?.replaceChildren(...items);
  }
}
