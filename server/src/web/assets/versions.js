// The earlier versions of a file. Restoring one is a COPY out of a read-only view.

import { compare } from "./compare.js";
import { find, pathOf, transfer } from "./dav.js";
import { ask } from "./dialogs.js";
import { button, element, exactTime, notify } from "./dom.js";
import { getJson, tooLargeToKeep } from "./history-routes.js";
import { load } from "./listing.js";
import { preview } from "./preview.js";

/** @typedef {import("./listing.js").Row} Row */
/** @typedef {{href: string, name: string, type: string, size: number, size_text: string, saved: string, saved_by: string | null, is_of_earlier_file: boolean}} Version */

/**
 * @param {Row} file
 * @returns {Promise<void>}
 */
export async function showVersions(file) {
  const [own, earlier] = [element("ul", { className: "lines" }), element("ul", { className: "lines" })];
  const heading = element("h3", { hidden: true }, "Of earlier files that had this name");
  const none = element("p", { className: "faint" }, "It has no earlier versions.");
  /** @type {Version[]} */
  const shown = [];
  let after = "0";
  const [current] = await find(file.href);

  /** @type {(version: Version) => Promise<void>} */
  const restore = async ({ href, saved }) => {
    const isLost = (await tooLargeToKeep([file.href])).length > 0;
    const warning = element("p", {}, "What it holds now is too large to keep as a version. This cannot be undone.");
    if (isLost && !(await ask(`Replace “${file.name}”?`, [warning], { choices: ["Replace"], className: "destructive" }))) return;
    await transfer("COPY", href, file.href, current).catch((error) => {
      const causes = /** @type {Record<number, string>} */ ({ 404: "That version is no longer kept.", 412: `“${file.name}” has just been changed. Close this list and look again.` });
      throw error.status in causes ? new Error(causes[error.status]) : error;
    });
    own.closest("dialog")?.close();
    notify(`Restored the version of ${exactTime(saved)}.${isLost ? "" : " What it replaced is now a version too."}`);
    await load();
  };
  /** @type {(version: Version) => HTMLElement} */
  const line = (version) => {
    const { href, name, type, size, size_text: sizeText, saved, saved_by } = version;
    const old = { href, label: exactTime(saved) };
    const compareIt = () => {
      const later = shown.slice(0, shown.indexOf(version)).filter((it) => it.is_of_earlier_file === version.is_of_earlier_file);
      return compare(file.name, old, [{ href: file.href, label: "Now" }, ...later.map((it) => ({ href: it.href, label: exactTime(it.saved) }))]);
    };
    const restoreIt = file.mayWrite ? () => restore(version) : undefined;
    const row = { ...file, href, name, type, size, sizeText, mayWrite: false };
    const details = [sizeText, saved_by, name !== file.name && `as “${name}”`].filter(Boolean).join(" · ");
    const label = element("span", { className: "grow" }, old.label, element("small", { className: "faint" }, details));
    const previewIt = button("Preview", () => preview(row, { restore: restoreIt, compare: compareIt }));
    return element("li", {}, label, previewIt, mayBeText(version) && button("Compare", compareIt), restoreIt ? button("Restore", restoreIt) : false);
  };
  const extend = async () => {
    /** @type {{versions: Version[], next: string | null}} */
    const { versions, next } = await getJson("versions", { path: pathOf(file.href), after });
    shown.push(...versions);
    for (const version of versions) (version.is_of_earlier_file ? earlier : own).append(line(version));
    [none.hidden, heading.hidden, more.hidden] = [own.children.length > 0, earlier.children.length === 0, next === null];
    after = next ?? "";
  };
  const more = button("Show more", extend);
  await extend();
  await ask(`Versions of “${file.name}”`, [element("div", { className: "versions" }, none, own, heading, earlier, more)], { dismiss: "Close", className: "roomy" });
}

/**
 * A file of unknown type may be text. Where this guesses wrong, the preview still offers to compare.
 * @param {Version} version
 * @returns {boolean}
 */
function mayBeText({ type }) {
  return /^text\/|[/+](json|xml|javascript|x-sh|x-yaml|toml|octet-stream)$/.test(type);
}
