// One browser, and two nodes of a cluster.

import assert from "node:assert/strict";
import { after, test } from "node:test";

import { launch, leaveBy, open, press, root, shows, signIn, signInAgain, signOut, textFile, upload } from "./support.js";

const other = process.env.OTHER_NODE;
const browser = await launch();
after(() => browser.close());

test("what is done on one node holds on the other", async () => {
  const dave = { username: "dave", password: "old password" };
  const [page, elsewhere] = [await open(browser, root, dave), await open(browser, root, dave)];
  await page.goto(`${other}.ourdav/account`);
  await page.getByLabel("Current password").fill(dave.password);
  for (const label of ["New password", "New password again"]) await page.getByLabel(label, { exact: true }).fill("new password");
  await leaveBy(page, "Change password");

  await upload(elsewhere, textFile("late", "text"));
  await signInAgain(elsewhere, "new password");
  await shows(elsewhere, ["late"]);

  await page.getByLabel("Name of the device").fill("phone");
  await press(page, "Make a password");
  await signInAgain(page, "new password");
  const password = await page.getByLabel("Device password", { exact: true }).inputValue();
  assert.equal((await fetch(`${root}late`, { headers: { Authorization: `Basic ${btoa(`dave:${password}`)}` } })).status, 200);
  await page.reload();
  await page.getByText("last used").waitFor();

  const cookies = await page.context().cookies();
  await page.goto(root);
  await signOut(page);
  await page.context().addCookies(cookies);
  assert.equal((await page.goto(other)).status(), 401);
  await signIn(page, { ...dave, password: "new password" });
  await shows(page, ["late"]);
  assert.deepEqual([page.faults, elsewhere.faults], [[], []]);
});
