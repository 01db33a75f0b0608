// The commands that give the panel's answers in a terminal, from any folder.

import { embedded, find, panel } from "./common.js";

/** @typedef {[import("./common.js").Name, import("./common.js").Mark][]} Marks */

/** The run's folder, which is the page's own. A page from a server cannot know it. */
function runFolder() {
  if (location.protocol !== "file:") return ".";
  const path = location.pathname.replace(/\/[^/]*$/, "").replace(/^\/(?=[A-Za-z]:)/, "");
  // Browsers leave a lone % as it is, and decodeURIComponent would refuse that.
  const folder = decodeURIComponent(path.replace(/%(?![\da-f]{2})/gi, "%25"));
  return location.host ? `//${location.host}${folder}` : folder;
}

/** A word for a shell. Double quotes serve on Windows too, where they are safe.
 * @param {string} word */
function quoted(word) {
  if (/^[\w./][\w./:-]*$|^--[a-z-]+$/.test(word)) return word;
  return /["$`\\!]/.test(word) ? `'${word.replaceAll("'", "'\\''")}'` : `"${word}"`;
}

/** Each command takes the marks that it knows, and is hidden if there are none.
 * @param {import("./common.js").Model} model
 * @param {Marks} jumps The network's marks. @param {Marks} losses The book's. */
export function showCommands(model, jumps, losses) {
  const flags = (/** @type {Marks} */ marks) =>
    marks.flatMap(([{ name }, kind]) => [`--${kind}`, name]);
  /** @param {string} selector @param {string[] | false} words */
  const show = (selector, words) => {
    const command = find(selector, panel);
    if (!command) return;
    command.textContent = words ? ["bncredit", ...words].map(quoted).join(" ") : "";
    /** @type {HTMLElement} */ (command.parentElement).hidden = !words;
    find(".copy", command.parentElement ?? panel).textContent = "Copy";
  };
  const folder = runFolder(), file = embedded.inFolder ? `${folder}/${model.file}` : model.file;
  const defaults = losses.filter(([, kind]) => kind === "default");
  const run = ["run", "--from", folder, ...flags(defaults), "--out", `${folder}/scenario`];
  show(
    "#stress-command",
    jumps.length > 0 && ["stress", file, ...flags(jumps), ...embedded.options],
  );
  show("#loss-command", defaults.length > 0 && run);
  find(".without-calm", panel)?.toggleAttribute("hidden", defaults.length === losses.length);
}

export function offerCopies() {
  for (const command of panel.querySelectorAll(".command")) {
    const button = find(".copy", command), text = find("pre", command);
    button.onclick = async () => {
      try {
        await navigator.clipboard.writeText(text.textContent ?? "");
        button.textContent = "Copied";
      } catch {
        getSelection()?.selectAllChildren(text);
        button.textContent = document.execCommand("copy") ? "Copied" : "Selected";
      }
    };
  }
}
