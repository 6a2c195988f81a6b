// Uploads. A large file goes in pieces, which the server stages out of sight until the last. The
// upload's id depends on the file alone, so choosing the file again resumes it.

import { Clashes, describeLock } from "./clashes.js";
import { Refusal, childOf, find, makeFolders, parentOf, request } from "./dav.js";
import { byId, element, page } from "./dom.js";
import { Job } from "./jobs.js";
import { ask } from "./modal.js";
import { PAGE_HEADERS, withLogin } from "./session.js";
import { sizeText } from "./words.js";

const PIECE_BYTES = 8 << 20;
/** Sending so much in vain costs less than asking first whether the folder is locked. */
const UNASKED_BYTES = 64 << 10;

/** @typedef {{names: string[], file?: File}} Item Without a file, a folder. */
/** @typedef {{top: string, clashes: Clashes, folders: Map<string, Promise<void>>}} Batch With the folders that are made for it. */
/** @typedef {import("./jobs.js").Outcome} Outcome */

const job = new Job({ title: "Uploads", verb: "uploaded", atOnce: 3 });

/** A task of the job. */
class Upload {
  /** @type {import("./clashes.js").Landing | undefined} Where it goes, once the user has chosen. */
  #landing;
  /** @type {{href: string, headers: Record<string, string>} | undefined} Its pieces on the server. */
  #staged;
  wasInterrupted = false;

  /**
   * @param {Item} item
   * @param {Batch} batch
   */
  constructor({ names, file }, batch) {
    this.label = names.join("/");
    this.href = this.key = names.reduce((parent, name) => `${childOf(parent, name)}/`, batch.top).slice(0, -1);
    this.file = file;
    this.bytes = file?.size;
    this.batch = batch;
  }

  /**
   * @param {AbortSignal} signal
   * @param {(bytes: number) => void} report
   * @returns {Promise<Outcome>}
   */
  async run(signal, report) {
    const { file, href, batch } = this;
    if (batch.clashes.isStopped) return file ? "cancelled" : "split";
    await this.#makeFolder(file ? parentOf(href) : `${href}/`);
    if (!file) return "split";
    if (this.wasInterrupted && (await this.#hasArrived(file))) return "done";
    const landing = this.#landing ?? (await this.#findLanding(file));
    if (typeof landing === "string") return this.abandon().then(() => landing);
    this.#landing = landing;
    const isSent = await this.#send(file, landing, signal, report).catch((error) => {
      // What the user agreed to is no longer so, and they have to be asked again.
      if (error instanceof Refusal && [412, 423].includes(error.status)) this.#landing = undefined;
      throw error;
    });
    if (isSent && page.isUploadOnly) showArrival(this.label, file.size);
    return isSent ? "done" : "skipped";
  }

  /**
   * Discards its pieces. If the server is away, they expire there.
   * @returns {Promise<void>}
   */
  async abandon() {
    const staged = this.#staged;
    this.#staged = undefined;
    if (staged) await request("DELETE", staged.href, { headers: staged.headers, keepalive: true }).catch(() => {});
  }

  /**
   * @param {string} href
   * @returns {Promise<void>}
   */
  async #makeFolder(href) {
    const { top, folders } = this.batch;
    if (href === top) return;
    if (!folders.has(href)) folders.set(href, makeFolders(href));
    await folders.get(href)?.catch((error) => {
      folders.delete(href);
      throw error;
    });
  }

  /**
   * @param {File} file
   * @returns {ReturnType<Clashes["landing"]>}
   */
  async #findLanding({ size, lastModified }) {
    if (page.isUploadOnly) return { href: this.href };
    const landing = await this.batch.clashes.landing(this.href, { isFolder: false, size, modified: lastModified });
    const folder = parentOf(this.href);
    const isNewAndLarge = typeof landing !== "string" && !landing.replaced && size > UNASKED_BYTES;
    if (isNewAndLarge && (await find(folder))[0]?.isLocked) throw new Error(await describeLock(folder));
    return landing;
  }

  /**
   * Whether the server stored the file, and only its answer was lost.
   * @param {File} file
   * @returns {Promise<boolean>}
   */
  async #hasArrived({ size, lastModified }) {
    if (!this.#landing || page.isUploadOnly) return false;
    const [there] = await find(this.#landing.href);
    return there?.size === size && there.etag !== this.#landing.replaced?.etag && there.modified === Math.floor(lastModified / 1000) * 1000;
  }

  /**
   * @param {File} file
   * @param {import("./clashes.js").Landing} landing
   * @param {AbortSignal} signal
   * @param {(bytes: number) => void} report
   * @returns {Promise<boolean>} False if the user chose to skip it.
   */
  async #send(file, { href, replaced }, signal, report) {
    /** @type {Record<string, string>} */
    const headers = { "X-OC-Mtime": String(Math.floor(file.lastModified / 1000)), ...(replaced ? { "If-Match": replaced.etag } : { "If-None-Match": "*" }) };
    if (file.size <= PIECE_BYTES) return put(href, file, headers, signal, report).then(() => true);

    // Pieces that were meant for another version of the target have another id.
    const staged = { href: `${href}/.ourdav/upload`, headers: { "Upload-Id": `${await fingerprint(file)}-${page.isUploadOnly ? guestId() : (replaced?.etag ?? "new")}` } };
    const isRetry = JSON.stringify(this.#staged) === JSON.stringify(staged);
    if (!isRetry) await this.abandon();
    const known = await request("HEAD", staged.href, { headers: staged.headers, accept: [404] });
    this.#staged = staged;
    let start = Number(known.headers.get("Upload-Offset") ?? 0);
    // A file can change and keep its size and time, as an encrypted volume does.
    if (start > 0 && !isRetry) {
      const question = element("p", {}, "Part of it was uploaded before. Resume only if the file has not changed since.");
      const choice = await ask(`Resume “${file.name}”?`, [question], { choices: ["Resume", "Start over"] });
      if (!choice) return this.abandon().then(() => false);
      if (choice !== "Resume") start = 0;
    }
    for (; start < file.size; start += PIECE_BYTES) {
      const [piece, before] = [file.slice(start, start + PIECE_BYTES), start];
      const range = `bytes ${start}-${start + piece.size - 1}/${file.size}`;
      await put(href, piece, { ...headers, ...staged.headers, "Content-Range": range }, signal, (bytes) => report(before + bytes));
    }
    return true;
  }
}

/**
 * With XMLHttpRequest, since fetch reports no progress.
 * @param {string} href
 * @param {Blob} body
 * @param {Record<string, string>} headers
 * @param {AbortSignal} signal
 * @param {(bytes: number) => void} report
 * @returns {Promise<void>}
 */
async function put(href, body, headers, signal, report) {
  /** @type {() => Promise<XMLHttpRequest>} */
  const send = () =>
    new Promise((resolve) => {
      signal.throwIfAborted();
      const exchange = new XMLHttpRequest();
      exchange.open("PUT", location.origin + href);
      Object.entries({ ...PAGE_HEADERS, ...headers }).forEach(([name, value]) => exchange.setRequestHeader(name, value));
      exchange.upload.onprogress = (event) => report(event.loaded);
      exchange.onloadend = () => resolve(exchange);
      signal.onabort = () => exchange.abort();
      exchange.send(body);
    });
  const { status, responseText } = await withLogin(send, (sent) => sent.getResponseHeader("WWW-Authenticate"));
  if ([201, 202, 204].includes(status)) return;
  // A file that cannot be read fails just like a connection.
  const isUnreadable = status === 0 && (await body.slice(0, 1).arrayBuffer().catch(() => undefined)) === undefined;
  throw isUnreadable ? new Error("It has been changed or removed on this device. Choose it again.") : new Refusal(status, responseText);
}

/**
 * A name that another file is most unlikely to get. Web Crypto is missing over plain HTTP.
 * @param {File} file
 * @returns {Promise<string>}
 */
async function fingerprint(file) {
  const sample = await new Blob([file.name, file.slice(0, 1 << 16), file.slice(-(1 << 16))]).arrayBuffer();
  const hash = new Uint8Array(sample).reduce((sum, byte) => Math.imul(sum ^ byte, 16777619), 2166136261) >>> 0;
  return [file.size, file.lastModified, hash].map((n) => n.toString(36)).join("-");
}

/** @type {string | undefined} */
let knownGuestId;

/**
 * Tells this browser's uploads from those of other guests, who may be sending the same file.
 * @returns {string}
 */
function guestId() {
  knownGuestId ??= crypto.getRandomValues(new Uint32Array(4)).join("");
  try {
    knownGuestId = localStorage.getItem("guest") ?? knownGuestId;
    localStorage.setItem("guest", knownGuestId);
  } catch {
    // Where storage is refused, an upload resumes only until the page is left.
  }
  return knownGuestId;
}

/**
 * Tells a guest, who gets no listing, what the server has stored.
 * @param {string} label
 * @param {number} size
 * @returns {void}
 */
function showArrival(label, size) {
  const [name, card] = [element("bdi", { className: "grow" }, label), byId("arrived")];
  card.querySelector("ul")?.append(element("li", {}, name, element("span", { className: "faint" }, sizeText(size))));
  card.hidden = false;
}

/**
 * @param {Item[]} items
 * @param {string} top The folder that they go into.
 * @returns {void}
 */
export function upload(items, top) {
  const batch = { top, clashes: new Clashes(items.length > 1), folders: new Map() };
  job.add(items.map((item) => new Upload(item, batch)));
}
