// What every page does: it sends its forms without leaving, and follows signing in and out.

import { request } from "./dav.js";
import { attempt, element, messageOf, notify, page, showLocalTimes } from "./dom.js";
import { ask } from "./modal.js";
import { otherPages } from "./session.js";
import { asSentence } from "./words.js";

/** @type {WeakSet<HTMLFormElement>} */
const sending = new WeakSet();

/**
 * @param {string} href
 * @returns {void}
 */
function goTo(href) {
  const target = new URL(href, location.href);
  if (target.pathname + target.search === location.pathname + location.search) location.reload();
  else location.assign(target);
}

/**
 * Shows the content of another page in place of this one's.
 * @param {string} html
 * @returns {void}
 */
function show(html) {
  // Only the body: a second head would ask for its style under another nonce.
  const main = new DOMParser().parseFromString(html.slice(html.indexOf("<main>")), "text/html").querySelector("main");
  if (!main) throw new Error("The server did not send a page.");
  showLocalTimes(main);
  document.querySelector("main")?.replaceWith(main);
  scrollTo(0, 0);
  /** @type {HTMLElement | null} */ (main.querySelector(".secret"))?.focus();
}

/**
 * @param {HTMLFormElement} form
 * @param {HTMLElement | null} submitter
 * @returns {Promise<void>}
 */
async function send(form, submitter) {
  const question = submitter?.dataset.confirm ?? form.dataset.confirm;
  if (question && !(await ask(question, [], { choices: [submitter?.textContent?.trim() || "Yes"] }))) return;
  const body = new URLSearchParams([...new FormData(form, submitter)].map(([name, value]) => [name, String(value)]));
  // By attribute, since a field named "action" or "id" would hide the property.
  const answer = await request("POST", submitter?.getAttribute("formaction") ?? form.getAttribute("action") ?? location.pathname, { body });
  if (form.matches("#sign-in, #sign-out")) otherPages.postMessage(form.matches("#sign-in") ? "in" : "out");
  const next = answer.headers.get("Location");
  if (next) goTo(next);
  else show(await answer.text());
}

document.addEventListener("submit", async (event) => {
  const form = event.target;
  if (!(form instanceof HTMLFormElement) || event.defaultPrevented || !form.matches("[method=post]:not([data-native])")) return;
  event.preventDefault();
  if (sending.has(form)) return;
  sending.add(form);
  form.querySelector(":scope > .error")?.remove();
  await send(form, event.submitter).catch((error) => {
    const text = asSentence(messageOf(error));
    if (!form.matches(".fields")) return notify(text, { isError: true });
    form.insertBefore(element("p", { className: "error", role: "alert" }, text), form.querySelector(":scope > button"));
  });
  sending.delete(form);
});

// The second click of a double click would act again, or on whatever the first has put under the pointer.
addEventListener("click", (event) => {
  if (event.detail < 2 || !(event.target instanceof Element) || !event.target.closest("a, button, tr[data-href]")) return;
  if (event.target.closest("[data-repeats]") || (event.target.matches("input") && event.target === clicked)) return;
  event.preventDefault();
  event.stopImmediatePropagation();
}, true);
/** @type {EventTarget | null} */
let clicked = null;
addEventListener("click", ({ target }) => (clicked = target), true);
// So would a key that is held down.
addEventListener("keydown", (event) => {
  if (event.repeat && event.key === "Enter" && !(event.target instanceof HTMLTextAreaElement)) event.preventDefault();
}, true);

const menu = document.querySelector("#user-menu");

document.addEventListener("click", ({ target }) => {
  if (!(target instanceof HTMLElement)) return;
  if (!menu?.contains(target)) menu?.removeAttribute("open");
  const copied = document.getElementById(target.dataset.copy ?? "");
  if (!(copied instanceof HTMLInputElement)) return;
  copied.select();
  // Browsers offer the clipboard only over HTTPS and on loopback.
  if (isSecureContext) void attempt(() => navigator.clipboard.writeText(copied.value).then(() => notify("Copied.")));
  else notify("It is selected, and ready to be copied.");
});
document.addEventListener("keydown", ({ key }) => key === "Escape" && menu?.removeAttribute("open"));

// A page with unsaved text or a running upload asks before it reloads.
otherPages.addEventListener("message", ({ data }) => data === "out" && page.user && location.reload());
// Some browsers bring a page back from memory on Back, though it must not be stored.
addEventListener("pageshow", ({ persisted }) => {
  if (!persisted || !page.user) return;
  document.body.replaceChildren();
  location.reload();
});

if ("hasSignedIn" in document.body.dataset) {
  otherPages.postMessage("in");
  close();
}
showLocalTimes(document);
// A folder's page does this itself, once its own controls work.
if (!("href" in document.body.dataset)) document.documentElement.classList.add("has-script");
