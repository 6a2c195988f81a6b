// Shows a file in the way that suits its type.

import { request } from "./dav.js";
import { ask } from "./dialogs.js";
import { button, element } from "./dom.js";
import { edit, readText } from "./editor.js";
import { fetchFormatted, isMarkdown } from "./markdown.js";
import { play } from "./player.js";
import { kindOf } from "./sequence.js";
import { view } from "./viewer.js";

/** @typedef {import("./listing.js").Row} Row */

const MAX_TEXT_BYTES = 2_000_000;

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

  const download = element("a", { href: `${row.href}?download`, className: "grow" }, `Download (${row.sizeText})`);
  const closeAndRestore = () => {
    actions.closest("dialog")?.close();
    return restore?.(row);
  };
  const isPdf = row.type === "application/pdf";
  const actions = element("div", { className: "line" }, download, compare && !isPdf ? button("Compare", compare) : false, restore ? button("Restore", closeAndRestore, "primary") : false);
  if (isPdf) return void (await ask(row.name, [element("iframe", { src: row.href, title: row.name }), actions], { dismiss: "Close", className: "wide" }));

  const formatted = isMarkdown(row.name) && (await fetchFormatted(row.href));
  if (formatted) {
    // So that keys scroll it.
    formatted.tabIndex = 0;
    if (!(await ask(row.name, [formatted, actions], { choices: [row.mayWrite ? "Edit" : "Show the source"], dismiss: "Close", className: "wide" }))) return;
  }
  const text = row.size <= MAX_TEXT_BYTES ? await readText(await request("GET", row.href)) : undefined;
  if (text) return edit(row, text, actions);
  await ask(row.name, [element("p", { className: "faint" }, "This file cannot be shown here."), actions], { dismiss: "Close" });
}
