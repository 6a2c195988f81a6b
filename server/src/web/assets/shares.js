import { nameOf, pathOf, request } from "./dav.js";
import { ask, field } from "./dialogs.js";
import { button, element, localTime, page } from "./dom.js";

/** @typedef {{token: string, href: string, path: string, mode: string, expires: number, has_password: boolean}} Share */

const DAY = 24 * 3600;
const API = `${page.base}/.ourdav/shares`;

/**
 * Makes links to a file or folder, and lists those to it and to all beneath it.
 * @param {string} href
 * @param {boolean} mayTakeUploads
 * @returns {Promise<void>}
 */
export async function share(href, mayTakeUploads) {
  const [path, list] = [pathOf(href), element("ul", { className: "lines" })];
  const mode = element("select", {}, new Option("Read and download", "read"), mayTakeUploads && new Option("Upload only", "upload"));
  const lives = Object.entries({ "1 hour": 3600, "1 day": DAY, "1 week": 7 * DAY, "30 days": 30 * DAY, "1 year": 365 * DAY });
  const life = element("select", {}, ...lives.map(([label, seconds]) => new Option(label, String(seconds), false, seconds === 7 * DAY)));
  const password = element("input", { type: "password", autocomplete: "new-password" });

  /** @type {(link: Share) => HTMLElement} */
  const line = (link) => {
    const url = element("input", { className: "grow", value: location.origin + link.href, readOnly: true, ariaLabel: "Link", onfocus: () => url.select() });
    const traits = [link.path, link.mode === "read" ? "read" : "upload only", link.has_password && "password", `until ${localTime(link.expires * 1000)}`];
    const revoke = () => request("DELETE", `${API}/${link.token}`).then(refresh);
    // Browsers offer the clipboard only over HTTPS and on loopback.
    const copy = isSecureContext && button("Copy", () => navigator.clipboard.writeText(url.value));
    const controls = element("div", { className: "line" }, url, copy, button("Revoke", revoke, "danger"));
    return element("li", {}, element("div", { className: "grow" }, controls, element("small", { className: "faint" }, traits.filter(Boolean).join(" · "))));
  };
  /** @type {() => Promise<Share[]>} */
  const refresh = async () => {
    /** @type {Share[]} */
    const here = await (await request("GET", `${API}?${new URLSearchParams({ path })}`)).json();
    list.replaceChildren(...here.map(line));
    return here;
  };
  const act = async () => {
    const body = JSON.stringify({ path, mode: mode.value, seconds: Number(life.value), password: password.value });
    /** @type {Share} */
    const made = await (await request("PUT", API, { body })).json();
    const place = (await refresh()).findIndex((link) => link.token === made.token);
    list.querySelectorAll("input")[place]?.focus();
    return false;
  };
  await refresh();
  const fields = [field("Whoever has the link may", mode), field("Expires after", life), field("Password (optional)", password)];
  const note = element("p", { className: "faint" }, "A link follows its file or folder when that is saved, renamed or moved, and ends when it is deleted.");
  await ask(`Share “${path === "/" ? "Files" : nameOf(href)}”`, [...fields, note, list], { choices: ["Create link"], dismiss: "Close", className: "roomy", act });
}
