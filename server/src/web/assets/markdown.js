// Formatted text. The server renders it, and this takes it from the server's page.

import { request } from "./dav.js";

/** @type {(name: string) => boolean} */
export const isMarkdown = (name) => /\.(md|markdown)$/i.test(name);

/**
 * @param {string} href
 * @returns {Promise<HTMLElement | undefined>} Undefined if the text is too large to be formatted.
 */
export async function fetchFormatted(href) {
  const answer = await request("GET", `${href}?markdown`, { accept: [413] });
  if (!answer.ok) return undefined;
  const html = await answer.text();
  // Only the body: a second head would ask for its style under another nonce.
  return new DOMParser().parseFromString(html.slice(html.indexOf("<main>")), "text/html").querySelector("article") ?? undefined;
}

// A link to a heading stays within its own text, of which a dialog may show a second copy.
document.addEventListener("click", (event) => {
  const link = event.target instanceof Element ? event.target.closest(".markdown a[href^='#']") : null;
  if (!(link instanceof HTMLAnchorElement)) return;
  event.preventDefault();
  [...(link.closest(".markdown")?.querySelectorAll("[id]") ?? [])].find(({ id }) => `#${encodeURI(id)}` === link.hash)?.scrollIntoView();
});
