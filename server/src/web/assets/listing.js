// The table. The server renders it; this fetches it again to sort, filter, extend and refresh.

import { arrivals } from "./arrivals.js";
import { request } from "./dav.js";
import { byId, page, showLocalTimes } from "./dom.js";

export { showLocalTimes };

/**
 * @typedef {object} Row
 * @property {string} href
 * @property {string} name
 * @property {string} type
 * @property {number} size
 * @property {string} sizeText
 * @property {string} [thumbnail] The version of its content, if it can have a thumbnail.
 * @property {boolean} hasHistory
 * @property {boolean} isFolder
 * @property {boolean} mayWrite
 * @property {boolean} isFixed It cannot be taken out of its folder.
 * @property {string} [ownPath] For a folder that the user may share with colleagues: its real path.
 * @property {string} [origin] In history: the href to which it may be restored.
 * @property {boolean} isTrashItem It was deleted itself, not as a member of a folder.
 */

/**
 * @param {HTMLElement} row
 * @returns {Row}
 */
export function read(row) {
  const [{ dataset }, sizeText] = [row, row.querySelector(".size")?.textContent ?? ""];
  const { href = "", name = "", type = "", size, origin, ownPath, thumbnail } = dataset;
  const [mayWrite, isFixed, hasHistory] = ["mayWrite" in dataset, "fixed" in dataset, "hasHistory" in dataset];
  return { href, name, type, size: Number(size), sizeText, thumbnail, isFolder: href.endsWith("/"), mayWrite, isFixed, hasHistory, origin, ownPath, isTrashItem: "trashItem" in dataset };
}

/** @type {(within: ParentNode) => HTMLTableRowElement[]} */
export const rowsIn = (within) => [...within.querySelectorAll("tr")].filter((row) => row.dataset.href);

/** @type {() => HTMLTableRowElement[]} */
export const shownRows = () => rowsIn(document).filter((row) => !row.hidden);

/** @type {() => Row[]} */
export const selected = () => shownRows().filter((row) => row.querySelector(":checked")).map(read);

/**
 * @param {(row: Row) => boolean} isChosen
 * @returns {void}
 */
export function select(isChosen) {
  for (const row of rowsIn(document)) {
    const box = row.querySelector("input");
    if (box) box.checked = !row.hidden && isChosen(read(row));
  }
  document.dispatchEvent(new Event("change"));
}

/**
 * @param {string} href
 * @returns {Promise<Element>}
 */
export async function fetchListing(href) {
  return listingIn(await (await request("GET", href)).text());
}

/**
 * @param {string} html
 * @returns {Element}
 */
function listingIn(html) {
  // Only the body: a second head would ask for its style under another nonce.
  const listing = new DOMParser().parseFromString(html.slice(html.indexOf("<main>")), "text/html").getElementById("listing");
  if (!listing) throw new Error("The server did not send a listing.");
  showLocalTimes(listing);
  return listing;
}

/**
 * @param {string} href A folder's, with any query.
 * @returns {Promise<Row[]>} Its first page.
 */
export async function fetchRows(href) {
  return rowsIn(await fetchListing(href)).map(read);
}

let loading = new AbortController();

/**
 * Shows the rows for a query, keeping the selection and the focus.
 * @param {string} query
 * @returns {Promise<void>}
 */
export async function load(query = location.search) {
  if (page.isUploadOnly) return;
  loading.abort();
  const { signal } = (loading = new AbortController());
  try {
    let isFirst = true;
    for await (const html of arrivals(await request("GET", page.href + query, { signal }))) {
      if (signal.aborted) return;
      if (isFirst) show(listingIn(html), query);
      else append(listingIn(html));
      isFirst = false;
    }
  } catch (error) {
    if (!signal.aborted) throw error;
  }
}

/**
 * @param {Element} listing
 * @param {string} query
 * @returns {void}
 */
function show(listing, query) {
  const [old, chosen] = [byId("listing"), new Set(selected().map((row) => row.href))];
  const focused = old.contains(document.activeElement) ? document.activeElement : null;
  const [heading, href] = [focused?.closest("th")?.className, focused?.closest("tr")?.dataset.href];
  old.replaceWith(listing);
  history.replaceState(null, "", location.href.split("?")[0] + query);
  select((row) => chosen.has(row.href));
  const row = heading ? listing.querySelector(`th.${heading}`) : shownRows().find((row) => row.dataset.href === href);
  if (focused) (row ?? shownRows()[0])?.querySelector("a")?.focus();
  document.dispatchEvent(new Event("listing"));
}

/**
 * Adds the rows of `more` that are not shown yet, and takes its summary.
 * @param {Element} more
 * @returns {HTMLTableRowElement[]}
 */
function append(more) {
  const listing = byId("listing");
  const shown = new Set(rowsIn(listing).map((row) => row.dataset.href));
  const rows = rowsIn(more).filter((row) => !shown.has(row.dataset.href));
  listing.querySelector("tbody")?.append(...rows);
  listing.querySelector(".summary")?.remove();
  listing.querySelector("table")?.after(more.querySelector(".summary") ?? "");
  document.dispatchEvent(new Event("listing"));
  return rows;
}

/**
 * @param {string} query
 * @returns {Promise<void>}
 */
export async function extend(query) {
  const more = await fetchListing(page.href + query);
  if (document.getElementById("next")?.getAttribute("href") === query) append(more)[0]?.querySelector("a")?.focus();
}
