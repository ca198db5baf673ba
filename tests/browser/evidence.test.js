// Receipts and proofs in the browser, and every API route against its description.

import assert from 'node:assert/strict';
import { copyFileSync, mkdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { after, afterEach, before, describe, it } from 'node:test';
import { Dashboard, launchBrowser } from './support/browser.js';
import { Cluster } from './support/cluster.js';
import { Contract } from './support/contract.js';
import { until } from './support/processes.js';

const UNKNOWN = '0'.repeat(64);

describe('receipts and proofs', () => {
  let cluster, browser, dashboard, page, api, proof, blamed, header, receipt;

  before(async () => {
    cluster = await Cluster.create('--app', 'smallbank', '--accounts', 100);
    await cluster.start();
    // Load fills batches, so that a Merkle path has steps.
    await cluster.run(['bench', '--rate', 1000, '--seconds', 1]);
    ({ proof, blamed } = await cluster.rewriteHistory());
    api = await Contract.of(cluster.url(0));
    const { batches } = await api.ask('/api/batches?limit=100');
    [{ header }] = batches.sort((a, b) => b.header.count - a.header.count);
    receipt = cluster.path('receipt.json');
    browser = await launchBrowser();
    dashboard = await Dashboard.open(browser, cluster.url(0));
    page = dashboard.page;
  });
  afterEach(() => dashboard.assertQuiet());
  after(() => Promise.all([browser?.close(), cluster?.remove()]));

  const choose = (file) => page.locator('input[type=file]').setInputFiles(file);

  it('pages through the ledger', async () => {
    const firstIndex = async () => Number((await page.locator('tbody a').first().textContent()).replace(',', ''));
    await dashboard.visit('ledger');
    const newest = await firstIndex();
    await page.getByRole('link', { name: 'Older' }).click();
    await page.getByRole('link', { name: 'Newest' }).waitFor();
    assert.equal(await firstIndex(), newest - 25);
    await page.getByRole('link', { name: 'Batches' }).click();
    await dashboard.sees('First index');
    await dashboard.assertAccessible();
  });

  it('pages forwards and backwards through the API, with filters', async () => {
    const walk = async (kind, query, bound, start) => {
      const rows = [];
      for (let next = start; next !== null;) {
        const answer = await api.ask(`/api/${kind}?${query}&${bound}=${next}`);
        rows.push(...answer[kind]);
        ({ next } = answer);
      }
      return rows;
    };
    const end = (await api.ask('/api/transactions?limit=1')).searched.last + 1;
    const all = await walk('transactions', `limit=100&before=${end}`, 'from', 0);
    assert.deepEqual(all.map(({ index }) => index), Array.from({ length: end - 1 }, (_, at) => at + 1));
    const [{ procedure, client }] = all;
    for (const filter of [{ procedure }, { client }, { procedure, client }, { procedure: 'smallbank' }]) {
      const expected = all.filter((row) => Object.entries(filter).every(([name, value]) => row[name] === value));
      const query = `limit=30&${new URLSearchParams(filter)}`;
      assert.ok(expected.length < all.length);
      assert.deepEqual(await walk('transactions', `${query}&before=${end}`, 'from', 1), expected);
      assert.deepEqual(await walk('transactions', query, 'before', end), expected.toReversed());
    }
    assert.deepEqual(await api.ask('/api/transactions?procedure=none&from=3&before=9'), { transactions: [], next: null, searched: { first: 3, last: 8 } });
    assert.deepEqual(await api.ask('/api/transactions?from=999999'), { transactions: [], next: null, searched: null });
    assert.deepEqual((await walk('batches', 'limit=2&before=6', 'from', 1)).map((batch) => batch.header.seq), [1, 2, 3, 4, 5]);
    for (const path of ['transactions?client=12', 'transactions?from=-1', 'batches?procedure=x']) await api.ask(`/api/${path}`, { status: 400 });
  });

  it('filters the ledger by procedure and client', async () => {
    const shown = (query) => until(`the page for ${query}`, async () => {
      const { transactions, searched: { first, last } } = await api.ask(`/api/transactions?${query}`);
      assert.deepEqual(await page.locator('tbody td:first-child').allTextContents(), transactions.map(({ index }) => index.toLocaleString('en')));
      assert.equal(await page.getByText(`Searched indices ${first.toLocaleString('en')} to ${last.toLocaleString('en')},`).count(), 1);
      return transactions;
    });
    const filter = 'procedure=smallbank.deposit_checking';
    await dashboard.visit('ledger');
    await page.getByLabel('Procedure').fill('smallbank.deposit_checking');
    await page.getByRole('button', { name: 'Filter' }).click();
    await shown(filter);
    await dashboard.visit(`ledger?${filter}&limit=2`);
    await shown(`${filter}&limit=2`);
    await page.getByRole('link', { name: 'Oldest' }).click();
    const from = (await shown(`${filter}&limit=2&from=1`)).at(-1).index + 1;
    await page.getByRole('link', { name: 'Newer' }).click();
    const [{ client }] = await shown(`${filter}&limit=2&from=${from}`);
    await dashboard.assertAccessible();
    await page.getByLabel('Procedure').fill('');
    await page.getByLabel('Client key').fill(client);
    await page.getByRole('button', { name: 'Filter' }).click();
    await shown(`client=${client}&from=${from}`);

    const markup = '<img src=x>&from=2#';
    await page.getByLabel('Procedure').fill(markup);
    await page.getByRole('button', { name: 'Filter' }).click();
    await dashboard.sees('Nothing matches here');
    assert.equal(await page.getByLabel('Procedure').inputValue(), markup);
    await page.getByRole('link', { name: 'Clear' }).click();
    await dashboard.sees('refreshed every few seconds');
    assert.equal(await page.getByLabel('Procedure').inputValue(), '');
  });

  it('downloads a receipt that the command line accepts', async () => {
    await dashboard.visit(`ledger/transactions/${header.first_index}`);
    const [download] = await Promise.all([page.waitForEvent('download'), page.getByRole('link', { name: 'Download receipt' }).click()]);
    await download.saveAs(receipt);
    const { index } = await cluster.run(['receipt', 'verify', receipt, '--genesis', cluster.path('service', 'genesis.json')]);
    assert.equal(index, header.first_index);
    await page.getByRole('button', { name: 'Verify' }).click();
    await dashboard.sees('The receipt is valid');
  });

  it('accepts a dropped receipt, and draws its Merkle path', async () => {
    await dashboard.visit('ledger/verify');
    const text = readFileSync(receipt, 'utf8');
    const dataTransfer = await page.evaluateHandle((content) => {
      const transfer = new DataTransfer();
      transfer.items.add(new File([content], 'receipt.json'));
      return transfer;
    }, text);
    await page.locator('.drop').dispatchEvent('drop', { dataTransfer });
    await dashboard.sees('The receipt is valid');
    const { path } = JSON.parse(text);
    assert.ok(path.length > 0);
    assert.deepEqual(await page.locator('.sibling title').allTextContents(), path);
    await dashboard.assertAccessible();
  });

  it('rejects a tampered receipt, and a file that is none', async () => {
    const tampered = JSON.parse(readFileSync(receipt, 'utf8'));
    tampered.transaction.outcome.reply = { result: '{"balance":1000000}' };
    tampered.header.time = 2 ** 53;
    await choose(cluster.write('tampered.json', JSON.stringify(tampered)));
    await dashboard.sees('The receipt is not valid');
    await dashboard.sees('≠', dashboard.card('Merkle path'));
    await dashboard.assertAccessible();
    await choose(cluster.write('letter.txt', 'Dear replica'));
    await dashboard.sees('This is not a receipt');
    await choose(cluster.write('huge.json', Buffer.alloc((8 << 20) + 1)));
    await dashboard.sees('over the limit of 8 MiB');
  });

  it('shows a call as part of its bundle, and draws both paths of its receipt', async () => {
    const lines = [1, 2, 3, 4, 5].map((account) => JSON.stringify({ account })).join('\n');
    const [first, , third] = await cluster.each('smallbank.balance', lines, '--receipts', cluster.path('each'));
    await until('the replica has committed them', async () => (await fetch(`${cluster.url(0)}/api/transactions/${third.index}`)).ok);
    const { bundle } = await api.ask(`/api/transactions/${third.index}/bundle`);
    assert.deepEqual([bundle.position, bundle.count, bundle.signed], [2, 5, true]);
    assert.equal((await api.ask(`/api/requests/${bundle.id}`)).index, first.index);
    assert.equal((await api.ask(`/api/transactions/${header.first_index}/bundle`)).bundle, null);

    const file = cluster.path('each', `${third.index}.json`);
    assert.deepEqual((await api.ask('/api/receipts/verify', { body: readFileSync(file) })).bundle, bundle);
    const saved = JSON.parse(readFileSync(file, 'utf8'));
    const siblings = (title) => dashboard.card(title).locator('.sibling title').allTextContents();
    await dashboard.visit(`ledger/transactions/${third.index}`);
    await dashboard.sees('Call 3 of 5 under one signature');
    await page.getByRole('button', { name: 'Verify' }).click();
    await dashboard.sees('The receipt is valid');
    assert.deepEqual(await siblings('Merkle path'), saved.path);
    assert.deepEqual(await siblings('Path in the bundle'), saved.transaction.request.authenticator.bundled.path);
    await dashboard.assertAccessible();

    saved.transaction.request.body.arguments = '{"account":9}';
    await dashboard.visit('ledger/verify');
    await choose(cluster.write('other-call.json', JSON.stringify(saved)));
    await dashboard.sees('The receipt is not valid');
    await dashboard.sees('Bundle id, not signed');
  });

  it('shows whom a proof blames, with both statements', async () => {
    await dashboard.visit('accountability');
    await dashboard.sees('This replica has saved no proofs');
    await choose(proof);
    await dashboard.sees('The proof holds');
    assert.ok(blamed.length >= 2);
    assert.deepEqual(await page.locator('tbody td:first-child').allTextContents(), blamed.map(({ member }) => member));
    const { verdict } = await api.ask('/api/proofs/verify', { body: readFileSync(proof) });
    assert.deepEqual(await page.locator('blockquote').allTextContents(), verdict.statements);
    await dashboard.assertAccessible();
  });

  it('blames nobody on a forged proof', async () => {
    const forged = readFileSync(proof, 'utf8').replace(/(?<="signature":\s*")./, (digit) => (digit === '0' ? '1' : '0'));
    await choose(cluster.write('forged.json', forged));
    await dashboard.sees('The proof does not hold');
    assert.equal(await page.getByText('member-').count(), 0);
  });

  it('lists a saved proof', async () => {
    const { verdict } = await api.ask('/api/proofs/verify', { body: readFileSync(proof) });
    // Correct replicas give each other no cause to save one, so it is put in place.
    mkdirSync(join(cluster.data(0), 'proofs'), { recursive: true });
    copyFileSync(proof, join(cluster.data(0), 'proofs', `${verdict.proof}.json`));
    await page.reload();
    await dashboard.sees(blamed[0].member, dashboard.card(`Saved proof ${verdict.proof.slice(0, 12)}`));
    assert.deepEqual(await api.ask(`/api/proofs/${verdict.proof}`), JSON.parse(readFileSync(proof, 'utf8')));
    assert.match(await api.ask('/metrics'), /^iaccf_misbehaviour_proofs 1/m);
    // This process did not save it, so the banner rests on the file alone, as after a restart.
    await dashboard.visit('overview');
    await dashboard.sees('This replica has saved a proof of misbehaviour');
  });

  it('answers every route as its description says', async () => {
    const { index, request } = await api.ask(`/api/transactions/${header.first_index}`);
    const reads = ['status', 'live', 'governance', 'proofs', 'batches/1', `batches/${header.seq}`, `transactions/${index}`, `transactions/${index}/receipt`, `transactions/${index}/bundle`, `requests/${request}`];
    for (const path of ['/healthz', '/readyz', ...reads.map((read) => `/api/${read}`)]) await api.ask(path);
    api.assertMatches('#/components/schemas/Live', await api.ask('/api/stream'));
    assert.equal((await api.ask('/api/receipts/verify', { body: readFileSync(receipt) })).valid, true);
    for (const kind of ['receipts', 'proofs']) assert.equal((await api.ask(`/api/${kind}/verify`, { body: '{}' })).valid, false);
    assert.equal((await api.ask('/api/transactions?limit=5000')).transactions.length, 100);
    for (const path of ['batches/999999', 'transactions/999999/receipt', 'transactions/999999/bundle', `requests/${UNKNOWN}`, `proofs/${UNKNOWN}`]) await api.ask(`/api/${path}`, { status: 404 });
    for (const path of ['batches/x', 'transactions?page=2', 'requests/12', 'proofs/x']) await api.ask(`/api/${path}`, { status: 400 });
    assert.deepEqual([...api.untried], []);
  });

  it('bounds uploads', async () => {
    for (const [kind, limit] of [['receipts', 8 << 20], ['proofs', 32 << 20]]) {
      await api.ask(`/api/${kind}/verify`, { body: Buffer.alloc(limit, 'x') });
      await api.ask(`/api/${kind}/verify`, { body: Buffer.alloc(limit + 1, 'x'), status: 413 });
    }
  });
});
