// Building elements. Text only ever becomes text nodes, never markup.

/** What the server says about this page. */
export const page = {
  base: document.body.dataset.base ?? "",
  /** Empty for a guest, and for somebody who has not signed in. */
  user: document.body.dataset.user ?? "",
  href: document.body.dataset.href ?? "/",
  /** In a history view, the href of the folder as it is now. */
  present: document.body.dataset.present ?? "",
  mayWrite: "mayWrite" in document.body.dataset,
  mayShare: "mayShare" in document.body.dataset,
  mayCopy: "mayCopy" in document.body.dataset,
  isUploadOnly: "uploadOnly" in document.body.dataset,
};

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Partial<HTMLElementTagNameMap[Tag]>} properties
 * @param {...(Node | string | false)} children
 * @returns {HTMLElementTagNameMap[Tag]}
 */
export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children.filter((child) => child !== false));
  return made;
}

/**
 * @param {string} id
 * @returns {HTMLElement}
 */
export function byId(id) {
  const found = document.getElementById(id);
  if (!found) throw new Error(`The page lacks #${id}.`);
  return found;
}

/**
 * @param {unknown} error
 * @returns {string}
 */
export function messageOf(error) {
  return error instanceof Error ? error.message : String(error);
}

/**
 * Runs work, and shows its failure.
 * @param {() => unknown} work
 * @returns {Promise<void>}
 */
export async function attempt(work) {
  try {
    await work();
  } catch (error) {
    const shown = element("p", { className: "error", role: "alert" }, messageOf(error));
    const form = [...document.querySelectorAll("dialog[open] form")].at(-1);
    form?.querySelector(":scope > .error")?.remove();
    if (form) form.lastElementChild?.before(shown);
    else notify(messageOf(error), { isError: true });
  }
}

/**
 * @param {string} label
 * @param {() => unknown} action
 * @param {string} className
 * @returns {HTMLButtonElement}
 */
export function button(label, action, className = "") {
  return element("button", { type: "button", className, onclick: () => attempt(action) }, label);
}

/**
 * @param {string} icon Its name in the page's sprite.
 * @param {string} label
 * @param {() => unknown} action
 * @returns {HTMLButtonElement}
 */
export function iconButton(icon, label, action) {
  const [svg, use] = ["svg", "use"].map((tag) => document.createElementNS("http://www.w3.org/2000/svg", tag));
  use.setAttribute("href", `#i-${icon}`);
  svg.classList.add("icon");
  svg.ariaHidden = "true";
  svg.append(use);
  return element("button", { type: "button", ariaLabel: label, title: label, onclick: () => attempt(action) }, svg);
}

/**
 * Shows a message for a while; an error stays until it is closed.
 * @param {string} message
 * @param {{isError?: boolean, undo?: () => Promise<void>, link?: string}} options `link` leads to the folder in which it happened.
 * @returns {void}
 */
export function notify(message, { isError = false, undo, link } = {}) {
  const text = element("span", { className: isError ? "error grow" : "grow", role: isError ? "alert" : null }, message);
  const notice = element("div", { className: "notice" }, text);
  const undoAndClose = () => {
    notice.remove();
    return undo?.();
  };
  if (link) notice.append(element("a", { href: link, className: "button" }, "Open the folder"));
  if (undo) notice.append(button("Undo", undoAndClose));
  notice.append(button("Close", () => notice.remove(), "quiet"));
  byId("notices").replaceChildren(notice);
  if (!isError) setTimeout(() => notice.remove(), undo || link ? 30_000 : 5000);
}

const TIME = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "short" });
const EXACT_TIME = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "medium" });

/** With seconds. @type {(time: string) => string} */
export const exactTime = (time) => EXACT_TIME.format(new Date(time));

/**
 * @param {string | number} time
 * @returns {string}
 */
export function localTime(time) {
  return TIME.format(new Date(time));
}

/**
 * @param {ParentNode} within
 * @returns {void}
 */
export function showLocalTimes(within) {
  for (const time of within.querySelectorAll("time")) time.textContent = (time.matches(".exact") ? exactTime : localTime)(time.dateTime);
}

/**
 * @param {number} count
 * @returns {string}
 */
export function items(count) {
  return count === 1 ? "1 item" : `${count} items`;
}
