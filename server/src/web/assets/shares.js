// Making, changing and revoking share links.

import { nameOf, pathOf, request } from "./dav.js";
import { button, element, items, localTime, page } from "./dom.js";
import { ask, field } from "./modal.js";

/** @typedef {{token: string, href: string, path: string, mode: string, expires: number, has_password: boolean}} Share */
/** @typedef {{href: string, isFolder: boolean, mayWrite: boolean, closedWithin?: string}} Subject */

/** Each item of a selection gets a link of its own. More are better put in a folder. */
export const MOST_LINKS = 20;
const DAY = 24 * 3600;
const API = `${page.base}/.ourdav/shares`;

/**
 * @param {Share} link
 * @returns {Promise<Share>} The link as it is afterwards.
 */
async function askPassword(link) {
  const password = element("input", { type: "password", autocomplete: "new-password", required: true });
  /** @type {(password: string) => Promise<void>} */
  const set = async (password) => void (link = await (await request("PATCH", `${API}/${link.token}`, { body: JSON.stringify({ password }) })).json());
  const remove = link.has_password && button("Remove the password", () => set("").then(() => password.closest("dialog")?.close()), "danger");
  const note = element("p", { className: "faint" }, "The link’s address stays the same.");
  await ask("The link’s password", [field("New password", password), note, remove], { choices: ["Save"], act: () => set(password.value) });
  return link;
}

/**
 * @param {Share} link
 * @returns {HTMLElement}
 */
function lineOf(link) {
  const url = element("input", { value: location.origin + link.href, readOnly: true, ariaLabel: "Link", onfocus: () => url.select() });
  // Enter would submit the form.
  url.onkeydown = (event) => void (event.key === "Enter" && event.preventDefault());
  const traits = element("small", { className: "faint grow", role: "status" });
  const describe = () => {
    const [mode, guard] = [link.mode === "read" ? "read" : "upload only", link.has_password ? "with a password" : "no password"];
    traits.textContent = [link.path, mode, guard, `until ${localTime(link.expires * 1000)}`].join(" · ");
  };
  // Browsers offer the clipboard only over HTTPS and on loopback.
  const copy = button("Copy", () => navigator.clipboard.writeText(url.value).then(() => (copy.textContent = "Copied")));
  const protect = button("Password…", () => askPassword(link).then((now) => [(link = now), describe()]));
  // The line stays, so that the next one's button does not move under the pointer.
  const revoke = async () => {
    await request("DELETE", `${API}/${link.token}`, { accept: [404] });
    url.value = "Revoked";
    url.focus();
    for (const control of line.querySelectorAll("button")) control.disabled = true;
    line.classList.add("revoked");
  };
  const line = element("li", {}, url, traits, element("div", { className: "line" }, isSecureContext && copy, protect, button("Revoke", revoke, "danger")));
  describe();
  return line;
}

/**
 * Makes a link to each of some files and folders, and lists those to them and to all beneath them.
 * @param {Subject[]} subjects
 * @returns {Promise<void>}
 */
export async function share(subjects) {
  const [paths, isOne] = [subjects.map(({ href }) => pathOf(href)), subjects.length === 1];
  const mayTakeUploads = subjects.every(({ isFolder, mayWrite }) => isFolder && mayWrite);
  const mode = element("select", {}, new Option("Read and download", "read"), mayTakeUploads && new Option("Upload only", "upload"));
  const lives = Object.entries({ "1 hour": 3600, "1 day": DAY, "1 week": 7 * DAY, "30 days": 30 * DAY, "1 year": 365 * DAY });
  const life = element("select", {}, ...lives.map(([label, seconds]) => new Option(label, String(seconds), false, seconds === 7 * DAY)));
  const password = element("input", { type: "password", autocomplete: "new-password" });
  const closed = subjects.flatMap(({ closedWithin }) => closedWithin ?? []).join(", ");
  const warning = element("p", { className: "warning", hidden: !closed }, `This includes restricted folders, which whoever has the link could read too: ${closed}.`);
  mode.onchange = () => (warning.hidden = !closed || mode.value !== "read");
  const note = element("p", { className: "faint" }, "A link follows its file or folder when that is saved, renamed or moved, and ends when it is deleted.");
  const choices = element("div", { className: "pair" }, field("Whoever has the link may", mode), field("Expires after", life));
  const settings = element("div", { className: "stack" }, warning, choices, field("Password (optional)", password), note);

  /** @type {Share[][]} */
  const existing = await Promise.all(paths.map(async (path) => (await request("GET", `${API}?${new URLSearchParams({ path })}`)).json()));
  const list = element("ul", { className: "lines links", ariaLabel: "Links" }, ...[...new Map(existing.flat().map((link) => [link.token, link])).values()].map(lineOf));
  /** Those that still need their link, should one have failed. */
  let wanted = [...paths];

  /** Once a link is made its settings go, so that nothing typed there can seem to apply to it. @type {(isAsked: boolean) => void} */
  const showSettings = (isAsked) => {
    const create = /** @type {HTMLButtonElement} */ (list.closest("form")?.querySelector("footer .primary"));
    [settings.hidden, create.hidden, create.disabled, another.hidden] = [!isAsked, !isAsked, !isAsked, isAsked];
    [wanted, password.value] = [[...paths], ""];
    (isAsked ? mode : list.querySelector("input"))?.focus();
  };
  const another = Object.assign(button("Make another link", () => showSettings(true)), { hidden: true });
  const act = async () => {
    const chosen = { mode: mode.value, seconds: Number(life.value), password: password.value };
    for (; wanted.length > 0; wanted.pop()) {
      list.prepend(lineOf(await (await request("PUT", API, { body: JSON.stringify({ path: wanted.at(-1), ...chosen }) })).json()));
    }
    // A password that was typed while the link was being made is not on it, as its line says.
    showSettings(false);
    return false;
  };
  const title = `Share ${!isOne ? items(subjects.length) : `“${paths[0] === "/" ? "Files" : nameOf(subjects[0].href)}”`}`;
  await ask(title, [settings, list, another], { choices: [isOne ? "Create link" : `Create ${subjects.length} links`], dismiss: "Close", className: "roomy", act });
}
