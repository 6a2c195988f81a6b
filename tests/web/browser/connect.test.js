// A sync client's user signs in and agrees in the browser. This file plays the client.

import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:http";
import { after, test } from "node:test";

import { accessible } from "./accessibility.js";
import { ANN, launch, open, press, root, signIn, signInAgain } from "./support.js";

const browser = await launch();
after(() => browser.close());

const post = (url, fields, headers = {}) => fetch(url, { method: "POST", body: new URLSearchParams(fields), headers });

test("Nextcloud's flow needs one sign-in", async () => {
  const name = '<img src="x" onerror="alert(1)">';
  const { login, poll } = await (await post(`${root}index.php/login/v2`, {}, { "User-Agent": name })).json();
  const page = await open(browser, login, null);
  await signIn(page, ANN);
  assert.equal(await page.getByLabel("Name of the device").inputValue(), name);
  await accessible(page, "connect-device");
  await press(page, "Connect");
  await page.getByRole("heading", { name: `${name} may connect` }).waitFor();
  await accessible(page, "device-connected");
  const { server, appPassword } = await (await post(poll.endpoint, { token: poll.token })).json();
  const headers = { Authorization: `Basic ${btoa(`ann:${appPassword}`)}` };
  assert.equal((await fetch(`${server}/remote.php/dav/files/ann/`, { method: "PROPFIND", headers })).status, 207);
  assert.deepEqual(page.faults, []);
});

test("ownCloud's flow comes back to the program, and the Connect panel has the address", async () => {
  const program = createServer((_, response) => response.end("Back in the program")).listen(0, "127.0.0.1");
  after(() => program.close().closeAllConnections());
  await once(program, "listening");
  const page = await open(browser, root);
  await page.locator("#connect summary").click();
  await page.getByText(`${root}.ourdav/cloud`, { exact: true }).waitFor();

  const query = new URLSearchParams({
    response_type: "code",
    redirect_uri: `http://127.0.0.1:${program.address().port}`,
    code_challenge: createHash("sha256").update("verifier").digest("base64url"),
    code_challenge_method: "S256",
    state: "mine",
  });
  await page.goto(`${root}index.php/apps/oauth2/authorize?${query}`);
  await press(page, "Connect");
  await signInAgain(page, ANN.password);
  await page.getByText("Back in the program").waitFor();
  const code = new URL(page.url()).searchParams.get("code");
  const fields = { grant_type: "authorization_code", code, code_verifier: "verifier" };
  assert.equal((await (await post(`${root}.ourdav/cloud/index.php/apps/oauth2/api/v1/token`, fields)).json()).user_id, "ann");
  assert.deepEqual(page.faults, []);
});
