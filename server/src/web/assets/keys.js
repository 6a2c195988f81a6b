// The keys of a folder's page.

import { actionsFor } from "./actions.js";
import { element } from "./dom.js";
import { keepFocus } from "./focus.js";
import { stepOf } from "./grid.js";
import { read, shownRows } from "./listing.js";
import { ask } from "./modal.js";
import { isGathering, mark, selectAll, selectNone, selected, toggle } from "./selection.js";

/** The keys that press a button of the page, if it is there. @type {Record<string, string>} */
const BUTTONS = { U: "upload", N: "new-folder", T: "new-file", G: "grid", "?": "keys" };

const EXPLAINED = {
  "Arrow keys": "Go from item to item; with Shift, select on the way",
  Enter: "Open",
  Space: "Select or unselect",
  "Ctrl+A, Escape": "Select all, or nothing",
  "M, C, D": "Move, copy, download",
  "F2, Delete": "Rename, delete",
  "S, P": "Share by link, or with people",
  "V, R": "Show versions; in history, restore",
  "U, N, T": "Upload, new folder, new text file",
  "Ctrl+V": "Upload what is on the clipboard",
  "Ctrl+S": "Save, in the editor",
  G: "Switch between the list and the grid",
  "/": "Filter",
};

/** @returns {Promise<string>} */
export function showKeys() {
  const lines = Object.entries(EXPLAINED).flatMap(([keys, deed]) => [element("dt", {}, keys), element("dd", {}, deed)]);
  return ask("Keyboard shortcuts", [element("dl", {}, ...lines)], { dismiss: "Close", className: "roomy" });
}

/**
 * @param {KeyboardEvent} event
 * @returns {(() => unknown) | undefined}
 */
export function actionOfKey({ key: typed, target, shiftKey, ctrlKey, metaKey, altKey, repeat }) {
  if (!(target instanceof HTMLElement) || !typed || altKey || target.closest("select, textarea, #player")) return undefined;
  const [key, rows] = [typed.length === 1 ? typed.toUpperCase() : typed, shownRows()];
  const [index, isTyping] = [rows.findIndex((row) => row.contains(target)), target.matches("input:not([type=checkbox])")];
  if (ctrlKey || metaKey) return key === "A" && !isTyping && rows.length > 0 ? selectAll : undefined;
  if (index < 0 && key === "ArrowDown" && (!isTyping || target.matches("[type=search]"))) return () => rows[0]?.querySelector("a")?.focus();
  const step = index >= 0 && stepOf(key);
  if (step) {
    const next = index + step < 0 ? index : Math.min(index + step, rows.length - 1);
    return () => {
      if (shiftKey) mark(rows.slice(Math.min(index, next), Math.max(index, next) + 1).map(read), true);
      rows[next].querySelector("a")?.focus();
    };
  }
  if (isTyping || repeat) return undefined;
  if (key === "Escape") return () => [selectNone(), keepFocus()];
  if (key === " ") return index >= 0 && target instanceof HTMLAnchorElement ? () => toggle(rows[index], shiftKey) : undefined;
  const control = document.querySelector(key === "/" ? "input[type=search]" : `[data-do="${BUTTONS[key]}"]`);
  if (control instanceof HTMLElement) return () => (key === "/" ? control.focus() : control.click());
  const meant = selected().length > 0 || index < 0 ? selected() : [read(rows[index])];
  return meant.length > 0 && !isGathering() ? actionsFor(meant).find((action) => action.key === key)?.run : undefined;
}
