// Pictures and videos on the whole screen, one after the other.

import { request } from "./dav.js";
import { attempt, button, element, iconButton } from "./dom.js";
import { thumbnailHref } from "./grid.js";
import { shownRows } from "./listing.js";
import { Sequence, kindOf } from "./sequence.js";

/** @typedef {import("./listing.js").Row} Row */

/** A smaller picture is sent as it is. */
const SMALL_BYTES = 200_000;
const SWIPE_PIXELS = 50;

const isZoomed = () => (visualViewport?.scale ?? 1) > 1.05;
// The style keeps a swipe from the browser, which would take it for Back, unless it is to move the picture.
visualViewport?.addEventListener("resize", () => document.getElementById("viewer")?.classList.toggle("zoomed", isZoomed()));

/**
 * @param {Row} row
 * @returns {string} The href of a picture that is about as large as the screen.
 */
function pictureHref({ href, thumbnail, type, size }) {
  // A thumbnail would not move.
  if (!thumbnail || type === "image/gif" || size <= SMALL_BYTES) return thumbnail ? `${href}?v=${thumbnail}` : href;
  const side = Math.max(innerWidth, innerHeight) * Math.min(devicePixelRatio, 2);
  return thumbnailHref(href, thumbnail, [960, 1440].find((offered) => offered >= side) ?? 1920);
}

/**
 * @param {Row} row
 * @returns {HTMLElement}
 */
function mediaFor(row) {
  const kind = kindOf(row);
  const media = kind === "video" || kind === "audio" ? element(kind, { src: row.href, controls: true, ariaLabel: row.name }) : element("img", { src: pictureHref(row), alt: row.name });
  const giveUp = () => media.replaceWith(element("p", {}, "This file cannot be shown here."));
  // The session may have ended, which only a request can mend, or the server could not make a thumbnail.
  const retry = async () => {
    const answer = await request("HEAD", row.href).catch(() => undefined);
    media.onerror = giveUp;
    if (answer) media.src = row.href;
    else giveUp();
  };
  media.onerror = retry;
  return media;
}

/**
 * @param {HTMLElement} stage
 * @param {(step: number) => void} go
 * @returns {void}
 */
function followSwipes(stage, go) {
  /** @type {Touch | undefined} */
  let start;
  // Two fingers zoom, and one then moves the enlarged picture. A player's lower edge is for seeking.
  stage.addEventListener("touchstart", ({ touches, target }) => {
    const isSeeking = target instanceof HTMLMediaElement && touches[0].clientY > target.getBoundingClientRect().bottom - 60;
    start = touches.length === 1 && !isZoomed() && !isSeeking ? touches[0] : undefined;
  });
  stage.addEventListener("touchend", ({ changedTouches: [end] }) => {
    if (!start) return;
    const [across, down] = [end.clientX - start.clientX, end.clientY - start.clientY];
    if (Math.abs(across) > Math.max(SWIPE_PIXELS, Math.abs(down))) go(across < 0 ? 1 : -1);
  });
}

/**
 * Gives the dialog an entry in the browser's history, so that Back closes it.
 * @param {HTMLDialogElement} dialog
 * @returns {{leave: () => void, left: Promise<void>}}
 */
function inHistory(dialog) {
  let isLeaving = false;
  const leave = () => {
    if (!isLeaving) history.back();
    isLeaving = true;
  };
  history.pushState(history.state, "");
  dialog.onclose = leave;
  dialog.oncancel = (event) => {
    event.preventDefault();
    leave();
  };
  /** @type {Promise<void>} */
  const left = new Promise((resolve) => {
    const close = () => {
      isLeaving = true;
      dialog.close();
      dialog.remove();
      resolve();
    };
    addEventListener("popstate", close, { once: true });
  });
  return { leave, left };
}

/**
 * @param {Row} first
 * @param {(row: Row) => Promise<void>} [restore] For files in history.
 * @returns {Promise<void>}
 */
export async function view(first, restore) {
  if (document.getElementById("viewer")) return;
  const sequence = new Sequence(first, (row) => Boolean(kindOf(row)) && (kindOf(row) === "audio") === (kindOf(first) === "audio"));
  const [title, position, stage, download] = [element("h2"), element("span", { role: "status" }), element("div", { className: "stage" }), element("a", { className: "button", download: "" })];
  /** @type {(step: number) => Promise<void>} */
  const go = (step) => attempt(async () => ((await sequence.go(step)) ? show() : showPlace()));
  const [previous, next] = [iconButton("previous", "Previous", () => go(-1)), iconButton("next", "Next", () => go(1))];
  previous.dataset.repeats = next.dataset.repeats = "";
  const showPlace = () => {
    position.textContent = sequence.position;
    // A disabled button would drop the focus, and with it the keys.
    [previous.ariaDisabled, next.ariaDisabled] = [String(!sequence.mayGo(-1)), String(!sequence.mayGo(1))];
  };
  const show = () => {
    const row = sequence.current;
    const [media, following] = [mediaFor(row), sequence.rows[sequence.index + 1]];
    media.onload = () => following && kindOf(following) === "image" && element("img", { src: pictureHref(following) });
    if (stage.contains(document.activeElement)) next.focus();
    stage.replaceChildren(media);
    dialog.ariaLabel = title.textContent = row.name;
    Object.assign(download, { href: `${row.href}?download`, textContent: `Download (${row.sizeText})` });
    showPlace();
  };
  let isRestoring = false;
  const leaveAndRestore = () => {
    isRestoring = true;
    leave();
  };
  const close = iconButton("close", "Close", () => leave());
  const top = element("div", { className: "bar" }, title, position, close);
  const bottom = element("div", { className: "bar" }, download, restore ? button("Restore", leaveAndRestore, "primary") : false, previous, next);
  const dialog = element("dialog", { id: "viewer" }, element("form", {}, top, stage, bottom));
  dialog.onkeydown = (event) => {
    const step = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    if (step && !event.altKey && !event.metaKey && !(event.target instanceof HTMLMediaElement)) void go(step);
  };
  followSwipes(stage, go);
  const { leave, left } = inHistory(dialog);
  show();
  document.body.append(dialog);
  dialog.showModal();
  await left;
  const last = shownRows().find((row) => row.dataset.href === sequence.current.href)?.querySelector("a");
  // The browser puts the old scroll position back after `popstate`.
  last?.focus();
  setTimeout(() => last?.scrollIntoView({ block: "nearest" }));
  if (isRestoring) await restore?.(sequence.current);
}
