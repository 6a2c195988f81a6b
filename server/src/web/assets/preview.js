import { request } from "./dav.js";
import { ask } from "./dialogs.js";
import { button, element } from "./dom.js";
import { edit, readText } from "./editor.js";

const MAX_TEXT_BYTES = 2_000_000;

/**
 * Shows a file. Markup is shown as text, and an SVG as an image, so neither runs script.
 * @param {import("./listing.js").Row} row
 * @param {{restore?: () => Promise<void>, compare?: () => Promise<void>}} past What can be done with a file from history.
 * @returns {Promise<void>}
 */
export async function preview(row, { restore, compare } = {}) {
  const download = element("a", { href: `${row.href}?download`, className: "grow" }, `Download (${row.sizeText})`);
  // A picture or a player cannot ask for the password when the session has ended.
  await request("HEAD", row.href, { accept: [403, 404] });
  const media = mediaFor(row);
  const text = !media && row.size <= MAX_TEXT_BYTES ? await readText(await request("GET", row.href)) : undefined;
  const closeAndRestore = () => {
    actions.closest("dialog")?.close();
    return restore?.();
  };
  const actions = element("div", { className: "line" }, download, text && compare ? button("Compare", compare) : false, restore ? button("Restore", closeAndRestore, "primary") : false);
  if (text) return edit(row, text, actions);
  const none = element("p", { className: "faint" }, "This file cannot be shown here.");
  media?.addEventListener("error", () => media.replaceWith(none));
  await ask(row.name, [media ?? none, actions], { dismiss: "Close", className: media ? "wide" : "" });
}

/**
 * @param {import("./listing.js").Row} row
 * @returns {HTMLElement | undefined}
 */
function mediaFor({ href: src, name, type }) {
  const kind = type.split("/")[0];
  if (kind === "image") return element("img", { src, alt: name });
  // The extension .ts is far more often TypeScript than a video stream.
  if (kind === "audio" || (kind === "video" && !name.endsWith(".ts"))) return element(kind, { src, controls: true });
  return type === "application/pdf" ? element("iframe", { src, title: name }) : undefined;
}
