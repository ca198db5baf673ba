// SmallBank under rules 1, with a request window so short that a stale min_index shows.

import assert from 'node:assert/strict';
import { after, test } from 'node:test';
import { failureOf, PATIENCE_MS, startLiar, startService } from './support/processes.js';

const service = await startService(['--app', 'smallbank', '--accounts', '2', '--rules', '1', '--request-window', '2']);
// One gateway serves all, since another would learn of each call a moment later.
const [honest] = service.gateways;
const liar = await startLiar(honest);
after(() => Promise.all([liar.stop(), service.stop()]));
const client = await service.client({ gateways: honest });
const account = { account: 0 };

test('integers keep all 64 bits through the service', async () => {
  const amount = 2n ** 63n - 2001n;
  assert.deepEqual((await client.call('smallbank.deposit_checking', { ...account, amount })).arguments(), { ...account, amount });
  assert.deepEqual((await client.call('smallbank.balance', account)).result(), { balance: 2n ** 63n - 1n });
  assert.deepEqual((await client.query('smallbank.balance', account)).result(), { balance: 2n ** 63n - 1n });
});

test('an expired request is refused, and not signed anew', async () => {
  const { index } = await client.call('smallbank.balance', account);
  const error = await failureOf(client.call('smallbank.balance', account, { minIndex: 1 }));
  assert.deepEqual([error.name, error.code, error.request.minIndex], ['RefusedError', 'expired', 1n]);
  assert.equal((await client.call('smallbank.balance', account)).index, index + 1n);
});

test('a false min_index, high or low, does not stop a call', async () => {
  for (const mode of ['min-index-stale', 'min-index-ahead', 'min-index-huge']) {
    const misled = await service.client({ gateways: [`${liar.url}/${mode}`, honest], patienceMs: PATIENCE_MS });
    assert.equal((await misled.call('smallbank.balance', account)).error, undefined);
  }
});

test('no bundle is signed under rules that have none', async () => {
  await assert.rejects(client.callMany([{ procedure: 'smallbank.balance', arguments: account }]), { code: 'no_bundles', request: undefined });
});
