// Long work: a queue of tasks with a panel that counts them. It waits out a server that is away.

import { Refusal } from "./dav.js";
import { attempt, button, byId, element, messageOf, page } from "./dom.js";
import { load } from "./listing.js";

/** @typedef {"done" | "skipped" | "cancelled" | "split"} Outcome One that is split has added others in its place. */

/**
 * @typedef {object} Task
 * @property {string} label
 * @property {(signal: AbortSignal, report: (bytes: number) => void) => Promise<Outcome>} run It may be run again after a failure.
 * @property {number} [bytes] What it sends. Only such a task can be cancelled halfway.
 * @property {string} [key] A new task takes the place of a failed one with the same key.
 * @property {() => Promise<void>} [abandon] Tidies up when it will not be run again.
 * @property {boolean} [wasInterrupted] An answer did not arrive, so the server may have done it all the same.
 */

/** @typedef {{stopper: AbortController, sent: number, isWaiting: boolean}} Run */

/** The statuses of a connection that broke, and of a proxy or a storage that cannot get through. */
const PASSING = [0, 408, 502, 503, 504];
/** How often a task may break off with no headway, although the server answers others. */
const TRIES = 3;
const LONGEST_PAUSE_MS = 8000;
const REFRESH_MS = 2000;
const LISTED_FAILURES = 50;
/** In the progress bar, a request weighs as much as sending these. */
const REQUEST_BYTES = 50_000;

/** @type {Set<Job>} Those that have tasks to do. */
const busy = new Set();
let refresh = 0;

/** @type {() => boolean} */
export const isWorking = () => busy.size > 0;

/** @type {(task: Task) => number} */
const weightOf = (task) => REQUEST_BYTES + (task.bytes ?? 0);

/** @returns {Promise<boolean>} */
async function isReachable() {
  const answer = await fetch(`${location.origin}${page.base}/.ourdav/health`, { cache: "no-store" }).catch(() => undefined);
  return answer !== undefined && !PASSING.includes(answer.status);
}

/**
 * Ends early when the signal is aborted, or the device comes online.
 * @param {number} milliseconds
 * @param {AbortSignal} signal
 * @returns {Promise<void>}
 */
async function pause(milliseconds, signal) {
  signal.throwIfAborted();
  const ended = new AbortController();
  await new Promise((resolve) => {
    setTimeout(resolve, milliseconds);
    signal.addEventListener("abort", resolve, { signal: ended.signal });
    addEventListener("online", resolve, { signal: ended.signal });
  });
  ended.abort();
  signal.throwIfAborted();
}

export class Job {
  /** @type {Task[]} */
  #waiting = [];
  /** @type {Map<Task, Run>} */
  #running = new Map();
  /** @type {Map<Task, string>} With the cause of each failure. */
  #failed = new Map();
  #weight = { total: 0, finished: 0 };
  #shape;
  #summary = element("span", { role: "status" });
  #note = element("small", { className: "lock", role: "status" });
  #bar = element("progress", { ariaLabel: "All of it" });
  #current = element("ul", { className: "lines" });
  #failures = element("ul", { className: "lines", tabIndex: 0, ariaLabel: "Failures" });
  #retry = button("Retry all", () => this.add(this.#takeFailed()), "primary");
  #cancel = button("Cancel all", () => this.cancel());
  #close = button("Close", () => this.#dismiss());
  #panel;
  counts = { done: 0, skipped: 0, cancelled: 0, split: 0 };

  /**
   * @param {object} shape
   * @param {string} shape.title
   * @param {string} shape.verb What has been done to the tasks that are counted: "moved".
   * @param {number} [shape.atOnce]
   * @param {(job: Job) => void} [shape.conclude] Says what came of it. The panel then stays only for failures.
   */
  constructor({ title, verb, atOnce = 1, conclude }) {
    this.#shape = { verb, atOnce, conclude };
    const words = element("div", { className: "grow" }, element("strong", {}, title), this.#summary, this.#note);
    const head = element("div", { className: "line" }, words, this.#retry, this.#cancel, this.#close);
    this.#panel = element("section", { className: "job", ariaLabel: title }, head, this.#bar, this.#current, this.#failures);
  }

  /**
   * @param {Task[]} tasks
   * @param {boolean} areNext Whether they go before those that wait.
   * @returns {void}
   */
  add(tasks, areNext = false) {
    if (tasks.length === 0) return;
    const keys = new Set(tasks.map((task) => task.key));
    for (const task of this.#failed.keys()) if (task.key && keys.has(task.key)) this.#failed.delete(task);
    if (!busy.has(this)) this.#weight = { total: 0, finished: 0 };
    this.#weight.total += tasks.reduce((sum, task) => sum + weightOf(task), 0);
    this.#waiting = areNext ? tasks.concat(this.#waiting) : this.#waiting.concat(tasks);
    busy.add(this);
    if (!this.#panel.isConnected) byId("jobs").append(this.#panel);
    this.#listFailures();
    this.#advance();
  }

  /**
   * A request that the server has got, and would finish anyway, is waited for and counted.
   * @returns {void}
   */
  cancel() {
    const dropped = this.#waiting.splice(0);
    this.counts.cancelled += dropped.length;
    for (const task of dropped) void task.abandon?.();
    for (const { stopper } of this.#running.values()) stopper.abort();
    this.#draw();
  }

  /** @returns {void} */
  abandon() {
    for (const task of this.#running.keys()) void task.abandon?.();
    this.cancel();
  }

  /** @returns {Task[]} */
  #takeFailed() {
    const tasks = [...this.#failed.keys()];
    this.#failed.clear();
    return tasks;
  }

  /** @returns {void} */
  #dismiss() {
    for (const task of this.#takeFailed()) void task.abandon?.();
    this.counts = { done: 0, skipped: 0, cancelled: 0, split: 0 };
    this.#panel.remove();
  }

  /** @returns {void} */
  #advance() {
    for (const task of this.#waiting.splice(0, this.#shape.atOnce - this.#running.size)) void this.#perform(task);
    this.#draw();
    if (this.#running.size > 0) return;
    busy.delete(this);
    this.#shape.conclude?.(this);
    if (this.#shape.conclude && this.#failed.size === 0) this.#panel.remove();
    clearTimeout(refresh);
    refresh = 0;
    void attempt(load);
  }

  /**
   * @param {Task} task
   * @returns {Promise<void>}
   */
  async #perform(task) {
    const run = { stopper: new AbortController(), sent: 0, isWaiting: false };
    const progress = element("progress", { ariaLabel: task.label, ...(task.bytes ? { max: task.bytes, value: 0 } : {}) });
    const line = element("li", {}, element("span", { className: "grow" }, element("bdi", {}, task.label), progress));
    if (task.bytes) line.append(button("Cancel", () => run.stopper.abort(), "quiet"));
    this.#running.set(task, run);
    this.#current.append(line);
    try {
      const outcome = await this.#persist(task, run, progress);
      this.counts[outcome] += 1;
    } catch (error) {
      if (run.stopper.signal.aborted) {
        this.counts.cancelled += 1;
        void task.abandon?.();
      } else {
        this.#failed.set(task, messageOf(error));
        this.#listFailures();
      }
    }
    line.remove();
    this.#running.delete(task);
    this.#weight.finished += weightOf(task);
    // The panel tells if the server is away.
    refresh ||= window.setTimeout(() => load().catch(() => {}).finally(() => (refresh = 0)), REFRESH_MS);
    this.#advance();
  }

  /**
   * Runs a task, and again for as long as the server is away.
   * @param {Task} task
   * @param {Run} run
   * @param {HTMLProgressElement} progress
   * @returns {Promise<Outcome>}
   */
  async #persist(task, run, progress) {
    let [tries, milliseconds] = [0, 125];
    /** @type {(bytes: number) => void} */
    const report = (bytes) => {
      if (bytes > run.sent) [run.sent, run.isWaiting, tries] = [bytes, false, 0];
      progress.value = bytes;
      this.#draw();
    };
    for (;;) {
      try {
        return await task.run(run.stopper.signal, report);
      } catch (error) {
        if (run.stopper.signal.aborted || !(error instanceof Refusal && PASSING.includes(error.status))) throw error;
        task.wasInterrupted = true;
        if (error.status !== 503 && (await isReachable()) && ++tries === TRIES) throw error;
      }
      run.isWaiting = true;
      this.#draw();
      await pause((milliseconds = Math.min(2 * milliseconds, LONGEST_PAUSE_MS)), run.stopper.signal);
    }
  }

  /** @returns {void} */
  #listFailures() {
    const lines = [];
    for (const [{ label }, cause] of this.#failed) {
      const text = element("span", { className: "grow" }, element("bdi", {}, label), element("small", { className: "error" }, cause));
      if (lines.push(element("li", {}, text)) === LISTED_FAILURES) break;
    }
    const rest = this.#failed.size - lines.length;
    this.#failures.replaceChildren(...lines, ...(rest > 0 ? [element("li", { className: "faint" }, `and ${rest} more`)] : []));
  }

  /** @returns {void} */
  #draw() {
    const [runs, { done, skipped, cancelled }] = [[...this.#running.values()], this.counts];
    const left = this.#waiting.length + runs.length;
    const others = Object.entries({ "to go": left, failed: this.#failed.size, skipped, cancelled }).filter(([, count]) => count > 0);
    const summary = [`${done} ${this.#shape.verb}`, ...others.map(([words, count]) => `${count} ${words}`)].join(", ");
    const isStopping = left > 0 && this.#waiting.length === 0 && runs.every((run) => run.stopper.signal.aborted);
    const isWaiting = runs.some((run) => run.isWaiting);
    const note = isStopping ? "Stopping after what the server has begun…" : isWaiting ? "Waiting for the server. This goes on by itself." : "";
    // A screen reader speaks whenever they are set.
    if (this.#summary.textContent !== summary) this.#summary.textContent = summary;
    if (this.#note.textContent !== note) this.#note.textContent = note;
    this.#bar.value = runs.reduce((sum, run) => sum + run.sent, this.#weight.finished) / this.#weight.total;
    this.#bar.hidden = this.#cancel.hidden = left === 0;
    this.#close.hidden = left > 0;
    this.#retry.hidden = this.#failures.hidden = this.#failed.size === 0;
  }
}

addEventListener("beforeunload", (event) => isWorking() && event.preventDefault());
// The user was warned, and left all the same. An upload that failed can still be resumed.
addEventListener("pagehide", () => busy.forEach((job) => job.abandon()));
