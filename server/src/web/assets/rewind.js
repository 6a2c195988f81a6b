// Restoring a folder to an earlier state. The server does it as one operation; this shows its plan first.

import { ask } from "./dialogs.js";
import { element, exactTime, items, notify } from "./dom.js";
import { hrefOfFolder, lastName, postJson } from "./history-routes.js";

/** @typedef {{path: string, members?: string[], at?: string, snapshot?: string}} Order */
/** @typedef {{path: string, step: string, locked_by: string | null}} Step */
/** @typedef {{steps: Step[], changes: number, left_alone: number, failures: string[], can_be_undone: boolean, undo: string | null}} Report */

const HEADINGS = {
  create: "Will come back",
  replace: "Will go back to the earlier content",
  remove: "Will go to the trash",
  skip: "Will stay, because the earlier content is no longer kept, or the present one is too large to keep",
  unknown: "Will stay, because another program changed it or no history is kept there",
  locked: "Will stay, because it is locked",
  refused: "Will stay, because you may not change it",
};
const LISTED_PER_HEADING = 500;
/** A longer list starts folded. */
const OPEN_UP_TO = 8;

/**
 * @param {Order} order
 * @param {Report} plan
 * @returns {HTMLElement[]}
 */
function describeSteps({ path: top }, { steps, changes, left_alone }) {
  const sections = Object.entries(HEADINGS).flatMap(([kind, heading]) => {
    const own = steps.filter(({ step, locked_by }) => (locked_by ? "locked" : step) === kind);
    /** @type {(step: Step) => HTMLElement} */
    const line = ({ path, locked_by }) => {
      const name = top !== "/" && path.startsWith(`${top}/`) ? path.slice(top.length + 1) : path;
      return element("li", {}, element("bdi", {}, name), locked_by !== null && ` (by ${locked_by})`);
    };
    const rest = own.length > LISTED_PER_HEADING && element("li", { className: "faint" }, `and ${own.length - LISTED_PER_HEADING} more`);
    const list = element("ul", {}, ...own.slice(0, LISTED_PER_HEADING).map(line), rest);
    const summary = element("summary", {}, `${heading}: ${items(own.length)}`);
    return own.length > 0 ? [element("details", { open: own.length <= OPEN_UP_TO }, summary, list)] : [];
  });
  const unlisted = changes + left_alone - steps.length;
  return unlisted > 0 ? [...sections, element("p", {}, `There are too many to list: ${items(unlisted)} more.`)] : sections;
}

/**
 * @param {Order} order
 * @returns {string}
 */
function subjectOf({ path, members = [] }) {
  return members.length > 1 ? items(members.length) : `“${lastName(members[0] ?? path)}”`;
}

/**
 * @param {Order} order
 * @param {() => Promise<void>} [refresh] Shows the result on the page.
 * @returns {Promise<void>}
 */
export async function rewind(order, refresh) {
  const subject = subjectOf(order);
  const title = `Restore ${subject} to ${order.at ? exactTime(order.at) : `the snapshot ${order.snapshot}`}?`;
  /** @type {Report} */
  const plan = await postJson("restore", { ...order, dry_run: true });
  const failures = plan.failures.map((cause) => element("p", { className: "error" }, cause));
  const steps = element("div", { className: "steps" }, ...describeSteps(order, plan));
  if (plan.changes === 0) {
    const nothing = element("p", {}, "Nothing would change.");
    return void (await ask(title, [nothing, steps, ...failures], { dismiss: "Close", className: "roomy" }));
  }
  const note = plan.can_be_undone
    ? element("p", { className: "faint", role: "status" }, "You can undo this afterwards, also from Activity.")
    : element("p", { className: "error", role: "status" }, "History is turned off, so this cannot be undone.");
  const act = async () => {
    const promise = note.textContent;
    note.textContent = "Restoring… The server goes on if you leave this page.";
    /** @type {Report} */
    const done = await postJson("restore", order).finally(() => (note.textContent = promise));
    const left = done.left_alone > 0 ? ` ${items(done.left_alone)} had to stay as before.` : "";
    const failed = done.failures.length > 0 ? ` ${items(done.failures.length)} failed: ${done.failures[0]}` : "";
    const { undo: at } = done;
    const undo = at ? () => rewind({ path: order.path, members: order.members, at }, refresh) : undefined;
    const folder = hrefOfFolder(order.path);
    const link = decodeURIComponent(folder) === decodeURIComponent(location.pathname) ? undefined : folder;
    notify(`Restored ${subject}: ${items(done.changes)} changed.${left}${failed}`, { isError: failed !== "", undo, link });
  };
  if (await ask(title, [steps, ...failures, note], { choices: ["Restore"], className: "roomy", act })) await refresh?.();
}
