// Takes the route `r` through a rotation in Chromium, as an operator would.
// Usage: node dashboard.mjs URL TOKEN NEW_SECRET
import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { browse } from "./browser.mjs";

const [url, token, secret] = process.argv.slice(2);
await browse(url, async (page) => {
  const notice = (/** @type {string} */ text) => page.locator("#notice", { hasText: text }).waitFor();
  const row = (/** @type {string} */ id) => page.locator("#secrets tr", { has: page.locator(".id", { hasText: id }) });

  await page.getByLabel("Admin token").fill("wrong");
  await page.keyboard.press("Enter");
  await page.getByText("That is not the admin token").waitFor();
  await page.getByLabel("Admin token").fill(token);
  await page.keyboard.press("Enter");
  await page.getByRole("link", { name: "r", exact: true }).click();

  assert.equal(await page.locator("#failures .outside").textContent(), "<img src=x onerror=alert(1)>");
  assert.equal(await page.locator("main img").count(), 0);

  // The figures move on while what is being typed stays.
  await page.getByLabel("New secret").fill(secret);
  await page.getByLabel("Id", { exact: true }).fill("ne");
  const figures = await page.locator("#summary").textContent();
  await page.locator("#summary").filter({ hasNotText: figures ?? "" }).waitFor();
  await page.keyboard.type("w");
  await page.getByRole("button", { name: "Add only" }).click();
  await notice("Added new");

  await row("new").getByRole("button", { name: "Send test" }).click();
  await notice("Verified with new. The app answered 200");

  await row("old").getByRole("link", { name: "Retire" }).click();
  await page.getByText("old is still needed").waitFor();
  await page.getByRole("button", { name: "Retire" }).click();
  await notice("was not retired");

  writeFileSync("switched", "");
  await row("old").getByRole("link", { name: "Retire" }).click();
  await page.getByText("Safe to retire").waitFor();
  await page.getByRole("button", { name: "Retire" }).click();
  await notice("15 min from now");

  await row("old").getByRole("button", { name: "Undo" }).click();
  await notice("with no expiry");

  await page.setViewportSize({ width: 360, height: 740 });
  assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 360, "the page fits a phone");
});
