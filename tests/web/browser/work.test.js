// Long work, and names that are taken.

import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdirSync, readdirSync, rmSync, writeFileSync } from "node:fs";
import { connect, createServer } from "node:net";
import { test } from "node:test";

import { accessible } from "./accessibility.js";
import { becomes, box, browser, dialog, filesNamed, holdBack, link, numbered, page, scenario, sees } from "./household.js";
import { act, answer, dav, open, press, shows, textFile, upload } from "./support.js";

const NINETEEN = numbered(19);
const isFor = (method, name) => (request) => request.method() === method && request.url().endsWith(`/${name}`);

async function carryTo(verb, target) {
  await press(page, verb);
  await answer(page, target);
  await answer(page, `${verb} here`);
}

for (const [verb, method, past] of [["Move", "MOVE", "Moved"], ["Copy", "COPY", "Copied"], ["Delete", "DELETE", "Deleted"]]) {
  scenario(`${verb} counts, and goes on in another folder`, { target: null, ...filesNamed(NINETEEN) }, async (folder) => {
    const release = await holdBack(isFor(method, "f8"));
    await page.getByLabel("Select all").check();
    await box("target").uncheck();
    if (verb === "Delete") await press(page, verb).then(() => answer(page, verb));
    else await carryTo(verb, "target");
    await sees(`7 ${past.toLowerCase()}, 12 to go`);
    await link("target").click();
    await shows(page, verb === "Delete" ? [] : NINETEEN.slice(0, 7));
    assert.deepEqual([page.url(), await page.title()], [folder.url("target/"), "target · ourdav"]);
    if (verb === "Move") await accessible(page, "moving");
    release();
    await sees(`${past} 19 items.`);
    await shows(page, verb === "Delete" ? [] : NINETEEN);
    await page.goBack();
    await shows(page, verb === "Copy" ? ["target", ...NINETEEN] : ["target"]);
  });
}

scenario("a cancelled move counts the file that was under way", { target: null, ...filesNamed(numbered(5)) }, async (folder) => {
  const release = await holdBack(isFor("MOVE", "f2"));
  await box("f1").check();
  await box("f5").click({ modifiers: ["Shift"] });
  await Promise.all([page.waitForRequest(isFor("MOVE", "f2")), carryTo("Move", "target")]);
  await press(page, "Cancel all");
  await sees("Stopping after what the server has begun");
  release();
  await sees("Moved 2 items. Cancelled 3.");
  assert.deepEqual(await folder.list("target"), ["f1", "f2"]);
});

scenario("what was done though its answer was lost is neither repeated nor counted as failed", { target: null, a: "a", b: "b" }, async (folder) => {
  const lost = new Set();
  await page.route("**", async (route) => {
    const method = route.request().method();
    if (!["PUT", "MOVE", "DELETE"].includes(method) || lost.has(method)) return route.fallback();
    lost.add(method);
    await route.fetch(method === "PUT" ? { postData: "new" } : {});
    await route.abort();
  });
  await upload(page, textFile("c", "new"));
  await page.getByText("1 uploaded", { exact: true }).waitFor();
  await box("a").check();
  await carryTo("Move", "target");
  await sees("Moved 1 item.");
  await act(page, "b", "Delete");
  await answer(page, "Delete");
  await sees("Deleted 1 item.");
  assert.deepEqual([await folder.list(), lost.size], [["c", "target"], 3]);
});

test("uploads wait for a server that restarts, and go on by themselves", async (context) => {
  mkdirSync("restarted");
  const start = async () => {
    const options = { env: { ...process.env, XDG_STATE_HOME: `${process.cwd()}/restarted-state` }, stdio: ["ignore", "pipe", "ignore"] };
    const child = spawn(process.env.OURDAV, ["serve", "restarted", "--listen=127.0.0.1:0", "--user=ann:pass:one"], options);
    context.after(() => child.kill("SIGKILL"));
    let said = "";
    child.stdout.on("data", (text) => (said += text));
    await becomes(() => /127\.0\.0\.1:\d+\//.test(said), true);
    return { child, port: Number(/127\.0\.0\.1:(\d+)/.exec(said)[1]) };
  };
  let server = await start();
  // It keeps the address, which a server on a port of the system's choosing cannot.
  const front = createServer((client) => {
    if (!server) return client.destroy();
    const back = connect(server.port, "127.0.0.1");
    for (const [one, other] of [[client, back], [back, client]]) one.on("error", () => {}).on("close", () => other.destroy()).pipe(other);
  });
  await once(front.listen(0, "127.0.0.1").unref(), "listening");
  const own = await open(browser, `http://127.0.0.1:${front.address().port}/`);
  const names = numbered(30);
  await own.route("**/f10", async (route) => {
    const { child } = server;
    server = undefined;
    child.kill("SIGKILL");
    await once(child, "exit");
    await route.fallback();
  }, { times: 1 });
  await upload(own, names.map((name) => textFile(name, name)));
  await sees("Waiting for the server.", own);
  assert.match(await own.getByRole("region", { name: "Uploads" }).innerText(), /\d+ uploaded, \d+ to go\n/);
  server = await start();
  await own.getByText("30 uploaded", { exact: true }).waitFor();
  await shows(own, names);
  assert.deepEqual(readdirSync("restarted").filter((name) => name.startsWith("f")).sort(), names.toSorted());
  assert.deepEqual([await own.locator(".error").count(), own.faults], [0, []]);
  await own.context().close();
});

scenario("failures have one Retry all, and go with a success", {}, async () => {
  const files = numbered(4).map((name) => textFile(name, name));
  let isBroken = true;
  await page.route(/\/f\d$/, (route) => (isBroken && route.request().method() === "PUT" ? route.fulfill({ status: 500 }) : route.fallback()));
  await upload(page, files);
  await sees("0 uploaded, 4 failed");
  assert.equal(await page.getByRole("button", { name: /Retry/ }).count(), 1);
  await accessible(page, "failed-uploads");
  isBroken = false;
  await upload(page, files[0]);
  await sees("1 uploaded, 3 failed");
  await press(page, "Retry all");
  await page.getByText("4 uploaded", { exact: true }).waitFor();

  await page.route("**/*sort=size*", (route) => route.abort(), { times: 1 });
  await link("Size").click();
  await sees("The server cannot be reached.");
  await link("Size").click();
  await page.waitForURL(/sort=size/);
  assert.equal(await page.locator(".error").count(), 0);
});

scenario("a file that is gone from the device is not waited for", { gone: "old" }, async () => {
  writeFileSync("gone", "content");
  await upload(page, "gone");
  await dialog().waitFor();
  rmSync("gone");
  await answer(page, "Replace");
  await sees("It has been changed or removed on this device.");
});

scenario("Move here waits for its folder, and is offered only where it can work", { d: null, "d/inner": null, locked: null, slow: null }, async (folder) => {
  await folder.lock("locked");
  const here = dialog().getByRole("button", { name: "Move here" });
  const refuses = async (cause) => assert.ok(await sees(cause).then(() => here.isDisabled()));
  await act(page, "d", "Move");
  await refuses("It is here already.");
  for (const [name, cause] of [["d", "A folder cannot go into itself."], ["locked", "This folder is locked."]]) {
    await answer(page, name);
    await refuses(cause);
    await answer(page, "Up");
  }
  await dialog().getByRole("button", { name: "slow" }).waitFor();
  await accessible(page, "choose-folder");
  const release = await holdBack(isFor("PROPFIND", "slow/"));
  await answer(page, "slow");
  await refuses("Opening…");
  release();
  await here.click();
  await sees("Moved 1 item.");
  assert.deepEqual(await folder.list("slow"), ["d"]);
});

scenario("a clash shows both sizes and dates, and can stop the batch", { target: null, a: "a", b: "newer", c: "c" }, async (folder) => {
  await folder.write({ "target/b": "x".repeat(1500) }, { "X-OC-Mtime": "1500000000" });
  for (const name of ["a", "b", "c"]) await box(name).check();
  await carryTo("Move", "target");
  await sees("exists already");
  assert.match(await dialog().innerText(), /There now\s+1\.5 kB, 14 Jul 2017, 02:40\s+Arriving\s+5 B, .* newer/);
  await accessible(page, "clash");
  await answer(page, "Stop");
  await sees("Moved 1 item. Cancelled 2.");
  assert.deepEqual([await folder.list(), (await folder.read("target/b")).length], [["b", "c", "target"], 1500]);
});

const TWO_TREES = { d: null, "d/new": "new", "d/same": "mine", "d/sub": null, "d/sub/deep": "deep", to: null, "to/d": null, "to/d/old": "old", "to/d/same": "theirs", "to/d/sub": null };

for (const [choice, left, content] of [["Replace", undefined, "mine"], ["Skip", ["same"], "theirs"]]) {
  scenario(`folders merge, and the source keeps what ${choice} leaves`, TWO_TREES, async (folder) => {
    await box("d").check();
    await carryTo("Move", "to");
    await answer(page, "Merge");
    await sees("“same” exists already");
    await answer(page, choice);
    await answer(page, "Merge");
    await sees(left ? "Moved 2 items. Skipped 1." : "Moved 3 items.");
    assert.deepEqual([await folder.list("to/d"), await folder.read("to/d/sub/deep"), await folder.read("to/d/same")], [["new", "old", "same", "sub"], "deep", content]);
    assert.deepEqual(await folder.list(left && "d"), left ?? ["to"]);
  });
}

scenario("a copy into its own folder is not offered to replace itself", { "a.txt": "a" }, async () => {
  await act(page, "a.txt", "Copy");
  await answer(page, "Copy here");
  await shows(page, ["a (2).txt", "a.txt"]);
});

scenario("nothing is sent to a locked file or folder", { "a.txt": "old", d: null }, async (folder) => {
  const sent = [];
  await page.route("**", (route) => route.fallback().then(() => route.request().method() === "PUT" && sent.push(route.request().url())));
  await folder.lock("a.txt");
  await upload(page, textFile("a.txt", "new"));
  await sees("“a.txt” is locked by bob.");
  assert.deepEqual(await dialog().getByRole("button").allInnerTexts(), ["Keep both", "Skip"]);
  await answer(page, "Skip");
  await sees("0 uploaded, 1 skipped");
  await link("d").click();
  await shows(page, []);
  await folder.lock("d");
  await upload(page, textFile("large", "x".repeat(100_000)));
  await sees("“d” is locked by bob.");
  assert.deepEqual(sent, []);
  await page.reload();
  await sees("This folder is locked by bob.");
  assert.equal(await page.getByRole("button", { name: "Upload" }).count(), 0);
});

scenario("a target that changes during the question is not replaced, in plain words", { a: "mine", to: null, "to/a": "old" }, async (folder) => {
  await box("a").check();
  await carryTo("Move", "to");
  await sees("exists already");
  await dav("PUT", folder.url("to/a"), "newest");
  await answer(page, "Replace");
  await sees("It has just been changed by someone else, so nothing was replaced.");
  await press(page, "Retry all");
  await answer(page, "Keep both");
  await sees("Moved 1 item.");
  assert.deepEqual([await folder.read("to/a"), await folder.read("to/a (2)")], ["newest", "mine"]);
});
