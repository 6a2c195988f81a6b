// Showing how two texts differ. The server finds the differences.

import { pathOf } from "./dav.js";
import { ask } from "./dialogs.js";
import { attempt, element } from "./dom.js";
import { getJson } from "./history-routes.js";

/** Its number in the old text, in the new one, and its text. @typedef {[number | null, number | null, string]} Line */

/**
 * @param {Line} line
 * @param {boolean} showsEnd
 * @returns {HTMLElement}
 */
function showLine([old, now, text], showsEnd) {
  const tag = old === null ? "ins" : now === null ? "del" : "span";
  const sign = { ins: "+", del: "−", span: "" }[tag];
  const bare = text.replace(/\r?\n$|\r$/, "");
  const end = { "\r\n": "CR LF", "\n": "LF", "\r": "CR" }[text.slice(bare.length)] ?? "no line end";
  const numbers = [old, now, sign].map((cell) => element("span", { className: "faint" }, String(cell ?? "")));
  return element("div", { className: tag }, ...numbers, element(tag, {}, bare, showsEnd && element("small", { className: "faint" }, ` ${end}`)));
}

/**
 * Lines that differ only in how they end would look alike, so their ends are named.
 * @param {Line[]} lines
 * @returns {HTMLElement}
 */
function showHunk(lines) {
  /** @type {(line: Line) => string} */
  const bare = ([, , text]) => text.replace(/[\r\n]+$/, "");
  const [removed, added] = [1, 0].map((side) => new Map(lines.filter((line) => line[side] === null).map((line) => [bare(line), line[2]])));
  /** @type {(line: Line) => boolean} */
  const showsEnd = (line) => line.includes(null) && ((line[0] === null ? removed : added).get(bare(line)) ?? line[2]) !== line[2];
  return element("div", { className: "hunk" }, ...lines.map((line) => showLine(line, showsEnd(line))));
}

/** @typedef {{href: string, label: string}} Text */

/**
 * @param {string} name
 * @param {Text} old
 * @param {Text[]} later Those that it can be compared with, the first to begin with.
 * @returns {Promise<void>}
 */
export async function compare(name, old, later) {
  const choice = element("select", { ariaLabel: "Compare with" }, ...later.map(({ href, label }) => new Option(label, href)));
  const result = element("div", { className: "diff", tabIndex: 0 });
  const show = async () => {
    const { value } = choice;
    result.replaceChildren();
    /** @type {{hunks: Line[][], is_cut: boolean}} */
    const { hunks, is_cut } = await getJson("compare", { old: pathOf(old.href), new: pathOf(value) });
    const remark = hunks.length === 0 ? "They are the same." : is_cut && "There are more differences than can be shown.";
    if (value === choice.value) result.replaceChildren(...hunks.map(showHunk), ...(remark ? [element("p", {}, remark)] : []));
  };
  choice.onchange = () => attempt(show);
  await show();
  const sides = [element("span", { className: "del" }, `− ${old.label}`), element("span", { className: "ins" }, "+ ", later.length > 1 ? choice : later[0].label)];
  await ask(`Changes in “${name}”`, [element("p", { className: "legend" }, ...sides), result], { dismiss: "Close", className: "wide" });
}
