// A page of search results comes while the search goes on.

import { Refusal } from "./dav.js";

/** The server puts this after each batch of rows. */
const BATCH_END = "<!--more-->";

/**
 * @param {Response} answer
 * @returns {AsyncGenerator<string>} The page so far after each batch, and at last all of it.
 */
export async function* arrivals(answer) {
  const reader = answer.body?.pipeThrough(new TextDecoderStream()).getReader();
  let [html, given] = ["", -1];
  for (let piece; (piece = await reader?.read().catch(() => Promise.reject(new Refusal(0, "")))) && !piece.done; ) {
    html += piece.value;
    const end = html.lastIndexOf(BATCH_END);
    if (end > given) yield html.slice(0, (given = end));
  }
  yield html;
}
