// The dashboard of a successor that was founded after a fork, and of that one's successor.

import assert from 'node:assert/strict';
import { copyFileSync, mkdirSync, readFileSync, renameSync } from 'node:fs';
import { join } from 'node:path';
import { after, afterEach, before, describe, it } from 'node:test';
import { Dashboard, launchBrowser } from './support/browser.js';
import { ALL, Cluster } from './support/cluster.js';
import { Contract } from './support/contract.js';

const SIGNERS = ['member-0', 'member-1', 'member-2'];

describe('a successor', () => {
  let cluster, browser, dashboard, page, api, proof, heir, first, kept, lost, genesis;

  const deposit = (...options) => cluster.call('smallbank.deposit_checking', { account: 1, amount: 1 }, ...options);
  const choose = (file) => page.locator('input[type=file]').setInputFiles(file);
  const check = (noun, file) => api.ask(`/api/${noun}s/verify`, { body: readFileSync(file) });

  before(async () => {
    cluster = await Cluster.create('--app', 'smallbank', '--accounts', 2);
    [kept, lost, genesis] = [cluster.path('kept.json'), cluster.path('forgotten.json'), cluster.path('service', 'genesis.json')];
    await cluster.start();
    await deposit('--receipt', kept);
    await cluster.propose([{ set_batch_limits: { max_batch_transactions: 100 } }], []);
    ({ proof } = await cluster.rewriteHistory());
    await cluster.stop(ALL, 'SIGTERM');
    heir = await cluster.found('heir', 3, genesis, ...ALL.flatMap((i) => ['--data', cluster.data(i)]), '--receipt', lost, '--give-up', lost);
    first = heir.cut.index + 1;
    await cluster.moveTo(heir.dir, 3);
    api = await Contract.of(cluster.url(3));
    browser = await launchBrowser();
    dashboard = await Dashboard.open(browser, cluster.url(3));
    page = dashboard.page;
  });
  afterEach(() => dashboard.assertQuiet());
  after(() => Promise.all([browser?.close(), cluster?.remove()]));

  it('says where it comes from', async () => {
    const { service, predecessor, cut, given_up } = heir;
    const status = await api.ask('/api/status');
    assert.deepEqual(status.succession, { service, predecessor, cut, given_up: { batch: given_up.seq, id: given_up.id }, signers: SIGNERS });
    assert.deepEqual([status.first_index, status.committed_index], [first, first - 1]);
    for (const text of [predecessor, `After index ${cut.index},`, given_up.id.slice(0, 16), ...SIGNERS]) {
      await dashboard.sees(text, dashboard.card('This service is a successor'));
    }
    await dashboard.assertAccessible();
    await dashboard.visit('governance');
    await dashboard.sees(predecessor, dashboard.card('Successions'));
    await dashboard.sees('at index 2, in an earlier service', dashboard.card('Proposals'));
    await dashboard.assertAccessible();
  });

  it('starts its ledger at the first index', async () => {
    assert.deepEqual(await api.ask('/api/transactions'), { transactions: [], next: null, searched: null });
    for (let count = 0; count < 2; count++) await deposit();
    await dashboard.visit('ledger');
    await dashboard.sees(`ledger starts at index ${first}`);
    await page.locator(`tbody a[href$="/transactions/${first + 1}"]`).waitFor();
    for (const [query, indices] of [['', [first + 1, first]], ['?from=1', [first, first + 1]], [`?before=${first}`, []]]) {
      const { transactions, next } = await api.ask(`/api/transactions${query}`);
      assert.deepEqual([transactions.map(({ index }) => index), next], [indices, null]);
    }
    assert.equal(await page.getByRole('link', { name: 'Oldest' }).getAttribute('href'), `#/ledger?from=${first}`);
    await dashboard.assertAccessible();
    for (const path of ['', '/receipt', '/bundle']) {
      assert.match((await api.ask(`/api/transactions/${first - 1}${path}`, { status: 404 })).error, /--past/);
    }
    await dashboard.visit(`ledger/transactions/${first}`);
    await page.getByRole('button', { name: 'Verify' }).click();
    await dashboard.sees(`heir signed for this outcome at index ${first}.`);
  });

  it('tells kept receipts from lost ones, by the history', async () => {
    await dashboard.visit('ledger/verify');
    await choose(kept);
    await dashboard.sees('of an earlier service, and the succession kept it');
    assert.equal(await dashboard.card('What it proves').getByRole('link').count(), 0);
    assert.equal((await check('receipt', kept)).signers.length, 3);
    await choose(lost);
    await dashboard.sees('member-0, member-1 and member-2 founded a successor without it');
    await dashboard.assertAccessible();

    const history = cluster.path('service', 'replica-3', `history-${heir.service.slice(0, 16)}.ids`);
    renameSync(history, cluster.path('aside'));
    const { valid, past } = await check('receipt', kept);
    assert.deepEqual([valid, past.fate], [false, 'contested']);
    await choose(kept);
    await dashboard.sees('cannot tell whether the receipt was kept');
    renameSync(cluster.path('aside'), history);

    const altered = cluster.write('altered.json', readFileSync(lost, 'utf8').replace('100', '101'));
    const forged = await check('receipt', altered);
    assert.deepEqual([forged.valid, forged.past], [false, null]);
  });

  it('judges a proof about its predecessor, and one of two successors', async () => {
    const { verdict, earlier_service } = await check('proof', proof);
    assert.equal(earlier_service, heir.predecessor);
    mkdirSync(join(cluster.data(3), 'proofs'), { recursive: true });
    copyFileSync(proof, join(cluster.data(3), 'proofs', `${verdict.proof}.json`));
    assert.deepEqual((await api.ask('/api/proofs')).proofs.map((saved) => saved.verdict), [verdict]);

    const [rival, rivals] = [await cluster.found('rival', 2, genesis, '--data', cluster.data(0)), cluster.path('rivals.json')];
    await cluster.run(['successor', 'verify', join(rival.dir, 'genesis.json'), '--proof', rivals], 3);
    assert.deepEqual((await check('proof', rivals)).schism.successors, [heir.service, rival.service].sort());
    await dashboard.visit('accountability');
    await choose(rivals);
    await dashboard.sees(/member-0 \(key .*member-1 \(key .*member-2 \(key .* are to blame/, dashboard.card('Your proof'));
    await dashboard.sees('It is about an earlier service');
    await dashboard.sees('They signed two successors of one service');
    await dashboard.assertAccessible();
    const twice = JSON.parse(readFileSync(rivals, 'utf8'));
    twice.rivals[1] = twice.rivals[0];
    assert.equal((await check('proof', cluster.write('twice.json', JSON.stringify(twice)))).valid, false);
  });

  it('has a successor of its own, which knows both earlier services', async () => {
    const middle = cluster.path('middle.json');
    await cluster.run(['receipt', 'fetch', first, '--out', middle]);
    await page.goto('about:blank');
    await cluster.stop(ALL, 'SIGTERM');
    const next = await cluster.found('next', 2, join(heir.dir, 'genesis.json'), '--data', cluster.data(3));
    await cluster.moveTo(next.dir, 2);
    api = await Contract.of(cluster.url(2));
    assert.deepEqual((await api.ask('/api/governance')).successions.map(({ service }) => service), [next.service, heir.service]);
    for (const [file, fate, { service }] of [[kept, 'kept', heir], [lost, 'lost', heir], [middle, 'kept', next]]) {
      const { valid, past } = await check('receipt', file);
      assert.deepEqual([valid, past.fate, past.succession.service], [fate === 'kept', fate, service]);
    }
    const marked = cluster.write('marked.json', `\uFEFF${readFileSync(proof, 'utf8')}`);
    assert.equal((await check('proof', marked)).earlier_service, heir.predecessor);
  });
});
