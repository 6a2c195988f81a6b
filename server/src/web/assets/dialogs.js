// Modal questions about files and folders.

import { find, parentOf, pathOf } from "./dav.js";
import { attempt, button, element, icon, page } from "./dom.js";
import { ask, field } from "./modal.js";

export { ask, field };

/**
 * @param {string} title
 * @param {string} choice
 * @param {string} value
 * @param {(name: string) => Promise<unknown>} use If it fails, the question stays.
 * @returns {Promise<string | undefined>} The name that was used.
 */
export async function askName(title, choice, value, use) {
  const input = element("input", { value, required: true, autocomplete: "off" });
  const asked = ask(title, [field("Name", input)], { choices: [choice], act: async () => void (await use((value = input.value))) });
  input.setSelectionRange(0, value.lastIndexOf(".") > 0 ? value.lastIndexOf(".") : value.length);
  return (await asked) ? value : undefined;
}

/**
 * @param {string} title
 * @param {Map<string, () => unknown>} actions By label.
 * @returns {Promise<void>}
 */
export async function showMenu(title, actions) {
  const choices = [...actions.keys()].map((value) => element("button", { value, className: value.startsWith("Delete") ? "danger" : "" }, value));
  await actions.get(await ask(title, [element("div", { className: "menu" }, ...choices)]))?.();
}

/**
 * Asks for a folder that the user may write to. None can be chosen before it has been listed.
 * @param {string} title
 * @param {string} choice
 * @param {(href: string) => string} obstacleAt Why else a folder will not do; empty if it will.
 * @returns {Promise<string | undefined>} Its href.
 */
export async function askFolder(title, choice, obstacleAt = () => "") {
  const [where, remark] = [element("p", { className: "where" }), element("p", { className: "faint", role: "status" })];
  const list = element("ul", { className: "lines folders", tabIndex: -1, ariaLabel: "Folders" });
  const asked = ask(title, [where, list, remark], { choices: [choice] });
  const confirm = /** @type {HTMLButtonElement} */ (list.closest("form")?.querySelector(".primary"));
  let current = "";

  /** @type {(label: string, href: string, symbol: string) => HTMLElement} */
  const line = (label, href, symbol) => {
    const way = button(label, () => enter(href), "quiet grow");
    way.prepend(icon(symbol));
    return element("li", {}, way);
  };
  /** @type {(href: string) => Promise<void>} */
  const enter = async (href) => {
    [current, confirm.disabled, where.textContent, remark.textContent] = [href, true, pathOf(href), "Opening…"];
    list.replaceChildren(...(pathOf(href) === "/" ? [] : [line("Up", parentOf(href), "up")]));
    list.focus();
    const [folder, ...members] = await find(href, "1").finally(() => current === href && (remark.textContent = ""));
    if (current !== href || list.querySelector(".member")) return;
    const folders = members.filter((member) => member.isFolder).sort((a, b) => a.name.localeCompare(b.name, undefined, { numeric: true }));
    for (const member of folders) list.appendChild(line(member.name, member.href, "folder")).className = "member";
    const closed = !folder ? "This folder is no longer there." : !folder.mayWrite ? "You may only read this folder." : folder.isLocked && "This folder is locked.";
    remark.textContent = closed || obstacleAt(href);
    confirm.disabled = remark.textContent !== "";
    if (document.activeElement === list) (list.querySelector("button") ?? confirm).focus();
  };
  void attempt(() => enter(page.href.replace(/\.ourdav\/.*/, "")));
  return (await asked) ? current : undefined;
}
