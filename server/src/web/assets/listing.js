// The table. The server renders it; this fetches it again to sort, filter, extend and refresh.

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
  const { href = "", name = "", type = "", size, origin, ownPath } = dataset;
  const [mayWrite, isFixed, hasHistory] = ["mayWrite" in dataset, "fixed" in dataset, "hasHistory" in dataset];
  return { href, name, type, size: Number(size), sizeText, isFolder: href.endsWith("/"), mayWrite, isFixed, hasHistory, origin, ownPath, isTrashItem: "trashItem" in dataset };
}

/** @type {(within: ParentNode) => HTMLTableRowElement[]} */
const rowsIn = (within) => [...within.querySelectorAll("tr")].filter((row) => row.dataset.href);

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
 * @param {AbortSignal} [signal]
 * @returns {Promise<Element>}
 */
async function fetchListing(href, signal) {
  const html = await (await request("GET", href, { signal })).text();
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
  const listing = await fetchListing(page.href + query, signal).catch((error) => {
    if (!signal.aborted) throw error;
  });
  if (!listing || signal.aborted) return;
  const [old, chosen] = [byId("listing"), new Set(selected().map((row) => row.href))];
  const focused = old.contains(document.activeElement) ? document.activeElement : null;
  const [heading, href] = [focused?.closest("th")?.className, focused?.closest("tr")?.dataset.href];
  old.replaceWith(listing);
  history.replaceState(null, "", location.href.split("?")[0] + query);
  select((row) => chosen.has(row.href));
  const row = heading ? listing.querySelector(`th.${heading}`) : shownRows().find((row) => row.dataset.href === href);
  if (focused) (row ?? shownRows()[0])?.querySelector("a")?.focus();
}

/**
 * @param {string} query
 * @returns {Promise<void>}
 */
export async function extend(query) {
  const more = await fetchListing(page.href + query);
  const [listing, rows] = [byId("listing"), rowsIn(more)];
  if (listing.querySelector("#next")?.getAttribute("href") !== query) return;
  listing.querySelector("tbody")?.append(...rows);
  listing.querySelector(".summary")?.replaceWith(more.querySelector(".summary") ?? "");
  rows[0]?.querySelector("a")?.focus();
}

/**
 * Hides rows at once, while the server is asked about the rest of the folder.
 * @param {string} text
 * @returns {void}
 */
export function hideAllBut(text) {
  const wanted = text.trim().normalize().toLowerCase();
  for (const row of rowsIn(document)) row.hidden = !read(row).name.normalize().toLowerCase().includes(wanted);
}
