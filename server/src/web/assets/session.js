// Asks for the password in place when the server wants it, so that the page keeps all that was typed
// and every upload.

import { element, page } from "./dom.js";
import { ask, field } from "./modal.js";
import { asSentence } from "./words.js";

/** Tells the server that a script is asking, and for whom its page was made. */
export const PAGE_HEADERS = { "Ourdav-Page": String(new URLSearchParams({ user: page.user })) };

/** On it, the pages of one browser tell each other "in" and "out". */
export const otherPages = new BroadcastChannel(`ourdav${page.base}`);

/** How often this browser has signed in since the page was loaded. */
let signIns = 0;
/** @type {Promise<boolean> | undefined} The question that all refused requests wait for. */
let asking;
/** @type {HTMLElement | undefined} A part of that question's dialog. */
let shown;
/** After Cancel, the uploads in a queue must not each ask anew. The user's next move lifts this. */
let hasDeclined = false;

for (const move of ["click", "keydown", "drop"]) addEventListener(move, () => (hasDeclined = false), { capture: true });
otherPages.addEventListener("message", ({ data }) => {
  if (data !== "in") return;
  signIns += 1;
  shown?.closest("dialog")?.close("elsewhere");
});

/**
 * Sends a request, and again each time that the user has given the password for which it was refused.
 * @template {{status: number}} Answer
 * @param {() => Promise<Answer>} send
 * @param {(answer: Answer) => string | null} challengeOf
 * @param {boolean} isInBackground Nobody waits for it, so it is not worth a question.
 * @returns {Promise<Answer>}
 */
export async function withLogin(send, challengeOf, isInBackground = false) {
  for (;;) {
    const before = signIns;
    const answer = await send();
    const realm = answer.status === 401 && /^Form realm="(\w+)"/.exec(challengeOf(answer) ?? "")?.[1];
    if (!realm || (realm !== "link" && !page.user)) return answer;
    // It went out with a token that a sign-in has replaced since.
    if (signIns !== before) continue;
    if (isInBackground || hasDeclined) return answer;
    asking ??= askPassword(realm).finally(() => (asking = undefined));
    hasDeclined = !(await asking);
    if (hasDeclined) return answer;
  }
}

/**
 * @param {string} path
 * @param {Record<string, string>} fields
 * @returns {Promise<void>}
 */
async function post(path, fields) {
  const options = { method: "POST", headers: PAGE_HEADERS, body: new URLSearchParams(fields) };
  const answer = await fetch(`${location.origin}${page.base}/.ourdav/${path}`, options).catch(() => undefined);
  if (!answer?.ok) throw new Error(answer ? asSentence(await answer.text()) : "The server cannot be reached.");
  signIns += 1;
}

/**
 * @param {string} realm
 * @returns {Promise<boolean>} False if the user declines.
 */
async function askPassword(realm) {
  const password = element("input", { type: "password", autocomplete: "current-password", required: true, autofocus: true });
  const { provider, providerHref } = document.body.dataset;
  if (realm === "link") {
    const link = page.href.split("/.ourdav/s/")[1].split("/")[0];
    const act = () => post("link-password", { link, password: password.value });
    return Boolean(await ask("This link has a password", [field("Password", password)], { choices: ["Open"], act }));
  }
  const reason = realm === "again" ? "To do this, confirm that it is you." : "Your session has ended. Nothing on this page is lost.";
  shown = element("p", {}, reason);
  if (provider) {
    const query = new URLSearchParams({ next: `${page.base}/.ourdav/signed-in`, again: "1" });
    // That window's last page closes the dialog.
    const act = async () => {
      open(`${providerHref}?${query}`, "ourdav-sign-in", "popup,width=520,height=680");
      return false;
    };
    return Boolean(await ask("Sign in again", [shown], { choices: [`Sign in with ${provider}`], act }));
  }
  const name = element("input", { value: page.user, readOnly: true, autocomplete: "username" });
  const act = async () => {
    await post("sign-in", { name: page.user, password: password.value, again: "1" });
    otherPages.postMessage("in");
  };
  return Boolean(await ask("Sign in again", [shown, field("Name", name), field("Password", password)], { choices: ["Sign in"], act }));
}
