import assert from "node:assert/strict";

import axe from "axe-core";

const PHONE = { width: 375, height: 700 };

/** The rules that the page breaks as it stands. Without `rules`, all are checked. */
async function violations(page, rules) {
  const found = await page.evaluate(async (runOnly) => (await window.axe.run({ runOnly, resultTypes: ["violations"] })).violations, rules);
  return found.flatMap(({ id, nodes }) => nodes.map(({ target, failureSummary }) => `${id} at ${target}: ${failureSummary}`));
}

/**
 * Asserts that axe-core finds nothing on the screen, that its contrast holds in the dark too, and that it
 * fits a phone. If SHOTS names a folder, pictures of the screen at both widths and in both themes go there.
 */
export async function accessible(page, screen) {
  if (!(await page.evaluate(() => "axe" in window))) await page.evaluate(axe.source);
  const [size, found] = [page.viewportSize(), await violations(page)];
  await page.emulateMedia({ colorScheme: "dark" });
  found.push(...(await violations(page, ["color-contrast", "link-in-text-block"])));
  await page.setViewportSize(PHONE);
  if (await page.evaluate(() => document.documentElement.scrollWidth > innerWidth)) found.push("it is wider than a phone");
  for (const [width, viewport] of process.env.SHOTS ? Object.entries({ phone: PHONE, desktop: { width: 1200, height: 750 } }) : []) {
    await page.setViewportSize(viewport);
    for (const colorScheme of ["light", "dark"]) {
      await page.emulateMedia({ colorScheme });
      await page.screenshot({ path: `${process.env.SHOTS}/${screen}-${width}-${colorScheme}.png` });
    }
  }
  await page.emulateMedia({ colorScheme: "light" });
  await page.setViewportSize(size);
  assert.deepEqual(found, [], `${screen}:\n${found.join("\n")}`);
}
