// A network's answer to a scenario: each issuer's probability of a spread jump, and the doubts.

import { element, embedded, everyone, listed, rarity, unpack, whole } from "./common.js";
import { solver } from "./inference.js";

/**
 * @typedef {import("./common.js").Name} Name
 * @typedef {import("./common.js").Mark} Mark
 * @typedef {import("./inference.js").Answer} Answer
 */

const FEW_DRAWS = 100;

export class Network {
  /** @param {import("./common.js").Model} model */
  constructor(model) {
    const values = unpack(model.tables, model.bits);
    let end = 0;
    const nodes = model.nodes.map((node) => {
      const size = node.parents.reduce((n, parent) => n * model.nodes[parent].arity, node.arity);
      return { ...node, table: values.subarray(end, end += size) };
    });
    this.model = model;
    this.issuers = new Map(
      model.issuers.map((issuer) => [/** @type {Name} */ (everyone.get(issuer.name)), issuer]),
    );
    this.solve = solver({ nodes, order: model.order });
    this.usual = this.solve(new Map());
  }

  /** The answer, or null if there is none. `apart` are the names that no mark can move.
   * @param {Map<Name, Mark>} states */
  ask(states) {
    const evidence = new Map(), problems = [], doubts = [];
    for (const [name, kind] of states) {
      const issuer = this.issuers.get(name);
      if (issuer) evidence.set(issuer.node, issuer[kind]);
      if (issuer?.silent && kind === "default") {
        problems.push(`${name.label} has no drawups, so nothing shows whose spread follows it.`);
      }
    }
    const answer = problems.length ? null : evidence.size ? this.solve(evidence) : this.usual;
    if (answer?.logEvidence === -Infinity) {
      problems.push(
        answer.weighted
          ? "No draw met this scenario: it is impossible in this network, or too rare to sample."
          : "This scenario is impossible in this network: its probability is 0.",
      );
    }
    const doubt = (/** @type {string} */ text) => element("p", text, "doubt");
    if (!answer || problems.length) return { answer: null, apart: [], notes: problems.map(doubt) };

    const outside = [...states.keys()].filter((name) => !this.issuers.has(name));
    const apart = evidence.size ? this.unmoved(evidence) : [];
    if (outside.length) {
      doubts.push(`This network lacks ${listed(outside)}, so only the losses take that mark.`);
    }
    if (Math.exp(answer.logEvidence) < this.model.rare) {
      doubts.push(
        "Few days were like this, so the probabilities of a jump come from the network’s " +
          "structure and prior rather than from days like it.",
      );
    }
    if (answer.draws < FEW_DRAWS) {
      doubts.push("So few draws make the errors unreliable too. Use the command below.");
    }
    if (apart.length) {
      const regime = this.model.key === "published" && embedded.models[0].key === "regime";
      doubts.push(
        `The network has no open path from this scenario to ${listed(apart)}, so they stay at ` +
          "baseline. Weak links get no arc, so that is no proof of safety." +
          (regime ? " The regime network also carries what the market does as one." : ""),
      );
    }
    return { answer, apart, notes: [this.describe(answer, evidence.size), ...doubts.map(doubt)] };
  }

  /** The issuers that share no ancestor with the evidence. @param {Map<number, number[]>} evidence */
  unmoved(evidence) {
    const { nodes, order } = this.model, moved = new Set(evidence.keys());
    // A set's iterator also visits what is added on the way.
    for (const node of moved) nodes[node].parents.forEach((parent) => moved.add(parent));
    for (const node of order) if (nodes[node].parents.some((p) => moved.has(p))) moved.add(node);
    return [...this.issuers].filter(([, { node }]) => !moved.has(node)).map(([name]) => name);
  }

  /** How often the marked jumps are seen, and how they were answered.
   * @param {Answer} answer @param {number} marks */
  describe({ logEvidence, draws, weighted }, marks) {
    const p = Math.exp(logEvidence), { days } = this.model, expected = p * (days ?? 0);
    const some = expected < 1 ? "less than 1" : `about ${whole(expected)}`;
    const seen = `The network expects the marked spreads to move like this on ` +
      `${weighted ? "roughly " : ""}${rarity(logEvidence)} of days` +
      (days ? `: ${some} of the ${whole(days)} that it learned from.` : ".");
    const how = draws === Infinity
      ? "Its answers are exact."
      : `Sampled, with ${whole(draws)}${weighted ? " effective" : ""} draws; ` +
        "± is one standard error.";
    const usual = "No issuer of the network is marked, so the spread jumps are those of any day.";
    const note = element("p", `${marks ? seen : usual} ${how}`, "soft");
    note.dataset.evidenceProbability = String(p);
    return note;
  }
}
