// The editor changes only what was typed.

import assert from "node:assert/strict";

import { accessible } from "./accessibility.js";
import { AS_BOB, becomes, dialog, link, page, scenario, sees } from "./household.js";
import { answer, dav, press, shows } from "./support.js";

const area = () => page.getByLabel("Content");

async function edit(name) {
  await link(name).click();
  await area().focus();
}

async function keys(...names) {
  for (const name of names) await page.keyboard.press(name);
}

async function saveByKey() {
  await keys("Control+s");
  await dialog().getByText("Saved.").waitFor();
}

scenario("a BOM stays in front, and Ctrl+S saves again and again", { f: "\ufeffone" }, async (folder) => {
  await edit("f");
  for (const [key, content] of [["a", "\ufeffaone"], ["b", "\ufeffabone"]]) {
    await keys(key);
    await saveByKey();
    assert.equal(await folder.read("f"), content);
  }
  await accessible(page, "editor");
  await keys("Escape");
  await area().waitFor({ state: "detached" });
});

const CSV = 'id,note\r\n1,"two\nlines"\r\n2,"old\rmac"\r\n\r\n\n3,end\r\n';

scenario("each line keeps its end", { "f.csv": CSV }, async (folder) => {
  const holds = async (content) => assert.equal(await saveByKey().then(() => folder.read("f.csv")), content);
  await edit("f.csv");
  await keys("ArrowDown", "End", "x");
  await holds(CSV.replace("two", "twox"));
  // The cell's line end is deleted, and Undo brings back the very same.
  await keys("Delete");
  await holds(CSV.replace("two\n", "twox"));
  await keys("Control+z");
  await holds(CSV.replace("two", "twox"));
  await keys("Control+Home", "Enter", "Control+End", "ArrowUp", "ArrowUp", "Backspace");
  await holds(`\r\n${CSV.replace("two", "twox").replace("\r\n\r\n\n", "\r\n\n")}`);
});

scenario("no number of Escapes loses the text", { f: "" }, async () => {
  await edit("f");
  await keys("a", "Escape");
  await answer(page, "Cancel");
  await keys(...Array(6).fill("Escape"));
  assert.equal(await area().inputValue(), "a");
  await keys("Escape");
  await answer(page, "Discard");
  await area().waitFor({ state: "detached" });
});

const ENCODED = { large: "é".repeat(1_000_001), russian: Buffer.from([0xcc, 0xe8, 0xf0]), wide: Buffer.from("\ufeffwide", "utf16le"), binary: Buffer.from([1, 0, 2]) };

scenario("what cannot be edited says why, and can be viewed", ENCODED, async () => {
  await edit("russian");
  await sees("This file is not in UTF-8");
  await page.getByLabel("Encoding").selectOption("windows-1251");
  assert.deepEqual([await area().inputValue(), await area().isEditable()], ["Мир", false]);
  await accessible(page, "encoding");
  await answer(page, "Close");
  await edit("wide");
  assert.equal(await area().inputValue(), "wide");
  await answer(page, "Close");
  await link("binary").click();
  await sees("This file cannot be shown here.");
  await answer(page, "Close");
  await edit("large");
  await sees("This file is larger than 2.0 MB");
  await answer(page, "Show more");
  await sees("The first 500.0 kB of 2.0 MB");
  assert.ok((await area().inputValue()) === "é".repeat(250_000));
});

scenario("a conflict names who, labels both texts, and saves a merge", { f: "one\r\ntwo\nthree\r\nfour\r\nfive" }, async (folder) => {
  await edit("f");
  await keys("1");
  await folder.write({ f: "one\r\ntwo\nthree\r\nfour\r\n5" }, AS_BOB);
  await answer(page, "Save");
  await sees("bob changed this file meanwhile.");
  await dialog().getByText("Your text", { exact: true }).waitFor();
  assert.match(await page.getByLabel("Their version, from bob").inputValue(), /5$/);
  await accessible(page, "conflict");
  await answer(page, "Merge theirs into mine");
  await saveByKey();
  assert.equal(await folder.read("f"), "1one\r\ntwo\nthree\r\nfour\r\n5");

  await keys("Control+Home", "m");
  await folder.write({ f: "theirs\r\ntwo\nthree\r\nfour\r\n5" }, AS_BOB);
  await keys("Control+s");
  await answer(page, "Merge theirs into mine");
  await sees("You both changed one place.");
  assert.equal(await area().inputValue(), "<<<<<<< Mine\nm1one\n=======\ntheirs\n>>>>>>> From bob\ntwo\nthree\nfour\n5");
  await folder.write({ f: "once more" }, AS_BOB);
  await area().fill("merged by hand");
  await answer(page, "Save");
  await answer(page, "Replace theirs with mine");
  await sees("Saved “f”.");
  assert.equal(await folder.read("f"), "merged by hand");
});

scenario("a locked or moved file is saved as a copy", { d: null, "d/inner": "", locked: "", moved: "" }, async (folder) => {
  const move = (from, to) => dav("MOVE", folder.url(from), undefined, { ...AS_BOB, Destination: folder.url(to) });
  for (const [name, meanwhile, cause, copy] of [
    ["locked", () => folder.lock("locked"), "is locked by bob", "locked (2)"],
    ["moved", () => move("moved", "d/there"), `bob moved this file to ${folder.path}/d/there`, "moved"],
  ]) {
    await edit(name);
    await keys("x");
    await meanwhile();
    await answer(page, "Save");
    await sees(cause);
    await answer(page, "Save mine as a copy");
    await sees(`Saved “${copy}”.`);
    assert.equal(await folder.read(copy), "x");
  }
  await link("d").click();
  await edit("inner");
  await keys("y");
  await move("d", "e");
  await answer(page, "Save");
  await answer(page, "Save mine as a copy");
  await answer(page, "Up");
  await answer(page, "Save here");
  await sees("Saved “inner”.");
  assert.equal(await folder.read("inner"), "y");
});

scenario("a new text file opens in the editor, and replaces nothing", { "Notes.txt": "old" }, async (folder) => {
  await press(page, "New text file");
  await answer(page, "Create");
  await sees("“Notes.txt” exists already.");
  await page.getByLabel("Name", { exact: true }).fill("todo.md");
  await answer(page, "Create");
  await area().fill("milk");
  await answer(page, "Save");
  await becomes(() => folder.read("todo.md"), "milk");
  await shows(page, ["Notes.txt", "todo.md"]);
  assert.equal(await folder.read("Notes.txt"), "old");
});
