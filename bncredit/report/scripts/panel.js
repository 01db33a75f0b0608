// The scenario panel. The address holds the scenario, and all that is shown follows from it.

import { Picture, Table } from "./board.js";
import { PricedBook } from "./book.js";
import { offerCopies, showCommands } from "./commands.js";
import { element, embedded, everyone, find, listed, MARKS, namesFor, panel } from "./common.js";
import { Network } from "./jumps.js";

/**
 * @typedef {import("./common.js").Name} Name
 * @typedef {import("./common.js").Mark} Mark
 * @typedef {"table" | "picture" | "elsewhere"} Origin Where the reader made a change.
 */

const search = /** @type {HTMLInputElement} */ (find("input[type=search]", panel));
const table = new Table((name, kind) => mark(name, kind, "table"));
const book = embedded.book && new PricedBook(embedded.book);
/** @type {Map<string, { network: Network, picture: Picture }>} */
const views = new Map();

/** The marks and the network of the address, as it spells them. */
function readAddress() {
  const given = new URLSearchParams(location.hash.slice(1));
  const parts = /** @type {[Mark, string][]} */ ([...given].filter(([kind]) => kind !== "network"));
  return {
    marks: location.hash.includes("=") ? parts : embedded.opening,
    key: given.get("network") ?? embedded.models[0].key,
  };
}

function currentView() {
  const { key } = readAddress(),
    model = embedded.models.find((m) => m.key === key) ??
      embedded.models[0];
  let view = views.get(model.key);
  if (!view) {
    const network = new Network(model), names = [...network.issuers.keys()];
    const picture = new Picture(model.key, names, (name, kind) => mark(name, kind, "picture"));
    views.set(model.key, view = { network, picture });
  }
  return view;
}

/** @param {Name} name @param {Mark | undefined} kind @param {Origin} origin */
function mark(name, kind, origin) {
  const only = (/** @type {string} */ text) => namesFor(text).every((n) => n === name);
  const others = readAddress().marks.filter(([, text]) => !namesFor(text).length || !only(text));
  change(kind ? [...others, [kind, only(name.label) ? name.label : name.name]] : others, origin);
}

/** Each change is a step of the browser's history, so that Back undoes it.
 * @param {[Mark, string][]} marks @param {Origin} origin */
function change(marks, origin = "elsewhere", key = currentView().network.model.key) {
  const parts = marks.map(([kind, name]) => `${kind}=${encodeURIComponent(name)}`);
  if (key !== embedded.models[0].key || !parts.length) parts.push(`network=${key}`);
  history.pushState("seen", "", `#${parts.join("&")}`);
  show(origin);
}

/** The marks by name, and each fault of the address. */
function checkedScenario() {
  /** @type {Map<Name, Mark>} */
  const states = new Map(), problems = [], { marks, key } = readAddress();
  if (key !== currentView().network.model.key) problems.push(`This page has no network “${key}”.`);
  for (const [kind, text] of marks) {
    const names = namesFor(text);
    if (!MARKS.includes(kind)) {
      problems.push(`The address may hold default, calm and network; it has “${kind}”.`);
    } else if (!names.length) {
      const where = `this network${book ? " or the book" : ""}`;
      problems.push(`“${text}” is not in ${where}. Take it out of the scenario.`);
    } else if (names.length > 1) {
      problems.push(`“${text}” fits ${listed(names)}. Spell it as one of them.`);
    } else if ((states.get(names[0]) ?? kind) !== kind) {
      problems.push(`The scenario is impossible: ${text} is both defaulted and calm.`);
    } else if (!book && !currentView().network.issuers.has(names[0])) {
      problems.push(`“${text}” is not in this network. Take it out of the scenario.`);
    } else states.set(names[0], kind);
  }
  return { states, problems };
}

/** Make a change without moving the picture and the table on the screen, if they are in use.
 * @param {Origin} origin @param {() => void} update */
function steadily(origin, update) {
  const board = find(".board", panel);
  if (origin === "elsewhere") return update();
  const before = board.getBoundingClientRect().top;
  update();
  const moved = board.getBoundingClientRect().top - before;
  if (Math.abs(moved) >= 1) scrollBy(0, moved);
}

/** The network answers at once, and the book a moment later. @param {Origin} origin */
function show(origin = "elsewhere") {
  const { network, picture } = currentView(), { states, problems } = checkedScenario();
  const { answer, apart, notes } = problems.length
    ? { answer: null, apart: [], notes: problems.map((text) => element("p", text, "doubt")) }
    : network.ask(states);
  const names = [...everyone.values()].filter((n) => n.place >= 0 || network.issuers.has(n));
  const unmoved = new Set(apart), before = new Map(table.lines.map((line) => [line.name, line]));
  const lines = names.map((name) => {
    const node = network.issuers.get(name)?.node ?? -1, kind = states.get(name);
    const baseline = network.usual.probability[node] ?? NaN;
    const [probability, error] = !answer || node < 0
      ? [NaN, NaN]
      : kind
      ? [Number(kind === "default"), 0]
      : [answer.probability[node], answer.error[node]];
    const jump = { probability, error, baseline, change: probability - baseline };
    const priced = before.get(name) ?? { default: NaN, defaultError: NaN, loss: NaN };
    return { ...priced, pending: true, name, kind, apart: unmoved.has(name), ...jump };
  });
  /** Rows never move under the pointer or the focus. @param {boolean} final */
  const showLines = (final) => {
    const inUse = origin === "table" || table.body.matches(":hover, :focus-within");
    lines.forEach((line) => picture.show(line));
    table.show(lines, final && !inUse);
  };
  const marks = problems.length ? [] : [...states];
  steadily(origin, () => {
    if (!picture.svg.isConnected) find(".picture", panel).replaceChildren(picture.svg);
    picture.search(search.value);
    picture.showFlows([]);
    for (const choice of panel.querySelectorAll("input")) {
      if (choice.type === "radio") choice.checked = choice.value === network.model.key;
    }
    find("[role=status]", panel).replaceChildren(...notes);
    showMarks();
    const quoted = marks.filter(([name]) => answer && network.issuers.has(name));
    showCommands(network.model, quoted, marks.filter(([{ place }]) => place >= 0));
    showLines(!book);
  });
  book?.ask(problems.length ? null : states, (priced) => {
    const lead = priced.losses.at(0);
    for (const line of lines) {
      const { place } = line.name, p = lead?.defaults[place] ?? NaN;
      const loss = p * book.book.losses[place];
      const defaultError = lead?.errors[place] ?? NaN;
      Object.assign(line, { default: p, defaultError, loss, pending: false });
    }
    steadily(origin, () => {
      book.show(priced);
      picture.showFlows(priced.flows);
      showLines(true);
    });
  });
}

function showMarks() {
  const { marks } = readAddress();
  const chips = marks.map(([kind, text], place) => {
    const names = namesFor(text), label = names.length === 1 ? names[0].label : text;
    const chip = element("button", `${label}: ${kind} ×`, "chip");
    chip.dataset.state = kind;
    chip.setAttribute("aria-label", `Remove ${label}: ${kind}`);
    chip.onclick = () => {
      change(marks.filter((_, other) => other !== place));
      find(".clear", panel).focus();
    };
    return chip;
  });
  find(".chips", panel).replaceChildren(...chips);
  panel.classList.toggle("unused", !marks.length);
}

function start() {
  for (const choice of panel.querySelectorAll("input")) {
    if (choice.type !== "radio") continue;
    choice.onchange = () => change(readAddress().marks, "elsewhere", choice.value);
  }
  find(".clear", panel).onclick = () => change([]);
  search.oninput = () => {
    table.search(search.value);
    currentView().picture.search(search.value);
  };
  search.onkeydown = (event) => {
    if (event.key !== "Enter" || !search.value.trim()) return;
    const spelt = namesFor(search.value), first = table.visible()[0]?.dataset.issuer;
    const name = spelt.length === 1 ? spelt[0] : everyone.get(first ?? "");
    if (!name) return;
    search.value = table.key = "";
    mark(name, event.shiftKey ? "calm" : "default", "elsewhere");
  };
  for (const link of document.querySelectorAll("a")) {
    link.onclick = (event) => {
      // A link within the page keeps the scenario in the address, and is a step for Back too.
      const target = document.getElementById(link.hash.slice(1));
      if (link.hash === location.hash && !target) panel.scrollIntoView();
      if (!target || !location.hash.includes("=")) return;
      event.preventDefault();
      history.pushState("seen", "", location.hash);
      target.tabIndex = -1;
      target.focus({ preventScroll: true });
      target.scrollIntoView();
    };
  }
  const follow = () => {
    show();
    // On Back, Forward and a reload, the browser returns to where the reader was.
    if (location.hash.includes("=") && !history.state) panel.scrollIntoView();
    history.replaceState("seen", "");
  };
  addEventListener("hashchange", follow);
  offerCopies();
  document.documentElement.classList.add("live");
  follow();
}

start();
