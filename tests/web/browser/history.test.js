// The server has the mounts `store` and `folder`; `store-1` and `folder-1`, which keep one version;
// and `small`, a plain folder whose history holds 100 kB.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { after, test } from "node:test";

import { accessible } from "./accessibility.js";
import { ANN, act, answer, dav, launch, open, press, root, shows, signInAgain, textFile, upload } from "./support.js";

const ODD = `<img src=x onerror=alert(1)> "q" 100% #📁.txt`;
const AS_BOB = { Authorization: `Basic ${btoa("bob:second")}` };
/** Far from UTC, and not by whole hours. */
const ABROAD = { timezoneId: "Asia/Kolkata", locale: "en-GB" };
const INTERNAL_NAME = /\.ourdav|\(deleted |\dT\d\d[-:]\d\d/;

const browser = await launch();
const page = await open(browser, root, ANN, ABROAD);
after(() => browser.close());

/** A folder of one test's own, as other clients see it. */
class Folder {
  constructor(mount, name) {
    [this.mount, this.path] = [mount, `/${mount}/${name}`];
  }

  url(name = "") {
    return root + `${this.path}/${name}`.slice(1).split("/").map(encodeURIComponent).join("/");
  }

  /** Null makes a folder. */
  async write(files, headers) {
    for (const [name, content] of Object.entries(files)) await dav(content === null ? "MKCOL" : "PUT", this.url(name), content, headers);
  }

  async remove(names, headers) {
    for (const name of names) await dav("DELETE", this.url(name), undefined, headers);
  }

  move(from, to) {
    return dav("MOVE", this.url(from), undefined, { Destination: this.url(to) });
  }

  async read(name) {
    return (await dav("GET", this.url(name))).text();
  }

  async ask(route, name = "") {
    return (await dav("GET", `${root}.ourdav/history/${route}?${new URLSearchParams({ path: `${this.path}/${name}` })}`)).json();
  }

  /** The time of the latest change, by the storage's own clock. */
  async lastChange() {
    return (await this.ask("activity")).changes[0].time;
  }

  visit(name = "", on = page) {
    return on.goto(this.url(name));
  }
}

let count = 0;

function scenario(title, files, run, mounts = ["store", "folder"]) {
  for (const mount of mounts) {
    test(`${title}, in ${mount}`, async () => {
      const folder = new Folder(mount, `case${++count}`);
      await folder.write({ "": null, ...files });
      await run(folder);
      assert.deepEqual(page.faults, []);
    });
  }
}

const sees = (text, on = page) => on.getByText(text).last().waitFor();
/** Once for each screen, not for each mount. */
const check = (folder, screen) => folder.mount === "store" && accessible(page, screen);
const dialog = () => page.getByRole("dialog").last();
const local = (time) => page.evaluate((it) => new Date(it).toLocaleTimeString("en-GB", { timeZone: "Asia/Kolkata" }), time);

async function follow(name) {
  const before = page.url();
  await page.getByRole("link", { name, exact: true }).first().click();
  await page.waitForURL((url) => url.href !== before);
}

/** Neither in what is read, nor in what is read aloud. */
async function showsNoInternalName() {
  const labels = () => [document.title, document.body.innerText, ...[...document.querySelectorAll("[aria-label]")].map((it) => it.ariaLabel)];
  assert.doesNotMatch((await page.evaluate(labels)).join("\n"), INTERNAL_NAME);
}

async function downloaded(start) {
  const [download] = await Promise.all([page.waitForEvent("download"), start()]);
  return [download.suggestedFilename(), await download.path()];
}

scenario("versions go with a renamed file", { "r.txt": "one\nsame\n" }, async (folder) => {
  for (const text of ["two\nsame\n", "three\nsame\n"]) await folder.write({ "r.txt": text });
  await folder.move("r.txt", ODD);
  await folder.write({ "r.txt": "unrelated" });
  await folder.visit();
  await act(page, "r.txt", "Versions");
  await sees("It has no earlier versions.");
  await sees("Of earlier files that had this name");
  await dialog().getByRole("button", { name: "Preview" }).last().click();
  assert.equal(await page.getByLabel("Content").inputValue(), "one\nsame\n");
  await folder.visit();

  await act(page, ODD, "Versions");
  const { versions } = await folder.ask("versions", ODD);
  await sees(await local(versions[0].saved));
  assert.equal(await dialog().getByRole("listitem").count(), 2);
  await check(folder, "versions");
  await showsNoInternalName();
  await dialog().getByRole("button", { name: "Compare" }).last().click();
  await page.locator("ins", { hasText: "three" }).waitFor();
  await page.getByLabel("Compare with").selectOption({ index: 1 });
  await page.locator("ins", { hasText: "two" }).waitFor();
  assert.deepEqual(await page.locator("del, ins").allTextContents(), ["one", "two"]);
  await check(folder, "compare");
  await answer(page, "Close");

  await dialog().getByRole("button", { name: "Preview" }).last().click();
  await page.getByLabel("Content").waitFor();
  const [name] = await downloaded(() => page.getByRole("link", { name: "Download" }).click());
  assert.equal(name, "r.txt");
  await answer(page, "Restore");
  await sees("Restored the version of");
  assert.deepEqual([await folder.read(ODD), await folder.read("r.txt")], ["one\nsame\n", "unrelated"]);
});

scenario("the trash and the past go with a renamed folder", { Projects: null, "Projects/Invoices": null, "Projects/Invoices/a": "a" }, async (folder) => {
  const before = await folder.lastChange();
  await folder.remove(["Projects/Invoices"]);
  await folder.move("Projects", "Work");
  await folder.visit(`Work/.ourdav/at/${before}/`);
  await shows(page, ["Invoices"]);
  await sees(await local(before));
  await check(folder, "earlier-state");
  await showsNoInternalName();
  await follow("Back to the present");
  await follow("Trash");
  await shows(page, ["Invoices"]);

  await folder.visit(".ourdav/trash/");
  await sees(`in ${folder.path}/Work`);
  await act(page, "Invoices", "Restore");
  await sees(`Restored “Invoices” to ${folder.path}/Work.`);
  await shows(page, []);
  await follow("Open the folder");
  await shows(page, ["Invoices"]);
  await folder.visit();
  await shows(page, ["Work"]);
  assert.equal(await folder.read("Work/Invoices/a"), "a");
});

scenario("a tree that was deleted file by file is one item", { d: null, "d/sub": null, "d/sub/b": "b", "d/a": "a" }, async (folder) => {
  await folder.remove(["d/sub/b", "d/sub", "d/a", "d"]);
  await folder.visit(".ourdav/trash/");
  await shows(page, ["d"]);
  await follow("d");
  await shows(page, ["sub", "a"]);
  await showsNoInternalName();
  const [name, zip] = await downloaded(() => press(page, "Zip"));
  assert.deepEqual([name, execFileSync("unzip", ["-p", zip, "sub/b"]).toString()], ["d.zip", "b"]);
  await follow("Trash");
  await act(page, "d", "Restore");
  await sees("Restored “d”");
  assert.deepEqual([await folder.read("d/a"), await folder.read("d/sub/b")], ["a", "b"]);
});

scenario("undo brings back this user's file, not a later one of that name", { f: "ann's" }, async (folder) => {
  await folder.visit();
  await act(page, "f", "Delete");
  await answer(page, "Delete");
  await shows(page, []);
  await folder.write({ f: "bob's" }, AS_BOB);
  await folder.remove(["f"], AS_BOB);
  await press(page, "Undo");
  await shows(page, ["f"]);
  assert.equal(await folder.read("f"), "ann's");

  await follow("Trash");
  await sees("deleted by bob");
  await act(page, "f", "Restore");
  await sees(`Restored “f (restored)” to ${folder.path}. Its own name was taken.`);
  assert.deepEqual([await folder.read("f"), await folder.read("f (restored)")], ["ann's", "bob's"]);
});

scenario(
  "a restore leaves a file whose old content has expired, and says so",
  { d: null, "d/often": "1", "d/once": "1" },
  async (folder) => {
    const before = await folder.lastChange();
    for (const text of ["2", "3", "4"]) await folder.write({ "d/often": text });
    await folder.write({ "d/once": "2" });
    // Otherwise the old versions would go at some time in the background.
    execFileSync(process.env.OURDAV, ["gc", folder.mount === "store-1" ? "db:store-1" : "folder-1"]);
    await folder.visit(`.ourdav/at/${before}/`);
    await act(page, "d", "Restore");
    await dialog().locator("details", { hasText: "the earlier content is no longer kept" }).getByText("d/often").waitFor();
    await answer(page, "Restore");
    await sees("1 item changed. 1 item had to stay as before.");
    assert.deepEqual([await folder.read("d/often"), await folder.read("d/once")], ["4", "1"]);
  },
  ["store-1", "folder-1"],
);

scenario("the trash says who, when and how long, under plain names", { b: "b", [ODD]: "odd", "a.txt": "first" }, async (folder) => {
  await folder.remove(["b", "a.txt"]);
  await folder.write({ "a.txt": "second" });
  await folder.remove([ODD, "a.txt"], AS_BOB);
  await folder.visit(".ourdav/trash/");
  await shows(page, ["a.txt", ODD, "a.txt", "b"]);
  const [newest] = (await folder.ask("trash")).items;
  assert.match(await page.locator("tbody tr").first().innerText(), new RegExp(`deleted by bob.*kept until.*${await local(newest.deleted)}`, "s"));
  await showsNoInternalName();
  await check(folder, "trash");
  await page.getByRole("link", { name: "Name", exact: true }).click();
  await shows(page, [ODD, "a.txt", "a.txt", "b"]);

  const [name, file] = await downloaded(() => act(page, "b", "Download"));
  assert.deepEqual([name, readFileSync(file, "utf8")], ["b", "b"]);
  for (const box of await page.getByLabel("Select a.txt").all()) await box.check();
  const [, zip] = await downloaded(() => press(page, "Download"));
  assert.equal(execFileSync("unzip", ["-Z1", zip]).toString(), "a.txt\na (2).txt\n");

  await page.getByRole("link", { name: ODD }).click();
  await page.getByLabel("Content").waitFor();
  await showsNoInternalName();
  await answer(page, "Restore");
  await sees(`Restored “${ODD}”`);
  assert.equal(await folder.read(ODD), "odd");
});

scenario("deleting for good takes the password, and spares what was not seen", { secret: "s", a: "a", b: "b", late: "late" }, async (folder) => {
  if (folder.mount === "store") execFileSync(process.env.OURDAV, ["snapshot", "create", "db:store", "monday"]);
  await folder.remove(["secret", "a", "b"]);
  const own = await open(browser, folder.url(".ourdav/trash/"));
  await act(own, "secret", "Delete for good");
  await answer(own, "Delete for good");
  await own.getByRole("dialog", { name: "Sign in again" }).waitFor();
  assert.equal((await folder.ask("trash")).items.length, 3);
  await signInAgain(own, ANN.password);
  await sees("Deleted 1 item for good", own);
  if (folder.mount === "store") {
    await sees("A copy is still in the snapshot monday.", own);
    await answer(own, "Close");
  }
  await shows(own, ["b", "a"]);

  await folder.remove(["late"], AS_BOB);
  await press(own, "Empty trash");
  await answer(own, "Empty trash");
  await sees("Deleted 2 items for good", own);
  await shows(own, ["late"]);
  assert.deepEqual(own.faults, []);
  await own.context().close();
});

const MANY = Array.from({ length: 21 }, (_, index) => `f${index}`);

scenario("activity shows the moment to go back to, and the restore can be undone", { open: "good", ...Object.fromEntries(MANY.map((name) => [name, "good"])) }, async (folder) => {
  await folder.remove(["f0"], AS_BOB);
  await folder.write({ junk: "pay", open: "bad", ...Object.fromEntries(MANY.slice(1).map((name) => [name, "bad"])) }, AS_BOB);
  await dav("LOCK", folder.url("open"), "<lockinfo xmlns='DAV:'><lockscope><exclusive/></lockscope><locktype><write/></locktype></lockinfo>", AS_BOB);
  await folder.visit();
  await follow("Activity");
  const burst = page.getByRole("listitem").filter({ hasText: "bob made 23 changes (1 deletion)" });
  await burst.getByText(await local(await folder.lastChange())).first().waitFor();
  await showsNoInternalName();
  await check(folder, "activity");
  await burst.getByRole("button").click();
  for (const [heading, name] of [["come back", "f0"], ["go to the trash", "junk"], ["it is locked", "open (by bob)"]]) {
    await dialog().locator("details", { hasText: heading }).getByText(name).waitFor();
  }
  await sees("Will go back to the earlier content: 20 items");
  await check(folder, "restore-plan");
  assert.equal(await folder.read("f1"), "bad");
  await answer(page, "Restore");
  await sees(`ann restored ${folder.path}`);
  assert.deepEqual(await Promise.all(["f0", "f20", "open"].map((name) => folder.read(name))), ["good", "good", "bad"]);

  await press(page, "Undo");
  await dialog().locator("details", { hasText: "come back" }).getByText("junk").waitFor();
  await answer(page, "Restore");
  await page.getByText(`ann restored ${folder.path}`).nth(1).waitFor();
  assert.deepEqual([await folder.read("junk"), await folder.read("f20")], ["pay", "bad"]);
  await follow("List them");
  await sees(`bob deleted ${folder.path}/f0`);
});

scenario("a restore goes on when its page is left", { f: "good" }, async (folder) => {
  const before = await folder.lastChange();
  await folder.write({ f: "bad", junk: "junk" });
  await folder.visit(`.ourdav/at/${before}/`);
  await press(page, "Restore this folder to this time");
  await sees("Will go to the trash");
  // The server gets the request, and the page never gets the answer.
  const answered = new Promise((resolve) => void page.route("**/history/restore", (route) => resolve(route.fetch()), { times: 1 }));
  await answer(page, "Restore");
  await sees("The server goes on if you leave this page.");
  await answered;
  await folder.visit();
  await shows(page, ["f"]);
  assert.equal(await folder.read("f"), "good");
});

scenario(
  "the page warns of what is too large to keep",
  { large: "x".repeat(200_000), other: "x".repeat(200_000), tiny: "x" },
  async (folder) => {
    await folder.visit();
    await act(page, "tiny", "Delete");
    await answer(page, "Delete");
    await shows(page, ["large", "other"]);
    await press(page, "Undo");
    await shows(page, ["large", "other", "tiny"]);
    await upload(page, textFile("other", "new"));
    await sees("too large to keep");
    await answer(page, "Skip");
    // The user confirms before the server has answered.
    const question = new Promise((resolve) => void page.route("**/history/too-large", resolve, { times: 1 }));
    await act(page, "large", "Delete");
    await answer(page, "Delete");
    await (await question).continue();
    await sees("“large” is too large to keep in the trash, and will be gone for good.");
    assert.equal((await folder.read("large")).length, 200_000);
    await answer(page, "Delete");
    await sees("Deleted 1 item.");
    assert.equal(await page.getByRole("button", { name: "Undo" }).count(), 0);
  },
  ["small"],
);

scenario("the root is restored across its mounts, and never to the future", { f: "good" }, async (folder) => {
  await folder.write({ f: "bad" }, AS_BOB);
  await page.goto(root);
  await press(page, "As of…");
  await page.getByLabel("Date and time").fill("2999-01-01T00:00");
  await answer(page, "Restore…");
  await sees("That time is in the future.");
  await check(folder, "as-of");
  await answer(page, "Cancel");
  await follow("Activity");
  await page.getByRole("listitem").filter({ hasText: `bob changed ${folder.path}/f` }).getByRole("button").click();
  await dialog().getByText(`${folder.path}/f`).waitFor();
  await answer(page, "Restore");
  await sees("Restored “Files”: 1 item changed.");
  assert.equal(await folder.read("f"), "good");
});
