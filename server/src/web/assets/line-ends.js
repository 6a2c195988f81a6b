// A text area turns every line end into "\n", and shows a byte order mark as text. This keeps both aside.

const BOM = "\ufeff";
/** Each kind of line end has a letter, so that all those of a text make one string. @type {Record<string, string>} */
const ENDS = { n: "\n", r: "\r", w: "\r\n" };

/** @type {(text: string) => number} */
const countEnds = (text) => text.split("\n").length - 1;

/** @type {(text: string) => string} */
function fingerprint(text) {
  let hash = 2166136261;
  for (let at = 0; at < text.length; at++) hash = Math.imul(hash ^ text.charCodeAt(at), 16777619);
  return `${text.length} ${hash}`;
}

/** A file's exact text, edited in a text area. Only a line end that is typed is new, and gets the most common kind. */
export class ExactText {
  #area;
  #mark = "";
  /** The area's value before the next change. */
  #shown = "";
  #ends = "";
  #usual = "n";
  /** @type {Map<string, string> | undefined} For Undo in a text that mixes kinds: the ends of each earlier value. */
  #earlier;

  /**
   * @param {HTMLTextAreaElement} area
   * @param {string} content
   */
  constructor(area, content) {
    this.#area = area;
    this.content = content;
    area.addEventListener("input", (event) => this.#follow(event instanceof InputEvent && event.inputType.startsWith("history")));
  }

  /** @returns {string} */
  get content() {
    let line = 0;
    return this.#mark + this.#area.value.replace(/\n/g, () => ENDS[(this.#earlier && this.#ends[line++]) || this.#usual]);
  }

  /** @param {string} content */
  set content(content) {
    this.#mark = content.startsWith(BOM) ? BOM : "";
    this.#area.value = content.slice(this.#mark.length);
    this.#shown = this.#area.value;
    this.#ends = (content.match(/\r\n?|\n/g) ?? []).map((end) => (end.length > 1 ? "w" : end === "\n" ? "n" : "r")).join("");
    const counts = Object.keys(ENDS).map((letter) => this.#ends.split(letter).length - 1);
    this.#usual = Object.keys(ENDS)[counts.indexOf(Math.max(...counts))];
    this.#earlier = Math.max(...counts) < this.#ends.length ? new Map() : undefined;
  }

  /**
   * @param {boolean} isUndoOrRedo
   * @returns {void}
   */
  #follow(isUndoOrRedo) {
    if (!this.#earlier) return;
    const [before, now] = [this.#shown, this.#area.value];
    this.#earlier.set(fingerprint(before), this.#ends);
    this.#ends = (isUndoOrRedo && this.#earlier.get(fingerprint(now))) || this.#endsAfter(before, now);
    this.#shown = now;
  }

  /**
   * @param {string} before
   * @param {string} now
   * @returns {string}
   */
  #endsAfter(before, now) {
    const shorter = Math.min(before.length, now.length);
    let [head, tail] = [0, 0];
    while (tail < shorter && before[before.length - 1 - tail] === now[now.length - 1 - tail]) tail++;
    // Among several empty lines, only the caret tells which one was typed or deleted.
    const longestHead = shorter - Math.min(tail, now.length - this.#area.selectionEnd);
    while (head < longestHead && before[head] === now[head]) head++;
    tail = Math.min(tail, shorter - head);
    const [removed, added] = [before, now].map((text) => countEnds(text.slice(head, text.length - tail)));
    if (removed === added) return this.#ends;
    const kept = countEnds(before.slice(0, head));
    return this.#ends.slice(0, kept) + this.#usual.repeat(added) + this.#ends.slice(kept + removed);
  }
}
