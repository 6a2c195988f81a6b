import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import { mkdirSync, rmSync, utimesSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";
import { after, test } from "node:test";

import { accessible } from "./accessibility.js";
import { ANN, answer, dav, launch, open, press, root, shows } from "./support.js";

const browser = await launch();
after(() => browser.close());
// The days of a filter are those of the user's zone, so this one is far from UTC.
const page = await open(browser, root, ANN, { hasTouch: true, timezoneId: "Pacific/Auckland" });

/** A test in a folder of its own that starts with the given files. */
function scenario(folder, title, files, run) {
  test(title, async () => {
    for (const [name, content] of Object.entries(files)) {
      mkdirSync(dirname(`root/${folder}/${name}`), { recursive: true });
      writeFileSync(`root/${folder}/${name}`, content);
    }
    await page.goto(`${root}${folder}/`);
    await run(`${root}${folder}/`);
    assert.deepEqual(page.faults, []);
  });
}

/** A JPEG from the browser's own encoder. */
async function photo(width, height) {
  const draw = ([width, height]) => {
    const canvas = Object.assign(document.createElement("canvas"), { width, height });
    Object.assign(canvas.getContext("2d"), { fillStyle: "teal" }).fillRect(0, 0, width, height);
    return canvas.toDataURL("image/jpeg").split(",")[1];
  };
  return Buffer.from(await page.evaluate(draw, [width, height]), "base64");
}

/** Silence of so many seconds. */
function wav(seconds) {
  const file = Buffer.concat([Buffer.from("UklGRmQfAABXQVZFZm10IBAAAAABAAEAQB8AAEAfAAABAAgAZGF0YUAfAAA=", "base64"), Buffer.alloc(8000 * seconds, 128)]);
  file.writeUInt32LE(file.length - 8, 4);
  file.writeUInt32LE(file.length - 44, 40);
  return file;
}

const SMALL = await photo(60, 40);
// What follows a JPEG's end makes the file as large as a camera's.
const LARGE = Buffer.concat([await photo(3000, 100), randomBytes(300_000)]);
const link = (name) => page.getByRole("link", { name, exact: true });
const viewing = (name) => page.getByRole("dialog", { name, exact: true }).waitFor();
const closed = () => page.getByRole("dialog").waitFor({ state: "detached" });
const focused = () => page.evaluate(() => document.activeElement.textContent);
const widthOf = (selector, width, on = page) => on.waitForFunction(([selector, width]) => document.querySelector(selector)?.naturalWidth === width, [selector, width]);
const many = (count, nameOf, content) => Object.fromEntries(Array.from({ length: count }, (_, index) => [nameOf(index + 1), content]));

scenario("grid", "the grid is remembered, and loads only the thumbnails near the screen", { "a.jpg": LARGE, "broken.png": "no picture", "sub/f": "", ...many(60, (n) => `p${n}.jpg`, SMALL) }, async (url) => {
  await widthOf("[data-name='a.jpg'] img", 240);
  await press(page, "Grid view");
  await page.reload();
  assert.equal(await page.getByRole("button", { name: "Grid view" }).getAttribute("aria-pressed"), "true");
  await widthOf("[data-name='a.jpg'] img", 240);
  await page.locator("[data-name='broken.png'] img").waitFor({ state: "detached" });
  assert.equal(await page.locator("[data-name='p60.jpg'] img").count(), 0);
  assert.deepEqual(await page.evaluate(() => performance.getEntriesByType("resource").filter(({ name }) => name.endsWith(".jpg"))), []);

  await link("sub").focus();
  await page.keyboard.press("ArrowRight");
  assert.equal(await focused(), "a.jpg");
  await page.keyboard.press("ArrowDown");
  const [above, below] = [await link("a.jpg").boundingBox(), await page.locator(":focus").boundingBox()];
  assert.ok(Math.abs(above.x - below.x) < 1 && below.y > above.y);
  await page.keyboard.press("Shift+ArrowRight");
  await page.getByText("2 selected").waitFor();
  await page.keyboard.press("Escape");
  await link("p60.jpg").scrollIntoViewIfNeeded();
  await widthOf("[data-name='p60.jpg'] img", 60);
  await page.getByRole("searchbox").fill("a.jpg");
  await page.getByText("1 found").waitFor();
  await accessible(page, "grid");
  await press(page, "Grid view");

  const made = await dav("PUT", `${root}.ourdav/shares`, JSON.stringify({ path: "/grid/a.jpg", mode: "read", seconds: 600 }));
  const guest = await open(browser, new URL((await made.json()).href, url).href, null);
  await widthOf("tr img", 240, guest);
  await guest.context().close();
});

scenario("viewer", "the viewer goes on by key and by swipe, and Back closes it", { "a.jpg": LARGE, "b.txt": "", "c.jpg": SMALL, "d.png": "no picture" }, async (url) => {
  await link("a.jpg").dblclick();
  await widthOf("#viewer img", 1440);
  await accessible(page, "viewer");
  await page.keyboard.press("ArrowRight");
  await viewing("c.jpg");
  const devtools = await page.context().newCDPSession(page);
  for (const [from, to, name] of [[800, 400, "d.png"], [400, 800, "c.jpg"]]) {
    for (const [type, x] of [["touchStart", from], ["touchMove", to], ["touchEnd"]]) await devtools.send("Input.dispatchTouchEvent", { type, touchPoints: x ? [{ x, y: 300 }] : [] });
    await viewing(name);
    if (name === "d.png") await page.getByText("This file cannot be shown here.").waitFor();
  }
  await page.getByText("2 of 3").waitFor();
  await page.goBack();
  await closed();
  assert.deepEqual([page.url(), await focused()], [url, "c.jpg"]);

  // Closing it otherwise leaves no step in the browser's history.
  for (const close of [() => page.keyboard.press("Escape"), () => answer(page, "Close")]) {
    await link("c.jpg").click();
    await viewing("c.jpg");
    await close();
    await closed();
  }
  await page.goBack();
  assert.notEqual(page.url(), url);
});

scenario("long", "the viewer goes on beyond the rows that are shown", { "a.jpg": SMALL, ...many(300, (n) => `m${n}`, ""), "z.jpg": SMALL }, async () => {
  await link("a.jpg").click();
  await page.getByText("1 of 1+").waitFor();
  await page.keyboard.press("ArrowRight");
  await viewing("z.jpg");
});

scenario("audio", "audio plays on through the folder", { "1.wav": wav(0.1), "2 broken.wav": "no sound", "3.txt": "", "4.wav": wav(600), "sub/f": "" }, async () => {
  await link("1.wav").click();
  const isPlayingLast = () => page.waitForFunction(() => [...document.querySelectorAll("audio")].some((audio) => audio.src.endsWith("4.wav") && !audio.paused));
  await isPlayingLast();
  await link("sub").click();
  await shows(page, ["f"]);
  await isPlayingLast();
  await accessible(page, "player");
  await press(page, "Close the player");
  assert.equal(await page.locator("audio").count(), 0);
});

const README = `# Our trip\n\n![The beach](p.jpg) ![Elsewhere](http://127.0.0.1:1/p.jpg)\n\n<img src=x onerror=alert(1)> [bad](javascript:alert(1))
\n| Day | Cost |\n|---|--:|\n| [Monday](days/monday.md) | 12 |\n\n- [x] Pack\n\n\`\`\`sh\n${"long ".repeat(60)}\n\`\`\``;

scenario("texts", "Markdown is formatted, and runs nothing", { "README.md": README, "p.jpg": SMALL, "days/monday.md": "# A *long* day" }, async () => {
  await page.getByRole("region", { name: "README.md" }).getByRole("heading", { name: "Our trip" }).waitFor();
  await widthOf("#readme img", 60);
  assert.deepEqual([await page.locator("#readme img").count(), await link("bad").count()], [1, 0]);
  await accessible(page, "readme");
  await link("README.md").click();
  await page.getByRole("dialog").getByRole("cell", { name: "12" }).waitFor();
  await accessible(page, "markdown");
  await answer(page, "Edit");
  await page.getByLabel("Content").fill(README.replace("Our", "My"));
  await answer(page, "Save");
  await page.getByRole("heading", { name: "My trip" }).waitFor();
  await closed();
  await link("Monday").click();
  await page.getByRole("heading", { name: "A long day" }).waitFor();
  await accessible(page, "document");
});

const RECEIPT = "Reçu hôtel Genève.jpg";

scenario("search", "a search ignores accents, is filtered, zipped, and leads to the place", { [`2024/${RECEIPT}`]: LARGE, "hotel.txt": "", "Hôtels.jpg": SMALL, Zebra: "", Éclair: "" }, async (url) => {
  utimesSync(`root/search/2024/${RECEIPT}`, 0, new Date("2024-04-30T13:00Z"));
  await shows(page, ["2024", "Éclair", "hotel.txt", "Hôtels.jpg", "Zebra"]);
  await page.getByRole("searchbox").fill("hotel");
  await shows(page, ["hotel.txt", "Hôtels.jpg"]);
  await press(page, "Search below");
  const found = (count) => page.getByText(`${count} found, here and below`).waitFor();
  await found(3);
  await page.getByRole("img", { name: "Filters" }).click();
  await page.getByRole("combobox", { name: "Type" }).selectOption("Pictures");
  await found(2);
  await page.getByRole("combobox", { name: "Size" }).selectOption("Up to 100 kB");
  await shows(page, ["Hôtels.jpg"]);
  await page.getByRole("combobox", { name: "Size" }).selectOption("Any");
  for (const label of ["Modified from", "Modified until"]) await page.getByLabel(label).fill("2024-05-01");
  await page.waitForURL(/until=/);
  await page.reload();
  await shows(page, [RECEIPT]);
  assert.equal(await page.getByLabel("Modified from").inputValue(), "2024-05-01");
  await accessible(page, "search");
  const [download] = await Promise.all([page.waitForEvent("download"), press(page, "Zip")]);
  assert.match(execFileSync("unzip", ["-Z1", await download.path()]).toString(), /^2024\/Re.*\.jpg\n$/);
  await link("/2024").click();
  await page.waitForURL(`${url}2024/`);
  // In a folder that was opened in place, Back closes the viewer and then returns to the results.
  await widthOf("tr img", 240);
  await link(RECEIPT).click();
  await viewing(RECEIPT);
  await page.goBack();
  await closed();
  assert.equal(page.url(), `${url}2024/`);
  await page.goBack();
  await found(1);
});

scenario("find", "results show while the search goes on", {}, async () => {
  await page.getByRole("searchbox").fill("needle");
  await page.getByText("1 found").waitFor();
  await press(page, "Search below");
  await page.waitForURL(/deep=1/);
  await shows(page, ["needle"]);
  assert.equal(await page.locator(".summary").count(), 0);
  // Every way through the maze ends here.
  writeFileSync("root/maze/24/needle 2", "");
  await link("Show more").waitFor();
  assert.equal(await page.locator("tr[data-href]").count(), 300);
  rmSync("root/find/way");
});
