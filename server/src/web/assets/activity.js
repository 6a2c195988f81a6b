// The activity page. The server renders the list; this connects its buttons.

import { pathOf, request } from "./dav.js";
import { attempt, byId, showLocalTimes } from "./dom.js";
import { rewind } from "./rewind.js";

/**
 * Shows the newest changes, which begin with the restore.
 * @returns {Promise<void>}
 */
async function refresh() {
  const html = await (await request("GET", location.pathname)).text();
  // Only the body: a second head would ask for its style under another nonce.
  const list = new DOMParser().parseFromString(html.slice(html.indexOf("<main>")), "text/html").getElementById("activity");
  if (!list) throw new Error("The server did not send the activity.");
  showLocalTimes(list);
  byId("activity").replaceWith(list);
  history.replaceState(null, "", location.pathname);
}

document.addEventListener("click", ({ target }) => {
  const at = target instanceof HTMLElement && target.dataset.before;
  if (at) void attempt(() => rewind({ path: pathOf(byId("activity").dataset.folder ?? ""), at }, refresh));
});
