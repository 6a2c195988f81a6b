// Shows a file in the way that suits its type.

import { request } from "./dav.js";
import { ask } from "./dialogs.js";
import { button, element } from "./dom.js";
import { edit, readText } from "./editor.js";
import { fetchFormatted, isMarkdown } from "./markdown.js";
import { play } from "./player.js";
import { kindOf } from "./sequence.js";
import { MAX_EDITED_BYTES, viewText } from "./text.js";
import { view } from "./viewer.js";

/** @typedef {import("./listing.js").Row} Row */

/**
 * HTML is shown as text, and an SVG as an image, so neither runs script.
 * @param {Row} row
 * @param {{restore?: (row: Row) => Promise<void>, compare?: () => Promise<void>}} past What can be done with a file from history.
 * @returns {Promise<void>}
 */
export async function preview(row, { restore, compare } = {}) {
  // A picture or a player cannot ask for the password when the session has ended.
  await request("HEAD", row.href, { accept: [403, 404] });
  // The player's bar could not be reached from behind a dialog.
  if (kindOf(row) === "audio" && !restore && !document.querySelector("dialog[open]")) return play(row);
  if (kindOf(row)) return view(row, restore);

  /** @type {(mayCompare: boolean) => HTMLElement} */
  const actions = (mayCompare) => {
    const download = element("a", { href: `${row.href}?download`, download: "", className: "grow" }, `Download (${row.sizeText})`);
    const closeAndRestore = () => {
      download.closest("dialog")?.close();
      return restore?.(row);
    };
    return element("div", { className: "line" }, download, compare && mayCompare ? button("Compare", compare) : false, restore ? button("Restore", closeAndRestore, "primary") : false);
  };
  const shape = { dismiss: "Close", className: "wide" };
  if (row.type === "application/pdf") return void (await ask(row.name, [element("iframe", { src: row.href, title: row.name }), actions(false)], shape));

  const formatted = isMarkdown(row.name) && row.size > 0 && (await fetchFormatted(row.href));
  if (formatted) {
    // So that keys scroll it.
    formatted.tabIndex = 0;
    if (!(await ask(row.name, [formatted, actions(true)], { ...shape, choices: [row.mayWrite ? "Edit" : "Show the source"] }))) return;
  }
  const text = row.size <= MAX_EDITED_BYTES ? await readText(await request("GET", row.href)) : undefined;
  return text ? edit(row, text, actions(true)) : viewText(row, actions(false));
}
