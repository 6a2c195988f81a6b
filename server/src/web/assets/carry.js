// Moving and copying, as a job.

import { Clashes } from "./clashes.js";
import { Refusal, childOf, find, makeFolders, nameOf, parentOf, pathOf, request, transfer } from "./dav.js";
import { items, notify, page } from "./dom.js";
import { Job } from "./jobs.js";
import { mark } from "./selection.js";

/** @typedef {import("./listing.js").Row} Row */
/** @typedef {import("./clashes.js").Arrival & {href: string, name: string}} Source */
/** @typedef {{method: "COPY" | "MOVE", job: Job, clashes: Clashes, makesFolders?: boolean}} Batch */

/**
 * @param {Job} job
 * @returns {string} What was left undone on purpose, to follow a sentence.
 */
export function leftOut({ counts: { skipped, cancelled } }) {
  return `${skipped > 0 ? ` Skipped ${skipped}.` : ""}${cancelled > 0 ? ` Cancelled ${cancelled}.` : ""}`;
}

/**
 * Removes a folder that has been merged into another, unless something has come into it since.
 * @param {string} href
 * @returns {Promise<void>}
 */
async function removeIfEmpty(href) {
  const [folder, ...members] = await find(href, "1");
  if (folder && members.length === 0) await request("DELETE", href, { headers: { "If-Match": folder.etag }, accept: [404, 412] });
}

/**
 * @param {Batch} batch
 * @param {Source} source
 * @param {string} to
 * @param {() => Promise<void>} [afterwards] Run once all of it has arrived.
 * @returns {import("./jobs.js").Task}
 */
function taskOf(batch, source, to, afterwards) {
  const { method, job, clashes } = batch;
  /** @type {Awaited<ReturnType<Clashes["landing"]>> | undefined} Where it goes, once the user has chosen. */
  let landing;
  let hasArrived = false;

  /** @type {(into: string, signal: AbortSignal) => Promise<import("./jobs.js").Outcome>} */
  const merge = async (into, signal) => {
    const members = (await find(source.href, "1")).slice(1);
    const left = new Set(members);
    const finish = async () => {
      if (left.size > 0) return;
      if (method === "MOVE") await removeIfEmpty(source.href);
      await afterwards?.();
    };
    signal.throwIfAborted();
    clashes.isMany = true;
    /** @type {(member: import("./dav.js").Resource) => Promise<void>} */
    const arrived = (member) => {
      left.delete(member);
      return finish();
    };
    job.add(members.map((member) => taskOf(batch, member, childOf(into, member.name), () => arrived(member))), true);
    await finish();
    return members.length > 0 ? "split" : "done";
  };

  /** @type {import("./jobs.js").Task} */
  const task = {
    label: source.name,
    async run(signal) {
      if (landing instanceof Object && !landing.isMerge && task.wasInterrupted && method === "MOVE") {
        hasArrived ||= (await find(source.href)).length === 0 && (await find(landing.href)).length > 0;
      }
      landing ??= await clashes.landing(to, source);
      if (typeof landing === "string") return landing;
      if (landing.isMerge) return merge(landing.href, signal);
      if (!hasArrived) {
        if (batch.makesFolders && (await find(parentOf(to))).length === 0) await makeFolders(parentOf(to));
        signal.throwIfAborted();
        await transfer(method, source.href, landing.href, landing.replaced).catch((error) => {
          // What the user agreed to is no longer so, and they have to be asked again.
          if (error instanceof Refusal && error.status === 412) landing = undefined;
          throw error;
        });
      }
      hasArrived = true;
      await afterwards?.();
      return "done";
    },
  };
  return task;
}

/**
 * @param {"COPY" | "MOVE"} method
 * @param {Row[]} rows
 * @param {string} folder
 * @returns {void}
 */
export function carry(method, rows, folder) {
  const [doing, done] = method === "COPY" ? ["Copying", "Copied"] : ["Moving", "Moved"];
  const conclude = () => notify(`${done} ${items(job.counts.done)}.${leftOut(job)}`, { link: folder === page.href ? undefined : folder });
  const job = new Job({ title: `${doing} to “${pathOf(folder) === "/" ? "Files" : nameOf(folder)}”`, verb: done.toLowerCase(), conclude });
  const carried = outermost(rows).filter((row) => method === "COPY" || pathOf(parentOf(row.href)) !== pathOf(folder));
  const batch = { method, job, clashes: new Clashes(carried.length > 1) };
  mark(rows, false);
  job.add(carried.map((row) => taskOf(batch, row, childOf(folder, row.name))));
}

/**
 * Copies rows of a history view to where they were.
 * @param {Row[]} rows
 * @returns {void}
 */
export function copyBack(rows) {
  const places = [...new Set(rows.map(({ origin = "" }) => pathOf(parentOf(origin))))].slice(0, 3).join(", ");
  const job = new Job({ title: "Restoring", verb: "restored", conclude: () => notify(`Restored ${items(job.counts.done)} to ${places}.${leftOut(job)}`) });
  /** @type {Batch} */
  const batch = { method: "COPY", job, clashes: new Clashes(rows.length > 1), makesFolders: true };
  mark(rows, false);
  job.add(rows.map((row) => taskOf(batch, row, row.origin?.replace(/\/$/, "") ?? "")));
}

/**
 * @param {Row[]} rows
 * @returns {Row[]} Without those that go along with a folder among them, as a search's results may.
 */
export function outermost(rows) {
  const folders = new Set(rows.filter((row) => row.isFolder).map((row) => row.href));
  /** @type {(href: string) => boolean} */
  const isCovered = (href) => href.length > 1 && (folders.has(parentOf(href)) || isCovered(parentOf(href)));
  return rows.filter((row) => !isCovered(row.href));
}
