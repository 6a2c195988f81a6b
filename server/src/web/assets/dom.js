// Building elements. Text only ever becomes text nodes, never markup.

const { dataset } = document.body;

/** What the server says about this page. Opening another folder changes it. */
export const page = {
  base: dataset.base ?? "",
  /** Empty for a guest, and for somebody who has not signed in. */
  user: dataset.user ?? "",
  isUploadOnly: "uploadOnly" in dataset,
  get href() {
    return dataset.href ?? "/";
  },
  /** In a history view, the href of the folder as it is now. */
  get present() {
    return dataset.present ?? "";
  },
  get mayWrite() {
    return "mayWrite" in dataset;
  },
  get mayShare() {
    return "mayShare" in dataset;
  },
  get mayCopy() {
    return "mayCopy" in dataset;
  },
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
 * @param {string} name That of a symbol in icons.html.
 * @returns {Element}
 */
export function icon(name) {
  const [svg, use] = ["svg", "use"].map((tag) => document.createElementNS("http://www.w3.org/2000/svg", tag));
  svg.classList.add("icon");
  svg.ariaHidden = "true";
  svg.appendChild(use).setAttribute("href", `#i-${name}`);
  return svg;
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
    const shown = element("p", { className: "error failure", role: "alert" }, messageOf(error));
    const form = [...document.querySelectorAll("dialog[open] form")].at(-1);
    form?.querySelector(":scope > .failure")?.remove();
    if (form) form.lastElementChild?.before(shown);
    else notify(messageOf(error), { isError: true });
  }
}

/** @type {WeakSet<Element>} The controls whose work has not ended. */
const working = new WeakSet();

/**
 * Runs what the user has asked for. The failure of what they tried before is then out of date.
 * @param {() => unknown} work
 * @param {Element | null} [control] Does nothing more until the work has ended.
 * @returns {Promise<void>}
 */
export async function perform(work, control) {
  if (control && working.has(control)) return;
  for (const failure of document.querySelectorAll(".failure")) failure.remove();
  if (control) working.add(control);
  await attempt(work);
  if (control) working.delete(control);
}

/**
 * @param {string} label
 * @param {() => unknown} action
 * @param {string} className
 * @returns {HTMLButtonElement}
 */
export function button(label, action, className = "") {
  const made = element("button", { type: "button", className }, label);
  made.onclick = () => perform(action, made);
  return made;
}

/**
 * @param {string} symbol
 * @param {string} label
 * @param {() => unknown} action
 * @returns {HTMLButtonElement}
 */
export function iconButton(symbol, label, action) {
  return element("button", { type: "button", ariaLabel: label, title: label, onclick: () => perform(action) }, icon(symbol));
}

/**
 * Shows a message for a while; an error stays until the user does something else.
 * @param {string} message
 * @param {{isError?: boolean, undo?: () => Promise<void>, link?: string}} options `link` leads to the folder in which it happened.
 * @returns {void}
 */
export function notify(message, { isError = false, undo, link } = {}) {
  const text = element("span", { className: isError ? "error grow" : "grow", role: isError ? "alert" : null }, message);
  const notice = element("div", { className: isError && !undo ? "notice failure" : "notice" }, text);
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
