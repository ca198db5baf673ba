// The installed package in real Chromium, with no bundler: any import of Node's would fail to load.

import assert from 'node:assert/strict';
import { existsSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { delimiter, join } from 'node:path';
import { after, test } from 'node:test';
import { chromium } from 'playwright-core';
import { assertConforms } from './support/cases.js';
import { FILES } from './support/conformance.js';
import { CHECKOUT, PATIENCE_MS, serve, startLiar, startService } from './support/processes.js';

const IMPORTS = { iaccf: '/node_modules/iaccf/dist/index.js', '@noble/': '/node_modules/@noble/' };

/** @type {import('node:http').RequestListener} */
async function site(request, response) {
  const { pathname } = new URL(request.url, 'http://127.0.0.1');
  if (pathname === '/') {
    response.setHeader('content-type', 'text/html').end(`<!doctype html><script type="importmap">${JSON.stringify({ imports: IMPORTS })}</script>`);
    return;
  }
  const path = join(pathname.startsWith('/tests/conformance/') ? CHECKOUT : process.cwd(), pathname);
  if (existsSync(path)) response.setHeader('content-type', 'text/javascript; charset=utf-8').end(await readFile(path));
  else response.writeHead(404).end();
}

const name = process.env.CHROMIUM ?? 'chromium';
const executablePath = name.includes('/') ? name : process.env.PATH.split(delimiter).map((folder) => join(folder, name)).find(existsSync);
const [allowed, foreign, service, browser] = await Promise.all([
  serve(site),
  serve(site),
  startService(),
  chromium.launch({ executablePath, args: ['--disable-gpu', '--disable-quic'], timeout: PATIENCE_MS }),
]);
after(() => Promise.all([browser.close(), service.stop(), allowed.stop(), foreign.stop()]));
const { url: gateway } = await service.do('start_gateway', { number: 2, options: ['--sign', '--origin', allowed.url] });
const genesis = await readFile(service.genesis, 'utf8');

/** @param {{ url: string }} origin */
async function visit(origin) {
  const page = await browser.newPage();
  page.setDefaultTimeout(PATIENCE_MS);
  await page.goto(origin.url);
  return page;
}

const page = await visit(allowed);

test('the conformance set passes in a page', async () => {
  for (const file of FILES) {
    const results = await page.evaluate(async (wanted) => {
      const { runCases } = await import('/test/support/conformance.js');
      return JSON.stringify(await runCases(wanted, async (each) => (await fetch(`/tests/conformance/${each}.json`)).json()));
    }, file);
    await assertConforms(file, JSON.parse(results));
  }
});

test('a page on an allowed origin calls, bundles, queries and watches, past a gateway that redirects', async (t) => {
  const liar = await startLiar(service.gateways[0]);
  t.after(liar.stop);
  const gateways = [{ url: `${liar.url}/redirect`, token: 'for-the-liar' }, { url: gateway, token: 'needs-a-preflight' }];
  const seen = await page.evaluate(async (settings) => {
    const { Client, Key, Trust } = await import('iaccf');
    const key = Key.fromPem(Key.generate().toPem());
    const client = new Client({ ...settings, trust: new Trust(settings.genesis), key });
    const first = await client.call('kv.put', { key: 'page', value: '🦀' });
    const feed = client.watch({ from: first.index });
    const watched = [(await feed.next()).value];
    const bundle = await client.callMany(['kv.get', 'kv.delete'].map((procedure) => ({ procedure, arguments: { key: 'page' } })));
    for await (const receipt of feed) if (watched.push(receipt) === 3) break;
    const answer = await client.query('kv.get', { key: 'page' });
    const missing = await client.receipt(1000).catch((error) => error.message);
    return { made: [first, ...bundle].map((one) => one.toText()), watched: watched.map((one) => one.requestId), answer: answer.result(), missing };
  }, { gateways, genesis, timeoutMs: PATIENCE_MS });

  const { trust } = await service.client();
  const receipts = seen.made.map((text) => trust.verify(text));
  assert.deepEqual(receipts.map((receipt) => receipt.result()), [{}, { value: '🦀' }, { deleted: true }]);
  assert.deepEqual([seen.watched, seen.answer], [receipts.map(({ requestId }) => requestId), { value: null }]);
  for (const reason of [/a redirect/, /not_found/]) assert.match(seen.missing, reason);
  assert.deepEqual(await liar.seen('honest.after-redirect'), []);
});

test('a page on another origin cannot make a signing gateway act', async () => {
  const client = await service.client();
  const target = `${gateway}/v1/call/kv.put`;
  /** Posts in each way that a page can, and gives how many transactions that made. @param {{ url: string }} origin */
  async function attempt(origin) {
    const before = await client.call('kv.scan');
    const tab = await visit(origin);
    await tab.evaluate(async (url) => {
      const post = { method: 'POST', body: '{"key": "forged", "value": "v"}' };
      await fetch(url, { ...post, headers: { 'content-type': 'application/json' } }).catch(() => {});
      await fetch(url, post).catch(() => {});
      await fetch(url, { ...post, mode: 'no-cors' }).catch(() => {});
      await fetch(url, { ...post, mode: 'no-cors', referrerPolicy: 'no-referrer' }).catch(() => {});
      document.body.innerHTML = `<form method="post" enctype="text/plain" action="${url}"><input name='{"key":"forged","value":"' value='"}'><button>`;
    }, target);
    await Promise.all([tab.waitForResponse(target), tab.click('button')]);
    return (await client.call('kv.scan')).index - before.index - 1n;
  }
  assert.equal(await attempt(foreign), 0n);
  // The same posts do work from the allowed origin. Browsers differ on whether the one with no referrer names it.
  assert.ok((await attempt(allowed)) >= 4n);
});
