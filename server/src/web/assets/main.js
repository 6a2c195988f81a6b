// Connects the page's controls and keys to what they do.

import "./drag.js";
import "./search.js";

import { actionsFor, downloadZip, makeFolder, makeTextFile } from "./actions.js";
import { leaveShared, shareWithPeople } from "./colleagues.js";
import { showMenu } from "./dialogs.js";
import { attempt, button, byId, element, page, perform } from "./dom.js";
import { toggleGrid } from "./grid.js";
import { askMoment, previewRow, restoreShown } from "./history.js";
import { actionOfKey, showKeys } from "./keys.js";
import { announce, extend, load, read } from "./listing.js";
import { leadsToFolder, openFolder } from "./navigation.js";
import { countUnseen, isGathering, selectAll, selectNone, selected, toggle } from "./selection.js";
import { MOST_LINKS, share } from "./shares.js";
import { emptyTrash } from "./trash.js";
import { choose } from "./upload-sources.js";

/** @type {Record<string, (control: HTMLElement) => unknown>} */
const COMMANDS = {
  upload: () => choose(false),
  "upload-folder": () => choose(true),
  "new-folder": makeFolder,
  "new-file": makeTextFile,
  share: shareChosen,
  "leave-shared": leaveShared,
  "as-of": askMoment,
  restore: () => restoreShown([]),
  "empty-trash": emptyTrash,
  grid: toggleGrid,
  keys: showKeys,
};
const byFinger = matchMedia("(max-width: 40rem), (pointer: coarse)");

/** @returns {Map<string, () => unknown>} The ways to share the selection, or else this folder. */
function waysToShare() {
  const { ownPath, closedWithin } = document.body.dataset;
  const subjects = selected().length > 0 ? selected() : [{ href: page.href, isFolder: true, mayWrite: page.mayWrite, ownPath, closedWithin }];
  const [ways, [{ href, ownPath: path }]] = [new Map(), subjects];
  if (subjects.length === 1 && path) ways.set("Share with people", () => shareWithPeople(href, path));
  if (subjects.length <= MOST_LINKS && page.mayShare) ways.set("Share link", () => share(subjects));
  return ways;
}

/** @returns {unknown} */
function shareChosen() {
  const [ways, [row]] = [waysToShare(), selected()];
  return ways.size > 1 ? showMenu(row ? `Share “${row.name}”` : "Share this folder", ways) : [...ways.values()][0]?.();
}

/**
 * @param {MouseEvent} event
 * @returns {(() => unknown) | undefined}
 */
function actionOfClick({ target, shiftKey, ctrlKey, metaKey, altKey }) {
  if (!(target instanceof Element) || ctrlKey || metaKey || altKey || target.matches("input")) return undefined;
  const row = /** @type {HTMLTableRowElement | null} */ (target.closest("tr[data-href]"));
  const isPicking = shiftKey || target.closest("td.pick") || !(target.closest("a, button") || byFinger.matches);
  if (row && isPicking) return () => toggle(row, shiftKey);
  const control = target.closest("a, button") ?? row?.querySelector(target.closest("td.more") ? "td.more button" : "td.name a");
  if (!(control instanceof HTMLElement) || shiftKey) return undefined;
  if (control.dataset.do) return COMMANDS[control.dataset.do]?.bind(null, control);
  if (control.id === "next") return () => extend(control.getAttribute("href") ?? "");
  if (control.closest("th[aria-sort]")) return () => load(control.getAttribute("href") ?? "");
  if (control instanceof HTMLAnchorElement && leadsToFolder(control)) return () => openFolder(control.pathname + control.search);
  if (!row) return undefined;
  if (control.closest("td.more")) return () => showMenu(read(row).name, new Map(actionsFor([read(row)]).map(({ label, run }) => [label, run])));
  return read(row).isFolder || !control.hasAttribute("href") ? undefined : () => previewRow(read(row));
}

/**
 * @param {MouseEvent | KeyboardEvent} event
 * @param {() => (() => unknown) | undefined} actionOf
 * @returns {void}
 */
function handle(event, actionOf) {
  const action = event.defaultPrevented || document.querySelector("dialog[open]") ? undefined : actionOf();
  if (!action) return;
  event.preventDefault();
  const control = event.type === "click" && event.target instanceof Element ? event.target.closest("a, button") : null;
  void perform(action, control);
}

document.addEventListener("click", (event) => handle(event, () => actionOfClick(event)));
document.addEventListener("keydown", (event) => handle(event, () => actionOfKey(event)));
// With Shift, the browser would select the text between the two rows.
document.addEventListener("mousedown", (event) => {
  if (event.shiftKey && event.target instanceof Element && event.target.closest("tr[data-href]") && !event.target.matches("input")) event.preventDefault();
});

document.addEventListener("click", ({ target, shiftKey }) => {
  if (!(target instanceof HTMLInputElement)) return;
  const row = target.closest("tr");
  if (target.id === "pick-all") void attempt(target.checked ? selectAll : selectNone);
  else if (row?.dataset.href) toggle(row, shiftKey);
});

// The form itself holds only the rows that are shown. This comes before page.js's listener.
addEventListener("submit", (event) => {
  if (event.target !== document.getElementById("selection")) return;
  event.preventDefault();
  downloadZip(selected());
}, true);

const count = element("span", { className: "faint", role: "status" });

/** @type {(action: import("./actions.js").Action) => HTMLElement} */
function buttonOf({ label, key }) {
  const run = () => actionsFor(selected()).find((action) => action.label === label)?.run();
  return Object.assign(button(label, run, label.startsWith("Delete") ? "danger" : ""), { title: `Key: ${key}`, ariaKeyShortcuts: key });
}

document.addEventListener("selection", () => {
  const [rows, bar] = [selected(), byId("chosen")];
  const [actions, unseen] = [rows.length > 0 && !isGathering() ? actionsFor(rows) : [], countUnseen(rows)];
  count.textContent = isGathering() ? `Selecting… ${rows.length}` : `${rows.length} selected${unseen > 0 ? `, ${unseen} not shown` : ""}`;
  bar.hidden = rows.length === 0;
  document.querySelector("[data-do=share]")?.toggleAttribute("disabled", waysToShare().size === 0 || isGathering());
  // The buttons stay while they are the same, and with them the focus and a click under way.
  const labels = actions.map(({ label }) => label).join();
  if (bar.dataset.labels === labels) return;
  bar.dataset.labels = labels;
  bar.replaceChildren(count, ...actions.map(buttonOf), button("Clear", selectNone, "quiet"));
});

document.addEventListener("listing", () => {
  for (const address of document.querySelectorAll(".address")) {
    // The commands have it between quotes.
    const href = (address.getAttribute("data-path") ?? page.href).replaceAll("'", "%27");
    address.textContent = location.origin.replace("http", address.getAttribute("data-scheme") ?? "http") + href;
  }
});

// What the browser scrolls into view must not lie beneath the panels.
const panels = byId("notices").closest("aside");
if (panels) new ResizeObserver(() => (document.documentElement.style.scrollPaddingBottom = `${panels.offsetHeight}px`)).observe(panels);

announce();
document.documentElement.classList.add("has-script");
