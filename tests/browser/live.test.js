// The dashboard while a service runs, changes and fails. Each test builds on the one before.

import assert from 'node:assert/strict';
import { after, afterEach, before, describe, it } from 'node:test';
import { fileURLToPath } from 'node:url';
import { Dashboard, launchBrowser } from './support/browser.js';
import { ALL, Cluster } from './support/cluster.js';
import { Contract } from './support/contract.js';
import { until } from './support/processes.js';

const MARKUP = '<img src=x onerror=alert(1)><b id=injected>bold</b>';
const MODULE = fileURLToPath(new URL('../../examples/procedures/counter.wat', import.meta.url));

describe('a running service', () => {
  let cluster, browser, dashboard, page, api, watched, killed;

  before(async () => {
    cluster = await Cluster.create('--checkpoint-interval', 10);
    await cluster.start();
    browser = await launchBrowser();
    watched = 3;
    dashboard = await Dashboard.open(browser, cluster.url(watched));
    page = dashboard.page;
    api = await Contract.of(cluster.url(watched));
  });
  afterEach(() => dashboard.assertQuiet());
  after(() => Promise.all([browser?.close(), cluster?.remove()]));

  async function search(text) {
    await page.getByRole('searchbox').fill(text);
    await page.keyboard.press('Enter');
  }

  /** Resolves once the page has drawn two more snapshots. */
  async function redraws() {
    const uptime = page.locator('.about dd').last();
    for (let count = 0; count < 2; count += 1) {
      const old = await uptime.textContent();
      await until('the page is redrawn', async () => (await uptime.textContent()) !== old);
    }
  }

  it('is healthy, and lists its replicas', async () => {
    await dashboard.sees('Healthy: one more replica may fail');
    for (const i of ALL) await dashboard.sees(`member-${i}`, page.getByRole('row', { name: `replica-${i}` }));
    await dashboard.assertAccessible();
  });

  it('shows the rules in force, and what each replica runs', async () => {
    const { release, rules } = await api.ask('/api/status');
    await dashboard.sees(`Rules ${rules} are in force`, dashboard.card('Replicas'));
    for (const i of ALL) await dashboard.sees(release, page.getByRole('row', { name: `replica-${i}` }));
  });

  it('reads a chart out by keyboard', async () => {
    await redraws();
    const chart = page.getByRole('slider', { name: 'Throughput' });
    await chart.press('Home');
    const first = await chart.getAttribute('aria-valuetext');
    await chart.press('ArrowRight');
    assert.equal(await chart.getAttribute('aria-valuenow'), '1');
    assert.notEqual(await chart.getAttribute('aria-valuetext'), first);
  });

  it('shows a new transaction without a reload, with its markup as text', async () => {
    await page.getByRole('link', { name: 'Ledger' }).press('Enter');
    await dashboard.sees('No transactions here');
    await cluster.call('kv.put', { key: 'greeting', value: MARKUP });
    await dashboard.sees(MARKUP, page.getByRole('row', { name: 'kv.put' }));
    assert.equal(await page.locator('main img, #injected').count(), 0);
    await dashboard.assertAccessible();
    await page.getByRole('row', { name: 'kv.put' }).getByRole('link').first().click();
    await dashboard.sees(`"value": "${MARKUP}"`);
    assert.equal(await page.locator('main img, #injected').count(), 0);
    await dashboard.assertAccessible();
  });

  it('keeps typed text, focus and selection through live updates', async () => {
    // A pointer left on one of its links would hold the list still.
    await page.mouse.move(0, 0);
    await dashboard.visit('ledger');
    const box = page.getByRole('searchbox');
    await box.fill('batch 1');
    await cluster.call('kv.put', { key: 'second', value: '2' });
    await dashboard.sees('"second"');
    assert.deepEqual(await box.evaluate((input) => [input.value, input === document.activeElement]), ['batch 1', true]);

    await dashboard.visit('protocol');
    const id = page.locator('tbody code').first();
    await id.selectText();
    const selected = await id.textContent();
    await cluster.call('kv.put', { key: 'third', value: '3' });
    await redraws();
    assert.equal(await page.evaluate(() => getSelection().toString()), selected);
    assert.equal(await id.textContent(), selected);
    await page.evaluate(() => getSelection().removeAllRanges());
    await until('the table moves on', async () => (await id.textContent()) !== selected);
  });

  it('finds things by index, batch and request id, with numbers exact', async () => {
    const { index } = await cluster.run(['call', 'kv.missing', '{"amount":9007199254740993}'], 4);
    const { request, batch } = await until('it commits here', () => api.ask(`/api/transactions/${index}`));
    await dashboard.visit('ledger');
    for (const [query, title] of [[`${index}`, `Transaction ${index}`], [request, `Request ${request.slice(0, 12)}`]]) {
      await search(query);
      await page.getByRole('heading', { name: title }).waitFor();
      await dashboard.sees('"amount": 9007199254740993', dashboard.card('Committed with an error'));
    }
    await search(`batch ${batch}`);
    await dashboard.sees('kv.missing', dashboard.card('Transactions'));
    await page.reload();
    await dashboard.sees('Opened by', dashboard.card('Commit certificate'));
    await dashboard.assertAccessible();
    await search('999999');
    await dashboard.sees('No transaction is committed here at index 999999');
    dashboard.assertQuiet(/transactions\/999999: .*404/);
  });

  it('draws the seven actors and the pool, in the order in which a request passes', async () => {
    await dashboard.visit('actors');
    await dashboard.sees('LedgerWriter', page.getByRole('row', { name: 'Ledger writer' }));
    assert.equal(await page.locator('.actor').count(), 8);
    const left = async (name) => (await page.locator('.actor', { hasText: name }).boundingBox()).x;
    const path = await Promise.all(['Network', 'Verifier', 'Execution', 'Consensus'].map(left));
    assert.deepEqual(path, [...new Set(path)].sort((a, b) => a - b));
    const { actors, pool } = await api.ask('/api/live');
    assert.deepEqual([actors.find(({ name }) => name === 'verifier').thread, pool.thread], [0, 4]);
    await dashboard.assertAccessible();
  });

  it('draws a bottleneck, batches in flight and a transfer', async (test) => {
    // These states pass too quickly to catch, so a real snapshot is edited to hold them.
    const live = await api.ask('/api/live');
    const loads = { network: 0.4, consensus: 0.5, execution: 0.6 };
    live.actors.forEach((actor) => Object.assign(actor, { busy: loads[actor.name] ?? 0, thread: actor.name === 'execution' ? 1 : 0 }));
    live.pool.busy = 0.1;
    const flying = { ...live.batches[0], opened: [], first_index: null, time: null };
    live.batches.unshift(
      { ...flying, seq: 902, id: '2'.repeat(64), phase: 'pre_prepared', voted: ['replica-0'] },
      { ...flying, seq: 901, id: '1'.repeat(64), phase: 'prepared', voted: ['replica-0', 'replica-1', 'replica-2'], opened: ['replica-1'] },
    );
    live.transfer = { checkpoint: 900, received: 12, total: 40 };
    api.assertMatches('#/components/schemas/Live', live);

    const edited = await Dashboard.open(browser, cluster.url(watched));
    test.after(() => edited.page.context().close());
    await edited.page.addInitScript((data) => {
      window.EventSource = class {
        #timer = setInterval(() => this.onmessage({ data }), 200);
        close = () => clearInterval(this.#timer);
      };
    }, JSON.stringify(live));
    await edited.page.reload();
    await edited.visit('actors');
    await edited.sees('The bottleneck is the consensus actor');
    await edited.assertAccessible();
    await edited.visit('protocol');
    await edited.sees('Fetching checkpoint 900: 12 of 40 chunks');
    const ballots = edited.page.getByRole('row', { name: /^901 Prepared/ }).getByRole('img');
    assert.deepEqual(await ballots.evaluateAll((marks) => marks.map(({ title }) => title)), ['Voted', 'Voted and opened', 'Voted', 'Nothing seen']);
    await edited.assertAccessible();
    edited.assertQuiet();
  });

  it('follows proposals, modules and configurations', async () => {
    await dashboard.visit('governance');
    await dashboard.sees('No proposals yet');
    await cluster.propose([{ install_module: { name: 'counter', path: MODULE } }], [0, 1, 2]);
    await cluster.propose([{ set_timeouts: { clock_tolerance_ms: 20_000 } }], [0, 1, 2]);
    await cluster.propose([{ set_enrolment_quota: { member: 'member-2', keys: 77 } }], [0, 1, 2]);
    await dashboard.sees('77', dashboard.card('Enrolled keys'));
    await cluster.propose([{ set_open: { open: false } }], [1]);
    await dashboard.sees('1 of 3 votes');
    await dashboard.sees('increment', dashboard.card('Installed modules'));
    await dashboard.sees('It changed the settings.', dashboard.card('Configurations'));
    await api.ask('/api/governance');
    await dashboard.assertAccessible();
  });

  it('remembers the theme', async () => {
    const background = () => page.evaluate(() => getComputedStyle(document.body).backgroundColor);
    const light = await background();
    await page.getByRole('button', { name: 'Dark theme' }).click();
    await page.reload();
    assert.notEqual(await background(), light);
    await page.getByRole('button', { name: 'Light theme' }).click();
    assert.equal(await background(), light);
  });

  it('closes its stream while the tab is hidden', async () => {
    // A headless tab is always visible, so the test stands in for the window manager.
    const hide = (hidden) => page.evaluate((value) => {
      Object.defineProperty(document, 'hidden', { value, configurable: true });
      document.dispatchEvent(new Event('visibilitychange'));
    }, hidden);
    const isStream = (request) => request.url().endsWith('/api/stream');
    await dashboard.sees('Seen from');
    await Promise.all([page.waitForEvent('requestfailed', isStream), hide(true)]);
    await Promise.all([page.waitForRequest(isStream), hide(false)]);
  });

  it('shows the view change when the primary is killed', async () => {
    const { view, replicas } = await cluster.status(watched);
    killed = replicas.findIndex(({ role }) => role === 'primary');
    if (killed === watched) {
      // On a slow machine, earlier view changes can have made the watched replica the primary.
      watched = 2;
      await page.close();
      dashboard = await Dashboard.open(browser, cluster.url(watched));
      [page, api] = [dashboard.page, await Contract.of(cluster.url(watched))];
    }
    await dashboard.visit('protocol');
    await cluster.stop([killed]);
    const { index } = await cluster.call('kv.put', { key: 'after', value: 'the crash' });
    await dashboard.sees(new RegExp(`Moved to view ${view + 1}: \\w`), dashboard.card('View changes'));
    await dashboard.sees('Took the checkpoint', dashboard.card('Checkpoints'));
    await dashboard.assertAccessible();
    await dashboard.visit('overview');
    await dashboard.sees(new RegExp(`Degraded: replica-${killed} unreachable for \\d+ s; no more replicas may fail`));

    await until('it commits here', () => api.ask(`/api/transactions/${index}`));
    const { header } = (await api.ask('/api/batches')).batches.find((batch) => batch.header.first);
    await api.ask(`/api/batches/${header.seq}`);
    await dashboard.visit(`ledger/batches/${header.seq}`);
    await dashboard.sees('View-change from', dashboard.card('Evidence'));
  });

  it('changes its verdict when the quorum is lost, and again when it is back', async () => {
    const second = ALL.find((i) => i !== killed && i !== watched);
    const down = [killed, second].sort();
    await dashboard.visit('overview');
    await cluster.stop([second]);
    await dashboard.sees(`No quorum: replica-${down[0]} and replica-${down[1]} unreachable for`);
    assert.equal(await api.ask('/readyz', { status: 503 }), 'no_quorum\n');
    assert.equal(await api.ask('/healthz'), 'ok\n');
    assert.match(await api.ask('/metrics'), /^iaccf_fault_margin -1/m);
    await api.ask('/api/live');
    await dashboard.assertAccessible();
    await dashboard.visit('ledger');
    await dashboard.sees('the crash');
    await dashboard.visit('overview');
    await cluster.start(down);
    await dashboard.sees('Healthy: one more replica may fail');
    // Lone requests are checked in place, but the batches that a replica has missed go to the pool.
    const returned = await Contract.of(cluster.url(killed));
    await until('its pool has worked', async () => {
      return Number(/^iaccf_pool_busy_seconds_total (.*)$/m.exec(await returned.ask('/metrics'))[1]) > 0;
    });
  });

  it('withdraws its verdict when its replica freezes, and recovers by itself', async () => {
    cluster.signal(watched, 'SIGSTOP');
    await dashboard.sees('Disconnected from this replica');
    assert.equal(await page.getByText('Healthy').count(), 0);
    await dashboard.assertAccessible();
    cluster.signal(watched, 'SIGCONT');
    await page.locator('.verdict').waitFor();
  });
});
