// Connects the page's controls, keys and drops to what they do.

import { actionsFor, makeFolder } from "./actions.js";
import { ask } from "./dialogs.js";
import { leaveShared, shareWithPeople } from "./colleagues.js";
import { attempt, button, byId, element, page } from "./dom.js";
import "./grid.js";
import { askMoment, previewRow, restoreShown } from "./history.js";
import { extend, load, read, select, selected, shownRows } from "./listing.js";
import "./search.js";
import { share } from "./shares.js";
import { emptyTrash } from "./trash.js";
import { choose, uploadDropped } from "./upload.js";

/** @type {Record<string, (control: HTMLElement) => unknown>} */
const COMMANDS = {
  upload: () => choose(false),
  "upload-folder": () => choose(true),
  "new-folder": makeFolder,
  share: shareFolder,
  "leave-shared": leaveShared,
  "as-of": askMoment,
  restore: () => restoreShown([]),
  "empty-trash": emptyTrash,
};
/** @type {Record<string, string>} */
const KEYS = { Delete: "Delete", F2: "Rename" };
const filter = document.querySelector("form[role=search]")?.querySelector("input");

/** @returns {Promise<void>} */
function shareFolder() {
  const { ownPath } = document.body.dataset;
  const [byLink, withPeople] = [() => share(page.href, page.mayWrite), () => shareWithPeople(page.href, ownPath ?? "")];
  if (!ownPath || !page.mayShare) return ownPath ? withPeople() : byLink();
  return showMenu("Share this folder", new Map(Object.entries({ "Share with people": withPeople, "Share link": byLink })));
}

/**
 * @param {string} title
 * @param {Map<string, () => unknown>} actions By label.
 * @returns {Promise<void>}
 */
async function showMenu(title, actions) {
  const choices = [...actions.keys()].map((value) => element("button", { value, className: value.startsWith("Delete") ? "danger" : "" }, value));
  await actions.get(await ask(title, [element("div", { className: "menu" }, ...choices)]))?.();
}

/**
 * @param {Element} target
 * @returns {(() => unknown) | undefined}
 */
function actionOfClick(target) {
  const [control, row] = [target.closest("a, button"), target.closest("tbody tr")];
  if (!(control instanceof HTMLElement) || control.closest(".markdown")) return undefined;
  if (control.dataset.do) return COMMANDS[control.dataset.do]?.bind(null, control);
  if (control.id === "next") return () => extend(control.getAttribute("href") ?? "");
  if (control.closest("th")) return () => load(control.getAttribute("href") ?? "");
  if (!(row instanceof HTMLElement) || control.closest(".note")) return undefined;
  if (control instanceof HTMLButtonElement) return () => showMenu(read(row).name, new Map(actionsFor([read(row)])));
  return read(row).isFolder || !control.hasAttribute("href") ? undefined : () => previewRow(read(row));
}

/**
 * @param {KeyboardEvent} event
 * @returns {(() => unknown) | undefined}
 */
function actionOfKey({ key, target }) {
  if (target instanceof Element && target.closest("#filters, #player")) return undefined;
  const rows = shownRows();
  const index = rows.findIndex((row) => target instanceof Node && row.contains(target));
  if (key === "ArrowDown" || key === "ArrowUp") return () => rows[index + (key === "ArrowDown" ? 1 : -1)]?.querySelector("a")?.focus();
  if (target === filter) return undefined;
  if (key === "/") return () => filter?.focus();
  if (key === "Escape") return () => select(() => false);
  if (key === " " && index >= 0 && target instanceof HTMLAnchorElement) return () => rows[index].querySelector("input")?.click();
  const meant = selected().length > 0 || index < 0 ? selected() : [read(rows[index])];
  return meant.length > 0 ? new Map(actionsFor(meant)).get(KEYS[key]) : undefined;
}

/**
 * @param {MouseEvent | KeyboardEvent} event
 * @param {() => (() => unknown) | undefined} actionOf
 * @returns {void}
 */
function handle(event, actionOf) {
  const isPlain = !event.ctrlKey && !event.metaKey && !event.altKey && !document.querySelector("dialog[open]");
  const action = isPlain ? actionOf() : undefined;
  if (!action) return;
  event.preventDefault();
  void attempt(action);
}

document.addEventListener("click", (event) => handle(event, () => actionOfClick(/** @type {Element} */ (event.target))));
document.addEventListener("keydown", (event) => handle(event, () => actionOfKey(event)));

document.addEventListener("change", ({ target }) => {
  if (target instanceof HTMLInputElement && target.id === "pick-all") return select(() => target.checked);
  if (target !== document && !(target instanceof Element && target.closest("tbody"))) return;
  const [rows, bar] = [selected(), byId("chosen")];
  const buttons = rows.length > 0 ? actionsFor(rows).map(([label, action]) => button(label, action, label.startsWith("Delete") ? "danger" : "")) : [];
  bar.replaceChildren(element("span", { className: "faint" }, `${rows.length} selected${document.getElementById("next") ? "; not all rows are shown" : ""}`), ...buttons);
  bar.hidden = rows.length === 0;
});

if (page.mayWrite) {
  addEventListener("dragover", (event) => {
    if (!event.dataTransfer?.types.includes("Files")) return;
    event.preventDefault();
    document.body.classList.add("dropping");
  });
  addEventListener("dragleave", () => document.body.classList.remove("dropping"));
  addEventListener("drop", (event) => {
    const dropped = event.dataTransfer;
    if (!dropped?.types.includes("Files")) return;
    event.preventDefault();
    document.body.classList.remove("dropping");
    void attempt(() => uploadDropped(dropped));
  });
}

for (const address of document.querySelectorAll(".address")) {
  address.textContent = location.origin.replace("http", address.getAttribute("data-scheme") ?? "http") + (address.getAttribute("data-href") ?? page.href);
}
document.documentElement.classList.add("has-script");
