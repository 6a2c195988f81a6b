// What can be done to a selection. Only what the server says the user may do is offered.

import { carry, leftOut, outermost } from "./carry.js";
import { shareWithPeople } from "./colleagues.js";
import { Refusal, childOf, find, parentOf, request, transfer } from "./dav.js";
import { ask, askFolder, askName } from "./dialogs.js";
import { attempt, element, items, notify, page } from "./dom.js";
import { focusRow } from "./focus.js";
import { lastName, tooLargeToKeep } from "./history-routes.js";
import { previewRow, restore } from "./history.js";
import { Job, isWorking } from "./jobs.js";
import { load, read, shownRows } from "./listing.js";
import { countUnseen, isWhole, mark, selected } from "./selection.js";
import { MOST_LINKS, share } from "./shares.js";
import { erase, undelete } from "./trash.js";
import { showVersions } from "./versions.js";

/** @typedef {import("./listing.js").Row} Row */
/** @typedef {{label: string, key: string, run: () => unknown}} Action */

/** @type {(row: Row) => boolean} */
export const mayChange = (row) => row.mayWrite && !row.isFixed;

/**
 * @param {Row[]} rows At least one.
 * @returns {Action[]}
 */
export function actionsFor(rows) {
  const [first, isOne, isChangeable] = [rows[0], rows.length === 1, rows.every(mayChange)];
  /** @type {[boolean, string, string, () => unknown][]} */
  const all = [
    [rows.every((row) => row.origin), "Restore", "R", () => restore(rows)],
    [true, "Download", "D", () => download(rows)],
    [isOne && isChangeable, "Rename", "F2", () => rename(first)],
    [isChangeable, "Move", "M", () => carryToChosen("MOVE", rows)],
    [page.mayCopy, "Copy", "C", () => carryToChosen("COPY", rows)],
    [isOne && Boolean(first.ownPath), "Share with people", "P", () => shareWithPeople(first.href, first.ownPath ?? "")],
    [page.mayShare && rows.length <= MOST_LINKS, isOne && first.ownPath ? "Share link" : "Share", "S", () => share(rows)],
    [isOne && first.hasHistory && !first.isFolder, "Versions", "V", () => showVersions(first)],
    [isChangeable, "Delete", "Delete", () => remove(rows)],
    [rows.every((row) => row.isTrashItem && row.origin), "Delete for good", "Delete", () => erase(rows)],
  ];
  return all.filter(([isOffered]) => isOffered).map(([, label, key, run]) => ({ label, key, run }));
}

/**
 * @param {Row[]} rows
 * @returns {void}
 */
function download(rows) {
  if (rows.length === 1 && !rows[0].isFolder) element("a", { href: `${rows[0].href}?download`, download: "" }).click();
  else downloadZip(rows);
}

/**
 * @param {Row[]} rows None for all that the listing's query matches.
 * @returns {void}
 */
export function downloadZip(rows) {
  const isAll = rows.length === 0 || (isWhole() && rows.length === selected().length && !rows[0].isTrashItem);
  const filter = [...document.querySelectorAll("#selection input[type=hidden]")].map((field) => field.cloneNode());
  const fields = isAll ? filter : rows.map((row) => element("input", { name: "name", value: row.relative }));
  // An error would take this page's place, and end its work.
  const form = element("form", { method: "post", action: `${page.href}?zip`, hidden: true, target: isWorking() ? "_blank" : "" });
  for (const field of fields) form.append(field);
  document.body.append(form);
  form.submit();
  form.remove();
}

/** @type {(name: string) => Error} */
const taken = (name) => new Error(`“${name}” exists already.`);

/**
 * @param {string} href
 * @returns {Promise<string>} The same href, if nothing has it.
 */
async function ifFree(href) {
  const [there] = await find(href);
  if (there) throw taken(there.name);
  return href;
}

/** @returns {Promise<void>} */
export async function makeFolder() {
  const folder = page.href;
  const name = await askName("New folder", "Create", "", async (name) => request("MKCOL", await ifFree(childOf(folder, name))));
  if (!name) return;
  await load();
  focusRow(`${childOf(folder, name)}/`);
}

/** @returns {Promise<void>} */
export async function makeTextFile() {
  const [folder, empty] = [page.href, { headers: { "If-None-Match": "*" }, body: "" }];
  const name = await askName("New text file", "Create", "Notes.txt", async (name) => request("PUT", await ifFree(childOf(folder, name)), empty));
  if (!name) return;
  await load();
  const href = childOf(folder, name);
  focusRow(href);
  // A filter or a long listing may not show its row.
  const row = shownRows().find((it) => it.dataset.href === href) ?? element("tr");
  await previewRow({ ...read(row), href, name, size: 0, sizeText: "0 B", mayWrite: true });
}

/**
 * @param {Row} row
 * @returns {Promise<void>}
 */
async function rename(row) {
  /** @type {(name: string) => string} */
  const hrefOf = (name) => childOf(parentOf(row.href), name);
  /** Looking for the name first would find the file itself, on a disk that ignores case. @type {(name: string) => Promise<void>} */
  const moveTo = (name) =>
    transfer("MOVE", row.href, hrefOf(name), undefined).catch((error) => {
      throw error instanceof Refusal && error.status === 412 ? taken(name) : error;
    });
  const name = await askName(`Rename “${row.name}”`, "Rename", row.name, async (name) => name === row.name || moveTo(name));
  if (!name || name === row.name) return;
  mark([row], false);
  await load();
  focusRow(hrefOf(name) + (row.isFolder ? "/" : ""));
}

/**
 * @param {"COPY" | "MOVE"} method
 * @param {Row[]} rows
 * @returns {Promise<void>}
 */
async function carryToChosen(method, rows) {
  const verb = method === "COPY" ? "Copy" : "Move";
  const folder = await askFolder(`${verb} ${subjectOf(rows)} to…`, `${verb} here`, (href) => obstacleAt(href, rows, method));
  if (folder) carry(method, rows, folder);
}

/**
 * @param {string} folder
 * @param {Row[]} rows
 * @param {"COPY" | "MOVE"} method
 * @returns {string} Why they cannot go there, whatever the rights; empty if they can.
 */
export function obstacleAt(folder, rows, method) {
  const target = decodeURIComponent(folder);
  if (rows.some((row) => row.isFolder && target.startsWith(decodeURIComponent(row.href)))) return "A folder cannot go into itself.";
  const isThere = method === "MOVE" && rows.every((row) => decodeURIComponent(parentOf(row.href)) === target);
  return isThere ? `${rows.length === 1 ? "It is" : "They are"} here already. Choose another folder.` : "";
}

/** @type {(rows: Row[]) => string} */
const subjectOf = (rows) => (rows.length === 1 ? `“${rows[0].name}”` : items(rows.length));

/**
 * @param {Row[]} rows
 * @returns {Promise<boolean>}
 */
async function confirmRemoval(rows) {
  const hasTrash = rows.every((row) => row.hasHistory);
  const consequence = element("p", { role: "status" }, hasTrash ? `${rows.length === 1 ? "It goes" : "They go"} to the trash.` : "You cannot undo this.");
  const warn = async () => {
    const lost = hasTrash ? await tooLargeToKeep(rows.map((row) => row.href)) : [];
    if (lost.length === 0) return false;
    const others = lost.length > 1 ? `and ${lost.length - 1} more are` : "is";
    [consequence.className, consequence.textContent] = ["error", `“${lastName(lost[0])}” ${others} too large to keep in the trash, and will be gone for good.`];
    consequence.closest("dialog")?.classList.add("destructive");
    return true;
  };
  // The question opens at once, for those who type ahead. An answer from before the warning does not count.
  const warning = warn();
  const act = async () => consequence.matches(".error") || !(await warning);
  void attempt(() => warning);
  const unseen = countUnseen(rows);
  const content = [unseen > 0 && element("p", {}, `This includes ${items(unseen)} that the listing does not show.`), consequence];
  return Boolean(await ask(`Delete ${subjectOf(rows)}?`, content, { choices: ["Delete"], className: hasTrash ? "" : "destructive", act }));
}

/**
 * @param {Row[]} rows
 * @returns {Promise<void>}
 */
async function remove(rows) {
  if (!(await confirmRemoval(rows))) return;
  /** The very items that these requests made, whatever others delete under the same names. @type {string[]} */
  const trashed = [];
  const conclude = () => notify(`Deleted ${items(job.counts.done)}.${leftOut(job)}`, { undo: trashed.length > 0 ? () => undelete(trashed.splice(0)) : undefined });
  const job = new Job({ title: "Deleting", verb: "deleted", conclude });
  /** @type {(row: Row) => import("./jobs.js").Task} */
  const taskOf = ({ name, href }) => ({
    label: name,
    async run() {
      const item = (await request("DELETE", href, { accept: this.wasInterrupted ? [404] : [] })).headers.get("Trash-Item");
      if (item) trashed.push(item);
      return "done";
    },
  });
  mark(rows, false);
  job.add(outermost(rows).map(taskOf));
}
