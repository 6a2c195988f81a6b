// What the tests of everyday use share. The server has the settings in household.toml.

import assert from "node:assert/strict";
import { after, test } from "node:test";
import { isDeepStrictEqual } from "node:util";

import { ANN, dav, launch, open, root } from "./support.js";

export const BOB = { username: "bob", password: "second" };
export const AS_BOB = { Authorization: `Basic ${btoa("bob:second")}` };

export const browser = await launch();
after(() => browser.close());

/** Ann's page. The cases share it, since a new one takes longer than most of them. */
export const page = await open(browser, root, ANN, { locale: "en-GB", timezoneId: "UTC" });

/** A folder of one case's own, as other clients see it. */
class Folder {
  constructor(path) {
    this.path = path;
  }

  url(name = "") {
    return root + `${this.path}/${name}`.slice(1).split("/").map(encodeURIComponent).join("/");
  }

  /** Null makes a folder. */
  async write(files, headers) {
    for (const [name, content] of Object.entries(files)) await dav(content === null ? "MKCOL" : "PUT", this.url(name), content, headers);
  }

  /** With any byte order mark. */
  async read(name) {
    return Buffer.from(await (await dav("GET", this.url(name))).arrayBuffer()).toString();
  }

  async list(name = "") {
    const xml = await (await dav("PROPFIND", this.url(name), "<propfind xmlns='DAV:'><prop><resourcetype/></prop></propfind>", { Depth: "1" })).text();
    return [...xml.matchAll(/([^/>]+)\/?<\/D:href>/g)].slice(1).map(([, member]) => decodeURIComponent(member)).sort();
  }

  lock(name) {
    return dav("LOCK", this.url(name), "<lockinfo xmlns='DAV:'><lockscope><exclusive/></lockscope><locktype><write/></locktype></lockinfo>", AS_BOB);
  }
}

let count = 0;

/** A test that begins on the page of a new folder with these files. */
export function scenario(title, files, run) {
  test(title, async () => {
    const folder = new Folder(`/team/case${++count}`);
    if (count === 1) await dav("MKCOL", `${root}team/`);
    await folder.write({ "": null, ...files });
    await page.goto(folder.url());
    await run(folder).finally(() => page.unrouteAll({ behavior: "ignoreErrors" }));
    assert.deepEqual(page.faults.splice(0), []);
  });
}

export const numbered = (length) => Array.from({ length }, (_, index) => `f${index + 1}`);
export const filesNamed = (names) => Object.fromEntries(names.map((name) => [name, name]));

export const sees = (text, on = page) => on.getByText(text).last().waitFor();
export const link = (name) => page.getByRole("link", { name, exact: true });
export const box = (name) => page.getByLabel(`Select ${name}`, { exact: true });
export const dialog = () => page.getByRole("dialog").last();

export async function becomes(read, wanted) {
  for (let tries = 0; tries < 1500 && !isDeepStrictEqual(await read(), wanted); tries++) await new Promise((resolve) => setTimeout(resolve, 20));
  assert.deepEqual(await read(), wanted);
}

/** Holds back the page's requests that are meant, like a slow link. The function that it gives lets them go. */
export async function holdBack(isMeant) {
  let release;
  const released = new Promise((resolve) => (release = resolve));
  await page.route("**", async (route) => {
    if (isMeant(route.request())) await released;
    await route.fallback();
  });
  return release;
}
