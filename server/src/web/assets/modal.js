// A modal question. The browser's <dialog> handles the focus.

import { button, element, perform } from "./dom.js";

/**
 * @typedef {object} Shape
 * @property {string[]} [choices] The first is what Enter chooses.
 * @property {string} [dismiss] The label of the button that closes it.
 * @property {string} [className]
 * @property {(choice: string) => Promise<boolean | void>} [act] If it fails or gives false, the dialog stays.
 * @property {() => Promise<boolean>} [mayClose]
 */

/**
 * @param {string} title
 * @param {(Node | false)[]} content
 * @param {Shape} shape
 * @returns {Promise<string>} The choice; empty if it was dismissed.
 */
export function ask(title, content, { choices = [], dismiss = "Cancel", className = "", act, mayClose } = {}) {
  let isForcedShut = false;
  const leave = async () => {
    if ((await mayClose?.()) ?? true) dialog.close();
  };
  const buttons = choices.map((value, index) => element("button", { value, className: index === 0 ? "primary" : "" }, value));
  const form = element("form", {}, element("h2", {}, title), ...content, element("footer", {}, ...buttons, button(dismiss, leave)));
  const dialog = element("dialog", { className, ariaLabel: title }, form);
  form.onsubmit = (event) => {
    event.preventDefault();
    const choice = event.submitter instanceof HTMLButtonElement ? event.submitter.value : "";
    void perform(async () => (await act?.(choice)) !== false && dialog.close(choice), form);
  };
  dialog.oncancel = (event) => {
    event.preventDefault();
    // A browser lets a page refuse a phone's Back gesture only once.
    if (event.cancelable || !mayClose) void leave();
    else isForcedShut = true;
  };
  document.body.append(dialog);
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.onclose = () => {
      if (isForcedShut) {
        isForcedShut = false;
        return dialog.showModal();
      }
      dialog.remove();
      resolve(dialog.returnValue);
    };
  });
}

// Left to the browser, Escape pressed twice closes a dialog whatever the page says.
addEventListener("keydown", (event) => {
  const top = [...document.querySelectorAll("dialog[open]")].at(-1);
  if (event.key !== "Escape" || event.isComposing || event.defaultPrevented || !(top instanceof HTMLDialogElement) || !top.oncancel) return;
  event.preventDefault();
  if (!event.repeat) top.dispatchEvent(new Event("cancel", { cancelable: true }));
});

/**
 * @param {string} label
 * @param {HTMLElement} control
 * @returns {HTMLLabelElement}
 */
export function field(label, control) {
  return element("label", {}, label, control);
}
