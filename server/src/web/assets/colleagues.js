// Sharing a folder of one's home with other users of this server.

import { nameOf, pathOf, request } from "./dav.js";
import { attempt, button, element, page } from "./dom.js";
import { load } from "./listing.js";
import { ask, field } from "./modal.js";

/** @typedef {{id: string, path: string, to: string, right: string}} Grant */
/** @typedef {{given: Grant[], known: string[]}} Sharing */

const API = `${page.base}/.ourdav/grants`;

/** @type {(right: string) => HTMLSelectElement} */
const rightChoice = (right) =>
  element("select", {}, new Option("Read", "read", false, right === "read"), new Option("Read and write", "write", false, right === "write"));

/** @type {(path: string, to: string, right: string) => Promise<unknown>} */
const give = (path, to, right) => request("PUT", API, { body: JSON.stringify({ path, to, right }) });

/**
 * Shares a folder, and lists with whom it is shared, also by way of a folder above or beneath it.
 * @param {string} href
 * @param {string} path The folder's own path, if `href` leads through a symbolic link.
 * @returns {Promise<void>}
 */
export async function shareWithPeople(href, path) {
  const [list, known] = [element("ul", { className: "lines grants", ariaLabel: "Shared with" }), element("datalist", { id: "known-people" })];
  const name = element("input", { required: true, autocomplete: "off", autocapitalize: "off", spellcheck: false, placeholder: "name or @group" });
  name.setAttribute("list", known.id);
  const right = rightChoice("read");

  /** @type {(grant: Grant) => HTMLElement} */
  const line = (grant) => {
    const choice = rightChoice(grant.right);
    choice.ariaLabel = `What ${grant.to} may do`;
    choice.onchange = () => attempt(() => give(grant.path, grant.to, choice.value).finally(refresh));
    const stop = button("Remove", () => request("DELETE", `${API}/${grant.id}`).finally(refresh), "danger");
    stop.ariaLabel = `Remove ${grant.to}`;
    const where = grant.path !== path && element("small", { className: "faint" }, `${path.startsWith(grant.path) ? "all of" : "only"} ${grant.path}`);
    return element("li", {}, element("span", { className: "grow" }, element("bdi", {}, grant.to), where), choice, stop);
  };
  const refresh = async () => {
    /** @type {Sharing} */
    const sharing = await (await request("GET", API)).json();
    /** @type {(grant: Grant) => boolean} */
    const overlaps = (grant) => `${grant.path}/`.startsWith(`${path}/`) || path.startsWith(`${grant.path}/`);
    list.replaceChildren(...sharing.given.filter(overlaps).map(line));
    known.replaceChildren(...sharing.known.map((who) => new Option(who)));
  };
  const act = async () => {
    await give(path, name.value, right.value);
    name.value = "";
    name.focus();
    await refresh();
    return false;
  };
  await refresh();
  const note = `They find it under “Shared with me” and at ${pathOf(href) === path ? "its path" : path}, so they see the names of the folders above it. What they add counts against your quota. Earlier versions and the trash stay yours alone.`;
  const content = [element("div", { className: "pair" }, field("User or group", name), field("May", right)), known, element("p", { className: "faint" }, note), list];
  await ask(`Share “${nameOf(href)}” with people`, content, { choices: ["Share"], dismiss: "Close", className: "roomy", act });
  await load();
}

/**
 * Gives up a folder that somebody has shared with this user.
 * @param {HTMLElement} control
 * @returns {Promise<void>}
 */
export async function leaveShared({ dataset }) {
  const text = element("p", {}, "You lose access to it. Its files stay with their owner, who can share it again.");
  if (!(await ask(`Leave “${dataset.name}”?`, [text], { choices: ["Leave"] }))) return;
  await request("DELETE", `${API}/${dataset.grant}`);
  await load();
}
