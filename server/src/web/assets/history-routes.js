// The requests to the routes beneath `/.ourdav/history`. They name files by path, not by href.

import { pathOf, request } from "./dav.js";
import { exactTime, page } from "./dom.js";

const ROUTES = `${page.base}/.ourdav/history`;
/** So many of the longest paths fit into a request. */
const PATHS_AT_ONCE = 400;

/**
 * Throws the error again, with the server's times in the user's own zone.
 * @param {unknown} error
 * @returns {never}
 */
export function withLocalTimes(error) {
  if (error instanceof Error) error.message = error.message.replace(/\d{4}-\d\d-\d\dT[\d:.]{8,}Z/g, exactTime);
  throw error;
}

/**
 * @param {string} route
 * @param {Record<string, string>} query
 * @returns {Promise<any>}
 */
export async function getJson(route, query) {
  return (await request("GET", `${ROUTES}/${route}?${new URLSearchParams(query)}`).catch(withLocalTimes)).json();
}

/**
 * @param {string} route
 * @param {object} order
 * @returns {Promise<any>}
 */
export async function postJson(route, order) {
  const options = { headers: { "Content-Type": "application/json" }, body: JSON.stringify(order) };
  return (await request("POST", `${ROUTES}/${route}`, options).catch(withLocalTimes)).json();
}

/**
 * @param {string[]} hrefs
 * @returns {Promise<string[]>} The paths of those that history would not keep if they were deleted or replaced.
 */
export async function tooLargeToKeep(hrefs) {
  const tooLarge = [];
  for (let start = 0; page.user && start < hrefs.length; start += PATHS_AT_ONCE) {
    tooLarge.push(...(await postJson("too-large", { paths: hrefs.slice(start, start + PATHS_AT_ONCE).map(pathOf) })).paths);
  }
  return tooLarge;
}

/** @type {(path: string) => string} */
export const hrefOfFolder = (path) => page.base + path.replace(/\/?$/, "/").split("/").map(encodeURIComponent).join("/");

/** @type {(path: string) => string} */
export const lastName = (path) => path.split("/").at(-1) || "Files";
