// Thumbnails, and the grid view. The grid is the same table in another style.

import { element } from "./dom.js";
import { shownRows } from "./listing.js";

const REMEMBERED = "ourdav-view";
const root = document.documentElement;
const isGrid = () => root.classList.contains("grid");

/**
 * @param {string} href
 * @param {string} version Keeps a browser from showing a replaced file's old picture.
 * @param {number} side
 * @returns {string}
 */
export const thumbnailHref = (href, version, side) => `${href}?thumbnail=${side}&v=${version}`;

/**
 * The icon stays until the picture has come, and for good if there is none.
 * @param {HTMLElement} row
 * @returns {void}
 */
function addThumbnail(row) {
  const { href = "", thumbnail = "" } = row.dataset;
  // A JPEG of 12 megapixels reaches either size from an eighth of its own, which is the cheapest.
  const src = thumbnailHref(href, thumbnail, isGrid() && devicePixelRatio > 1.2 ? 480 : 240);
  const frame = row.querySelector(".frame");
  if (!frame || frame.querySelector("img")?.getAttribute("src") === src) return;
  const picture = element("img", { src, alt: "", draggable: false, onload: () => picture.classList.add("loaded"), onerror: () => picture.remove() });
  frame.querySelector("img")?.remove();
  frame.append(picture);
}

// Each thumbnail may cost the server a decoding, so only those near the screen are asked for.
const watcher = new IntersectionObserver(
  (changes) => {
    for (const { target, isIntersecting } of changes) {
      // Those that were scrolled past must not delay those that are looked at.
      if (!isIntersecting) target.querySelector("img:not(.loaded)")?.removeAttribute("src");
      else if (target instanceof HTMLElement) addThumbnail(target);
    }
  },
  { rootMargin: "150px" },
);

/** @returns {void} */
function decorate() {
  document.getElementById("grid")?.setAttribute("aria-pressed", String(isGrid()));
  watcher.disconnect();
  document.querySelectorAll("tr[data-thumbnail]").forEach((row) => watcher.observe(row));
}

/**
 * A browser that blocks cookies also refuses its storage. The choice then lasts for this page.
 * @template T
 * @param {(storage: Storage) => T} use
 * @returns {T | undefined}
 */
function withStorage(use) {
  try {
    return use(localStorage);
  } catch {
    return undefined;
  }
}

/** @returns {void} */
export function toggleGrid() {
  root.classList.toggle("grid");
  withStorage((storage) => storage.setItem(REMEMBERED, isGrid() ? "grid" : "list"));
  decorate();
}

/**
 * @param {string} key
 * @returns {number | undefined} By how many rows or tiles an arrow key moves.
 */
export function stepOf(key) {
  if (!isGrid()) return { ArrowUp: -1, ArrowDown: 1 }[key];
  const columns = shownRows().filter((tile, _, [first]) => tile.offsetTop === first.offsetTop).length;
  return { ArrowLeft: -1, ArrowRight: 1, ArrowUp: -columns, ArrowDown: columns }[key];
}

document.addEventListener("listing", decorate);

root.classList.toggle("grid", withStorage((storage) => storage.getItem(REMEMBERED)) === "grid");
decorate();
