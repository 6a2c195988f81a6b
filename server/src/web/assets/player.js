// Audio plays on through its folder, in a bar that stays while the user browses.

import { request } from "./dav.js";
import { attempt, element, iconButton, notify } from "./dom.js";
import { Sequence, kindOf } from "./sequence.js";

/** @returns {void} */
function stop() {
  document.getElementById("player")?.remove();
}

/**
 * @param {import("./listing.js").Row} first
 * @returns {void}
 */
export function play(first) {
  const sequence = new Sequence(first, (row) => kindOf(row) === "audio");
  const [title, position, audio] = [element("bdi"), element("small", { className: "faint" }), element("audio", { controls: true, autoplay: true })];
  let [direction, retried] = [1, ""];
  /** @type {(step: number) => Promise<void>} */
  const go = (step) => attempt(async () => ((await sequence.go((direction = step))) && bar.isConnected ? start() : undefined));
  const [previous, next] = [iconButton("previous", "Previous track", () => go(-1)), iconButton("next", "Next track", () => go(1))];
  previous.dataset.repeats = next.dataset.repeats = "";
  const start = () => {
    const { href, name } = sequence.current;
    [audio.src, audio.ariaLabel, title.textContent, position.textContent] = [href, name, name, sequence.position];
    [previous.ariaDisabled, next.ariaDisabled] = [String(!sequence.mayGo(-1)), String(!sequence.mayGo(1))];
    if (navigator.mediaSession) navigator.mediaSession.metadata = new MediaMetadata({ title: name });
  };
  audio.onended = () => go(1);
  // A track is skipped only if the fault is its own, not that of the connection or the session.
  const retryOrSkip = async () => {
    const { href, name } = sequence.current;
    await request("HEAD", href, { accept: [403, 404] });
    if (href !== sequence.current.href || !bar.isConnected) return;
    if (retried !== href) return void (audio.src = retried = href);
    notify(`“${name}” cannot be played here.`);
    await go(direction);
  };
  audio.onerror = () => attempt(retryOrSkip);
  // For a keyboard's media keys, and a phone's locked screen.
  navigator.mediaSession?.setActionHandler("previoustrack", () => go(-1));
  navigator.mediaSession?.setActionHandler("nexttrack", () => go(1));
  const playing = element("span", { className: "grow", role: "status" }, title, position);
  const bar = element("section", { id: "player", ariaLabel: "Player" }, playing, previous, next, iconButton("close", "Close the player", stop), audio);
  stop();
  document.querySelector("aside")?.append(bar);
  start();
}
