import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { isDeepStrictEqual } from "node:util";

import { chromium } from "playwright-core";

export const root = process.env.OURDAV_URL;
export const ANN = { username: "ann", password: "pass:one" };

export function launch(...args) {
  const executablePath = process.env.CHROMIUM ?? execFileSync("sh", ["-c", "command -v chromium"]).toString().trim();
  return chromium.launch({ executablePath, args: ["--no-proxy-server", "--disable-background-networking", ...args] });
}

/** A request from outside the browser. */
export async function dav(method, url, body, headers = {}) {
  const answer = await fetch(url, { method, body, headers: { Authorization: `Basic ${btoa("ann:pass:one")}`, ...headers } });
  assert.ok(answer.ok, `${method} ${url}: ${answer.status}`);
  return answer;
}

/** Submits a form, and waits until the page that follows has loaded. */
export const leaveBy = (page, name) => Promise.all([page.waitForEvent("load"), press(page, name)]);

/** Fills in the sign-in page that is shown. */
export async function signIn(page, { username, password }) {
  await page.getByLabel("Name", { exact: true }).fill(username);
  await page.getByLabel("Password", { exact: true }).fill(password);
  await leaveBy(page, "Sign in");
}

/** Answers the dialog that asks for the password in place. */
export async function signInAgain(page, password) {
  const dialog = page.getByRole("dialog", { name: "Sign in again" });
  await dialog.getByLabel("Password").fill(password);
  await dialog.getByRole("button", { name: "Sign in" }).click();
}

export async function signOut(page) {
  await page.locator("#user-menu summary").click();
  await leaveBy(page, "Sign out");
}

/**
 * A page that records script errors, violations of its policy, and script from a file's name. It signs
 * `user` in, unless that is null.
 */
export async function open(browser, url, user = ANN, options = {}) {
  const page = await (await browser.newContext(options)).newPage();
  page.setDefaultTimeout(30_000);
  page.faults = [];
  page.on("pageerror", (error) => page.faults.push(error.message));
  page.on("dialog", (dialog) => page.faults.push(dialog.message()));
  page.on("console", (message) => message.text().includes("Content Security Policy") && page.faults.push(message.text()));
  await page.goto(url);
  if (user && (await page.locator("#sign-in").count()) === 0) await page.goto(`${url.split("?")[0]}?login`);
  if (user) await signIn(page, user);
  return page;
}

export const press = (page, name) => page.getByRole("button", { name, exact: true }).last().click();
export const answer = (page, name) => page.getByRole("dialog").last().getByRole("button", { name, exact: true }).first().click();

export async function act(page, name, action) {
  await press(page, `Actions for ${name}`);
  await answer(page, action);
}

export async function shows(page, names) {
  const shown = () => [...document.querySelectorAll("tbody tr:not([hidden])")].map((row) => row.dataset.name);
  for (let tries = 0; tries < 600 && !isDeepStrictEqual(await page.evaluate(shown), names); tries++) await page.waitForTimeout(50);
  assert.deepEqual(await page.evaluate(shown), names);
}

export async function upload(page, files, label = "Upload") {
  const [chooser] = await Promise.all([page.waitForEvent("filechooser"), press(page, label)]);
  await chooser.setFiles(files);
}

export const textFile = (name, text) => ({ name, mimeType: "text/plain", buffer: Buffer.from(text) });
