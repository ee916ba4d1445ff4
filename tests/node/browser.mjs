// Chromium with a watch on all that a page of the dashboard must never do.
import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";
import { chromium } from "playwright-core";

/** @param {string} url @param {(page: import("playwright-core").Page) => Promise<void>} visit */
export async function browse(url, visit) {
  const executablePath = (process.env.PATH ?? "").split(delimiter).map((folder) => join(folder, "chromium")).find(existsSync);
  const browser = await chromium.launch({ executablePath, args: ["--disable-quic"] });
  try {
    const page = await browser.newPage();
    /** @type {string[]} */
    const surprises = [];
    page.on("dialog", (dialog) => surprises.push(`dialog: ${dialog.message()}`));
    page.on("pageerror", (error) => surprises.push(error.message));
    page.on("console", (line) => line.text().includes("Content Security Policy") && surprises.push(line.text()));
    page.on("request", (request) => request.url().startsWith(url) || surprises.push(`loaded ${request.url()}`));
    await page.goto(url);
    await visit(page);
    assert.deepEqual(surprises, []);
  } finally {
    await browser.close();
  }
}
