// The files of one kind in the order of the listing, for the viewer and the player.

import { page } from "./dom.js";
import { fetchPage, nextQuery, read, rowsIn, shownRows } from "./listing.js";

/** @typedef {import("./listing.js").Row} Row */

/** @type {(row: Row) => "image" | "video" | "audio" | undefined} */
export function kindOf({ name, type }) {
  const kind = type.split("/")[0];
  // The extension .ts is far more often TypeScript than a video stream, and a playlist is text.
  if (/\.(ts|m3u8?|pls)$/i.test(name)) return undefined;
  return kind === "image" || kind === "video" || kind === "audio" ? kind : undefined;
}

/** It keeps its own copy of the rows, so it outlasts a refresh and the opening of another folder. */
export class Sequence {
  /**
   * @param {Row} first If the listing does not show it, it stands alone.
   * @param {(row: Row) => boolean} belongs
   */
  constructor(first, belongs) {
    const listed = shownRows().map(read).filter(belongs);
    const index = listed.findIndex(({ href }) => href === first.href);
    this.rows = index < 0 ? [first] : listed;
    this.index = Math.max(index, 0);
    this.belongs = belongs;
    this.folder = page.href;
    /** The query of the listing's next page. */
    this.more = index < 0 ? undefined : nextQuery();
  }

  get current() {
    return this.rows[this.index];
  }

  /** As "3 of 12", with a plus while there are pages to come. */
  get position() {
    return `${this.index + 1} of ${this.rows.length}${this.more ? "+" : ""}`;
  }

  /** @type {(step: number) => boolean} */
  mayGo(step) {
    return this.index + step in this.rows || (step > 0 && Boolean(this.more));
  }

  /**
   * @param {number} step
   * @returns {Promise<boolean>} False at either end.
   */
  async go(step) {
    while (this.index + step >= this.rows.length && this.more) {
      const asked = this.more;
      const listing = await fetchPage(this.folder + asked);
      if (this.more !== asked) continue;
      this.rows.push(...rowsIn(listing).map(read).filter(this.belongs));
      this.more = nextQuery(listing);
    }
    if (!(this.index + step in this.rows)) return false;
    this.index += step;
    return true;
  }
}
