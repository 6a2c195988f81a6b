// The server's causes in people's words and units. Its own are for those who write a client.

const UNITS = ["B", "kB", "MB", "GB", "TB", "PB"];
const CHANGED = "has just been changed by someone else, so nothing was replaced";

/** What each kind of the storage's errors says about a file. @type {Record<string, string>} */
const KINDS = {
  "not found": "is no longer there",
  "the parent folder does not exist": "has no folder to go into",
  "already exists": "exists already",
  "not a folder": "is in the way, or lies beneath a file",
  "is a folder": "is a folder",
  "precondition failed": CHANGED,
  forbidden: "is not open to this",
  "source and destination are the same, or one contains the other": "cannot be put into itself",
  "invalid path": "cannot be used as a name",
  "path too long": "is too long a name",
  "changed meanwhile": CHANGED,
  "out of space": "does not fit",
  "storage unavailable": "cannot be reached just now",
  "damaged data": "is damaged",
  "input/output error": "could not be read or written",
};
const STORAGE_ERROR = new RegExp(`^(?:(/.*?): )?(${Object.keys(KINDS).join("|")})(?:: (.*))?$`, "s");

/** For an answer that gives no cause, as a proxy's does. @type {Record<number, string>} */
const STATUSES = {
  0: "The server cannot be reached.",
  413: "It is larger than the server takes.",
  502: "The server cannot be reached.",
  503: "The server is not available just now.",
  504: "The server has not answered in time.",
};

/**
 * @param {number} bytes
 * @returns {string} As the listing writes it.
 */
export function sizeText(bytes) {
  const power = Math.min(Math.floor((String(bytes).length - 1) / 3), UNITS.length - 1);
  return `${power === 0 ? bytes : (bytes / 1000 ** power).toFixed(1)} ${UNITS[power]}`;
}

/**
 * @param {string} cause An error in the server's words.
 * @returns {string}
 */
export function asSentence(cause) {
  return cause.trim().replace(/^./, (first) => first.toUpperCase()).replace(/\.?$/, ".");
}

/**
 * @param {number} status
 * @param {string} cause
 * @returns {string}
 */
export function inPlainWords(status, cause) {
  if (!cause) return STATUSES[status] ?? `The server has refused it (${status}).`;
  if (status === 412 && cause.endsWith("does not hold")) return `It ${CHANGED}.`;
  /** @type {(text: string) => string} */
  const withUnits = (text) => text.replace(/\b(\d{4,}) bytes\b/g, (_, bytes) => sizeText(Number(bytes)));
  const [, path, kind, detail] = STORAGE_ERROR.exec(cause) ?? [];
  if (!kind) return asSentence(withUnits(cause));
  // The path of a full quota is the folder's, and not that of what was to go in.
  const subject = path && kind !== "out of space" ? `“${path.split("/").at(-1) || "Files"}”` : "It";
  return asSentence(`${subject} ${KINDS[kind]}${detail ? `: ${withUnits(detail)}` : ""}`);
}
