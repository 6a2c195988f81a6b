// After a first start with no arguments, people and sharing need neither a shell nor a file. The steps build on each other.

import assert from "node:assert/strict";
import { after, before, test } from "node:test";

import { accessible } from "./accessibility.js";
import { answer, launch, leaveBy, open, root, shows, signInAgain, textFile, upload } from "./support.js";

const ADMIN = { username: "admin", password: process.env.FIRST_PASSWORD };
const CAROL = { username: "carol", password: "carol's own" };
// A name that would run, or break the page, if it were taken for markup.
const ODD = { username: "<img src=x onerror=alert(1)>", password: "odd enough" };

let browser, admin, carol;

before(async () => {
  browser = await launch();
  admin = await open(browser, root, ADMIN);
});
after(() => browser.close());

const card = (name) => admin.getByRole("region", { name, exact: true });
const button = (within, name) => within.getByRole("button", { name, exact: true });
const loading = (page, action) => Promise.all([page.waitForEvent("load"), action()]);
const follow = (within, name) => loading(admin, () => within.getByRole("link", { name }).first().click());
const tab = (name) => follow(admin.getByRole("navigation", { name: "Administration" }), name);
const submit = (within, name) => loading(admin, () => button(within, name).click());

/** Presses a button, and agrees to its question. */
async function confirm(within, name, choice = name) {
  await button(within, name).click();
  await loading(admin, () => answer(admin, choice));
}

async function userPage(name) {
  await tab("Users");
  await follow(card("Users"), name);
}

async function status({ username, password }, method, path, body) {
  const headers = { Authorization: `Basic ${btoa(`${username}:${password}`)}` };
  return (await fetch(new URL(path, root), { method, body, headers })).status;
}

async function invite(name) {
  await tab("Users");
  await card("Invite").getByLabel("Name").fill(name);
  await button(admin, "Make an invitation link").click();
  return card("New link").getByLabel("Link").inputValue();
}

async function choosePassword(link, { username, password }) {
  const page = await open(browser, link, null);
  await page.getByLabel("Password", { exact: true }).fill(password);
  assert.equal(await page.getByLabel("Your name").inputValue(), username);
  await page.getByLabel("Password again").fill(password);
  if (username === ODD.username) await accessible(page, "welcome");
  await leaveBy(page, "Save and sign in");
  return page;
}

test("the first user finds the page, and invites people", async () => {
  await admin.locator("#user-menu summary").click();
  await follow(admin, "Administration");
  await card("Health").getByText("all is well").waitFor();
  const link = await invite(CAROL.username);
  await accessible(admin, "admin-new-link");
  assert.equal((await fetch(link)).status, 200);
  carol = await choosePassword(link, CAROL);
  await carol.goto(`${root}home/carol/`);
  await upload(carol, [textFile("diary.txt", "dear diary")]);
  await shows(carol, ["diary.txt"]);
  assert.equal(await carol.getByRole("link", { name: "Administration", includeHidden: true }).count(), 0);

  const again = await open(browser, link, null);
  await again.getByRole("heading", { name: "This link no longer works" }).waitFor();
  await again.close();
  await (await choosePassword(await invite(ODD.username), ODD)).close();
  assert.equal(await status(ODD, "GET", "/"), 200);
});

test("a group gets a folder, and a user a quota", async () => {
  await tab("Groups");
  await card("New group").getByLabel("Name").fill("family");
  await submit(admin, "Create");
  await card("Group family").getByLabel("User").fill("carl");
  await button(admin, "Add").click();
  await card("Group family").getByRole("alert").getByText("no user").waitFor();
  await card("Group family").getByLabel("User").fill("carol");
  await submit(admin, "Add");

  await tab("Folders");
  const form = card("Who may use a folder");
  await form.getByRole("textbox", { name: "Folder" }).fill("Photos");
  await form.getByLabel("Who").selectOption("@family");
  await form.getByLabel("Right").selectOption("write");
  await submit(form, "Set");
  assert.equal(await status(CAROL, "PUT", "/Photos/beach.txt", "sand"), 201);
  assert.notEqual(await status(ODD, "GET", "/Photos/beach.txt"), 200);

  await userPage("carol");
  await card("Reach").getByRole("listitem").filter({ hasText: "/Photos" }).getByText("read and write").waitFor();
  await accessible(admin, "admin-user");
  await card("Quota").getByRole("textbox").fill("1 kB");
  await submit(card("Quota"), "Save");
  assert.equal(await status(CAROL, "PUT", "/home/carol/big", "x".repeat(2000)), 507);
  await tab("Space");
  await card("Users").getByText("10 B of 1.0 kB in files").waitFor();
});

test("a link is revoked, and a lock broken", async () => {
  const wish = JSON.stringify({ path: "/home/carol/diary.txt", mode: "read", seconds: 3600 });
  assert.equal(await status(CAROL, "PUT", "/.ourdav/shares", wish), 201);
  await tab("Links");
  await accessible(admin, "admin-links");
  await confirm(admin, "Revoke the link to /home/carol/diary.txt", "Revoke");
  await card("Share links").getByText("There are no links.").waitFor();

  const lock = "<lockinfo xmlns='DAV:'><lockscope><exclusive/></lockscope><locktype><write/></locktype></lockinfo>";
  assert.equal(await status(CAROL, "LOCK", "/Photos/beach.txt", lock), 200);
  assert.equal(await status(ADMIN, "DELETE", "/Photos/beach.txt"), 423);
  await tab("Locks");
  await accessible(admin, "admin-locks");
  await confirm(admin, "Break the lock on /Photos/beach.txt", "Break");
  assert.equal(await status(ADMIN, "DELETE", "/Photos/beach.txt"), 204);
});

test("a user is shut out, let in again, and given a new password", async () => {
  await userPage("carol");
  await confirm(admin, "Disable");
  await carol.reload();
  await carol.locator("#sign-in").waitFor();
  await submit(admin, "Enable");
  await button(admin, "Make a reset link").click();
  await signInAgain(admin, ADMIN.password);
  const renewed = { ...CAROL, password: "a newer password" };
  await (await choosePassword(await card("New link").getByLabel("Link").inputValue(), renewed)).close();
  assert.deepEqual([await status(CAROL, "GET", "/"), await status(renewed, "GET", "/")], [401, 200]);
});

test("users leave, and their homes are handed over or deleted", async () => {
  await userPage("carol");
  await admin.getByLabel("Hand it over to").check();
  await admin.getByLabel("Who gets it").selectOption("admin");
  await confirm(admin, "Remove the user");
  assert.equal(await status(ADMIN, "GET", "/home/admin/From carol/diary.txt"), 200);

  await userPage("onerror");
  await confirm(admin, "Remove the user");
  await follow(card("Homes of removed users"), "Decide");
  await accessible(admin, "admin-home");
  await admin.getByLabel("Delete it").check();
  // The password that was given for the reset link still counts.
  await confirm(admin, "Go ahead");
  await admin.getByText("The home is deleted.").waitFor();
  assert.equal(await card("Homes of removed users").count(), 0);
});

test("the trail tells who did what, and every page is accessible and fits a phone", async () => {
  await tab("Audit");
  await admin.getByLabel("Kind").selectOption("files");
  await submit(admin, "Filter");
  await admin.getByRole("listitem").filter({ hasText: "Deleted /Photos/beach.txt" }).getByRole("link", { name: "admin" }).waitFor();

  await admin.setViewportSize({ width: 360, height: 700 });
  for (const name of ["Overview", "Users", "Groups", "Folders", "Links", "Locks", "Space", "Audit"]) {
    await tab(name);
    assert.ok(await admin.evaluate(() => document.documentElement.scrollWidth <= innerWidth), name);
    if (!["Links", "Locks"].includes(name)) await accessible(admin, `admin-${name.toLowerCase()}`);
  }
  assert.deepEqual([admin.faults, carol.faults], [[], []]);
});
