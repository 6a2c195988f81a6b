// Modal questions about files and folders.

import { find, freeHref, nameOf, parentOf, pathOf } from "./dav.js";
import { button, element, page } from "./dom.js";
import { tooLargeToKeep } from "./history-routes.js";
import { ask, field } from "./modal.js";

export { ask, field };

/**
 * @param {string} title
 * @param {string} choice
 * @param {string} value
 * @param {(name: string) => Promise<void>} use
 * @returns {Promise<void>}
 */
export async function askName(title, choice, value, use) {
  const input = element("input", { value, required: true, autocomplete: "off" });
  const asked = ask(title, [field("Name", input)], { choices: [choice], act: () => use(input.value) });
  input.setSelectionRange(0, value.lastIndexOf(".") > 0 ? value.lastIndexOf(".") : value.length);
  await asked;
}

/** @typedef {{href: string, replaced?: import("./dav.js").Resource}} Landing */

/** Asks before anything is replaced, one question at a time. */
export class Overwrites {
  /** @param {boolean} isMany Whether one answer may be offered for all. */
  constructor(isMany) {
    this.isMany = isMany;
    this.forAll = "";
    this.asking = Promise.resolve("");
  }

  /**
   * @param {string} href
   * @param {boolean} isFolder Whether what arrives is a folder.
   * @returns {Promise<Landing | undefined>} Undefined to skip it.
   */
  async landing(href, isFolder) {
    const [replaced] = await find(href);
    if (!replaced) return { href };
    // An answer for all files never replaces a whole folder, and a file never replaces one.
    const choices = replaced.isFolder === isFolder ? ["Keep both", "Replace"] : ["Keep both"];
    // Nor does it replace what history would not keep.
    const isLost = (this.forAll || "Replace") === "Replace" && (await tooLargeToKeep([href])).length > 0;
    this.asking = this.asking.then(() => (!replaced.isFolder && !isLost && this.forAll) || this.#ask(replaced, choices, isLost));
    const choice = await this.asking;
    if (choice === "Skip") return undefined;
    return choice === "Replace" && choices.includes(choice) ? { href, replaced } : { href: await freeHref(href) };
  }

  /**
   * @param {import("./dav.js").Resource} replaced
   * @param {string[]} choices
   * @param {boolean} isLost
   * @returns {Promise<string>}
   */
  async #ask({ name, isFolder }, choices, isLost) {
    const all = element("input", { type: "checkbox" });
    const text = element("p", {}, `“${name}” exists already.`, isFolder && " Replacing a folder removes all that is in it.");
    const forAll = this.isMany && !isFolder && element("label", { className: "line" }, all, "Do the same for the other files");
    const warning = isLost && element("p", { className: "error" }, "It is too large to keep, so replacing it cannot be undone.");
    const choice = (await ask("Replace it?", [text, warning, forAll], { choices, dismiss: "Skip" })) || "Skip";
    if (all.checked) this.forAll = choice;
    return choice;
  }
}

/**
 * @param {string} title
 * @param {string} choice
 * @returns {Promise<string | undefined>} The href of a folder.
 */
export async function askFolder(title, choice) {
  const [where, list] = [element("p", { className: "faint" }), element("ul", { className: "lines" })];
  let current = page.href.replace(/\.ourdav\/.*/, "");
  /** @type {(href: string) => Promise<void>} */
  const enter = async (href) => {
    const folders = (await find(href, "1")).slice(1).filter((member) => member.isFolder);
    const targets = folders.sort((a, b) => a.name.localeCompare(b.name)).map((folder) => [nameOf(folder.href), folder.href]);
    if (pathOf(href) !== "/") targets.unshift(["↑ Up", parentOf(href)]);
    [current, where.textContent] = [href, pathOf(href)];
    list.replaceChildren(...targets.map(([label, target]) => element("li", {}, button(label, () => enter(target), "quiet grow"))));
    list.querySelector("button")?.focus();
  };
  await enter(current);
  return (await ask(title, [where, list], { choices: [choice] })) ? current : undefined;
}
