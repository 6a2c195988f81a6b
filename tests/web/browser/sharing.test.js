import assert from "node:assert/strict";
import { after, test } from "node:test";

import { accessible } from "./accessibility.js";
import { act, answer, dav, launch, open, press, root, shows, textFile, upload } from "./support.js";

const browser = await launch();
after(() => browser.close());

const NAME = "<b>plans & #1";

test("a folder is shared with a colleague, used, and taken back", async () => {
  const folder = `${root}home/ann/${encodeURIComponent(NAME)}/`;
  await dav("MKCOL", folder);
  await dav("PUT", `${folder}plan.txt`, "the plan");
  const ann = await open(browser, `${root}home/ann/`);
  const dialog = ann.getByRole("dialog");
  const add = async (name) => {
    await dialog.getByLabel("User or group").fill(name);
    await answer(ann, "Share");
  };
  await act(ann, NAME, "Share with people");
  await add("nobody");
  await dialog.getByText("there is no user").waitFor();
  await add("bob");
  await dialog.getByRole("button", { name: "Remove bob" }).waitFor();
  await accessible(ann, "share-with-people");
  await answer(ann, "Close");
  await ann.getByRole("row").getByText("shared with bob").waitFor();

  const bob = await open(browser, root, { username: "bob", password: "second" });
  const sharedWithMe = bob.getByRole("region", { name: "Shared with me" });
  await sharedWithMe.getByText("shared by ann, read-only").waitFor();
  await accessible(bob, "shared-with-me");
  await sharedWithMe.getByRole("link", { name: NAME }).click();
  await shows(bob, ["plan.txt"]);
  assert.equal(await bob.getByRole("button", { name: "Upload", exact: true }).count(), 0);

  await ann.goto(folder);
  await press(ann, "Share");
  await answer(ann, "Share with people");
  const isSaved = (response) => response.request().method() === "PUT" && response.ok();
  await Promise.all([ann.waitForResponse(isSaved), dialog.getByLabel("What bob may do").selectOption("write")]);
  await bob.reload();
  await upload(bob, textFile("reply.txt", "agreed"));
  await shows(bob, ["plan.txt", "reply.txt"]);
  assert.equal(await (await dav("GET", `${folder}reply.txt`)).text(), "agreed");

  await bob.goto(root);
  await press(bob, `Leave ${NAME}`);
  await answer(bob, "Leave");
  await sharedWithMe.waitFor({ state: "detached" });

  await add("@parents");
  const remove = dialog.getByRole("button", { name: "Remove @parents" });
  await remove.waitFor();
  assert.equal((await bob.goto(folder)).status(), 200);
  await remove.click();
  await remove.waitFor({ state: "detached" });
  assert.equal((await bob.reload()).status(), 403);
  assert.deepEqual([...ann.faults, ...bob.faults], []);
});
