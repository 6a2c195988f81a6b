// The WebDAV requests behind every change, and hrefs.

import { page } from "./dom.js";
import { PAGE_HEADERS, withLogin } from "./session.js";
import { inPlainWords } from "./words.js";

export class Refusal extends Error {
  /**
   * @param {number} status
   * @param {string} body The server's words, as text or inside a DAV error.
   */
  constructor(status, body) {
    const xml = body.startsWith("<?xml") ? new DOMParser().parseFromString(body, "application/xml") : null;
    const cause = xml?.querySelector("cause")?.textContent ?? (body.startsWith("<") ? "" : body.trim());
    super(inPlainWords(status, cause));
    this.status = status;
  }
}

/**
 * If the server wants the password first, this asks for it and goes on.
 * @param {string} method
 * @param {string} href
 * @param {{headers?: Record<string, string>, body?: BodyInit, accept?: number[], signal?: AbortSignal, keepalive?: boolean}} options
 * @returns {Promise<Response>} A success, or one of the statuses in `accept`.
 */
export async function request(method, href, { accept = [], headers, ...options } = {}) {
  // A full URL, since fetch refuses one that inherits credentials from the page's address.
  const send = () => fetch(location.origin + href, { method, cache: "no-store", headers: { ...PAGE_HEADERS, ...headers }, ...options });
  const answer = await withLogin(send, (sent) => sent.headers.get("WWW-Authenticate"), options.keepalive).catch((error) => {
    throw error instanceof TypeError ? new Refusal(0, "") : error;
  });
  if (answer.ok || accept.includes(answer.status)) return answer;
  throw new Refusal(answer.status, await textOf(answer));
}

/**
 * @param {Response} answer
 * @returns {Promise<string>} A body that breaks off fails like a request that gets no answer.
 */
export function textOf(answer) {
  return answer.text().catch(() => Promise.reject(new Refusal(0, "")));
}

/** @typedef {{href: string, name: string, isFolder: boolean, size: number, modified: number, etag: string, mayWrite: boolean, isLocked: boolean}} Resource */

/**
 * @param {string} href
 * @param {"0" | "1"} depth
 * @returns {Promise<Resource[]>} Empty if nothing is there.
 */
export async function find(href, depth = "0") {
  const body = "<propfind xmlns='DAV:'><prop><resourcetype/><getetag/><getcontentlength/><getlastmodified/><lockdiscovery/><current-user-privilege-set/></prop></propfind>";
  const answer = await request("PROPFIND", href, { headers: { Depth: depth }, body, accept: [404] });
  if (!answer.ok) return [];
  const xml = new DOMParser().parseFromString(await textOf(answer), "application/xml");
  return [...xml.querySelectorAll("response")].map((response) => {
    /** @type {(name: string) => string} */
    const text = (name) => response.querySelector(name)?.textContent ?? "";
    const [isFolder, mayWrite, isLocked] = ["resourcetype > collection", "privilege > write", "activelock"].map((it) => response.querySelector(it) !== null);
    const [size, modified] = [Number(text("getcontentlength")), Date.parse(text("getlastmodified"))];
    return { href: text("href"), name: nameOf(text("href")), isFolder, size, modified, etag: text("getetag"), mayWrite, isLocked };
  });
}

/**
 * Copies or moves. It replaces only the very thing that the user agreed to replace.
 * @param {"COPY" | "MOVE"} method
 * @param {string} from
 * @param {string} to
 * @param {Resource | undefined} replaced
 * @returns {Promise<void>}
 */
export async function transfer(method, from, to, replaced) {
  /** @type {Record<string, string>} */
  const condition = replaced ? { If: `<${to}> ([${replaced.etag}])` } : { Overwrite: "F" };
  const answer = await request(method, from, { headers: { Destination: to, ...condition } });
  if (answer.status !== 207) return;
  const xml = new DOMParser().parseFromString(await answer.text(), "application/xml");
  const causes = [...xml.getElementsByTagNameNS("DAV:", "responsedescription")].map((node) => node.textContent);
  throw new Refusal(207, `It arrived without ${causes.length} of its links. ${causes[0]}`);
}

/**
 * Makes a folder, and those above it that are missing.
 * @param {string} href
 * @returns {Promise<void>}
 */
export async function makeFolders(href) {
  if ((await request("MKCOL", href, { accept: [405, 409] })).status !== 409) return;
  await makeFolders(parentOf(href));
  await request("MKCOL", href, { accept: [405] });
}

/** @type {(href: string) => string} */
export const nameOf = (href) => decodeURIComponent(href.replace(/\/$/, "").split("/").at(-1) ?? "");

/** @type {(href: string) => string} */
export const parentOf = (href) => href.replace(/[^/]+\/?$/, "");

/** The path inside the served tree. @type {(href: string) => string} */
export const pathOf = (href) => decodeURIComponent(href).slice(decodeURIComponent(page.base).length).replace(/(.)\/$/, "$1");

/**
 * @param {string} folder
 * @param {string} name
 * @returns {string} Escaped as the server does it.
 */
export function childOf(folder, name) {
  if (/^\.{0,2}$|\//.test(name)) throw new Error("A name cannot be empty, “.” or “..”, or contain “/”.");
  return folder + encodeURIComponent(name).replace(/[!'()*]/g, (c) => `%${c.charCodeAt(0).toString(16).toUpperCase()}`);
}

/**
 * @param {string} href
 * @returns {Promise<string>} That href if it is free, or else one like it: "a (2).txt".
 */
export async function freeHref(href) {
  const [, stem, extension] = /^(.+?)((?:\.tar)?\.[^. ]+)?$/s.exec(nameOf(href)) ?? [];
  for (let number = 1; ; number++) {
    const candidate = number === 1 ? href : childOf(parentOf(href), `${stem} (${number})${extension ?? ""}`);
    if ((await find(candidate)).length === 0) return candidate;
  }
}
