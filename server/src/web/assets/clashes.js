// What happens when something arrives under a name that is taken. Nothing is replaced unasked.

import { find, freeHref, nameOf, parentOf, pathOf } from "./dav.js";
import { element, localTime } from "./dom.js";
import { tooLargeToKeep } from "./history-routes.js";
import { fetchRows } from "./listing.js";
import { ask } from "./modal.js";
import { sizeText } from "./words.js";

/** @typedef {import("./dav.js").Resource} Resource */
/** @typedef {{href?: string, isFolder: boolean, size: number, modified: number}} Arrival With an href if it is on the server. */
/** @typedef {{href: string, replaced?: Resource, isMerge?: boolean}} Landing */

/**
 * @param {string} href Of something that is locked.
 * @returns {Promise<string>} A sentence that names who holds the lock, which only the listing tells.
 */
export async function describeLock(href) {
  const name = nameOf(href);
  const rows = await fetchRows(`${parentOf(href)}?${new URLSearchParams({ q: name })}`).catch(() => []);
  return `“${name}” is locked by ${rows.find((row) => row.name === name)?.lockedBy ?? "someone"}.`;
}

/**
 * @param {Resource} there
 * @param {Arrival} arrival
 * @returns {HTMLElement}
 */
function sideBySide(there, arrival) {
  /** @type {(label: string, one: Arrival, other: Arrival) => HTMLElement[]} */
  const side = (label, { isFolder, size, modified }, other) => {
    const newer = modified - other.modified >= 1000 && element("span", { className: "tag" }, "newer");
    return [element("dt", {}, label), element("dd", {}, `${isFolder ? "A folder" : sizeText(size)}, ${localTime(modified)} `, newer)];
  };
  return element("dl", {}, ...side("There now", there, arrival), ...side("Arriving", arrival, there));
}

/** The clashes of one batch. It asks one question at a time. */
export class Clashes {
  /** The answers that hold for the rest of the batch. */
  #forAll = { files: "", folders: "" };
  #asking = Promise.resolve("");
  isStopped = false;

  /** @param {boolean} isMany Whether more may follow, so that one answer may be for all, or stop them. */
  constructor(isMany) {
    this.isMany = isMany;
  }

  /**
   * @param {string} href
   * @param {Arrival} arrival
   * @returns {Promise<Landing | "skipped" | "cancelled">}
   */
  async landing(href, arrival) {
    if (this.isStopped) return "cancelled";
    const [there] = await find(href);
    if (!there) return { href };
    const [from, to] = [arrival.href && pathOf(arrival.href), pathOf(href)];
    if (from === to) return { href: await freeHref(href) };
    // Nothing replaces one of another kind, nor the folder that it comes out of.
    const isAlike = there.isFolder === arrival.isFolder && !from?.startsWith(`${to}/`);
    const lock = isAlike && there.isLocked ? `${await describeLock(href)} It cannot be replaced.` : "";
    const mayReplace = isAlike && !lock && there.mayWrite;
    const choices = mayReplace ? [...(there.isFolder ? ["Merge"] : []), "Keep both", "Replace"] : ["Keep both"];
    const kind = there.isFolder ? "folders" : "files";
    const isLost = mayReplace && (this.#forAll[kind] || "Replace") === "Replace" && (await tooLargeToKeep([href])).length > 0;
    const warning = lock || (isLost && "It is too large to keep, so replacing it cannot be undone.");
    this.#asking = this.#asking.then(() => {
      const standing = this.#forAll[kind];
      // An answer for all does not replace what history would not keep.
      const holds = standing === "Skip" || (choices.includes(standing) && !(standing === "Replace" && isLost));
      return this.isStopped ? "Stop" : holds ? standing : this.#ask(there, arrival, choices, warning);
    });
    const choice = await this.#asking;
    if (choice === "Stop" || choice === "Skip") return choice === "Stop" ? "cancelled" : "skipped";
    if (choice === "Keep both") return { href: await freeHref(href) };
    return choice === "Merge" ? { href: `${href}/`, isMerge: true } : { href, replaced: there };
  }

  /**
   * @param {Resource} there
   * @param {Arrival} arrival
   * @param {string[]} choices
   * @param {string | false} warning
   * @returns {Promise<string>}
   */
  async #ask(there, arrival, choices, warning) {
    const all = element("input", { type: "checkbox" });
    const kind = there.isFolder ? "folders" : "files";
    /** @type {(Node | false)[]} */
    const content = [
      element("p", {}, `“${there.name}” exists already in ${pathOf(parentOf(there.href))}.`),
      sideBySide(there, arrival),
      choices.includes("Merge") && element("p", { className: "faint" }, "Merge keeps what is in both folders. Replace removes all that is there now."),
      warning ? element("p", { className: "error" }, warning) : false,
      this.isMany && element("label", { className: "line" }, all, `Do the same for the other ${kind}`),
    ];
    const dismiss = this.isMany ? "Stop" : "Skip";
    const choice = (await ask("The name is taken", content, { choices: this.isMany ? [...choices, "Skip"] : choices, dismiss, className: "roomy" })) || dismiss;
    this.isStopped = choice === "Stop";
    // No folder is replaced without a question of its own.
    if (all.checked && !(there.isFolder && choice === "Replace")) this.#forAll[kind] = choice;
    return choice;
  }
}
