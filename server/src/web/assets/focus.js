// Puts the focus back where the user was, when the control that had it has been replaced or hidden.

import { shownRows } from "./listing.js";

/** @type {{control: HTMLElement, selector: string, href?: string, index: number} | undefined} */
let place;

/**
 * @param {string} href
 * @returns {boolean} False if no such row is shown.
 */
export function focusRow(href) {
  const link = shownRows().find((row) => row.dataset.href === href)?.querySelector("a");
  link?.focus();
  return Boolean(link);
}

/** @returns {void} */
export function keepFocus() {
  const active = document.activeElement;
  if (!place || (active !== document.body && active?.checkVisibility()) || document.querySelector("dialog[open]")) return;
  const [{ control, selector, href, index }, rows] = [place, shownRows()];
  // If the row is gone, the one that has moved up takes its place.
  const within = href ? (rows.find((row) => row.dataset.href === href) ?? rows[index] ?? rows.at(-1)) : document;
  const target = control.checkVisibility() ? control : (within?.querySelector(selector) ?? document.querySelector("h1"));
  if (target instanceof HTMLElement) target.focus({ preventScroll: true });
}

document.addEventListener("focusin", ({ target: control }) => {
  if (!(control instanceof HTMLElement) || control.closest("dialog, aside")) return;
  const [cell, row] = [control.closest("#listing :is(td, th)"), control.closest("tr")];
  const selector = control.id ? `#${control.id}` : cell ? `${cell.localName}.${cell.classList[0]} ${control.localName}` : "h1";
  // To focus a text field would bring up a phone's keyboard.
  place = control.matches("[type=search]") ? undefined : { control, selector, href: row?.dataset.href, index: row?.sectionRowIndex ?? 0 };
});
document.addEventListener("pointerdown", ({ target }) => {
  if (target instanceof Element && !target.closest("a, button, tr, dialog, aside")) place = undefined;
});
document.addEventListener("listing", keepFocus);
document.addEventListener("close", keepFocus, true);
document.addEventListener("click", () => setTimeout(keepFocus));
