// Real replicas and gateways. The tests run in order, on one service that they break more and more.

import assert from 'node:assert/strict';
import { readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { after, test } from 'node:test';
import { BundleCutError, Key, OutcomeUnknownError, SignedRequest } from 'iaccf';
import { loadReceipt, loadRequest, loadTrust, saveHandovers, saveReceipt, saveRequest } from 'iaccf/node';
import { failureOf, PATIENCE_MS, startLiar, startService, take, until } from './support/processes.js';

const service = await startService([], 3000);
after(service.stop);
const client = await service.client();
const file = (name) => join(service.folder, name);
const put = (key) => ({ procedure: 'kv.put', arguments: { key, value: 'v' } });
const indices = (receipts) => receipts.map(({ index }) => index);
const range = (first, count) => Array.from({ length: count }, (_, offset) => first + BigInt(offset));

test('a call gives its receipt, whether the procedure succeeds or fails', async () => {
  const text = '{ "key":"\\u00e9",\n "value": "é🦀\\u0000" }';
  const written = await client.call('kv.put', text);
  assert.deepEqual([written.index, written.argumentsText, written.result(), written.error], [1n, text, {}, undefined]);
  assert.deepEqual((await client.call('kv.get', { key: 'é' })).result(), { value: 'é🦀\0' });
  assert.equal((await client.receipt(1)).argumentsText, text);

  const failed = await client.call('kv.cas', { key: 'é', expected: 'other', value: 'x' });
  assert.throws(() => failed.result(), { name: 'ProcedureError', message: failed.error });
  assert.equal(client.trust.verify(JSON.parse(JSON.stringify(failed))).error, failed.error);
  await assert.rejects(client.receipt(1000), { name: 'RefusedError', code: 'not_found' });
});

test('a query is marked as unverified, and writes nothing', async () => {
  const answer = await client.query('kv.delete', { key: 'é' });
  assert.deepEqual([answer.verified, answer.index, answer.result()], [false, 3n, { deleted: true }]);
  assert.deepEqual((await client.query('kv.get', { key: 'é' })).result(), { value: 'é🦀\0' });
  assert.match((await client.query('no such/procedure?')).error, /procedure/);
});

test('concurrent calls each run once', async () => {
  const receipts = await Promise.all(Array.from({ length: 30 }, () => client.call('kv.get', { key: 'a' })));
  assert.deepEqual(new Set(indices(receipts)), new Set(range(4n, 30)));
});

test('requests and receipts pass both ways with the command line', async () => {
  const [{ request: id }] = await service.cli('call', 'kv.put', '{"key": "a", "value": "1"}', '--sign-only', 'theirs.json');
  const theirs = await loadRequest(file('theirs.json'));
  const [receipt] = await client.submit(theirs);
  assert.equal(receipt.requestId, id);
  assert.equal((await client.submit(theirs))[0].index, receipt.index);

  const ours = await client.sign('kv.get', { key: 'a' });
  await saveRequest(file('ours.json'), ours);
  await service.cli('submit', 'ours.json', '--receipt', 'from-cli.json');
  const fromCli = await loadReceipt(file('from-cli.json'), client.trust);
  assert.deepEqual([fromCli.requestId, fromCli.result()], [ours.id, { value: '1' }]);
  assert.throws(() => client.trust.verify(fromCli.toText(), theirs), { rule: 'own-request' });

  const bundle = await client.signMany(['x', 'y', 'z'].map(put));
  await saveRequest(file('bundle.json'), bundle);
  const lines = await service.cli('submit', 'bundle.json', '--receipts', 'bundled');
  const bundled = await client.submit(bundle);
  assert.deepEqual(indices(bundled), lines.map(({ index }) => BigInt(index)));
  for (const one of bundled) assert.equal((await loadReceipt(file(`bundled/${one.index}.json`), client.trust)).requestId, one.requestId);

  for (const one of [receipt, ...bundled]) {
    await saveReceipt(file(`${one.index}.json`), one);
    const [report] = await service.cli('receipt', 'verify', `${one.index}.json`, '--genesis', service.genesis);
    assert.deepEqual([BigInt(report.index), report.request, report.arguments], [one.index, one.requestId, one.arguments()]);
  }
});

test('a full bundle runs in order', async () => {
  const calls = Array.from({ length: 1024 }, (_, n) => ({ procedure: 'kv.cas', arguments: { key: 'n', expected: n ? `${n - 1}` : null, value: `${n}` } }));
  const receipts = await client.callMany(calls);
  assert.deepEqual(indices(receipts), range(receipts[0].index, 1024));
  assert.ok(receipts.every(({ error }) => error === undefined));
  assert.equal((await client.receipt(receipts[700].index)).requestId, client.trust.verify(receipts[700].toText()).requestId);
});

test('a watch filters, starts at the next by default, and ends with its signal', async (t) => {
  const other = Key.generate();
  const { index: from } = await client.call('kv.get', { key: 'a' });
  const stranger = await service.client({ key: other });
  const [, wanted] = await stranger.callMany([put('b'), { procedure: 'kv.get', arguments: { key: 'b' } }]);
  const controller = new AbortController();
  const filtered = client.watch({ from, procedure: 'kv.get', client: other.publicKey.toUpperCase(), signal: controller.signal });
  assert.equal((await filtered.next()).value.requestId, wanted.requestId);
  const pending = filtered.next();
  controller.abort('enough');
  assert.equal(await failureOf(pending), 'enough');

  const recorder = await startLiar(service.gateways[0]);
  t.after(recorder.stop);
  const recorded = await service.client({ gateways: `${recorder.url}/honest` });
  await recorded.call('kv.get', { key: 'a' });
  const fresh = recorded.watch();
  const first = fresh.next();
  await until('it watches', async () => (await recorder.seen('honest', 'watch')).length > 0);
  const { index } = await client.call('kv.get', { key: 'a' });
  assert.equal((await first).value.index, index);
  await fresh.return();
});

test("no caller's arguments can stop a watch", async () => {
  const nested = (depth) => `{"a":${'['.repeat(depth)}${']'.repeat(depth)}}`;
  const texts = ['{"a":1,"a":2,"__proto__":{}}', '{"a":-0,"b":1e999}', '{"a":"\\ud800"}', '{\r\n\ndata: 1\n\n', '{\n"a":"\u2028"}', '', nested(60), nested(50_000)];
  const [{ index: from }] = await client.callMany(texts.map((text) => ({ procedure: 'kv.get', arguments: text })));
  const feed = client.watch({ from });
  assert.deepEqual((await take(feed, texts.length)).map(({ argumentsText }) => argumentsText), texts);
  await feed.return();
});

test('a token opens a gateway, and a wrong one is refused', async () => {
  await writeFile(file('token'), 'sixteen-characters-or-more\n', { mode: 0o600 });
  const { url } = await service.do('start_gateway', { number: 2, options: ['--token', file('token')] });
  const admitted = await service.client({ gateways: { url, token: 'sixteen-characters-or-more\n' } });
  const { index } = await admitted.call('kv.get', { key: 'a' });
  for await (const receipt of admitted.watch({ from: index })) {
    assert.equal(receipt.index, index);
    break;
  }
  const refused = await service.client({ gateways: { url, token: 'wrong' } });
  await assert.rejects(refused.call('kv.get', { key: 'a' }), { name: 'RefusedError', code: 'unauthorized', request: undefined });
  await assert.rejects(refused.watch({ from: 1 }).next(), { name: 'RefusedError', code: 'unauthorized' });
  await service.do('kill_gateway', { number: 2 });
});

test('calls and a watch go on through a killed gateway, a killed primary and a handover', async () => {
  // With so much patience, it stays with the first gateway until that dies.
  const [caller, watcher] = await Promise.all([0, 1].map(() => service.client({ patienceMs: PATIENCE_MS })));
  const receipts = [await caller.call('kv.put', put('before').arguments)];
  const feed = watcher.watch({ from: receipts[0].index });
  const watched = await take(feed, 1);
  for (const [order, details] of [['kill_gateway', { number: 0 }], ['kill_primary'], ['start_replicas'], ['replace_replica']]) {
    const [during] = await Promise.all([caller.call('kv.put', put(order).arguments), service.do(order, details)]);
    receipts.push(during, ...(await caller.callMany([put('after'), put(order)])));
  }
  const count = Number(receipts.at(-1).index - receipts[0].index) + 1;
  watched.push(...(await take(feed, count - 1)));
  await feed.return();
  assert.deepEqual(indices(watched), range(receipts[0].index, count));
  assert.deepEqual(watched.filter(({ procedure }) => procedure === 'kv.put').map(({ requestId }) => requestId), receipts.map(({ requestId }) => requestId));
  assert.deepEqual([receipts.at(-1).epoch, caller.trust.knownHandovers, watcher.trust.knownHandovers], [1, 1, 1]);

  await saveHandovers(file('handovers.json'), caller.trust);
  await saveReceipt(file('old.json'), receipts[0]);
  const [report] = await service.cli('receipt', 'verify', 'old.json', '--genesis', service.genesis, '--cache', 'handovers.json');
  assert.equal(report.known_handovers, 1);
  await service.cli('call', 'kv.scan', '{"limit": 1}', '--timeout', String(PATIENCE_MS / 1000));
  assert.equal((await loadTrust(service.genesis, file('client.cache.json'))).configuration, caller.trust.configuration);
});

test('a client that knows a handover signs only past it, whatever a gateway hides', async (t) => {
  const liar = await startLiar(service.gateways[1]);
  t.after(liar.stop);
  const { header } = JSON.parse(await readFile(file('handovers.json'), 'utf8')).handovers[0];
  const trust = await loadTrust(service.genesis, file('handovers.json'));
  const restarted = await service.client({ gateways: `${liar.url}/min-index-stale`, trust });
  assert.equal((await restarted.sign('kv.scan')).minIndex, BigInt(header.first_index + header.count));
});

test('a cut bundle hands back the calls that never run', async () => {
  await service.do('vote', { actions: [{ set_batch_limits: { max_batch_transactions: 4 } }] });
  const bundle = await client.signMany(['0', '1', '2', '3', '4', '5'].map((n) => put(`cut${n}`)));
  const cut = await failureOf(client.submit(bundle));
  assert.ok(cut instanceof BundleCutError, cut);
  assert.deepEqual([cut.receipts.length, cut.remaining], [4, bundle.calls.slice(4)]);
  assert.deepEqual(indices((await failureOf(client.submit(bundle))).receipts), indices(cut.receipts));
  assert.deepEqual((await client.query('kv.get', { key: 'cut4' })).result(), { value: null });
  assert.deepEqual(indices(await client.callMany(cut.remaining)), range(cut.receipts[3].index + 1n, 2));
});

test('with no quorum the outcome is unknown, and the error has the request that then runs once', async () => {
  const request = await client.sign('kv.cas', { key: 'once', expected: null, value: 'v' });
  await service.do('kill_primary');
  await service.do('kill_primary');
  const error = await failureOf(client.submit(request, { timeoutMs: 500 }));
  assert.ok(error instanceof OutcomeUnknownError, error);
  await assert.rejects(client.query('kv.scan', {}, { timeoutMs: 200 }), { name: 'UnavailableError' });
  await service.do('start_replicas');
  const [receipt] = await client.submit(SignedRequest.fromText(JSON.parse(JSON.stringify(error)).request));
  assert.deepEqual([receipt.requestId, receipt.error], [request.id, undefined]);
});
