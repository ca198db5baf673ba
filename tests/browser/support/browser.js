// Headless Chromium, and a dashboard tab that records whatever goes wrong in it.

import assert from 'node:assert/strict';
import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import axe from 'axe-core';
import { chromium } from 'playwright-core';
import { PATIENCE_MS } from './processes.js';

export const FROM_DISK = process.env.IACCF_UI_FROM_DISK === '1';
export const UI = fileURLToPath(new URL('../../../admin-ui', import.meta.url));
const WIDE = { width: 1360, height: 900 };
const NARROW = { width: 375, height: 740 };

export function launchBrowser(...flags) {
  const name = process.env.CHROMIUM ?? 'chromium';
  const executablePath = name.includes('/') ? name : process.env.PATH.split(delimiter).map((folder) => join(folder, name)).find(existsSync);
  assert.ok(executablePath, 'install Chromium, or set CHROMIUM to its path');
  return chromium.launch({ executablePath, args: ['--disable-gpu', '--disable-quic', ...flags] });
}

/** A new tab. With IACCF_UI_FROM_DISK=1 its files come from admin-ui/, under the replica's own policy. */
export async function newPage(browser, origin, options = {}) {
  const context = await browser.newContext({ viewport: WIDE, ...options });
  context.setDefaultTimeout(PATIENCE_MS);
  if (FROM_DISK) {
    const policy = (await context.request.get(`${origin}/healthz`)).headers()['content-security-policy'];
    await context.route((url) => !url.pathname.startsWith('/api/'), (route) => {
      const { pathname } = new URL(route.request().url());
      return route.fulfill({ path: join(UI, pathname === '/' ? 'index.html' : pathname), headers: { 'content-security-policy': policy } });
    });
  }
  return context.newPage();
}

export class Dashboard {
  #problems = [];

  static async open(browser, origin, options) {
    const dashboard = new Dashboard(await newPage(browser, origin, options), origin);
    await dashboard.visit('overview');
    return dashboard;
  }

  constructor(page, origin) {
    Object.assign(this, { page, origin });
    page.on('pageerror', (error) => this.#problems.push(error.stack));
    page.on('console', (message) => message.type() === 'error' && this.#problems.push(`${message.location().url}: ${message.text()}`));
    page.on('request', (request) => request.url().startsWith(`${origin}/`) || this.#problems.push(`asked for ${request.url()}`));
  }

  visit(path) {
    return this.page.goto(`${this.origin}/#/${path}`);
  }

  card(title) {
    return this.page.locator('section').filter({ has: this.page.getByRole('heading', { name: title, exact: true }) });
  }

  sees(text, within = this.page) {
    return within.getByText(text).first().waitFor();
  }

  /** Fails on any console error or foreign request since the last call, unless it matches `expected`. */
  assertQuiet(expected) {
    assert.deepEqual(this.#problems.splice(0).filter((problem) => !expected?.test(problem)), []);
  }

  /** Runs axe on what is shown, in both themes, and checks that a phone need not scroll sideways. */
  async assertAccessible() {
    const { page } = this;
    await page.locator('.loading').first().waitFor({ state: 'detached' });
    if (!(await page.evaluate(() => 'axe' in window))) await page.evaluate(axe.source);
    for (const [colorScheme, viewport] of [['dark', NARROW], ['light', WIDE]]) {
      await page.emulateMedia({ colorScheme });
      await page.setViewportSize(viewport);
      // Preloading would fetch the style sheets again, to no purpose here.
      const { violations } = await page.evaluate(() => window.axe.run({ preload: false, resultTypes: ['violations'] }));
      const serious = violations.filter(({ impact }) => impact === 'serious' || impact === 'critical');
      assert.deepEqual(serious.map(({ id, nodes }) => `${id}: ${nodes[0].html} ${nodes[0].failureSummary}`), [], `${page.url()}, ${colorScheme}`);
      assert.ok(await page.evaluate(() => document.documentElement.scrollWidth <= innerWidth), `${page.url()} overflows ${viewport.width} px`);
    }
  }
}
