// The search form. Typing filters this folder, and submitting looks below it too.

import { attempt } from "./dom.js";
import { load } from "./listing.js";

const TYPING_PAUSE_MS = 150;
let typing = 0;

/** @type {(event: Event) => HTMLFormElement | null} */
const formOf = ({ target }) => (target instanceof Element ? target.closest("form[role=search]") : null);

/**
 * @param {string} day
 * @returns {string} When it begins where the user is.
 */
function startOf(day) {
  const east = -new Date(`${day}T00:00`).getTimezoneOffset();
  const offset = new Date(Math.abs(east) * 60_000).toISOString().slice(11, 16);
  return `${day}T00:00${east < 0 ? "-" : "+"}${offset}`;
}

/**
 * @param {HTMLFormElement} form
 * @param {boolean} isDeep
 * @returns {Promise<void>}
 */
async function loadFiltered(form, isDeep) {
  if (!form.isConnected || !form.checkValidity()) return;
  const query = new URLSearchParams(location.search);
  // Results that need no order are shown as they are found.
  const startsSearch = isDeep && !query.has("deep");
  ["deep", "after", ...(startsSearch ? ["sort", "order"] : [])].forEach((key) => query.delete(key));
  for (const [key, given] of new FormData(form)) {
    const value = String(given).trim();
    if (value) query.set(key, key === "since" || key === "until" ? startOf(value) : value);
    else query.delete(key);
    if (value && isDeep) query.set("deep", "1");
  }
  const token = (form.dataset.searching = String(Math.random()));
  await load(query.size > 0 ? `?${query}` : "").finally(() => form.dataset.searching === token && delete form.dataset.searching);
}

/**
 * Hides rows at once, while the server is asked about the rest of the folder.
 * @param {string} text
 * @returns {void}
 */
function hideAllBut(text) {
  /** @type {(text: string) => string} */
  const plain = (text) => text.normalize("NFKD").replace(/\p{M}/gu, "").toLowerCase();
  const words = plain(text).split(/\s+/);
  for (const row of document.querySelectorAll("tr")) {
    const name = row.dataset.name && plain(row.dataset.name);
    if (name) row.hidden = !words.every((word) => name.includes(word));
  }
}

document.addEventListener("input", (event) => {
  const [form, { target }] = [formOf(event), event];
  if (!form) return;
  const isTyped = target instanceof HTMLInputElement && target.name === "q";
  if (isTyped) hideAllBut(target.value);
  // A type, a size or a date narrows the search that is shown.
  const isDeep = !isTyped && new URLSearchParams(location.search).has("deep");
  clearTimeout(typing);
  typing = window.setTimeout(() => attempt(() => loadFiltered(form, isDeep)), TYPING_PAUSE_MS);
});

document.addEventListener("submit", (event) => {
  const form = formOf(event);
  if (!form) return;
  event.preventDefault();
  clearTimeout(typing);
  void attempt(() => loadFiltered(form, true));
});
