/** Headless Chromium, for the status page. */

import { chromium } from "playwright-core";
import { eventually } from "./lab.js";

/** Playwright's own flags turn off background networking, updates and sync. */
const FLAGS = ["--disable-gpu", "--disable-quic", "--no-proxy-server"];

/** A page at `url`, with what it has `requested`, and the `complaints` of its script and its policy. */
export async function browse(lab, url, options) {
  const executablePath = (await lab.run(["sh", "-c", "command -v chromium"])).stdout.trim();
  const browser = await chromium.launch({ executablePath, args: FLAGS });
  lab.defer(() => browser.close());
  const page = await browser.newPage({ viewport: { width: 1280, height: 900 }, ...options });
  const [requested, complaints] = [new Set(), []];
  page.on("request", (request) => requested.add(request.url()));
  page.on("pageerror", (error) => complaints.push(error.stack));
  page.on("console", (message) => {
    if (!message.text().startsWith("Failed to load resource")) complaints.push(message.text());
  });
  await page.goto(url);

  /** Waits until the text of `selector` matches. */
  const shows = async (selector, pattern) => {
    let text;
    const read = async () => text = (await page.locator(selector).allInnerTexts()).join("\n");
    await eventually(async () => pattern.test(await read()), undefined, 100).catch(() => {
      throw new Error(`${selector} does not show ${pattern}:\n${text}\n${complaints.join("\n")}`);
    });
    return text;
  };
  return { page, requested, complaints, shows };
}
