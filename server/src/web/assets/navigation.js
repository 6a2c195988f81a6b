// Opens another folder within this document, so that the work under way goes on.

import { attempt, byId, page } from "./dom.js";
import { focusRow } from "./focus.js";
import { rowsIn, show } from "./listing.js";

const address = () => location.pathname + location.search;
/** The address of what is shown, or on its way. */
let shown = address();

/**
 * @param {HTMLAnchorElement} link
 * @returns {boolean} Whether it leads to a folder's page.
 */
export function leadsToFolder({ origin, pathname, search, target, hash }) {
  const isBeneath = origin === location.origin && pathname.startsWith(`${page.base}/`) && pathname.endsWith("/");
  const link = /\/\.ourdav\/s\/[^/]*/;
  const isSameWayIn = link.exec(pathname)?.[0] === link.exec(page.href)?.[0];
  const isOtherPage = /\/\.ourdav\/(activity|account|admin)\//.test(pathname) || /[?&](zip|login|download)\b/.test(search);
  return isBeneath && isSameWayIn && !isOtherPage && !target && !hash;
}

/**
 * @param {Document} fetched
 * @returns {void}
 */
function putIn({ body }) {
  // Somebody has signed in on another tab.
  if ((body.dataset.user ?? "") !== page.user) return location.reload();
  for (const key of Object.keys(document.body.dataset)) delete document.body.dataset[key];
  Object.assign(document.body.dataset, body.dataset);
  document.title = `${body.querySelector("h1")?.textContent} · ourdav`;
  for (const part of ["#path", "main"]) document.querySelector(part)?.replaceWith(body.querySelector(part) ?? "");
  document.getElementById("user-menu")?.removeAttribute("open");
}

/**
 * Puts the focus on the folder that the user has come out of, or else on the heading.
 * @param {string} from
 * @returns {void}
 */
function arrive(from) {
  if (!focusRow(from)) byId("path").querySelector("h1")?.focus({ preventScroll: true });
}

/**
 * @param {string} href A folder's, with any query.
 * @returns {Promise<void>}
 */
export async function openFolder(href) {
  const from = page.href;
  document.body.ariaBusy = "true";
  await show(href, 0, (fetched) => {
    history.replaceState({ ...history.state, scroll: scrollY, rows: rowsIn(document).length }, "");
    if (href !== address()) history.pushState(null, "", new URL(href, location.href));
    putIn(fetched);
    scrollTo(0, 0);
    arrive(from);
  }).finally(() => (document.body.ariaBusy = null));
}

document.addEventListener("listing", () => (shown = address()));

addEventListener("popstate", ({ state }) => {
  if (address() === shown) return;
  const from = page.href;
  shown = address();
  /** @type {(fetched: Document) => void} */
  const putBack = (fetched) => {
    putIn(fetched);
    scrollTo(0, state?.scroll ?? 0);
    arrive(from);
  };
  void attempt(() => show(shown, state?.rows ?? 0, putBack));
});
