import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import { mkdirSync, writeFileSync } from "node:fs";
import { after, test } from "node:test";

import { act, answer, dav, launch, leaveBy, open, press, root, shows, textFile, upload } from "./support.js";

const ODD = `<img src=x onerror=alert(1)> "q" 'a' 100% #📁.txt`;
const browser = await launch();
after(() => browser.close());

/** A test in a folder of its own that starts with the given files. */
function scenario(title, files, run) {
  test(title, async () => {
    const folder = `${root}${encodeURIComponent(title)}/`;
    const url = (name) => folder + name.split("/").map(encodeURIComponent).join("/");
    await dav("MKCOL", folder);
    for (const [name, content] of Object.entries(files)) await dav(content === null ? "MKCOL" : "PUT", url(name), content);
    const page = await open(browser, folder);
    await run(page, url, async (name) => Buffer.from(await (await dav("GET", url(name))).arrayBuffer()).toString("latin1"));
    assert.deepEqual(page.faults, []);
    await page.context().close();
  });
}

scenario("upload asks before overwriting", {}, async (page, url, content) => {
  await page.getByText("This folder is empty.").waitFor();
  await upload(page, textFile(ODD, "one"));
  await shows(page, [ODD]);
  for (const [text, choice] of [["two", "Skip"], ["three", "Replace"], ["four", "Keep both"]]) {
    await upload(page, textFile(ODD, text));
    await answer(page, choice);
    await page.getByRole("region", { name: "Uploads" }).getByRole("button", { name: "Close" }).click();
  }
  assert.deepEqual([await content(ODD), await content(ODD.replace(".txt", " (2).txt"))], ["three", "four"]);
});

scenario("folders upload by button and by drop", {}, async (page, url, content) => {
  for (const top of ["chosen", "dropped"]) {
    mkdirSync(`${top}/sub`, { recursive: true });
    writeFileSync(`${top}/sub/f`, top);
  }
  await upload(page, "chosen", "Upload folder");
  await shows(page, ["chosen"]);
  const devtools = await page.context().newCDPSession(page);
  const data = { items: [], files: [`${process.cwd()}/dropped`], dragOperationsMask: 1 };
  for (const type of ["dragEnter", "dragOver", "drop"]) await devtools.send("Input.dispatchDragEvent", { type, x: 300, y: 600, data });
  await shows(page, ["chosen", "dropped"]);
  assert.deepEqual([await content("chosen/sub/f"), await content("dropped/sub/f")], ["chosen", "dropped"]);
});

/** Writes a file of three pieces. `fate` gets each piece's number, from 1, and may abort, fail or stall it. */
async function uploadInPieces(page, fate) {
  const [bytes, ranges] = [randomBytes(20 << 20), []];
  writeFileSync("large.bin", bytes);
  await page.route("**/large*.bin", (route) => {
    const range = route.request().headers()["content-range"];
    if (range) ranges.push(Number(/\d+/.exec(range)[0]) >> 20);
    const action = (range && fate(ranges.length)) || "continue";
    if (action === "fail") return route.fulfill({ status: 500, body: "it broke" });
    return action === "stall" ? undefined : route[action]();
  });
  await upload(page, "large.bin");
  return [bytes.toString("latin1"), ranges];
}

/** Waits until the server has staged so many MiB for a file. */
async function staged(url, wanted) {
  const ask = async () => (await fetch(`${url}/.ourdav/upload`, { headers: { Authorization: `Basic ${btoa("ann:pass:one")}` } })).headers.get("Upload-Offset") >> 20;
  for (let tries = 0; tries < 600 && (await ask()) !== wanted; tries++) await new Promise((resolve) => setTimeout(resolve, 50));
  assert.equal(await ask(), wanted);
}

scenario("a large upload resumes, also after a reload", {}, async (page, url, content) => {
  const [bytes, ranges] = await uploadInPieces(page, (piece) => ({ 2: "abort", 6: "fail" })[piece]);
  await shows(page, ["large.bin"]);
  assert.deepEqual(ranges, [0, 8, 8, 16]);
  assert.ok((await content("large.bin")) === bytes);

  // After a reload, only the user knows whether the file is still the same.
  await upload(page, "large.bin");
  await answer(page, "Keep both");
  await page.getByText("It broke.").waitFor();
  await page.reload();
  await shows(page, ["large.bin"]);
  await upload(page, "large.bin");
  await answer(page, "Keep both");
  await answer(page, "Resume");
  await page.getByText("1 uploaded").waitFor();
  assert.deepEqual(ranges.slice(4), [0, 8, 8, 16]);
  assert.ok((await content("large (2).bin")) === bytes);
});

for (const [way, fate] of [["Cancel", "stall"], ["Cancel all", "stall"], ["leaving", "stall"], ["Close", "fail"]]) {
  scenario(`${way} leaves nothing of a large upload`, {}, async (page, url) => {
    const [, ranges] = await uploadInPieces(page, (piece) => piece === 2 && fate);
    while (ranges.length < 2) await page.waitForTimeout(50);
    await staged(url("large.bin"), 8);
    if (way === "leaving") {
      page.removeAllListeners("dialog").on("dialog", (warning) => warning.accept());
      await page.goto(root);
    } else await page.getByRole("region", { name: "Uploads" }).getByRole("button", { name: way, exact: true }).click();
    await staged(url("large.bin"), 0);
    for (const folder of ["", ".ourdav/trash/"]) {
      const listing = await (await dav("PROPFIND", url(folder), undefined, { Depth: "1" })).text();
      assert.equal(listing.match(/<D:response>/g).length, 1, listing);
    }
  });
}

scenario("a large replacement keeps properties and one line of history", { "large.bin": "old" }, async (page, url, content) => {
  await dav("PROPPATCH", url("large.bin"), "<propertyupdate xmlns='DAV:'><set><prop><p xmlns='urn:t'>blue</p></prop></set></propertyupdate>");
  const [bytes] = await uploadInPieces(page, (piece) => piece === 3 && "fail");
  await answer(page, "Replace");
  await page.getByText("It broke.").waitFor();
  assert.equal(await content("large.bin"), "old");
  await press(page, "Retry all");
  await page.getByText("1 uploaded").waitFor();
  assert.ok((await content("large.bin")) === bytes);
  const list = async (name) => (await dav("PROPFIND", url(name), undefined, { Depth: "1" })).text();
  assert.match(await list("large.bin"), /blue/);
  assert.equal((await list(".ourdav/versions/large.bin/")).match(/<D:response>/g).length, 2);
});

scenario("rename, move, copy, delete and undo", { a: "a", b: "b" }, async (page, url, content) => {
  await press(page, "New folder");
  await page.getByLabel("Name", { exact: true }).fill("<d>");
  await answer(page, "Create");
  await shows(page, ["<d>", "a", "b"]);
  await act(page, "a", "Rename");
  for (const name of ["b", ODD]) {
    await page.getByLabel("Name", { exact: true }).fill(name);
    await answer(page, "Rename");
    if (name === "b") await page.getByText("“b” exists already.").waitFor();
  }
  await shows(page, ["<d>", ODD, "b"]);
  for (const [names, verb] of [[[ODD, "b"], "Copy"], [["b"], "Move"]]) {
    for (const name of names) await page.getByLabel(`Select ${name}`, { exact: true }).check();
    await press(page, verb);
    await answer(page, "<d>");
    await page.getByRole("dialog").getByText("/<d>").waitFor();
    await answer(page, `${verb} here`);
    if (verb === "Move") await answer(page, "Replace");
    await page.getByText(verb === "Copy" ? "Copied 2 items." : "Moved 1 item.").waitFor();
  }
  await shows(page, ["<d>", ODD]);
  await page.getByLabel("Select all").check();
  await press(page, "Delete");
  await answer(page, "Delete");
  await shows(page, []);
  await press(page, "Undo");
  await shows(page, ["<d>", ODD]);
  assert.equal(await content(`<d>/${ODD}`), "a");
});

scenario("sort, filter, search and zip", { d: null, [`d/${ODD}`]: "deep", f10: "1", f9: "22" }, async (page) => {
  await shows(page, ["d", "f9", "f10"]);
  await page.getByRole("link", { name: "Name" }).click();
  await shows(page, ["d", "f10", "f9"]);
  await page.getByRole("searchbox").pressSequentially("F1");
  await shows(page, ["f10"]);
  await page.getByRole("searchbox").fill("📁");
  await press(page, "Search below");
  await shows(page, [ODD]);
  const [download] = await Promise.all([page.waitForEvent("download"), press(page, "Zip")]);
  assert.equal(execFileSync("unzip", ["-p", await download.path(), "d/*"]).toString(), "deep");
});

scenario("an edit conflict loses nobody's change", { [ODD]: "one\r\ntwo" }, async (page, url, content) => {
  await page.getByRole("link", { name: ODD }).click();
  await page.getByLabel("Content").fill("mine\n<b>");
  await dav("PUT", url(ODD), "theirs");
  await answer(page, "Save");
  assert.equal(await page.getByLabel("Their version").inputValue(), "theirs");
  await answer(page, "Save mine as a copy");
  await page.getByText("Saved “").waitFor();
  assert.deepEqual([await content(ODD), await content(ODD.replace(".txt", " (2).txt"))], ["theirs", "mine\r\n<b>"]);
});

scenario("versions, the trash and an earlier moment", { [ODD]: "first", gone: "g" }, async (page, url, content) => {
  await new Promise((resolve) => setTimeout(resolve, 1100));
  await press(page, "As of…");
  const moment = await page.getByLabel("Date and time").inputValue();
  await answer(page, "Cancel");
  await dav("PUT", url(ODD), "second");
  await dav("DELETE", url("gone"));
  await act(page, ODD, "Versions");
  await answer(page, "Preview");
  assert.equal(await page.getByLabel("Content").inputValue(), "first");
  await answer(page, "Close");
  await answer(page, "Restore");
  await shows(page, [ODD]);
  assert.equal(await content(ODD), "first");

  await press(page, "As of…");
  await page.getByLabel("Date and time").fill(moment);
  await answer(page, "Show");
  await page.getByText("This is how it was at").waitFor();
  await shows(page, [ODD, "gone"]);
  await page.getByRole("link", { name: "Back to the present" }).click();
  await page.getByRole("link", { name: "Trash" }).click();
  await page.getByRole("button", { name: "Actions for gone" }).click();
  await answer(page, "Restore");
  await page.getByText("Restored “gone”").waitFor();
  assert.equal(await content("gone"), "g");
});

scenario("share links", { [ODD]: "shared" }, async (page, url, content) => {
  const create = async (mode, password) => {
    await page.getByLabel("Whoever has the link may").selectOption(mode);
    await page.getByLabel("Password (optional)").fill(password);
    await answer(page, "Create link");
    return page.locator("input[readonly]:focus").inputValue();
  };
  await press(page, "Share");
  const reader = await open(browser, await create("read", "sesame"), null);
  await reader.getByLabel("Password").fill("sesame");
  await leaveBy(reader, "Open");
  await reader.getByRole("link", { name: ODD }).click();
  assert.equal(await reader.getByLabel("Content").inputValue(), "shared");
  assert.equal(await reader.getByRole("button", { name: /^(Save|Upload|Share)$/ }).count(), 0);
  await answer(page, "Revoke");
  await page.locator(".revoked").waitFor();
  await answer(page, "Make another link");
  assert.equal((await reader.reload()).status(), 404);

  const sender = await open(browser, await create("upload", ""), null);
  await upload(sender, textFile("sent", "hello"));
  await sender.getByText("1 uploaded").waitFor();

  const large = "0123456789".repeat(1_000_000);
  const ranges = [];
  await sender.route("**/large", (route) => {
    ranges.push(route.request().headers()["content-range"].split(/[ -]/)[1]);
    return ranges.length === 2 ? route.abort() : route.continue();
  });
  await upload(sender, textFile("large", large));
  await sender.getByText("2 uploaded").waitFor();
  assert.deepEqual([ranges, (await content("large")) === large], [["0", "8388608", "8388608"], true]);
  assert.deepEqual([await content("sent"), reader.faults, sender.faults], ["hello", [], []]);
});

const SVG = "<svg xmlns='http://www.w3.org/2000/svg' width='7' height='7'><script>alert(1)</script></svg>";
const WAV = Buffer.concat([Buffer.from("UklGRmQfAABXQVZFZm10IBAAAAABAAEAQB8AAEAfAAABAAgAZGF0YUAfAAA=", "base64"), Buffer.alloc(8000, 128)]);

scenario("previews run no script", { "a.svg": SVG, "a.html": "<script>alert(1)</script>", "a.wav": WAV }, async (page, url) => {
  for (const [name, isShown] of [["a.svg", () => document.querySelector("img")?.naturalWidth === 7], ["a.wav", () => document.querySelector("audio")?.duration === 1]]) {
    await page.getByRole("link", { name }).click();
    await page.waitForFunction(isShown);
    await press(page, name === "a.wav" ? "Close the player" : "Close");
    await page.getByRole("dialog").waitFor({ state: "detached" });
  }
  for (const name of ["a.svg", "a.html"]) {
    await page.goto(url(name));
    assert.equal(await page.evaluate(() => origin), "null");
  }
  await assert.rejects(page.evaluate((target) => fetch(target, { method: "DELETE", credentials: "include" }), url("a.svg")));
  await dav("HEAD", url("a.svg"));
});

scenario("keyboard alone", { a: "a", b: "b" }, async (page) => {
  for (const key of ["ArrowDown", "ArrowDown", "F2"]) await page.keyboard.press(key);
  await page.keyboard.type("c\n");
  await shows(page, ["a", "c"]);
  for (const key of ["Space", "Delete", "Enter"]) await page.keyboard.press(key);
  await page.getByText("Deleted 1 item.").waitFor();
});

scenario("a reader is offered only reading, and sees who holds a lock", { f: "f" }, async (page, url) => {
  await dav("LOCK", url("f"), "<lockinfo xmlns='DAV:'><lockscope><exclusive/></lockscope><locktype><write/></locktype></lockinfo>");
  const bob = await open(browser, page.url(), { username: "bob", password: "second" });
  await bob.getByText("locked by ann").waitFor();
  assert.equal(await bob.getByRole("button", { name: /Upload|New folder/ }).count(), 0);
  await press(bob, "Actions for f");
  assert.deepEqual(await bob.locator(".menu button").allTextContents(), ["Download", "Share", "Versions"]);
  assert.equal(await bob.locator("dt:text-is('macOS') + dd .address").textContent(), page.url());
});
