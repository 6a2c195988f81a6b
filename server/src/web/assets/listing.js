// The table. The server renders it; this fetches it again to sort, filter, extend and refresh.
// The document gets the event "listing" whenever rows have been put in.

import { arrivals } from "./arrivals.js";
import { request, textOf } from "./dav.js";
import { byId, page, showLocalTimes } from "./dom.js";

/**
 * @typedef {object} Row
 * @property {string} href
 * @property {string} name
 * @property {string} relative Its path from the listed folder, by which a zip is asked for.
 * @property {string} type
 * @property {number} size
 * @property {string} sizeText
 * @property {string} [thumbnail] The version of its content, if it can have a thumbnail.
 * @property {number} modified In milliseconds.
 * @property {boolean} hasHistory
 * @property {boolean} isFolder
 * @property {boolean} mayWrite
 * @property {boolean} isFixed It cannot be taken out of its folder.
 * @property {string} [lockedBy]
 * @property {string} [ownPath] For a folder that the user may share with colleagues: its real path.
 * @property {string} [closedWithin] The restricted folders that a link to it would include.
 * @property {string} [origin] In history: the href to which it may be restored.
 * @property {boolean} isTrashItem It was deleted itself, not as a member of a folder.
 */

/**
 * @param {HTMLElement} row
 * @returns {Row}
 */
export function read(row) {
  const { dataset } = row;
  const { href = "", name = "", type = "", size, origin, ownPath, lockedBy, closedWithin, thumbnail } = dataset;
  return {
    ...{ href, name, type, origin, ownPath, lockedBy, closedWithin, thumbnail },
    relative: row.querySelector("input")?.value ?? "",
    size: Number(size),
    sizeText: row.querySelector(".size")?.textContent ?? "",
    modified: Date.parse(row.querySelector(".modified time")?.getAttribute("datetime") ?? ""),
    isFolder: href.endsWith("/"),
    mayWrite: "mayWrite" in dataset,
    isFixed: "fixed" in dataset,
    hasHistory: "hasHistory" in dataset,
    isTrashItem: "trashItem" in dataset,
  };
}

/** @type {(within: ParentNode) => HTMLTableRowElement[]} */
export const rowsIn = (within) => [...within.querySelectorAll("tr")].filter((row) => row.dataset.href);

/** @type {() => HTMLTableRowElement[]} */
export const shownRows = () => rowsIn(document).filter((row) => !row.hidden);

/** The query of the rows that follow, if there are any. @type {(within?: ParentNode) => string | undefined} */
export const nextQuery = (within = document) => within.querySelector("#next")?.getAttribute("href") ?? undefined;

/** @type {() => void} */
export const announce = () => void document.dispatchEvent(new Event("listing"));

/**
 * @param {string} html A folder's page, or its beginning.
 * @returns {Document}
 */
function parse(html) {
  // Only the body: a second head would ask for its style under another nonce.
  const fetched = new DOMParser().parseFromString(html.slice(html.indexOf("<body")), "text/html");
  if (!fetched.getElementById("listing")) throw new Error("The server did not send a listing.");
  showLocalTimes(fetched);
  return fetched;
}

/**
 * @param {string} href A folder's, with any query.
 * @param {AbortSignal} [signal]
 * @returns {Promise<Document>}
 */
export async function fetchPage(href, signal) {
  return parse(await textOf(await request("GET", href, { signal })));
}

/**
 * @param {string} href A folder's, with any query.
 * @returns {Promise<Row[]>} Its first page.
 */
export async function fetchRows(href) {
  return rowsIn(await fetchPage(href)).map(read);
}

/** Pending while a row is being pressed. A click is lost if its target is replaced before the release. */
let released = Promise.resolve();
let release = () => {};

/** @type {(event: Event) => void} */
function hold({ target }) {
  release();
  if (target instanceof Element && target.closest("#listing")) released = new Promise((resolve) => (release = () => void setTimeout(resolve)));
}
addEventListener("pointerdown", hold, true);
addEventListener("keydown", (event) => event.key === " " && !event.repeat && hold(event), true);
for (const type of ["pointerup", "pointercancel", "keyup", "contextmenu"]) addEventListener(type, () => release(), true);
addEventListener("blur", () => release());

/** @type {{stopper: AbortController, folder: string, ended: Promise<unknown>} | undefined} */
let loading;

/**
 * Adds the rows that are not there yet, and what follows them.
 * @param {Document} to
 * @param {Document} more
 * @returns {HTMLTableRowElement[]} Those rows.
 */
function append(to, more) {
  const known = new Set(rowsIn(to).map((row) => row.dataset.href));
  const rows = rowsIn(more).filter((row) => !known.has(row.dataset.href));
  to.querySelector("#listing > table > tbody")?.append(...rows);
  to.querySelector("#listing > .summary")?.remove();
  to.querySelector("#listing > table")?.after(more.querySelector("#listing > .summary") ?? "");
  // A page that was put in while its search went on still lacks its foot.
  if (!to.querySelector("#selection ~ *")) to.querySelector("main")?.append(...more.querySelectorAll("#selection ~ *"));
  return rows;
}

/**
 * Fetches a folder's page, and has it put in, unless another is asked for meanwhile. A search's further results
 * are added as they come.
 * @param {string} href
 * @param {number} least So many rows are wanted, if that takes further pages.
 * @param {(fetched: Document) => void} put
 * @returns {Promise<void>}
 */
export async function show(href, least, put) {
  loading?.stopper.abort();
  const [stopper, folder] = [new AbortController(), href.split("?")[0]];
  const { signal } = stopper;
  let isPut = false;
  /** @type {(fetched: Document) => Promise<void>} */
  const present = async (fetched) => {
    await released;
    signal.throwIfAborted();
    if (isPut) append(document, fetched);
    else put(fetched);
    isPut = true;
    announce();
  };
  const fetchAndPut = async () => {
    let fetched = new Document();
    for await (const html of arrivals(await request("GET", href, { signal }))) {
      fetched = parse(html);
      if (isPut || rowsIn(fetched).length >= least) await present(fetched);
    }
    if (isPut) return;
    while (rowsIn(fetched).length < least && nextQuery(fetched)) append(fetched, await fetchPage(folder + nextQuery(fetched), signal));
    await present(fetched);
  };
  const shown = fetchAndPut().finally(() => loading?.stopper === stopper && (loading = undefined));
  loading = { stopper, folder, ended: Promise.allSettled([shown]) };
  await shown.catch((error) => {
    if (!signal.aborted) throw error;
  });
}

/**
 * Shows this folder's rows for a query. Without one it refreshes them, after what the user has asked for.
 * @param {string} [query]
 * @returns {Promise<void>}
 */
export async function load(query) {
  while (query === undefined && loading) await loading.ended;
  if (page.isUploadOnly || (loading && loading.folder !== page.href)) return;
  const href = page.href + (query ?? location.search);
  await show(href, query === undefined ? rowsIn(document).length : 0, (fetched) => {
    byId("listing").replaceWith(fetched.getElementById("listing") ?? "");
    history.replaceState(history.state, "", new URL(href + location.hash, location.href));
  });
}

/**
 * @param {string} query
 * @returns {Promise<void>}
 */
export async function extend(query) {
  const folder = page.href;
  const more = await fetchPage(folder + query);
  if (page.href !== folder || nextQuery() !== query) return;
  append(document, more)[0]?.querySelector("a")?.focus();
  announce();
}
