// Where files to upload come from: the browser's chooser, a drop, or the clipboard.

import { attempt, element, page } from "./dom.js";
import { upload } from "./upload.js";

/** @typedef {import("./upload.js").Item} Item */

/**
 * Chromium's `showDirectoryPicker` would tell of empty subfolders, but silently leaves out files whose
 * names it does not like.
 * @param {boolean} isFolder
 * @returns {void}
 */
export function choose(isFolder) {
  const [input, top] = [element("input", { type: "file", multiple: true, webkitdirectory: isFolder }), page.href];
  const take = async () => {
    const items = [...(input.files ?? [])].map((file) => ({ names: (file.webkitRelativePath || file.name).split("/"), file }));
    const entries = isFolder ? input.webkitEntries.filter((entry) => entry.isDirectory) : [];
    /** @type {Item[]} */
    const gathered = [];
    for (const entry of entries) await gather(entry, [], gathered);
    upload(entries.length > 0 ? gathered : items, top);
  };
  input.onchange = () => attempt(take);
  input.click();
}

/**
 * @param {DataTransfer} given What was dropped or pasted.
 * @param {string} top The folder that it goes into.
 * @returns {Promise<void>}
 */
export async function uploadGiven(given, top) {
  // Both must be taken before the first await, which ends access to them.
  const tops = [...given.items].filter((item) => item.kind === "file").map((item) => ({ entry: item.webkitGetAsEntry(), file: item.getAsFile() }));
  /** @type {Item[]} */
  const items = [];
  for (const { entry, file } of tops) {
    if (entry?.isDirectory) await gather(entry, [], items);
    else if (file) items.push({ names: [file.name], file });
  }
  upload(items, top);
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
  const [reader, before] = [/** @type {FileSystemDirectoryEntry} */ (entry).createReader(), items.length];
  for (;;) {
    /** @type {FileSystemEntry[]} */
    const batch = await new Promise((resolve, reject) => reader.readEntries(resolve, reject));
    if (batch.length === 0) break;
    for (const member of batch) await gather(member, names, items);
  }
  // Any other folder is made for what it holds.
  if (items.length === before) items.push({ names });
}

document.addEventListener("paste", (event) => {
  const given = event.clipboardData;
  if (!page.mayWrite || !given?.files.length || document.querySelector("dialog[open]")) return;
  // Office programs put a picture of the copied text beside it.
  if (event.target instanceof HTMLInputElement && event.target.type === "search" && given.types.includes("text/plain")) return;
  event.preventDefault();
  void attempt(() => uploadGiven(given, page.href));
});
