// Taking items out of the trash: back to where they belong, or for good.

import { pathOf } from "./dav.js";
import { ask } from "./dialogs.js";
import { byId, element, exactTime, items, notify, page } from "./dom.js";
import { hrefOfFolder, lastName, postJson } from "./history-routes.js";
import { load } from "./listing.js";

/** @typedef {{items: number, snapshots: string[], backup: string | null}} Erased */

/** @type {(path: string) => string} */
const folderOf = (path) => path.slice(0, path.lastIndexOf("/")) || "/";

/**
 * Restores items, and says where they went. Nothing is replaced: an item whose name is taken gets another.
 * @param {string[]} hrefs
 * @returns {Promise<void>}
 */
export async function undelete(hrefs) {
  /** @type {{restored: {path: string, is_renamed: boolean}[], failures: string[]}} */
  const { restored, failures } = await postJson("undelete", { items: hrefs.map(pathOf) }).finally(() => load());
  const folders = [...new Set(restored.map(({ path }) => folderOf(path)))];
  const [first, renamed] = [restored[0], restored.filter(({ is_renamed }) => is_renamed)];
  const others = folders.length > 3 ? ` and ${folders.length - 3} more folders` : "";
  const sentences = [
    `Restored ${restored.length === 1 ? `“${lastName(first.path)}”` : items(restored.length)} to ${folders.slice(0, 3).join(", ")}${others}.`,
    renamed.length > 0 && (restored.length === 1 ? "Its own name was taken." : `${items(renamed.length)} got a name like “${lastName(renamed[0].path)}”, because the old one was taken.`),
    failures.length > 0 && `${items(failures.length)} failed: ${failures[0]}`,
  ];
  const link = folders.length === 1 && folders[0] !== pathOf(page.href) ? hrefOfFolder(folders[0]) : undefined;
  notify(sentences.filter(Boolean).join(" "), { isError: failures.length > 0, link });
}

/**
 * @param {import("./listing.js").Row[]} rows
 * @returns {Promise<void>}
 */
export async function erase(rows) {
  const what = rows.length === 1 ? `“${rows[0].name}”` : items(rows.length);
  const warning = element("p", {}, "The earlier versions go too. This cannot be undone.");
  if (!(await ask(`Delete ${what} for good?`, [warning], { choices: ["Delete for good"], className: "destructive" }))) return;
  await report(await postJson("erase", { items: rows.map(({ href }) => pathOf(href)) }));
}

/** @returns {Promise<void>} */
export async function emptyTrash() {
  // What is deleted after the list was made has not been seen, and stays.
  const order = { path: pathOf(page.present), until: byId("listing").dataset.newest };
  const text = `All that was deleted in “${lastName(order.path)}” and beneath it is deleted for good, wherever you may write, and whoever deleted it. This cannot be undone.`;
  if (!(await ask("Empty the trash?", [element("p", {}, text)], { choices: ["Empty trash"], className: "destructive" }))) return;
  await report(await postJson("empty-trash", order));
}

/**
 * @param {Erased} erased
 * @returns {Promise<void>}
 */
async function report({ items: count, snapshots, backup }) {
  const done = `Deleted ${items(count)} for good`;
  const holders = [
    snapshots.length > 0 && `A copy is still in ${snapshots.length === 1 ? "the snapshot" : "these snapshots:"} ${snapshots.join(", ")}.`,
    backup !== null && `Backups may still hold a copy. The last was made on ${exactTime(backup)}.`,
  ].filter((sentence) => sentence !== false);
  await load();
  if (holders.length === 0) return notify(`${done}.`);
  const paragraphs = [...holders, "Only whoever runs the server can remove those."].map((sentence) => element("p", {}, sentence));
  await ask(done, paragraphs, { dismiss: "Close" });
}
