// The selection, dragging, keys and the focus, share links, and what is said to whom.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { mkdirSync, writeFileSync } from "node:fs";

import { accessible } from "./accessibility.js";
import { BOB, becomes, box, browser, dialog, filesNamed, holdBack, link, numbered, page, scenario, sees } from "./household.js";
import { act, answer, dav, open, press, root, shows, textFile, upload } from "./support.js";

const focused = () => page.evaluate(() => document.activeElement.ariaLabel ?? document.activeElement.textContent);
const linksTo = async (path) => (await dav("GET", `${root}.ourdav/shares?${new URLSearchParams({ path })}`)).json();
const newLink = () => page.locator("input[readonly]:focus").inputValue();

/** Makes the listing reload, as the end of an upload does. */
async function refreshWith(name) {
  await upload(page, textFile(name, name));
  await link(name).waitFor();
}

async function zipped(start) {
  const [download] = await Promise.all([page.waitForEvent("download"), start()]);
  return execFileSync("unzip", ["-Z1", await download.path()]).toString().trim().split("\n");
}

scenario("the selection takes ranges, and survives a filter and a refresh", filesNamed(["a1", "a2", "b1", "b2", "c"]), async () => {
  await box("a2").check();
  await box("b2").click({ modifiers: ["Shift"] });
  await page.getByText("3 selected", { exact: true }).waitFor();
  await accessible(page, "selection");
  await page.getByRole("searchbox").fill("c");
  await sees("3 selected, 3 not shown");
  await box("c").check();
  assert.deepEqual(await zipped(() => press(page, "Zip")), ["a2", "b1", "b2", "c"]);
  await press(page, "Delete");
  await sees("This includes 3 items that the listing does not show.");
  await accessible(page, "delete");
  await answer(page, "Cancel");
  await page.getByRole("searchbox").fill("");
  await page.waitForURL((url) => !url.search);
  await refreshWith("d");
  assert.deepEqual(await page.locator("tbody :checked").evaluateAll((boxes) => boxes.map((it) => it.value)), ["a2", "b1", "b2", "c"]);
});

scenario("Select all takes the rows of further pages, and a refresh keeps those shown", {}, async (folder) => {
  await Promise.all([0, 1, 2, 3].map((part) => folder.write(filesNamed(numbered(304).filter((_, index) => index % 4 === part)))));
  await page.reload();
  await page.locator("#pick-all").check();
  await sees("304 selected, 4 not shown");
  await page.locator("[value=f1]").uncheck();
  assert.deepEqual((await zipped(() => page.keyboard.press("d"))).sort(), numbered(304).slice(1).sort());
  await page.locator("#next").click();
  await page.getByText("303 selected", { exact: true }).waitFor();
  await page.keyboard.press("n");
  await page.keyboard.type("new\n");
  await shows(page, ["new", ...numbered(304)]);
});

scenario("a zip follows the filter, keeps names, and notes what has vanished", filesNamed(["10:30 notes.txt", "old notes", "other"]), async (folder) => {
  await page.getByRole("searchbox").fill("notes");
  await sees("2 found");
  assert.deepEqual((await zipped(() => press(page, "Zip"))).sort(), ["10:30 notes.txt", "old notes"]);
  for (const name of ["10:30 notes.txt", "old notes"]) await box(name).check();
  await dav("DELETE", folder.url("old notes"));
  assert.deepEqual(await zipped(() => press(page, "Zip")), ["10:30 notes.txt", "LEFT OUT OF THIS ZIP.txt"]);
});

scenario("a click is not lost while the listing reloads", { a: "a" }, async (folder) => {
  const release = await holdBack((request) => request.url() === folder.url() && request.method() === "GET");
  await upload(page, textFile("b", "b"));
  await sees("1 uploaded");
  await box("a").hover();
  await page.mouse.down();
  await Promise.all([page.waitForResponse(folder.url()), release()]);
  // A request of the page's own takes longer than its reading of the answer before.
  await page.evaluate(() => fetch(location.href).then((reply) => reply.text()));
  await page.mouse.up();
  await shows(page, ["a", "b"]);
  assert.ok(await box("a").isChecked());
});

scenario("rows are dragged onto a folder, or onto the path", { d: null, a: "a", b: "b", c: "c" }, async (folder) => {
  for (const name of ["a", "b"]) await box(name).check();
  await link("a").dragTo(link("d"));
  await shows(page, ["d", "c"]);
  await link("d").click();
  await shows(page, ["a", "b"]);
  await link("b").dragTo(link(folder.path.split("/").at(-1)));
  await shows(page, ["a"]);
  assert.deepEqual(await folder.list(), ["b", "c", "d"]);
});

scenario("a pasted picture is uploaded, and a dropped folder keeps its empty ones", { d: null }, async (folder) => {
  await page.context().grantPermissions(["clipboard-read", "clipboard-write"]);
  await page.evaluate(async () => {
    const picture = await new OffscreenCanvas(4, 4).getContext("2d").canvas.convertToBlob();
    await navigator.clipboard.write([new ClipboardItem({ "image/png": picture })]);
  });
  await page.keyboard.press("Control+v");
  await shows(page, ["d", "image.png"]);

  mkdirSync("tree/empty/deeper", { recursive: true });
  writeFileSync("tree/f", "f");
  const [devtools, { x, y }] = [await page.context().newCDPSession(page), await link("d").boundingBox()];
  const data = { items: [], files: [`${process.cwd()}/tree`], dragOperationsMask: 1 };
  for (const type of ["dragEnter", "dragOver", "drop"]) await devtools.send("Input.dispatchDragEvent", { type, x: x + 5, y: y + 5, data });
  await page.getByText("2 uploaded", { exact: true }).waitFor();
  assert.deepEqual([await folder.list("d/tree"), await folder.list("d/tree/empty")], [["empty", "f"], ["deeper"]]);
});

scenario("the focus stays where the user was, and keys act on the selection", { d: null, a: "a", b: "b", c: "c", e: "e" }, async (folder) => {
  const keys = async (...names) => {
    for (const name of names) await page.keyboard.press(name);
  };
  await keys("ArrowDown", "ArrowDown", "F2");
  await page.keyboard.type("z\n");
  await becomes(focused, "z");
  await keys("ArrowUp", "ArrowUp", "Delete", "Enter");
  await shows(page, ["d", "b", "e", "z"]);
  await becomes(focused, "e");
  await keys("Shift+ArrowUp", "m");
  await answer(page, "d");
  await answer(page, "Move here");
  await shows(page, ["d", "z"]);
  await becomes(focused, "z");
  await keys("ArrowUp", "Enter");
  await shows(page, ["b", "e"]);
  await page.goBack();
  await becomes(focused, "d");

  await press(page, "Actions for z");
  await accessible(page, "actions");
  await answer(page, "Copy");
  await answer(page, "Copy here");
  await shows(page, ["d", "z", "z (2)"]);
  await becomes(focused, "Actions for z");
  await keys("Control+a");
  await sees("3 selected");
  await keys("Escape", "?");
  await accessible(page, "keys");
  assert.deepEqual([await page.locator("#chosen").isHidden(), await folder.list("d")], [true, ["b", "e"]]);
});

scenario("a double click acts once", { d: null, "d/inner": null, a: "a" }, async (folder) => {
  await link("a").dblclick();
  await page.getByLabel("Content").waitFor();
  await answer(page, "Close");
  await link("d").click();
  await shows(page, ["inner"]);
  // The second click of a double click on “d”, which by now lands on another folder.
  const { x, y } = await link("inner").boundingBox();
  await page.mouse.move(x + 5, y + 5);
  for (const step of ["down", "up"]) await page.mouse[step]({ clickCount: 2 });
  await page.getByRole("button", { name: "Share", exact: true }).dblclick();
  await dialog().getByRole("button", { name: "Create link" }).dblclick();
  await newLink();
  assert.deepEqual([await page.getByRole("dialog").count(), page.url(), (await linksTo(folder.path)).length], [1, folder.url("d/"), 1]);

  await answer(page, "Make another link");
  await answer(page, "Create link");
  await newLink();
  await dialog().getByRole("button", { name: "Revoke" }).first().dblclick();
  await page.locator(".revoked").waitFor();
  assert.equal((await linksTo(folder.path)).length, 1);
});

scenario("Share takes the selection, and Enter makes no second link", { a: "a", b: "b", c: "c" }, async (folder) => {
  const toolbarShare = page.locator(".toolbar").getByRole("button", { name: "Share" });
  await box("a").check();
  await toolbarShare.click();
  await answer(page, "Create link");
  const address = await newLink();
  await page.keyboard.press("Enter");
  assert.ok(await page.getByLabel("Password (optional)").isHidden());
  await answer(page, "Password…");
  await page.keyboard.type("sesame\n");
  await sees("with a password");
  // Nor does a stray Enter take the password off.
  await answer(page, "Password…");
  await page.keyboard.press("Enter");
  await answer(page, "Cancel");
  assert.deepEqual((await linksTo(folder.path)).map(({ path, has_password }) => [path, has_password]), [[`${folder.path}/a`, true]]);
  assert.equal((await fetch(address)).status, 401);
  await accessible(page, "share-made");
  await answer(page, "Password…");
  await answer(page, "Remove the password");
  await sees("no password");
  assert.equal((await fetch(address)).status, 200);
  await answer(page, "Close");

  await box("b").check();
  await toolbarShare.click();
  await answer(page, "Create 2 links");
  await newLink();
  assert.deepEqual((await linksTo(folder.path)).map(({ path }) => path.at(-1)).sort(), ["a", "a", "b"]);
});

scenario("Share says what restricted folders a link would include", {}, async () => {
  await press(page, "Share");
  await dialog().getByRole("button", { name: "Create link" }).waitFor();
  assert.ok(await dialog().getByText("restricted").isHidden());
  await page.goto(root);
  await press(page, "Share");
  await sees("could read too: /home/ann (your home), /closed");
  await accessible(page, "share");
});

scenario("a guest learns what, from whom and until when, and what arrived", { Holiday: null, "Holiday/a": "a" }, async (folder) => {
  const make = async (path, mode) => (await dav("PUT", `${root}.ourdav/shares`, JSON.stringify({ path: `${folder.path}/${path}`, mode, seconds: 3600 }))).json();
  const guest = await open(browser, root, null);
  for (const [path, mode, words] of [["Holiday/a", "read", "has shared this with you"], ["Holiday", "read", "has shared this with you"], ["Holiday", "upload", "asks you for files"]]) {
    const { href, expires } = await make(path, mode);
    await guest.goto(new URL(href, root).href);
    await sees(`ann ${words}`, guest);
    assert.equal(await guest.locator("h1").innerText(), path.split("/").at(-1));
    assert.equal(Date.parse(await guest.locator(".banner time").getAttribute("datetime")), expires * 1000);
    assert.doesNotMatch(await guest.locator("body").innerText(), /used|free|case/);
    if (path === "Holiday" && mode === "read") await accessible(guest, "guest");
  }
  await upload(guest, [textFile("one.txt", "1"), textFile("two.txt", "22")]);
  await sees("2 uploaded", guest);
  const arrived = await guest.getByRole("region", { name: "What has arrived" }).getByRole("listitem").allTextContents();
  assert.deepEqual(arrived.sort(), ["one.txt1 B", "two.txt2 B"]);
  await accessible(guest, "guest-upload");

  await dav("MKCOL", `${root}public/`);
  await guest.goto(`${root}public/`);
  await sees("This folder is empty.", guest);
  assert.deepEqual([await guest.locator(".space").count(), guest.faults], [0, []]);
  await accessible(guest, "anonymous");
  await guest.context().close();
});

scenario("on a phone, a user lands at home, with their quota, and the whole row is the target", {}, async () => {
  const bob = await open(browser, root, BOB, { viewport: { width: 360, height: 640 }, hasTouch: true });
  assert.equal(bob.url(), `${root}home/bob/`);
  const names = [...numbered(8), "with a rather long name that wraps on a narrow screen.txt"];
  await upload(bob, [...names.map((name) => textFile(name, "12")), textFile("large", "x".repeat(30_000))]);
  await sees("It does not fit: the quota of 20.0 kB would be exceeded.", bob);
  await sees("Your files: 18 B of 20.0 kB", bob);

  const row = bob.locator("tbody tr").last();
  await row.locator(".pick").tap({ position: { x: 2, y: 2 } });
  await sees("1 selected", bob);
  const overlaps = await bob.evaluate(() => {
    scrollTo(0, document.body.scrollHeight);
    const boxes = [...document.querySelectorAll("a, button, input, time, summary")].filter((it) => it.checkVisibility()).map((it) => [it.outerHTML, it.getBoundingClientRect()]);
    const meet = (a, b) => Math.min(a.right, b.right) - Math.max(a.left, b.left) > 1 && Math.min(a.bottom, b.bottom) - Math.max(a.top, b.top) > 1;
    return boxes.flatMap(([one, a], index) => boxes.slice(index + 1).filter(([, b]) => meet(a, b)).map(([other]) => [one, other]));
  });
  assert.deepEqual(overlaps, []);
  await accessible(bob, "crowded");
  await row.locator(".modified").tap();
  await bob.getByLabel("Content").waitFor();
  await answer(bob, "Close");

  await act(bob, "f1", "Move");
  await answer(bob, "Up");
  await sees("You may only read this folder.", bob);
  assert.ok(await bob.getByRole("button", { name: "Move here" }).isDisabled());
  await answer(bob, "Cancel");
  await bob.getByRole("link", { name: "Files", exact: true }).tap();
  await bob.getByRole("link", { name: "team" }).waitFor();
  await bob.reload();
  await bob.getByRole("link", { name: "team" }).waitFor();
  assert.deepEqual(bob.faults, []);
  await bob.context().close();
});

scenario("the Connect panel's commands are quoted", { "Tom's $(files) & more": null }, async (folder) => {
  // As a browser's address bar has it, with only the spaces escaped.
  await page.goto(`${folder.url()}Tom's%20$(files)%20&%20more/`);
  await page.getByText("Connect this folder").click();
  for (const start of ["sudo mount", "rclone"]) {
    const command = await page.locator("#connect code", { hasText: start }).first().innerText();
    const words = execFileSync("sh", ["-c", `printf '%s\\n' ${command}`]).toString().split("\n");
    assert.ok(words.some((word) => decodeURIComponent(word).endsWith("/Tom's $(files) & more/")), command);
    assert.match(command, /'http[^' ]*'/);
  }
  await accessible(page, "connect");
});
