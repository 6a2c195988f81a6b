// What can be done in a history view, and the way into an earlier moment.

import { copyBack } from "./carry.js";
import { compare } from "./compare.js";
import { find, pathOf } from "./dav.js";
import { ask, field } from "./dialogs.js";
import { element, page } from "./dom.js";
import { withLocalTimes } from "./history-routes.js";
import { load } from "./listing.js";
import { openFolder } from "./navigation.js";
import { preview } from "./preview.js";
import { rewind } from "./rewind.js";
import { undelete } from "./trash.js";

/** @typedef {import("./listing.js").Row} Row */

/**
 * Restores the folder that the page shows an earlier state of, or some of its members.
 * @param {Row[]} rows None for the whole folder.
 * @returns {Promise<void>}
 */
export function restoreShown(rows) {
  const { folder = "", at, snapshot } = document.body.dataset;
  const members = rows.map(({ href }) => decodeURIComponent(href.slice(page.href.length)));
  return rewind({ path: pathOf(folder), members, at, snapshot });
}

/**
 * @param {Row[]} rows In a history view.
 * @returns {Promise<void>}
 */
export async function restore(rows) {
  if (document.body.dataset.folder) return restoreShown(rows);
  if (rows.every((row) => row.isTrashItem)) return undelete(rows.map((row) => row.href));
  copyBack(rows);
}

/**
 * Shows a file, and if it is in a history view, offers to restore it.
 * @param {Row} row
 * @returns {Promise<void>}
 */
export async function previewRow(row) {
  const { origin } = row;
  if (!origin) return preview(row);
  const [current] = await find(origin);
  const compareIt = () => compare(row.name, { href: row.href, label: "This earlier file" }, [{ href: origin, label: "Now" }]);
  return preview(row, { restore: (shown) => restore([shown]), compare: current?.isFolder === false ? compareIt : undefined });
}

/** @returns {Promise<void>} */
export async function askMoment() {
  const views = (await find(`${page.href}.ourdav/`, "1").catch(() => [])).map(({ name }) => name);
  const now = new Date(Date.now() - new Date().getTimezoneOffset() * 60_000).toISOString().slice(0, 19);
  const input = element("input", { type: "datetime-local", step: "1", value: now, required: true });
  const activity = element("a", { href: `${page.href}.ourdav/activity/` }, "Find the moment in Activity");
  const snapshots = views.includes("snapshots") && element("a", { href: `${page.href}.ourdav/snapshots/` }, "Or choose a snapshot");
  /** @type {(choice: string) => Promise<void>} */
  const act = async (choice) => {
    if (new Date(input.value) > new Date()) throw new Error("That time is in the future.");
    const at = new Date(input.value).toISOString().replace(/\.\d+/, "");
    if (choice !== "Show") return rewind({ path: pathOf(page.href), at }, load);
    const href = `${page.href}.ourdav/at/${at.replaceAll(":", "-")}/`;
    await openFolder(href).catch(withLocalTimes);
  };
  const choices = [views.includes("at") && "Show", page.mayCopy && "Restore…"].filter((choice) => choice !== false);
  await ask("This folder as of…", [field("Date and time", input), activity, snapshots], { choices, act });
}
