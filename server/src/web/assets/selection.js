// The chosen rows. They stay chosen while a filter hides them, and need never have been shown.
// The document gets the event "selection" whenever they may have changed.

import { parentOf } from "./dav.js";
import { page } from "./dom.js";
import { fetchPage, nextQuery, read, rowsIn, shownRows } from "./listing.js";

/** @typedef {import("./listing.js").Row} Row */

/** @type {Map<string, Row>} By href. */
const chosen = new Map();
let folder = page.href;
/** The href from which Shift takes a range. */
let anchor = "";
/** @type {string | undefined} The query all of whose rows, and no others, are chosen. */
let whole;
/** @type {AbortController | undefined} While Select all fetches the rows that are not shown. */
let gathering;

/** @type {() => Row[]} */
export const selected = () => [...chosen.values()];

/** @type {() => boolean} */
export const isGathering = () => gathering !== undefined;

/** Whether the selection is just what the listing's query matches. @type {() => boolean} */
export const isWhole = () => whole === location.search;

/** How many of some rows are not on the screen. @type {(rows: Row[]) => number} */
export function countUnseen(rows) {
  const shown = new Set(shownRows().map((row) => row.dataset.href));
  return rows.filter(({ href }) => !shown.has(href)).length;
}

/** @returns {void} */
function tick() {
  for (const row of rowsIn(document)) {
    const box = row.querySelector("input");
    if (box) box.checked = chosen.has(row.dataset.href ?? "");
  }
  const all = document.getElementById("pick-all");
  if (all instanceof HTMLInputElement) {
    const ticks = shownRows().map((row) => chosen.has(row.dataset.href ?? ""));
    all.checked = ticks.length > 0 && !ticks.includes(false) && (isWhole() || isGathering() || !nextQuery());
    all.indeterminate = !all.checked && ticks.includes(true);
  }
  document.dispatchEvent(new Event("selection"));
}

/**
 * @param {Row[]} rows
 * @param {boolean} isChosen
 * @returns {void}
 */
export function mark(rows, isChosen) {
  gathering?.abort();
  [gathering, whole] = [undefined, undefined];
  for (const row of rows) void (isChosen ? chosen.set(row.href, row) : chosen.delete(row.href));
  tick();
}

/** @type {() => void} */
export const selectNone = () => mark(selected(), false);

/**
 * Ticks or unticks a row.
 * @param {HTMLTableRowElement} row
 * @param {boolean} isRange Whether all rows from the one that was last toggled go with it.
 * @returns {void}
 */
export function toggle(row, isRange) {
  const [rows, { href }] = [shownRows(), read(row)];
  const [end, start] = [rows.indexOf(row), isRange ? rows.findIndex((it) => it.dataset.href === anchor) : -1];
  anchor = href;
  mark((start < 0 ? [row] : rows.slice(Math.min(start, end), Math.max(start, end) + 1)).map(read), !chosen.has(href));
}

/**
 * Chooses all rows of the listing, also those of further pages.
 * @returns {Promise<void>}
 */
export async function selectAll() {
  const [rows, query] = [shownRows().map(read), location.search];
  mark(rows, true);
  const isOnlyThese = chosen.size === rows.length && rows.length === rowsIn(document).length && !query.includes("after=");
  const own = (gathering = new AbortController());
  try {
    for (let next = nextQuery(); next; ) {
      tick();
      const fetched = await fetchPage(page.href + next, own.signal);
      own.signal.throwIfAborted();
      for (const row of rowsIn(fetched).map(read)) chosen.set(row.href, row);
      next = nextQuery(fetched);
    }
    whole = isOnlyThese ? query : undefined;
  } catch (error) {
    if (!own.signal.aborted) throw error;
  } finally {
    if (gathering === own) gathering = undefined;
    tick();
  }
}

document.addEventListener("listing", () => {
  if (page.href !== folder) selectNone();
  folder = page.href;
  const listed = new Map(rowsIn(document).map(read).map((row) => [row.href, row]));
  // Only a listing of all members can tell that one is gone.
  const isComplete = !nextQuery() && [...new URLSearchParams(location.search).keys()].every((key) => ["sort", "order", "top"].includes(key));
  for (const [href, { isTrashItem }] of chosen) {
    const now = listed.get(href);
    if (now) chosen.set(href, now);
    else if (isComplete && (isTrashItem || parentOf(href) === folder)) chosen.delete(href);
  }
  if ([...listed.keys()].some((href) => !chosen.has(href))) whole = undefined;
  tick();
});
