// Viewing a file that cannot be edited, part by part and in an encoding that the user picks.

import { request } from "./dav.js";
import { button, element } from "./dom.js";
import { ask, field } from "./modal.js";
import { sizeText } from "./words.js";

export const MAX_EDITED_BYTES = 2_000_000;
const PART_BYTES = 250_000;

const ENCODINGS = {
  "utf-8": "Unicode",
  "utf-16le": "Unicode",
  "utf-16be": "Unicode",
  "windows-1252": "Western European",
  "iso-8859-15": "Western European",
  macintosh: "Western European",
  "windows-1250": "Central European",
  "iso-8859-2": "Central European",
  "windows-1257": "Baltic",
  "windows-1251": "Cyrillic",
  "koi8-r": "Cyrillic",
  "windows-1253": "Greek",
  "windows-1254": "Turkish",
  "windows-1255": "Hebrew",
  "windows-1256": "Arabic",
  "windows-874": "Thai",
  "windows-1258": "Vietnamese",
  gb18030: "Simplified Chinese",
  big5: "Traditional Chinese",
  shift_jis: "Japanese",
  "euc-jp": "Japanese",
  "euc-kr": "Korean",
};

/**
 * @param {Uint8Array} start
 * @returns {string} Empty if it does not look like text.
 */
function guessEncoding(start) {
  const marked = { "255,254": "utf-16le", "254,255": "utf-16be" }[start.slice(0, 2).join()];
  if (marked || start.includes(0)) return marked ?? "";
  try {
    new TextDecoder("utf-8", { fatal: true }).decode(start, { stream: true });
    return "utf-8";
  } catch {
    return "windows-1252";
  }
}

/**
 * @param {import("./listing.js").Row} row
 * @param {HTMLElement} actions What else can be done with the file.
 * @returns {Promise<void>}
 */
export async function viewText({ href, name, size }, actions) {
  /** @type {Uint8Array[]} */
  const parts = [];
  const area = element("textarea", { readOnly: true, spellcheck: false, ariaLabel: "Content" });
  const encoding = element("select", {}, new Option("Choose…", ""), ...Object.entries(ENCODINGS).map(([key, script]) => new Option(`${script} (${key})`, key)));
  const extent = element("span", { className: "faint grow", role: "status" });
  let [fetched, total] = [0, size];

  const decode = () => {
    const [decoder, scrolled] = [new TextDecoder(encoding.value || "utf-8"), area.scrollTop];
    area.value = encoding.value && parts.map((part) => decoder.decode(part, { stream: true })).join("");
    [area.hidden, rest.hidden, area.scrollTop] = [!encoding.value, !encoding.value || fetched >= total, scrolled];
    extent.textContent = `The first ${sizeText(fetched)} of ${sizeText(total)}`;
  };
  const fetchPart = async () => {
    const answer = await request("GET", href, { headers: { Range: `bytes=${fetched}-${fetched + PART_BYTES - 1}` } });
    const part = new Uint8Array(await answer.arrayBuffer());
    parts.push(part);
    fetched += part.length;
    total = Number(answer.headers.get("Content-Range")?.split("/")[1] ?? fetched);
  };
  const rest = element("div", { className: "line" }, extent, button("Show more", () => fetchPart().then(decode)));
  await fetchPart();
  [encoding.value, encoding.onchange] = [guessEncoding(parts[0]), decode];
  decode();
  const limit = total > MAX_EDITED_BYTES ? `is larger than ${sizeText(MAX_EDITED_BYTES)}` : "is not in UTF-8";
  const cause = encoding.value ? `This file ${limit}, so it can be viewed here but not edited.` : "This file cannot be shown here. If it is text after all, choose its encoding.";
  await ask(name, [element("p", {}, cause), field("Encoding", encoding), area, rest, actions], { dismiss: "Close", className: encoding.value ? "wide" : "roomy" });
}
