// Editing text. Saving names the version that was read, so nobody's change is overwritten unseen.

import { Refusal, childOf, find, freeHref, nameOf, parentOf, pathOf, request } from "./dav.js";
import { ask, askFolder, field } from "./dialogs.js";
import { attempt, button, element, notify, page, perform } from "./dom.js";
import { getJson } from "./history-routes.js";
import { ExactText } from "./line-ends.js";
import { load } from "./listing.js";
import { merge } from "./merge.js";

/** @typedef {{content: string, etag: string}} Text */
/** @typedef {{by: string | null, action: string, path: string, from: string | null}} Change */

/** The statuses of a file that is closed, gone with its folder, changed, or locked. */
const OBSTACLES = [403, 404, 405, 409, 412, 423];

/** A proxy that compresses makes the tag weak; the server's own is strong. @type {(answer: Response) => string} */
const etagOf = (answer) => answer.headers.get("ETag")?.replace(/^W\//, "") ?? "";

/**
 * @param {Response} answer
 * @returns {Promise<Text | undefined>} Undefined unless it is UTF-8, which alone survives editing.
 */
export async function readText(answer) {
  const bytes = await answer.arrayBuffer();
  try {
    const content = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true }).decode(bytes);
    return content.includes("\0") ? undefined : { content, etag: etagOf(answer) };
  } catch {
    return undefined;
  }
}

/**
 * @param {string} href
 * @param {boolean} isThere
 * @returns {Promise<{who: string, deed: string}>} Who last changed a file, or took it away, as far as history tells.
 */
async function lastChangeOf(href, isThere) {
  const path = pathOf(href);
  /** @type {{changes: Change[]}} */
  const { changes } = (page.user && (await getJson("activity", { path: pathOf(parentOf(href)) }).catch(() => undefined))) || { changes: [] };
  const change = changes.find((it) => it.action !== "updated" && (it.path === path || (!isThere && it.action === "moved" && it.from === path)));
  const who = change?.by === page.user ? "You or a program of yours" : (change?.by ?? "Someone else");
  const departure = !change ? "moved or deleted this file" : change.path === path ? "deleted this file" : `moved this file to ${change.path}`;
  return { who, deed: isThere ? "changed this file meanwhile" : departure };
}

class Editor {
  #area = element("textarea", { spellcheck: false, ariaLabel: "Content" });
  #caption = element("strong", { hidden: true }, "Your text");
  #state = element("span", { className: "faint", role: "status" });
  #conflict = element("div", { className: "conflict", hidden: true });
  #isSaving = false;
  #row;
  #text;
  /** What the server has, as far as the user has seen. */
  #saved;

  /**
   * @param {import("./listing.js").Row} row
   * @param {Text} saved
   */
  constructor(row, saved) {
    this.#row = row;
    this.#saved = saved;
    this.#text = new ExactText(this.#area, saved.content);
    this.#area.readOnly = !row.mayWrite;
    this.#area.setSelectionRange(0, 0);
    this.#area.addEventListener("input", () => (this.#state.textContent = ""));
    if (row.lockedBy && row.mayWrite) this.#state.textContent = `Locked by ${row.lockedBy}. Until that ends, changes can be saved as a copy.`;
  }

  /** @returns {boolean} */
  get #isChanged() {
    return this.#text.content !== this.#saved.content;
  }

  /**
   * @param {HTMLElement} actions
   * @returns {Promise<void>}
   */
  async show(actions) {
    const [{ name, mayWrite }, closed] = [this.#row, new AbortController()];
    const mayClose = async () => !this.#isChanged || Boolean(await ask("Discard your changes?", [], { choices: ["Discard"], className: "destructive" }));
    /** @type {(event: KeyboardEvent) => void} */
    const saveByKey = (event) => {
      if (event.key?.toLowerCase() !== "s" || !(event.ctrlKey || event.metaKey) || event.altKey || !mayWrite) return;
      event.preventDefault();
      if (this.#area.closest("dialog") === [...document.querySelectorAll("dialog[open]")].at(-1)) void perform(() => this.#save(this.#saved.etag));
    };
    addEventListener("beforeunload", (event) => this.#isChanged && event.preventDefault(), { signal: closed.signal });
    addEventListener("keydown", saveByKey, { signal: closed.signal });
    const act = () => this.#saveAndClose(this.#saved.etag).then(() => false);
    await ask(name, [this.#caption, this.#area, this.#conflict, this.#state, actions], { choices: mayWrite ? ["Save"] : [], dismiss: "Close", className: "wide", act, mayClose });
    closed.abort();
  }

  /**
   * @param {string} etag
   * @returns {Promise<void>}
   */
  async #saveAndClose(etag) {
    await this.#save(etag);
    // What was typed meanwhile is not saved yet.
    if (this.#conflict.hidden && !this.#isChanged) this.#close(this.#row.href);
  }

  /**
   * @param {string} href Where the text was saved.
   * @returns {void}
   */
  #close(href) {
    this.#area.closest("dialog")?.close();
    notify(`Saved “${nameOf(href)}”.`, { link: parentOf(href) === page.href ? undefined : parentOf(href) });
  }

  /**
   * @param {string} etag That of the version to replace.
   * @returns {Promise<void>}
   */
  async #save(etag) {
    if (this.#isSaving) return;
    const { content } = this.#text;
    [this.#isSaving, this.#state.textContent] = [true, "Saving…"];
    try {
      const answer = await request("PUT", this.#row.href, { headers: { "If-Match": etag }, body: content });
      this.#settle({ content, etag: etagOf(answer) }, "Saved.");
      void attempt(load);
    } catch (error) {
      this.#state.textContent = "";
      if (!(error instanceof Refusal && OBSTACLES.includes(error.status))) throw error;
      await this.#explain(error, content);
    } finally {
      this.#isSaving = false;
    }
  }

  /**
   * @param {Text} saved
   * @param {string} state
   * @returns {void}
   */
  #settle(saved, state) {
    [this.#saved, this.#state.textContent, this.#caption.hidden, this.#conflict.hidden] = [saved, state, true, true];
    this.#conflict.replaceChildren();
    this.#area.focus();
  }

  /**
   * Says why the text was not saved, and offers the ways out.
   * @param {Refusal} refusal
   * @param {string} sent
   * @returns {Promise<void>}
   */
  async #explain(refusal, sent) {
    const answer = [403, 423].includes(refusal.status) ? undefined : await request("GET", this.#row.href, { accept: [404] });
    const theirs = answer?.ok ? await readText(answer) : undefined;
    // An earlier save got through, and only its answer was lost.
    if (theirs?.content === sent) return this.#settle(theirs, "Saved.");
    const { who = "", deed = "" } = answer ? await lastChangeOf(this.#row.href, answer.ok) : {};
    const cause = element("p", { className: "error", role: "alert" }, `${answer ? `${who} ${deed}.` : refusal.message} Your text is not saved yet.`);
    const choices = element("div", { className: "line" }, button("Save mine as a copy", () => this.#saveCopy()));
    this.#conflict.replaceChildren(cause, choices);
    if (theirs) {
      const name = who.startsWith("You ") ? "the server" : who.replace("Someone", "someone");
      choices.before(field(`Their version, from ${name}`, element("textarea", { value: theirs.content.replace(/^\ufeff/, ""), readOnly: true })));
      choices.prepend(button("Merge theirs into mine", () => this.#merge(theirs, name)));
      choices.append(button("Replace theirs with mine", () => this.#saveAndClose(theirs.etag), "danger"));
    }
    [this.#caption.hidden, this.#conflict.hidden] = [!theirs, false];
  }

  /**
   * @param {Text} theirs
   * @param {string} name
   * @returns {void}
   */
  #merge(theirs, name) {
    const { text, clashes } = merge([this.#saved.content, this.#text.content, theirs.content], `From ${name}`);
    this.#text.content = text;
    const marked = `You both changed ${clashes === 1 ? "one place" : `${clashes} places`}. Both texts stand there between <<<<<<< and >>>>>>>. Keep what you want, then save.`;
    const first = Math.max(0, this.#area.value.indexOf("<<<<<<< "));
    this.#area.setSelectionRange(first, first);
    this.#settle(theirs, clashes > 0 ? marked : "Merged, and not saved yet. Look it over, then save.");
  }

  /**
   * Beside the file, or where the user says if that folder is gone or closed.
   * @returns {Promise<void>}
   */
  async #saveCopy() {
    const [own] = await find(parentOf(this.#row.href)).catch(() => []);
    const folder = own?.mayWrite && !own.isLocked ? parentOf(this.#row.href) : await askFolder("Save a copy in…", "Save here");
    if (!folder) return;
    const href = await freeHref(childOf(folder, this.#row.name));
    // What was typed meanwhile would be lost when the dialog closes.
    this.#area.readOnly = true;
    await request("PUT", href, { headers: { "If-None-Match": "*" }, body: this.#text.content }).finally(() => (this.#area.readOnly = false));
    this.#close(href);
    // The listed folder may be the one that is gone.
    if (own) await load();
  }
}

/**
 * @param {import("./listing.js").Row} row
 * @param {Text} text
 * @param {HTMLElement} actions What else can be done with the file.
 * @returns {Promise<void>}
 */
export function edit(row, text, actions) {
  return new Editor(row, text).show(actions);
}
