// Dragging: rows onto a folder to move them, and files from outside to upload them.

import { mayChange, obstacleAt } from "./actions.js";
import { carry } from "./carry.js";
import { page, perform } from "./dom.js";
import { read } from "./listing.js";
import { isGathering, selected } from "./selection.js";
import { uploadGiven } from "./upload-sources.js";

/** Marks a drag as this page's. Its `dragend` is lost if a refresh has replaced the row. */
const OWN_TYPE = `application/x-ourdav-${crypto.getRandomValues(new Uint32Array(1))[0]}`;

/** @type {import("./listing.js").Row[]} */
let dragged = [];

/** @type {(event: DragEvent) => boolean} */
const isOwn = (event) => event.dataTransfer?.types.includes(OWN_TYPE) ?? false;

/** @type {(event: DragEvent) => boolean} */
const isHandled = (event) => isOwn(event) || (event.dataTransfer?.types.includes("Files") ?? false);

/**
 * @param {DragEvent} event
 * @returns {{spot: HTMLElement, folder: string} | undefined} Where a drop would go, if it can.
 */
function targetOf(event) {
  if (document.querySelector("dialog[open]")) return undefined;
  const folders = "tr[data-may-write][data-href$='/']:not([data-locked-by]), #path a[data-may-write]";
  const spot = event.target instanceof Element ? event.target.closest(folders) : null;
  if (!(spot instanceof HTMLElement)) return page.mayWrite && !isOwn(event) ? { spot: document.body, folder: page.href } : undefined;
  const folder = spot.dataset.href ?? spot.getAttribute("href")?.split("?")[0] ?? "";
  const isBarred = isOwn(event) && (dragged.length === 0 || obstacleAt(folder, dragged, "MOVE"));
  return isBarred ? undefined : { spot, folder };
}

/** @type {(spot?: HTMLElement) => void} */
function highlight(spot) {
  for (const other of document.querySelectorAll(".dropping")) if (other !== spot) other.classList.remove("dropping");
  spot?.classList.add("dropping");
}

addEventListener("dragstart", ({ target, dataTransfer }) => {
  const row = target instanceof Element ? target.closest("tr[data-href]") : null;
  if (!dataTransfer) return;
  // Also for a picture of the page, which would otherwise count as a file to upload.
  dataTransfer.setData(OWN_TYPE, "rows");
  const rows = !(row instanceof HTMLElement) || isGathering() ? [] : row.querySelector(":checked") ? selected() : [read(row)];
  dragged = rows.every(mayChange) ? rows : [];
  if (dragged.length > 0) dataTransfer.effectAllowed = "all";
});
for (const type of /** @type {const} */ (["dragenter", "dragover"])) {
  addEventListener(type, (event) => {
    if (!event.dataTransfer || !isHandled(event)) return;
    // Even where nothing can be dropped, or the browser would leave this page for the file.
    event.preventDefault();
    const target = targetOf(event);
    event.dataTransfer.dropEffect = !target ? "none" : isOwn(event) ? "move" : "copy";
    highlight(target?.spot);
  });
}
addEventListener("dragleave", ({ relatedTarget }) => relatedTarget ?? highlight());
addEventListener("dragend", () => highlight());
addEventListener("drop", (event) => {
  const [given, target] = [event.dataTransfer, targetOf(event)];
  if (!given || !isHandled(event)) return;
  event.preventDefault();
  highlight();
  if (target) void perform(() => (isOwn(event) ? carry("MOVE", dragged, target.folder) : uploadGiven(given, target.folder)));
});
