// Finds and resends deliveries of the route `r` in Chromium. One has the id ID, and MARKUP in its
// body and in the app's reply.
// Usage: node journal.mjs URL TOKEN ID MARKUP
import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { browse } from "./browser.mjs";

const [url, token, id, markup] = process.argv.slice(2);
await browse(url, async (page) => {
  const rows = page.locator("#deliveries tbody tr");
  const top = async (/** @type {string} */ part) => (await page.locator(part).first().boundingBox())?.y ?? NaN;
  const isSound = async () => {
    assert.equal(await page.locator("main :is(img, script, svg[onload], [onfocus])").count(), 0);
    assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 360, `${page.url()} fits a phone`);
  };

  await page.setViewportSize({ width: 360, height: 740 });
  await page.getByLabel("Admin token").fill(token);
  await page.keyboard.press("Enter");
  await page.getByText("Needs attention", { exact: true }).waitFor();
  assert.ok((await top(".todo")) < (await top(".figures")), "the next step comes first");
  await page.getByRole("link", { name: "r", exact: true }).click();
  await page.getByText("the app answered 400").waitFor();
  assert.ok((await top(".advice")) < (await top(".figures")), "the next step comes first");
  assert.match((await page.locator(".figures").textContent()) ?? "", /Verified1.*App took0App did not1/);
  await isSound();

  await page.getByRole("link", { name: "Search and resend" }).click();
  await rows.nth(2).waitFor();
  await isSound();
  await rows.filter({ hasText: "mismatch" }).getByRole("link").click();
  await page.getByText("did not verify").waitFor();
  assert.equal(await page.locator("#body").textContent(), String.raw`\xff\xfe<svg onload=alert(3)>\u{1b}`);
  assert.equal(await page.getByRole("button", { name: "Resend" }).count(), 0);
  await page.goBack();

  await page.getByLabel("Event or delivery id").fill(id);
  await page.keyboard.press("Enter");
  await page.waitForURL(/delivery_id/);
  assert.deepEqual(await rows.getByRole("link").allTextContents(), [id]);
  assert.equal(await page.getByLabel("Event or delivery id").inputValue(), id);
  await rows.getByRole("link").click();
  assert.ok((await page.locator("#body").textContent())?.includes(`\n  "note": "${markup}"`), "JSON is laid out");
  assert.equal(await page.locator("#attempts .outside-text").textContent(), markup);
  await isSound();
  await page.getByRole("button", { name: "Resend" }).click();
  await page.locator("#resends").getByText("The app has taken 1 of 1").waitFor();

  // The tail keeps to the search.
  await page.getByLabel("The app's status").fill("4xx");
  await page.keyboard.press("Enter");
  await page.getByText("No delivery matches").waitFor();
  writeFileSync("watching", "");
  await rows.getByText("meanwhile").waitFor();
  assert.equal(await rows.count(), 1);

  await page.getByRole("button", { name: "Resend all that match" }).click();
  await page.getByRole("heading", { name: "Resend 1 delivery?" }).waitFor();
  await page.getByLabel("Reason").fill(markup);
  await page.getByRole("button", { name: "Resend" }).click();
  await page.locator("#resends").getByText("The app has taken 1 of 1").nth(1).waitFor();
  await isSound();
  await page.getByRole("link", { name: "hookvet" }).click();
  await page.getByRole("link", { name: "r", exact: true }).click();
  await page.locator("#audit").getByText(markup).waitFor();
  await isSound();
});
