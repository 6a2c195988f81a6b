// A three-way merge of texts, line by line. Lines that all three have exactly once cut them into parts.

/** @type {(text: string) => string[]} With their ends. */
const linesOf = (text) => text.match(/[^\r\n]*(?:\r\n?|\n)|[^\r\n]+/g) ?? [];

/**
 * @param {string[]} lines
 * @returns {Map<string, number>} Where each is; -1 for one that recurs.
 */
function placesOf(lines) {
  const places = new Map();
  lines.forEach((line, at) => places.set(line, places.has(line) ? -1 : at));
  return places;
}

/**
 * @param {[string, string, string]} texts The one that both began with, mine, and theirs.
 * @param {string} who Names the other side.
 * @returns {{text: string, clashes: number}} Where both changed the same part, the text has both between marks.
 */
export function merge(texts, who) {
  const [bom] = /^\ufeff?/.exec(texts[1]) ?? [""];
  const all = texts.map((text) => linesOf(text.replace(/^\ufeff/, "")));
  const [places, end] = [all.map(placesOf), /\r\n?|\n/.exec(texts[1])?.[0] ?? "\n"];
  /** @type {(part: string) => string} */
  const closed = (part) => (/[^\r\n]$/.test(part) ? part + end : part);
  let [text, clashes, starts] = [bom, 0, [0, 0, 0]];
  for (const line of [...all[0], ""]) {
    const stops = all.map((lines, side) => (line ? (places[side].get(line) ?? -1) : lines.length));
    if (line && stops.some((stop, side) => stop < starts[side])) continue;
    const [base, mine, theirs] = all.map((lines, side) => lines.slice(starts[side], stops[side]).join(""));
    const isClash = mine !== base && theirs !== base && mine !== theirs;
    if (isClash) text += `<<<<<<< Mine${end}${closed(mine)}=======${end}${closed(theirs)}>>>>>>> ${who}${end}${line}`;
    else text += (mine === base ? theirs : mine) + line;
    clashes += Number(isClash);
    starts = stops.map((stop) => stop + 1);
  }
  return { text, clashes };
}
