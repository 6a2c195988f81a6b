// The page of an invitation or a reset. Its token is in the address's fragment, which only a script can read.

import { request } from "./dav.js";
import { attempt, byId, page } from "./dom.js";

/** @type {(id: string) => HTMLInputElement} */
const input = (id) => /** @type {HTMLInputElement} */ (byId(id));

addEventListener("hashchange", () => location.reload());

await attempt(async () => {
  const token = location.hash.slice(1);
  const answer = await request("POST", `${page.base}/.ourdav/welcome-check`, { body: new URLSearchParams({ token }), accept: [410] });
  byId(answer.ok ? "usable" : "ended").hidden = false;
  if (!answer.ok) return;
  /** @type {{name: string, new: boolean}} */
  const invitee = await answer.json();
  byId(invitee.new ? "for-known" : "for-new").remove();
  input("token").value = token;
  input("name").value = invitee.name;
  input("password").focus();
});
