// Signing in through slapd and oidc-provider, which tests/directories has started.

import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { after, before, test } from "node:test";

import { ANN, launch, open, press, root, shows, signIn, signOut, textFile, upload } from "./support.js";

const AWAY = `${process.env.PROVIDER_FOLDER}/away`;
// The provider's certificate comes from the tests' own authority.
const OPTIONS = { ignoreHTTPSErrors: true };

let browser;
before(async () => (browser = await launch()));
after(() => browser.close());

const toProvider = (page) => page.getByRole("link", { name: "Sign in with Example ID" }).click();

async function nameSubject(page, subject) {
  await page.getByLabel("Subject").fill(subject);
  await press(page, "Continue");
}

test("somebody from LDAP signs in by the form, in any spelling", async () => {
  const page = await open(browser, `${root}home/`, { username: "CAROL ", password: "carol-s3cret" });
  await shows(page, ["carol"]);
  await page.goto(`${root}.ourdav/account`);
  await page.getByText("the LDAP directory").waitFor();
  assert.deepEqual(page.faults, []);
});

test("somebody from the provider signs in, connects a drive, and signs out", async () => {
  const page = await open(browser, `${root}staff/`, null, OPTIONS);
  await toProvider(page);
  await nameSubject(page, "olga-id");
  await page.waitForURL(`${root}staff/`);
  await upload(page, [textFile("plan.txt", "a plan")]);
  await shows(page, ["plan.txt"]);

  await page.goto(`${root}.ourdav/account`);
  await page.getByLabel("Name of the device").fill("laptop");
  await press(page, "Make a password");
  const [popup] = await Promise.all([page.waitForEvent("popup"), press(page, "Sign in with Example ID")]);
  await popup.getByLabel("Subject").fill("olga-id");
  // The window closes itself, perhaps before a click would be reported as done.
  await popup.evaluate(() => void setTimeout(() => document.forms[0].submit()));
  const password = await page.getByLabel("Device password", { exact: true }).inputValue();
  const byDrive = await fetch(`${root}staff/plan.txt`, { headers: { Authorization: `Basic ${btoa(`olga:${password}`)}` } });
  assert.equal(await byDrive.text(), "a plan");

  // The provider remembers olga, but the next person at this browser must say who they are.
  await signOut(page);
  await toProvider(page);
  await page.getByLabel("Subject").waitFor();
  assert.deepEqual(page.faults, []);
});

test("a refusal and an outage lead back to the sign-in page, where local users go on", async () => {
  const page = await open(browser, `${root}all/`, null, OPTIONS);
  await toProvider(page);
  await nameSubject(page, "pete-id");
  await page.getByRole("alert").getByText("not allowed to use this server").waitFor();
  // The provider remembers pete, but must let him choose another account.
  await toProvider(page);
  await nameSubject(page, "nobody");
  await page.getByRole("alert").getByText("has not signed you in (access_denied)").waitFor();

  writeFileSync(AWAY, "");
  // The server remembers for a moment that the provider was there.
  const start = await page.getByRole("link", { name: "Sign in with Example ID" }).evaluate((link) => link.href);
  const isAway = async () => (await fetch(start, { redirect: "manual" })).status === 503;
  for (let tries = 0; tries < 600 && !(await isAway()); tries++) await page.waitForTimeout(50);
  await toProvider(page);
  await page.getByRole("alert").getByText("Example ID is unavailable").waitFor();
  await signIn(page, ANN);
  assert.equal(page.url(), `${root}all/`);
  assert.deepEqual(page.faults, []);
});
