// The upload queue. A large file goes in pieces, which the server stages out of sight until the
// last. The upload's id depends on the file alone, so choosing the file again resumes it.

import { Refusal, childOf, makeFolders, parentOf, request } from "./dav.js";
import { Overwrites, ask } from "./dialogs.js";
import { attempt, button, byId, element, messageOf, page } from "./dom.js";
import { load } from "./listing.js";
import { PAGE_HEADERS, withLogin } from "./session.js";

const PIECE_BYTES = 8 << 20;
const AT_ONCE = 3;

/** @typedef {{names: string[], file?: File}} Item Without a file, a folder. */

/** @type {Upload[]} */
const waiting = [];
/** @type {Set<Upload>} */
const running = new Set();
/** @type {Set<Upload>} Those that wait for Retry or Cancel. */
const failed = new Set();
const [list, summary] = [element("ul", { className: "lines" }), element("span", { className: "grow", role: "status" })];
const stop = button("Cancel all", () => {
  running.forEach((upload) => upload.stopper.abort());
  return Promise.all([...waiting.splice(0), ...failed].map((upload) => upload.abandon()));
});
const close = button("Close", () => {
  [byId("uploads").hidden, done] = [true, 0];
  return Promise.all([...failed].map((upload) => upload.abandon()));
});
let done = 0;

class Upload {
  /**
   * @param {Item} item
   * @param {Overwrites} overwrites
   * @param {Map<string, Promise<void>>} folders Those made, or being made, for this batch.
   */
  constructor({ names, file }, overwrites, folders) {
    this.label = names.join("/");
    this.href = names.reduce((parent, name) => `${childOf(parent, name)}/`, page.href).slice(0, -1);
    this.file = file;
    this.overwrites = overwrites;
    this.folders = folders;
    this.stopper = new AbortController();
    this.progress = element("progress", { max: file?.size || 1, value: 0, ariaLabel: this.label });
    this.line = element("li");
    /** @type {import("./dialogs.js").Landing | undefined} Where it goes, once the user has chosen. */
    this.landing = undefined;
    /** @type {{href: string, headers: Record<string, string>} | undefined} Its pieces on the server. */
    this.staged = undefined;
  }

  /** @returns {Promise<void>} */
  async run() {
    this.stopper = new AbortController();
    this.#show(this.progress, button("Cancel", () => this.stopper.abort()));
    try {
      await this.#makeFolder(this.file ? parentOf(this.href) : `${this.href}/`);
      if (this.file && (await this.#send(this.file))) done += 1;
      this.line.remove();
    } catch (error) {
      if (this.stopper.signal.aborted) return this.abandon();
      // The user agreed to replace a file that is no longer there, and has to be asked again.
      if (error instanceof Refusal && error.status === 412) this.landing = undefined;
      failed.add(this);
      const retry = () => {
        failed.delete(this);
        this.line.remove();
        enqueue([this]);
      };
      this.#show(element("small", { className: "error" }, messageOf(error)), button("Retry", retry), button("Cancel", () => this.abandon()));
    }
  }

  /**
   * @param {HTMLElement} state
   * @param {...HTMLElement} buttons
   * @returns {void}
   */
  #show(state, ...buttons) {
    this.line.replaceChildren(element("span", { className: "grow" }, this.label, state), ...buttons);
    list.append(this.line);
  }

  /** @returns {Promise<void>} */
  async abandon() {
    failed.delete(this);
    this.line.remove();
    summarize();
    await this.#discardPieces();
  }

  /** @returns {Promise<void>} */
  async #discardPieces() {
    const staged = this.staged;
    this.staged = undefined;
    if (staged) await request("DELETE", staged.href, { headers: staged.headers, accept: [404], keepalive: true });
  }

  /**
   * @param {string} href
   * @returns {Promise<void>}
   */
  async #makeFolder(href) {
    if (href === page.href) return;
    if (!this.folders.has(href)) this.folders.set(href, makeFolders(href));
    await this.folders.get(href)?.catch((error) => {
      this.folders.delete(href);
      throw error;
    });
  }

  /**
   * @param {File} file
   * @returns {Promise<boolean>} False if the user chose to skip it.
   */
  async #send(file) {
    this.landing ??= page.isUploadOnly ? { href: this.href } : await this.overwrites.landing(this.href, false);
    if (!this.landing) return this.#discardPieces().then(() => false);
    const { href, replaced } = this.landing;
    /** @type {Record<string, string>} */
    const headers = { "X-OC-Mtime": String(Math.floor(file.lastModified / 1000)), ...(replaced ? { "If-Match": replaced.etag } : { "If-None-Match": "*" }) };
    if (file.size <= PIECE_BYTES) return this.#put(href, file, 0, headers).then(() => true);

    // Pieces that were meant for another version of the target have another id.
    const staged = { href: `${href}/.ourdav/upload`, headers: { "Upload-Id": `${await fingerprint(file)}-${page.isUploadOnly ? guestId() : (replaced?.etag ?? "new")}` } };
    const isRetry = JSON.stringify(this.staged) === JSON.stringify(staged);
    if (!isRetry) await this.#discardPieces();
    this.staged = staged;
    const known = await request("HEAD", staged.href, { headers: staged.headers, accept: [404] });
    let start = Number(known.headers.get("Upload-Offset") ?? 0);
    // A file can change and keep its size and time, as an encrypted volume does.
    if (start > 0 && !isRetry) {
      const question = element("p", {}, "Part of it was uploaded before. Resume only if the file has not changed since.");
      const choice = await ask(`Resume “${file.name}”?`, [question], { choices: ["Resume", "Start over"] });
      if (!choice) return this.#discardPieces().then(() => false);
      if (choice !== "Resume") start = 0;
    }
    for (; start < file.size; start += PIECE_BYTES) {
      const piece = file.slice(start, start + PIECE_BYTES);
      await this.#put(href, piece, start, { ...headers, ...staged.headers, "Content-Range": `bytes ${start}-${start + piece.size - 1}/${file.size}` });
    }
    return true;
  }

  /**
   * With XMLHttpRequest, since fetch reports no progress.
   * @param {string} href
   * @param {Blob} body
   * @param {number} before Bytes of the file sent earlier.
   * @param {Record<string, string>} headers
   * @returns {Promise<void>}
   */
  async #put(href, body, before, headers) {
    /** @type {() => Promise<XMLHttpRequest>} */
    const send = () =>
      new Promise((resolve) => {
        this.stopper.signal.throwIfAborted();
        const exchange = new XMLHttpRequest();
        exchange.open("PUT", location.origin + href);
        Object.entries({ ...PAGE_HEADERS, ...headers }).forEach(([name, value]) => exchange.setRequestHeader(name, value));
        exchange.upload.onprogress = (event) => (this.progress.value = before + event.loaded);
        exchange.onloadend = () => resolve(exchange);
        this.stopper.signal.onabort = () => exchange.abort();
        exchange.send(body);
      });
    const { status, responseText } = await withLogin(send, (sent) => sent.getResponseHeader("WWW-Authenticate"));
    if (![201, 202, 204].includes(status)) throw new Refusal(status, responseText);
  }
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

/** @returns {void} */
function summarize() {
  const left = waiting.length + running.size;
  summary.textContent = [`${done} uploaded`, left > 0 && `${left} to go`, failed.size > 0 && `${failed.size} failed`].filter(Boolean).join(", ");
  [stop.hidden, close.hidden] = [left === 0, left > 0];
}

/**
 * @param {Upload[]} uploads
 * @returns {void}
 */
function enqueue(uploads) {
  uploads.forEach((upload) => waiting.push(upload));
  for (const next of waiting.splice(0, AT_ONCE - running.size)) {
    running.add(next);
    void attempt(() => next.run()).then(() => {
      running.delete(next);
      enqueue([]);
      if (running.size === 0) void attempt(load);
    });
  }
  summarize();
  const panel = byId("uploads");
  if (panel.childElementCount === 0) panel.append(element("div", { className: "line" }, summary, stop, close), list);
  panel.hidden = false;
}

/**
 * @param {Item[]} items
 * @returns {void}
 */
function upload(items) {
  const [overwrites, folders] = [new Overwrites(items.length > 1), new Map()];
  enqueue(items.map((item) => new Upload(item, overwrites, folders)));
}

/**
 * @param {boolean} isFolder
 * @returns {void}
 */
export function choose(isFolder) {
  const input = element("input", { type: "file", multiple: true, webkitdirectory: isFolder });
  input.onchange = () => attempt(() => upload([...(input.files ?? [])].map((file) => ({ names: (file.webkitRelativePath || file.name).split("/"), file }))));
  input.click();
}

/**
 * @param {DataTransfer} dropped
 * @returns {Promise<void>}
 */
export async function uploadDropped(dropped) {
  // Both must be taken before the first await, which ends access to the drop.
  const tops = [...dropped.items].filter((item) => item.kind === "file").map((item) => ({ entry: item.webkitGetAsEntry(), file: item.getAsFile() }));
  /** @type {Item[]} */
  const items = [];
  for (const { entry, file } of tops) {
    if (entry) await gather(entry, [], items);
    else if (file) items.push({ names: [file.name], file });
  }
  upload(items);
}

/**
 * @param {FileSystemEntry} entry
 * @param {string[]} above
 * @param {Item[]} items
 * @returns {Promise<void>}
 */
async function gather(entry, above, items) {
  const names = [...above, entry.name];
  if (entry.isFile) {
    items.push({ names, file: await new Promise((resolve, reject) => /** @type {FileSystemFileEntry} */ (entry).file(resolve, reject)) });
    return;
  }
  items.push({ names });
  const reader = /** @type {FileSystemDirectoryEntry} */ (entry).createReader();
  for (;;) {
    /** @type {FileSystemEntry[]} */
    const batch = await new Promise((resolve, reject) => reader.readEntries(resolve, reject));
    if (batch.length === 0) return;
    for (const member of batch) await gather(member, names, items);
  }
}

addEventListener("beforeunload", (event) => {
  if (running.size > 0) event.preventDefault();
});

// The user was warned, and left all the same. An upload that failed can still be resumed.
addEventListener("pagehide", () => {
  for (const upload of [...waiting.splice(0), ...running]) {
    upload.stopper.abort();
    void upload.abandon();
  }
});
