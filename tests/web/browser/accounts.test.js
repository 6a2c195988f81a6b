// Signing in and out, and "My account". The server is reached by a name, so that the browser treats it
// as plain HTTP on a LAN, and sends no Sec-Fetch-* headers.

import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:http";
import { after, test } from "node:test";

import { accessible } from "./accessibility.js";
import { ANN, answer, dav, launch, leaveBy, open, press, root, shows, signIn, signInAgain, signOut, textFile, upload } from "./support.js";

const lan = root.replace("127.0.0.1", "files.home.test");
const browser = await launch("--host-resolver-rules=MAP *.home.test 127.0.0.1");
after(() => browser.close());
await dav("MKCOL", `${root}private/`);
await dav("PUT", `${root}private/diary.txt`, "dear diary");

/** A test with a page that must never be asked for a Basic password. */
function scenario(title, url, user, run, options = {}) {
  test(title, async () => {
    const page = await open(browser, url, user, options);
    page.on("response", (response) => response.headers()["www-authenticate"]?.startsWith("Basic") && page.faults.push(response.url()));
    await run(page);
    assert.deepEqual(page.faults, []);
    await page.context().close();
  });
}

/** Ends the page's session as its expiry would: on the server, with the cookie left in the browser. */
async function endSession(page) {
  const cookie = (await page.context().cookies()).map(({ name, value }) => `${name}=${value}`).join("; ");
  const ended = await fetch(`${root}.ourdav/sign-out`, { method: "POST", headers: { Cookie: cookie }, redirect: "manual" });
  assert.equal(ended.status, 303);
}

const asksToSignIn = (page) => page.getByRole("heading", { name: "Sign in" }).waitFor();

scenario("signing in leads to what was asked for, and Back shows nothing after signing out", `${lan}private/?sort=size`, null, async (page) => {
  await page.getByLabel("Name").fill("ann");
  await page.getByLabel("Password").fill("wrong");
  await press(page, "Sign in");
  await page.getByText("The name or password is wrong.").waitFor();
  await accessible(page, "sign-in");
  await signIn(page, ANN);
  await shows(page, ["diary.txt"]);
  assert.equal(page.url(), `${lan}private/?sort=size`);
  assert.equal(await page.evaluate(() => document.cookie), "");

  const otherTab = await page.context().newPage();
  await otherTab.goto(`${lan}private/`);
  await page.goto(`${lan}private/diary.txt`);
  await page.getByText("dear diary").waitFor();
  await page.goto(`${lan}private/none`);
  await accessible(page, "not-found");
  await page.getByRole("link", { name: "Go to the folder above" }).click();
  await shows(page, ["diary.txt"]);
  await signOut(page);
  await page.getByText("You are signed out.").waitFor();
  await asksToSignIn(otherTab);
  for (const place of ["private/", "private/none", "private/diary.txt"]) {
    await page.goBack();
    await asksToSignIn(page);
    assert.equal(page.url(), lan + place);
  }
});

scenario("it works without script", `${lan}private/`, ANN, async (page) => {
  await page.getByRole("link", { name: "diary.txt" }).waitFor();
  await signOut(page);
  assert.equal((await page.goto(`${lan}private/`)).status(), 401);
}, { javaScriptEnabled: false });

scenario("under TLS the cookies are secure", `https://127.0.0.1:${process.env.TLS_PORT}/dav/`, ANN, async (page) => {
  await upload(page, textFile("f", "text"));
  await shows(page, ["f"]);
  const cookies = (await page.context().cookies()).map(({ secure, httpOnly, sameSite, path }) => [path, secure, httpOnly, sameSite]);
  assert.deepEqual(cookies.sort(), [["/", true, true, "Lax"], ["/dav", true, true, "Lax"]]);
  await signOut(page);
  await asksToSignIn(page);
}, { ignoreHTTPSErrors: true });

test("signing out ends access in a browser that has cached a Basic password", async () => {
  const page = await open(browser, lan, null);
  const remember = () => {
    const exchange = new XMLHttpRequest();
    exchange.open("GET", location.href, false, "bob", "second");
    exchange.send();
  };
  await page.evaluate(remember);
  const status = () => page.evaluate(async (url) => (await fetch(url)).status, `${lan}private/diary.txt`);
  assert.equal(await status(), 200);
  await page.reload();
  await signOut(page);
  assert.equal(await status(), 401);
  await page.goto(`${lan}private/`);
  await asksToSignIn(page);
  await page.context().close();
});

await dav("MKCOL", `${root}work/`);
await dav("PUT", `${root}work/note.txt`, "old");

scenario("an ended session loses no text and no upload", `${lan}work/`, ANN, async (page) => {
  await page.getByRole("link", { name: "note.txt" }).click();
  await page.getByLabel("Content").fill("much typing");
  await endSession(page);
  await answer(page, "Save");
  await page.getByRole("dialog", { name: "Sign in again" }).getByRole("button", { name: "Cancel" }).click();
  await page.getByText("you are no longer signed in").waitFor();
  await answer(page, "Save");
  await signInAgain(page, "wrong");
  await page.getByText("The name or password is wrong.").waitFor();
  await accessible(page, "sign-in-again");
  await signInAgain(page, ANN.password);
  await page.getByText("Saved “note.txt”.").waitFor();
  assert.equal(await (await dav("GET", `${root}work/note.txt`)).text(), "much typing");

  const [buffer, pieces] = [randomBytes(9 << 20), []];
  await page.route("**/large.bin", async (route) => {
    const range = route.request().headers()["content-range"];
    if (range) pieces.push(Number(/\d+/.exec(range)[0]) >> 20);
    await route.continue();
  });
  // The session ends between the question for earlier pieces and the first piece.
  await page.route("**/large.bin/.ourdav/upload", async (route) => {
    await endSession(page);
    await route.fulfill({ status: 404 });
  });
  await upload(page, { name: "large.bin", mimeType: "application/octet-stream", buffer });
  await signInAgain(page, ANN.password);
  await page.getByText("1 uploaded").waitFor();
  assert.deepEqual(pieces, [0, 0, 8]);
  assert.ok(buffer.equals(Buffer.from(await (await dav("GET", `${root}work/large.bin`)).arrayBuffer())));
});

scenario("declining to sign in again is asked once, however many uploads wait", `${lan}work/`, ANN, async (page) => {
  await endSession(page);
  await upload(page, ["a", "b", "c", "d", "e"].map((name) => textFile(name, name)));
  await answer(page, "Cancel");
  await page.getByText("0 uploaded, 5 failed").waitFor();
  await press(page, "Retry all");
  await signInAgain(page, ANN.password);
  await page.getByText("5 uploaded", { exact: true }).waitFor();
});

for (const [kind, own, foreign] of [["a sibling subdomain", lan, "other.home.test"], ["another port", root, "127.0.0.1"]]) {
  scenario(`a page on ${kind} signs nobody in or out`, own, ANN, async (page) => {
    const form = (path, fields) => `<form method=post action="${own}.ourdav/${path}">${fields}<button>${path}</button></form>`;
    const html = form("sign-out", "") + form("sign-in", "<input name=name value=bob><input name=password value=second>");
    const site = createServer((_, response) => response.setHeader("Content-Type", "text/html").end(html)).listen(0, "127.0.0.1").unref();
    await once(site, "listening");
    for (const path of ["sign-out", "sign-in"]) {
      await page.goto(`http://${foreign}:${site.address().port}/`);
      await press(page, path);
      await page.getByText("This request was sent by a page of another site.").waitFor();
    }
    site.close();

    await dav("PUT", `${root}work/form.html`, html);
    await page.goto(`${own}work/form.html`);
    const blocked = page.waitForEvent("console", (message) => message.text().includes("Blocked form submission"));
    await press(page, "sign-out");
    await blocked;
    await page.goto(own);
    assert.equal(await page.locator("#user-menu summary").innerText(), "ann");
  });
}

const CAROL = { username: "carol", password: "old password" };

scenario("my account", lan, CAROL, async (page) => {
  const other = await open(browser, lan, CAROL);
  await press(page, "Share");
  await answer(page, "Create link");
  const link = await page.locator("input[readonly]:focus").inputValue();
  await answer(page, "Close");
  await page.locator("#user-menu summary").click();
  assert.deepEqual(await page.locator("#user-menu nav").locator("a, button").allInnerTexts(), ["Files", "My account", "Sign out"]);
  await accessible(page, "user-menu");
  await page.getByRole("link", { name: "My account" }).click();

  await page.getByLabel("Name of the device").fill("<phone>");
  await page.getByLabel("Read-only").check();
  await press(page, "Make a password");
  await signInAgain(page, CAROL.password);
  const password = await page.getByLabel("Device password", { exact: true }).inputValue();
  await accessible(page, "account");
  const byDevice = async (method) => (await fetch(`${root}work/note.txt`, { method, headers: { Authorization: `Basic ${btoa(`carol:${password}`)}` } })).status;
  assert.deepEqual([await byDevice("GET"), await byDevice("DELETE")], [200, 403]);
  for (const revoke of ["Revoke <phone>", "Revoke the link to /"]) {
    await press(page, revoke);
    await leaveBy(page, "Revoke");
  }
  assert.equal(await byDevice("GET"), 401);
  await other.goto(link);
  await other.getByRole("heading", { name: "This link no longer works" }).waitFor();

  await leaveBy(page, "End");
  await other.goto(lan);
  await asksToSignIn(other);

  const typed = [["Current password", "wrong"], ["New password", "new password"], ["New password again", "new password"]];
  for (const [label, text] of typed) await page.getByLabel(label, { exact: true }).fill(text);
  await press(page, "Change password");
  await page.getByText("The current password is wrong.").waitFor();
  await page.getByLabel("Current password").fill(CAROL.password);
  await leaveBy(page, "Change password");
  await page.getByText("Your password is changed.").waitFor();
  await signIn(other, { ...CAROL, password: "new password" });
  await shows(other, ["private", "work"]);
  await other.context().close();
});

test("a guest whose pass is gone is asked for the link's password in place", async () => {
  const wanted = JSON.stringify({ path: "/work", mode: "upload", seconds: 3600, password: "sesame" });
  const { href } = await (await dav("PUT", `${root}.ourdav/shares`, wanted)).json();
  const page = await open(browser, new URL(href, lan).href, null);
  await accessible(page, "link-password");
  await page.getByLabel("Password", { exact: true }).fill("sesame");
  await leaveBy(page, "Open");
  await page.context().clearCookies();
  await upload(page, textFile("sent", "hello"));
  await page.getByLabel("Password", { exact: true }).fill("sesame");
  await answer(page, "Open");
  await page.getByText("1 uploaded").waitFor();
  assert.equal(await (await dav("GET", `${root}work/sent`)).text(), "hello");
});
