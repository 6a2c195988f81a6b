// A modal question. The browser's <dialog> handles focus and Escape.

import { attempt, button, element } from "./dom.js";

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
  const leave = async () => {
    if ((await mayClose?.()) ?? true) dialog.close();
  };
  const buttons = choices.map((value, index) => element("button", { value, className: index === 0 ? "primary" : "" }, value));
  const form = element("form", {}, element("h2", {}, title), ...content, element("footer", {}, ...buttons, button(dismiss, leave)));
  const dialog = element("dialog", { className, ariaLabel: title }, form);
  let isActing = false;
  form.onsubmit = async (event) => {
    event.preventDefault();
    if (isActing) return;
    isActing = true;
    const choice = event.submitter instanceof HTMLButtonElement ? event.submitter.value : "";
    await attempt(async () => {
      if ((await act?.(choice)) !== false) dialog.close(choice);
    });
    isActing = false;
  };
  dialog.oncancel = (event) => {
    event.preventDefault();
    void leave();
  };
  document.body.append(dialog);
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.onclose = () => {
      dialog.remove();
      resolve(dialog.returnValue);
    };
  });
}

/**
 * @param {string} label
 * @param {HTMLElement} control
 * @returns {HTMLLabelElement}
 */
export function field(label, control) {
  return element("label", {}, label, control);
}
