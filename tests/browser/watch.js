// Keeps a dashboard's overview open in headless Chromium, so that its cost can be measured.

import { setTimeout as pause } from 'node:timers/promises';
import { launchBrowser, newPage } from './support/browser.js';

const [address, seconds] = process.argv.slice(2);
if (!URL.canParse(address) || !(Number(seconds) > 0)) {
  console.error('usage: node watch.js URL SECONDS');
  process.exit(2);
}

const browser = await launchBrowser();
try {
  const page = await newPage(browser, new URL(address).origin);
  await page.goto(address);
  await page.getByText('Seen from').waitFor();
  // A benchmark should wait for this line, so that it does not count the browser's start.
  console.log('watching');
  await pause(seconds * 1000);
  if (await page.getByText('Disconnected from this replica').isVisible()) throw new Error('the dashboard lost its connection');
} finally {
  await browser.close();
}
