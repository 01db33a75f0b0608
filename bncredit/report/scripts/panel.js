// The scenario panel. The address holds the scenario, and all that is shown follows from it.

import { solver } from "./inference.js";

/**
 * @typedef {import("./inference.js").Answer} Answer
 * @typedef {"default" | "calm"} Mark
 * @typedef {{ name: string, node: number, default: number[], calm: number[], silent: boolean }} Issuer
 *
 * @typedef {object} Model A network as `_panel.py` embeds it.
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
 * @typedef {object} Embedded
 * @property {Model[]} models The lead first.
 * @property {string[]} options Of the command that gives the same scenario.
 * @property {string[]} run The command that gives the book's loss, without its defaults.
 * @property {[Mark, string][]} opening The scenario of an address that holds none.
 * @property {string[]} shades For probabilities from 0 to 1, each with its text's colour.
 *
 * @typedef {object} Line An issuer, and where it is shown.
 * @property {Issuer} issuer
 * @property {HTMLTableRowElement} row
 * @property {SVGGElement} box
 * @property {number} probability
 * @property {number} baseline
 */

/** @type {Mark[]} */
const MARKS = ["default", "calm"];
const FEW_DRAWS = 100;

/** @param {string} selector @param {ParentNode} within */
function find(selector, within = document) {
  return /** @type {HTMLElement} */ (within.querySelector(selector));
}

/** @type {Embedded} */
const embedded = JSON.parse(find("#networks").textContent ?? "");
const panel = find("#scenario");
const search = /** @type {HTMLInputElement} */ (find("input[type=search]", panel));
/** @type {Map<Model, ReturnType<typeof prepare>>} */
const views = new Map();
/** @type {[Mark, string][]} */
let marks = embedded.opening;
let network = embedded.models[0].key;
let sorting = { column: "probability", sign: -1 };

/** @param {string} name */
function nameKey(name) {
  return name.replace(/\s/g, "").toLowerCase();
}

/** A probability to a tenth of a per cent, or with two digits below 1%. @param {number} p */
function percent(p) {
  return `${p > 0 && p < 0.01 ? Number((100 * p).toPrecision(2)) : (100 * p).toFixed(1)}%`;
}

/** @param {string} tag @param {string} text @param {string} [className] */
function element(tag, text, className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

/** Unpack a network, and make its picture and its rows. @param {Model} model */
function prepare(model) {
  const text = atob(model.tables), bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  const values = new Float64Array(
    model.bits === 32 ? new Float32Array(bytes.buffer) : bytes.buffer,
  );
  let end = 0;
  const nodes = model.nodes.map((node) => {
    const size = node.parents.reduce((n, parent) => n * model.nodes[parent].arity, node.arity);
    return { ...node, table: values.subarray(end, end += size) };
  });
  const ask = solver({ nodes, order: model.order }), usual = ask(new Map());
  const picture = /** @type {Element} */ (find(`svg[data-network=${model.key}]`).cloneNode(true));
  picture.setAttribute("role", "group");
  picture.setAttribute("aria-label", "The network. Each issuer is a button.");
  const boxes = /** @type {NodeListOf<SVGGElement>} */ (picture.querySelectorAll(".node"));
  const blank = /** @type {HTMLTemplateElement} */ (find("template", panel)).content;
  const lines = model.issuers.map((issuer, place) => {
    const row = /** @type {HTMLTableRowElement} */ (find("tr", blank).cloneNode(true));
    const box = boxes[place], baseline = usual.probability[issuer.node];
    row.dataset.issuer = find("th", row).textContent = issuer.name;
    row.dataset.baseline = String(baseline);
    row.cells[3].textContent = percent(baseline);
    if (usual.error[issuer.node]) row.cells[3].title = `± ${percent(usual.error[issuer.node])}`;
    find(".usual", row).style.left = `${100 * baseline}%`;
    row.querySelectorAll("button").forEach((button, kind) => {
      button.setAttribute("aria-label", `${issuer.name}: ${MARKS[kind]}`);
      button.onclick = () => mark(issuer, markOf(issuer) === MARKS[kind] ? undefined : MARKS[kind]);
    });
    box.setAttribute("role", "button");
    box.tabIndex = 0;
    box.onclick = () => mark(issuer, MARKS[MARKS.findIndex((one) => one === markOf(issuer)) + 1]);
    box.onkeydown = (event) => {
      if (event.key !== "Enter" && event.key !== " ") return;
      event.preventDefault();
      box.dispatchEvent(new MouseEvent("click"));
    };
    return { issuer, row, box, baseline, probability: baseline };
  });
  return { model, ask, usual, picture, lines };
}

function currentView() {
  const model = embedded.models.find(({ key }) => key === network) ?? embedded.models[0];
  const view = views.get(model) ?? prepare(model);
  views.set(model, view);
  return view;
}

/** The issuer that a name in the address stands for, in any case or spacing. @param {string} name */
function issuerOf(name) {
  const { issuers } = currentView().model;
  const alike = () => issuers.filter((one) => nameKey(one.name) === nameKey(name));
  const exact = issuers.find((one) => one.name === name);
  return exact ?? (alike().length === 1 ? alike()[0] : undefined);
}

/** @param {Issuer} issuer */
function markOf(issuer) {
  return marks.find(([, name]) => issuerOf(name) === issuer)?.[0];
}

/** @param {Issuer} issuer @param {Mark | undefined} kind */
function mark(issuer, kind) {
  const others = marks.filter(([, name]) => issuerOf(name) !== issuer);
  change(kind ? [...others, [kind, issuer.name]] : others);
}

/** @param {[Mark, string][]} chosen */
function change(chosen, key = currentView().model.key) {
  [marks, network] = [chosen, key];
  const parts = marks.map(([kind, name]) => `${kind}=${encodeURIComponent(name)}`);
  if (key !== embedded.models[0].key || !parts.length) parts.push(`network=${key}`);
  show();
  history.replaceState(null, "", `#${parts.join("&")}`);
}

/** Take the scenario from the address, and say whether it holds one. */
function readAddress() {
  if (!location.hash.includes("=")) return false;
  const given = new URLSearchParams(location.hash.slice(1));
  network = given.get("network") ?? embedded.models[0].key;
  marks = /** @type {[Mark, string][]} */ ([...given].filter(([kind]) => kind !== "network"));
  return true;
}

/** The marks by issuer, and each reason why the network cannot be asked about them. */
function checkedScenario() {
  /** @type {Map<Issuer, Mark>} */
  const states = new Map(), problems = [];
  if (network !== currentView().model.key) problems.push(`This page has no network “${network}”.`);
  for (const [kind, name] of marks) {
    const issuer = issuerOf(name);
    if (!MARKS.includes(kind)) {
      problems.push(`The address may hold default, calm and network; it has “${kind}”.`);
    } else if (!issuer) {
      problems.push(`“${name}” is not in this network. Take it out of the scenario.`);
    } else if ((states.get(issuer) ?? kind) !== kind) {
      problems.push(`The scenario is impossible: ${name} is both defaulted and calm.`);
    } else {
      states.set(issuer, kind);
      if (kind === "default" && issuer.silent) {
        problems.push(`${name} has no drawups, so nothing shows who follows it.`);
      }
    }
  }
  return { states, problems };
}

function show() {
  const { model, ask, usual, picture, lines } = currentView();
  const { states, problems } = checkedScenario();
  const evidence = new Map([...states].map(([issuer, kind]) => [issuer.node, issuer[kind]]));
  const answer = problems.length ? null : evidence.size ? ask(evidence) : usual;
  if (answer?.logEvidence === -Infinity) {
    problems.push(
      answer.weighted
        ? "No draw met this scenario: it is impossible in this network, or too rare to sample."
        : "This scenario is impossible in this network: its probability is 0.",
    );
  }
  const valid = problems.length ? null : answer;
  for (const line of lines) showLine(line, states.get(line.issuer), valid);
  if (!picture.isConnected) find(".picture", panel).replaceChildren(picture);
  for (const choice of panel.querySelectorAll("input")) {
    if (choice.type === "radio") choice.checked = choice.value === model.key;
  }
  const notes = valid
    ? describe(model, valid, evidence.size > 0)
    : problems.map((text) => element("p", text, "doubt"));
  find("[role=status]", panel).replaceChildren(...notes);
  panel.classList.toggle("unused", !marks.length);
  showMarks();
  showCommands(model, valid ? states : new Map());
  arrange();
}

/** @param {Line} line @param {Mark | undefined} kind @param {Answer | null} answer */
function showLine(line, kind, answer) {
  const { issuer, row, box, baseline } = line;
  const p = !answer ? NaN : kind ? Number(kind === "default") : answer.probability[issuer.node];
  const error = answer && !kind ? answer.error[issuer.node] : 0, points = 100 * (p - baseline);
  const text = kind ?? (answer ? percent(p) + (error ? ` ± ${(100 * error).toFixed(1)}` : "") : "");
  line.probability = p;
  row.dataset.state = box.dataset.state = kind ?? "";
  if (answer) Object.assign(row.dataset, { probability: p, error });
  else for (const key of ["probability", "error"]) delete row.dataset[key];
  find(".value", row).textContent = text;
  find(".fill", row).style.width = `${100 * p || 0}%`;
  const sign = Math.abs(points) < 0.05 ? "" : points < 0 ? "−" : "+";
  row.cells[4].textContent = answer && !kind ? sign + Math.abs(points).toFixed(1) : "";
  row.querySelectorAll("button").forEach((button, place) =>
    button.setAttribute("aria-pressed", String(MARKS[place] === kind))
  );
  const shade = embedded.shades[Math.round(p * (embedded.shades.length - 1))] ?? "#f1f3f4 #000";
  const [fill, ink] = shade.split(" ");
  find("rect", box).setAttribute("fill", fill);
  box.setAttribute("fill", ink);
  find(".value", box).textContent = kind ?? (answer ? `${Math.round(100 * p)}%` : "");
  find("title", box).textContent = `${issuer.name}: ${text} (baseline ${percent(baseline)})`;
}

/** How likely the scenario is, and how it was answered.
 * @param {Model} model @param {Answer} answer @param {boolean} asked */
function describe({ days, rare }, { logEvidence, draws, weighted }, asked) {
  const p = Math.exp(logEvidence),
    whole = (/** @type {number} */ n) => Math.round(n).toLocaleString("en");
  const share = p < 1e-9 ? `under 1 in 10^${Math.floor(-logEvidence / Math.LN10)}` : percent(p);
  const expected = p * (days ?? 0),
    some = expected < 1 ? "less than 1" : `about ${whole(expected)}`;
  const seen =
    `The network expects this scenario on ${weighted ? "roughly " : ""}${share} of days` +
    (days ? `: ${some} of the ${whole(days)} that it learned from.` : ".");
  const how = draws === Infinity
    ? "The answers are exact."
    : `Sampled, with ${whole(draws)} ${
      weighted ? "effective " : ""
    }draws; ± is one standard error.`;
  const notes = [element("p", `${asked ? seen : "Nothing is marked, so this is any day."} ${how}`)];
  notes[0].dataset.evidenceProbability = String(p);
  if (p < rare) {
    const text = "Few days were like this, so the answers come from the network’s structure and " +
      "prior rather than from days like it.";
    notes.push(element("p", text, "doubt"));
  }
  if (draws < FEW_DRAWS) {
    const text = "So few draws make the errors unreliable too. Use the command below.";
    notes.push(element("p", text, "doubt"));
  }
  return notes;
}

function showMarks() {
  const chips = marks.map(([kind, name], place) => {
    const chip = element("button", `${name}: ${kind} ×`, "chip");
    chip.dataset.state = kind;
    chip.setAttribute("aria-label", `Remove ${name}: ${kind}`);
    chip.onclick = () => {
      change(marks.filter((_, other) => other !== place));
      find(".clear", panel).focus({ preventScroll: true });
    };
    return chip;
  });
  find(".chips", panel).replaceChildren(...chips);
}

/** @param {Model} model @param {Map<Issuer, Mark>} states */
function showCommands(model, states) {
  /** @param {Mark} kind */
  const flags = (kind) =>
    [...states].flatMap(([issuer, own]) => own === kind ? [`--${kind}`, issuer.name] : []);
  const defaults = flags("default"), calm = flags("calm"), { options, run } = embedded;
  const stress = ["bncredit", "stress", model.file, ...defaults, ...calm, ...options];
  find("#stress-command").textContent = stress.map(quoted).join(" ");
  find("#loss-command").textContent = [...run, ...defaults].map(quoted).join(" ");
  find(".commands", panel).hidden = !states.size;
  find(".loss", panel).hidden = !defaults.length;
  find(".without-calm", panel).hidden = !calm.length;
}

/** A word for a shell. Double quotes serve on Windows too, where they are safe.
 * @param {string} word */
function quoted(word) {
  if (/^[\w./][\w./:-]*$|^--[a-z-]+$/.test(word)) return word;
  return /["$`\\!]/.test(word) ? `'${word.replaceAll("'", "'\\''")}'` : `"${word}"`;
}

/** Sort and filter the rows, and keep the focus on the control that has it. */
function arrange() {
  const { lines } = currentView(), { column, sign } = sorting, wanted = nameKey(search.value);
  /** @param {Line} line */
  const value = ({ probability, baseline }) =>
    column === "baseline" ? baseline : probability - (column === "change" ? baseline : 0);
  const sorted = [...lines].sort((a, b) =>
    sign * (column === "name" ? a.issuer.name.localeCompare(b.issuer.name) : value(a) - value(b))
  );
  for (const { issuer, row, box } of lines) {
    row.hidden = !nameKey(issuer.name).includes(wanted);
    box.classList.toggle("faded", row.hidden);
  }
  const focused = document.activeElement;
  find("tbody", panel).replaceChildren(...sorted.map(({ row }) => row));
  if (focused instanceof HTMLButtonElement) focused.focus({ preventScroll: true });
  find(".no-match", panel).hidden = lines.some(({ row }) => !row.hidden);
  for (const head of panel.querySelectorAll("th[data-sort]")) {
    const order = sign > 0 ? "ascending" : "descending";
    head.setAttribute("aria-sort", head.getAttribute("data-sort") === column ? order : "none");
  }
}

function start() {
  for (const head of panel.querySelectorAll("th[data-sort]")) {
    const column = head.getAttribute("data-sort") ?? "";
    find("button", head).onclick = () => {
      const first = column === "name" ? 1 : -1;
      sorting = { column, sign: column === sorting.column ? -sorting.sign : first };
      arrange();
    };
  }
  for (const choice of panel.querySelectorAll("input")) {
    if (choice.type === "radio") choice.onchange = () => change(marks, choice.value);
  }
  find(".clear", panel).onclick = () => change([]);
  search.oninput = () => {
    arrange();
    // A large network scrolls, so bring the first match into its frame.
    const frame = find(".picture", panel), match = frame.querySelector(".node:not(.faded)");
    if (!match || !search.value) return;
    const box = match.getBoundingClientRect(), seen = frame.getBoundingClientRect();
    frame.scrollBy(box.x - seen.x - seen.width / 2, box.y - seen.y - seen.height / 2);
  };
  search.onkeydown = (event) => {
    if (event.key !== "Enter" || !search.value.trim()) return;
    const first = panel.querySelector("tbody tr:not([hidden])")?.getAttribute("data-issuer");
    const issuer = issuerOf(search.value) ?? (first ? issuerOf(first) : undefined);
    if (!issuer) return;
    search.value = "";
    mark(issuer, event.shiftKey ? "calm" : "default");
  };
  for (const link of document.querySelectorAll("a")) {
    link.onclick = (event) => {
      // A link within the page must not take the scenario out of the address.
      const target = document.getElementById(link.hash.slice(1));
      if (link.hash === location.hash && !target) panel.scrollIntoView();
      if (!target || !location.hash.includes("=")) return;
      event.preventDefault();
      target.tabIndex = -1;
      target.focus({ preventScroll: true });
      target.scrollIntoView();
    };
  }
  const follow = () => {
    const linked = readAddress();
    show();
    if (linked) panel.scrollIntoView();
  };
  addEventListener("hashchange", follow);
  document.documentElement.classList.add("live");
  follow();
}

start();
