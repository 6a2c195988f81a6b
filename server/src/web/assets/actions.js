// What can be done to a selection. Only what the server says the user may do is offered.

import { shareWithPeople } from "./colleagues.js";
import { childOf, find, parentOf, request, transfer } from "./dav.js";
import { Overwrites, ask, askFolder, askName } from "./dialogs.js";
import { attempt, byId, element, items, messageOf, notify, page } from "./dom.js";
import { lastName, tooLargeToKeep } from "./history-routes.js";
import { restore } from "./history.js";
import { load, select } from "./listing.js";
import { share } from "./shares.js";
import { erase, undelete } from "./trash.js";
import { showVersions } from "./versions.js";

/** @typedef {import("./listing.js").Row} Row */

/**
 * @param {Row[]} rows
 * @returns {[string, () => unknown][]} Labels with their actions.
 */
export function actionsFor(rows) {
  const [first] = rows;
  const [isOne, mayChange] = [rows.length === 1, rows.every((row) => row.mayWrite && !row.isFixed)];
  /** @type {[boolean, string, () => unknown][]} */
  const all = [
    [rows.every((row) => row.origin), "Restore", () => restore(rows)],
    [true, "Download", () => download(rows)],
    [isOne && mayChange, "Rename", () => rename(first)],
    [mayChange, "Move", () => carry("MOVE", rows)],
    [page.mayCopy, "Copy", () => carry("COPY", rows)],
    [isOne && Boolean(first.ownPath), "Share with people", () => shareWithPeople(first.href, first.ownPath ?? "")],
    [isOne && page.mayShare, first.ownPath ? "Share link" : "Share", () => share(first.href, first.isFolder && first.mayWrite)],
    [isOne && first.hasHistory && !first.isFolder, "Versions", () => showVersions(first)],
    [mayChange, "Delete", () => remove(rows)],
    [rows.every((row) => row.isTrashItem && row.origin), "Delete for good", () => erase(rows)],
  ];
  return all.filter(([isOffered]) => isOffered).map(([, label, action]) => [label, action]);
}

/**
 * @param {Row[]} rows
 * @returns {void}
 */
function download(rows) {
  if (rows.length === 1 && !rows[0].isFolder) return element("a", { href: `${rows[0].href}?download`, download: "" }).click();
  select((row) => rows.some(({ href }) => href === row.href));
  /** @type {HTMLFormElement} */ (byId("selection")).submit();
}

/** @returns {Promise<void>} */
export async function makeFolder() {
  await askName("New folder", "Create", "", async (name) => void (await request("MKCOL", childOf(page.href, name))));
  await load();
}

/**
 * @param {Row} row
 * @returns {Promise<void>}
 */
async function rename(row) {
  await askName(`Rename “${row.name}”`, "Rename", row.name, async (name) => {
    if (name === row.name) return;
    const href = childOf(parentOf(row.href), name);
    if ((await find(href)).length > 0) throw new Error(`“${name}” exists already.`);
    await transfer("MOVE", row.href, href, undefined);
  });
  await load();
}

/**
 * Goes on after a failure, and then says what failed.
 * @param {Row[]} rows
 * @param {(row: Row) => Promise<boolean>} change Gives false for one that was skipped.
 * @param {(count: string) => string} describe Says what was done to so many.
 * @param {() => (() => Promise<void>) | undefined} [undoOf] Gives the way to undo it, once it is done.
 * @returns {Promise<void>}
 */
export async function changeEach(rows, change, describe, undoOf) {
  /** @type {[Row[], string[]]} */
  const [done, failures] = [[], []];
  for (const row of rows) {
    await change(row).then(
      (isDone) => isDone && done.push(row),
      (error) => failures.push(messageOf(error)),
    );
  }
  const failed = failures.length > 0 ? ` ${items(failures.length)} failed: ${failures[0]}` : "";
  notify(`${describe(items(done.length))}.${failed}`, { isError: failures.length > 0, undo: undoOf?.() });
  select((row) => failures.length > 0 && rows.some(({ href }) => href === row.href) && !done.some(({ href }) => href === row.href));
  await load();
}

/**
 * @param {"COPY" | "MOVE"} method
 * @param {Row[]} rows
 * @returns {Promise<void>}
 */
async function carry(method, rows) {
  const verb = method === "COPY" ? "Copy" : "Move";
  const folder = await askFolder(`${verb} ${items(rows.length)} to…`, `${verb} here`);
  if (!folder) return;
  const overwrites = new Overwrites(rows.length > 1);
  /** @type {(row: Row) => Promise<boolean>} */
  const carryOne = async (row) => {
    if (method === "MOVE" && parentOf(row.href) === folder) return false;
    const landing = await overwrites.landing(childOf(folder, row.name), row.isFolder);
    if (landing) await transfer(method, row.href, landing.href, landing.replaced);
    return landing !== undefined;
  };
  await changeEach(rows, carryOne, (count) => `${method === "COPY" ? "Copied" : "Moved"} ${count}`);
}

/**
 * @param {Row[]} rows
 * @returns {Promise<void>}
 */
async function remove(rows) {
  const what = rows.length === 1 ? `“${rows[0].name}”` : items(rows.length);
  const hasTrash = rows.every((row) => row.hasHistory);
  const consequence = element("p", { role: "status" }, hasTrash ? "It goes to the trash." : "You cannot undo this.");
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
  if (!(await ask(`Delete ${what}?`, [consequence], { choices: ["Delete"], className: hasTrash ? "" : "destructive", act }))) return;
  /** The very items that these requests made, whatever others delete under the same names. @type {string[]} */
  const trashed = [];
  /** @type {(row: Row) => Promise<boolean>} */
  const removeOne = async (row) => {
    const item = (await request("DELETE", row.href)).headers.get("Trash-Item");
    if (item) trashed.push(item);
    return true;
  };
  await changeEach(rows, removeOne, (count) => `Deleted ${count}`, () => (trashed.length > 0 ? () => undelete(trashed) : undefined));
}
