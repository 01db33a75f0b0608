// The picture and the table of the panel. Each is one stop of the Tab key, crossed by the arrows.

import { amount, embedded, everyone, find, MARKS, nameKey, panel } from "./common.js";
import { percent, setData, whole } from "./common.js";

/**
 * @typedef {import("./common.js").Name} Name
 * @typedef {import("./common.js").Mark} Mark
 * @typedef {(name: Name, kind: Mark | undefined) => void} Marker
 *
 * @typedef {object} Line What is known of a name. A figure that does not apply is NaN.
 * @property {Name} name
 * @property {Mark} [kind]
 * @property {number} probability Of a spread jump.
 * @property {number} error
 * @property {number} baseline
 * @property {number} change
 * @property {boolean} apart Whether no mark can move that probability.
 * @property {number} default Its probability of default.
 * @property {number} defaultError
 * @property {number} loss
 * @property {boolean} pending Whether those three are still the last scenario's.
 *
 * @typedef {"name" | "probability" | "baseline" | "change" | "default" | "loss"} Column
 */

// Laying rows out is the slowest part of a click, so a long table grows as it is scrolled.
const MOST_ROWS = 1000, SHORT_TABLE = 200, MORE_ROWS = 60;
const MOST_FLOWS = 20;
const LEAST_FLOW = 0.07; // of the largest
const BENDS = [0.1, -0.1, 0.2, -0.2, 0.3, -0.3, 0.45, -0.45];
/** @type {Record<string, number[]>} */
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

/** Make one element the only stop of the Tab key in its frame.
 * @param {Element} frame @param {Element | null | undefined} stop */
function moveStop(frame, stop) {
  if (!stop) return;
  frame.querySelectorAll('[tabindex="0"]').forEach((old) => old.setAttribute("tabindex", "-1"));
  stop.setAttribute("tabindex", "0");
}

/** @param {HTMLElement | SVGElement | null | undefined} target */
function focusOn(target) {
  target?.focus({ preventScroll: true });
  target?.scrollIntoView({ block: "nearest", inline: "nearest" });
}

/** @param {Element} cell @param {string} text */
function write(cell, text) {
  if (cell.textContent !== text) cell.textContent = text;
}

export class Picture {
  /** @param {string} key @param {Name[]} names In the order of its boxes. @param {Marker} mark */
  constructor(key, names, mark) {
    this.svg = /** @type {SVGSVGElement} */ (
      /** @type {Node} */ (find(`svg[data-network=${key}]`).cloneNode(true))
    );
    this.svg.setAttribute("role", "group");
    this.svg.setAttribute("aria-label", "The network. Arrow keys move between its issuers.");
    const nodes = /** @type {NodeListOf<SVGGElement>} */ (this.svg.querySelectorAll(".node"));
    this.boxes = new Map(names.map((name, place) => {
      const node = nodes[place], { e: x, f: y } = node.transform.baseVal.getItem(0).matrix;
      const [across, down] = ["x", "y"].map((a) => -Number(find("rect", node).getAttribute(a)));
      return [name, { node, x, y, across, down }];
    }));
    const reading = [...this.boxes.values()].sort((a, b) => a.y - b.y || a.x - b.x);
    for (const [name, box] of this.boxes) {
      const { node } = box;
      const cycle = () => mark(name, MARKS[MARKS.findIndex((k) => k === node.dataset.state) + 1]);
      node.setAttribute("role", "button");
      node.tabIndex = box === reading[0] ? 0 : -1;
      node.onclick = cycle;
      node.addEventListener("focusin", () => moveStop(this.svg, node));
      node.onkeydown = (event) => {
        const [right, down] = ARROWS[event.key] ?? [0, 0];
        const distance = (/** @type {typeof box} */ to) =>
          Math.abs(to.x - box.x) + 9 * Math.abs(to.y - box.y);
        if (event.key === "Enter" || event.key === " ") cycle();
        else if (right) focusOn(reading[reading.indexOf(box) + right]?.node);
        else if (down) {
          const beyond = reading.filter(({ y }) => (y - box.y) * down > 0);
          focusOn(beyond.sort((a, b) => distance(a) - distance(b))[0]?.node);
        } else return;
        event.preventDefault();
      };
    }
  }

  /** With a book a box is shaded by its probability of default, and else of a jump.
   * @param {Line} line */
  show(line) {
    const node = this.boxes.get(line.name)?.node, { kind, probability, name } = line;
    if (!node) return;
    const p = embedded.book ? line.default : probability;
    const shade = embedded.shades[Math.round(p * (embedded.shades.length - 1))] ?? "#f1f3f4 #000";
    const [fill, ink] = shade.split(" ");
    const brief = (/** @type {string} */ what, /** @type {number} */ x) =>
      isNaN(x) ? "" : `${what}${x < 0.0005 ? "<0.1" : (100 * x).toFixed(Number(x < 0.0995))}%`;
    const texts = !embedded.book
      ? [brief("", probability), isNaN(probability) ? "" : "spread jump"]
      : [name.place < 0 ? "not in book" : brief("default ", p), brief("jump ", probability)];
    node.dataset.state = kind ?? "";
    node.setAttribute("fill", ink);
    find("rect", node).setAttribute("fill", fill);
    write(find(".value", node), kind ?? texts[0]);
    write(find(".aside", node), kind ? "" : texts[1]);
    const hints = [
      isNaN(line.default) ? "" : `default ${percent(line.default)}`,
      isNaN(probability) ? "" : `spread jump ${percent(probability)}`,
      `baseline of jumps ${percent(line.baseline)}`,
    ];
    write(find("title", node), `${name.label}: ${kind ?? hints.filter(Boolean).join(", ")}`);
  }

  /** Draw the links that carry most. @param {import("./book.js").Flow[]} flows Largest first. */
  showFlows(flows) {
    const drawable = flows.filter((f) => this.boxes.has(f.source) && this.boxes.has(f.obligor));
    const largest = Math.abs(drawable[0]?.loss);
    const shown = drawable.filter(({ loss }) => Math.abs(loss) > LEAST_FLOW * largest);
    const make = (/** @type {string} */ tag) =>
      document.createElementNS(this.svg.namespaceURI, tag);
    const paths = shown.slice(0, MOST_FLOWS).map(({ source, obligor, loss }) => {
      const path = make("path"), title = path.appendChild(make("title"));
      title.textContent = `${source.label} → ${obligor.label} carries ${amount(loss)}`;
      path.setAttribute("d", this.route(source, obligor));
      path.setAttribute("stroke-width", String(1 + 5 * Math.abs(loss) / largest));
      return path;
    });
    find(".flows", this.svg).replaceChildren(...paths);
  }

  /** The gentlest curve between two boxes that misses the others. @param {Name[]} ends */
  route(...ends) {
    const [a, b] = ends.flatMap((name) => this.boxes.get(name) ?? []),
      all = [...this.boxes.values()];
    /** @param {number[]} point @param {typeof a} box */
    const inside = ([x, y], box, margin = 0) =>
      Math.abs(x - box.x) < box.across + margin && Math.abs(y - box.y) < box.down + margin;
    const curves = BENDS.map((bend) => {
      const points = Array.from({ length: 101 }, (_, step) => {
        const t = step / 100, side = 2 * t * (1 - t) * bend, dx = b.x - a.x, dy = b.y - a.y;
        return [a.x + t * dx + side * dy, a.y + t * dy - side * dx];
      }).filter((point, step) => step === 0 || !inside(point, b, 11));
      const hidden = points.filter((p) => all.some((box) => box !== a && inside(p, box, 4)));
      return { points, hidden: hidden.length };
    });
    const { points } = curves.reduce((best, curve) => curve.hidden < best.hidden ? curve : best);
    return `M${points.map((point) => point.map((x) => x.toFixed(1))).join(" ")}`;
  }

  /** Fade the names that a search does not find, and bring the first that it does into the frame.
   * @param {string} text */
  search(text) {
    const key = nameKey(text), frame = find(".picture", panel);
    for (const [{ keys }, { node }] of this.boxes) {
      node.classList.toggle("faded", !keys.some((spelling) => spelling.includes(key)));
    }
    const match = key && frame.querySelector(".node:not(.faded)");
    if (!match) return;
    const box = match.getBoundingClientRect(), seen = frame.getBoundingClientRect();
    frame.scrollBy(box.x - seen.x - seen.width / 2, box.y - seen.y - seen.height / 2);
  }
}

export class Table {
  /** @param {Marker} mark */
  constructor(mark) {
    this.body = find("tbody", panel);
    this.blank = find("tr", /** @type {HTMLTemplateElement} */ (find("template", panel)).content);
    /** Made on first use, since a book can be far longer than the table. */
    this.rows = /** @type {Map<Name, HTMLElement>} */ (new Map());
    this.lines = /** @type {Line[]} */ ([]);
    this.column = /** @type {Column} */ (embedded.book ? "default" : "probability");
    this.sign = -1;
    this.sorted = false;
    this.key = "";
    this.length = MORE_ROWS;
    const frame = find(".issuers", panel);
    frame.onscroll = () => {
      const left = frame.scrollHeight - frame.scrollTop - frame.clientHeight;
      if (left > frame.clientHeight || this.length >= Math.min(this.lines.length, MOST_ROWS)) {
        return;
      }
      this.length = Math.min(this.length + MORE_ROWS, MOST_ROWS);
      this.search(this.key);
    };
    this.heads = /** @type {HTMLElement[]} */ ([...panel.querySelectorAll("th[data-sort]")]);
    for (const head of this.heads) {
      const column = /** @type {Column} */ (head.dataset.sort);
      find("button", head).onclick = () => {
        if (column !== this.column) this.sign = column === "name" ? 1 : -1;
        else if (this.sorted) this.sign *= -1;
        this.column = column;
        this.show(this.lines, true);
      };
    }
    this.body.onclick = (event) => {
      const button = /** @type {Element} */ (event.target).closest("button");
      const name = everyone.get(button?.closest("tr")?.dataset.issuer ?? "");
      // The second click of a double click would take the mark off again.
      if (!button || !name || event.detail > 1) return;
      const pressed = button.getAttribute("aria-pressed") === "true";
      mark(name, pressed ? undefined : /** @type {Mark} */ (button.className));
    };
    this.body.addEventListener(
      "focusin",
      (e) => moveStop(this.body, /** @type {Element} */ (e.target)),
    );
    this.body.onkeydown = (event) => {
      const button = /** @type {HTMLElement} */ (event.target), rows = this.visible();
      const [right, down] = ARROWS[event.key] ??
        { Home: [0, -rows.length], End: [0, rows.length], PageUp: [0, -10], PageDown: [0, 10] }[
          event.key
        ] ?? [0, 0];
      if (!right && !down) return;
      event.preventDefault();
      const at = rows.findIndex((row) => row.contains(button)) + down;
      const kind = right ? MARKS[Number(right > 0)] : button.className;
      focusOn(find(`.${kind}`, rows[Math.min(Math.max(at, 0), rows.length - 1)]));
    };
  }

  visible() {
    return /** @type {HTMLElement[]} */ ([...this.body.querySelectorAll("tr:not([hidden])")]);
  }

  /** @param {Line[]} lines @param {boolean} sort Or else every row keeps its place. */
  show(lines, sort) {
    const { column, sign } = this, before = new Map(this.lines.map(({ name }, at) => [name, at]));
    const collator = new Intl.Collator();
    /** A name without the figure comes last, whichever way they are sorted.
     * @param {Line} a @param {Line} b */
    const compare = (a, b) =>
      column === "name"
        ? sign * collator.compare(a.name.label, b.name.label)
        : Number(isNaN(a[column])) - Number(isNaN(b[column])) || sign * (a[column] - b[column]);
    const stay = (/** @type {Line} */ line) => before.get(line.name) ?? lines.length;
    this.lines = [...lines].sort(sort ? compare : (a, b) => stay(a) - stay(b));
    this.sorted = this.lines.every((line, at) => !at || !(compare(this.lines[at - 1], line) > 0));
    for (const head of this.heads) {
      const order = sign > 0 ? "ascending" : "descending";
      head.setAttribute("aria-sort", this.sorted && head.dataset.sort === column ? order : "none");
    }
    this.search(this.key);
  }

  /** Show the rows of the names that hold this text. @param {string} text */
  search(text) {
    const key = this.key = nameKey(text), { body } = this;
    const matches = this.lines.filter(({ name }) => name.keys.some((k) => k.includes(key)));
    const shown = new Set(
      this.lines.length > SHORT_TABLE ? matches.slice(0, this.length) : matches,
    );
    const kept = this.lines.length > MOST_ROWS ? matches.slice(0, MOST_ROWS) : this.lines;
    const rows = kept.map((line) => this.fill(line, shown.has(line)));
    const old = [...body.children];
    if (rows.length !== old.length || rows.some((row, at) => row !== old[at])) {
      const focused = body.querySelector("button:focus");
      body.replaceChildren(...rows);
      focusOn(/** @type {HTMLElement | null} */ (focused));
    }
    const stop = body.querySelector('tr:not([hidden]) [tabindex="0"]');
    moveStop(body, stop ?? body.querySelector("tr:not([hidden]) button"));
    const more = matches.length - shown.size;
    const note = more > 0 ? `And ${whole(more)} more, which the search box finds.` : "";
    write(find(".unlisted", panel), matches.length ? note : "No issuer has such a name.");
  }

  /** @param {Name} name */
  make(name) {
    const row = /** @type {HTMLElement} */ (this.blank.cloneNode(true));
    Object.assign(
      row.dataset,
      { issuer: name.name },
      name.place < 0 ? {} : { bookName: name.label },
    );
    find("th", row).prepend(name.label);
    if (name.keys[0] !== name.keys[1]) find("th small", row).textContent = name.name;
    for (const kind of MARKS) {
      find(`.${kind}`, row).setAttribute("aria-label", `${name.label}: ${kind}`);
    }
    this.rows.set(name, row);
    return row;
  }

  /** A row that is not shown gets only its data. @param {Line} line @param {boolean} shown */
  fill(line, shown) {
    const { name, kind, probability, error, baseline, defaultError } = line;
    const row = this.rows.get(name) ?? this.make(name), quoted = !isNaN(baseline);
    setData(row, { state: kind ?? "", probability, error, baseline });
    setData(row, {
      defaultProbability: line.pending ? NaN : line.default,
      defaultError: line.pending ? NaN : defaultError,
    });
    row.hidden = !shown;
    if (!shown) return row;
    for (const mark of MARKS) {
      find(`.${mark}`, row).setAttribute("aria-pressed", `${mark === kind}`);
    }
    const points = 100 * line.change, sign = Math.abs(points) < 0.05 ? "" : points < 0 ? "−" : "+";
    const jump = isNaN(probability) ? "" : percent(probability);
    const noise = error ? ` ± ${(100 * error).toFixed(1)}` : "";
    write(
      find(".jump .value", row),
      quoted ? (kind === "default" ? "jumps" : kind) ?? jump + noise : "",
    );
    write(find(".baseline", row), quoted ? percent(baseline) : "");
    const change = kind || isNaN(points) ? "" : sign + Math.abs(points).toFixed(1);
    write(find(".change", row), line.apart ? "no path" : change);
    row.classList.toggle("unquoted", !quoted);
    find(".jump .fill", row).style.width = `${100 * probability || 0}%`;
    find(".usual", row).style.left = `${100 * baseline || 0}%`;
    if (embedded.book) {
      const cell = find(".defaults", row), known = !isNaN(line.default);
      const text = kind ? { default: "default", calm: "survives" }[kind] : percent(line.default);
      write(find(".value", cell), known ? text : "");
      if (!embedded.book.beyond.length) write(find(".loss", row), known ? amount(line.loss) : "");
      row.classList.toggle("unheld", name.place < 0);
      find(".fill", cell).style.width = `${100 * line.default || 0}%`;
      const pd = percent(embedded.book.rules[0].pds[name.place]);
      cell.title = known ? `± ${percent(defaultError)}. Its own PD is ${pd}.` : "";
    }
    return row;
  }
}
