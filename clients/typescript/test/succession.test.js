// A client before and after a real succession, and after a second one.

import assert from 'node:assert/strict';
import { readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { test } from 'node:test';
import { LostReceiptError, Trust } from 'iaccf';
import { loadReceipt, loadTrust, saveHandovers } from 'iaccf/node';
import { loadCases } from './support/cases.js';
import { failureOf, scratch, startService, take } from './support/processes.js';

/** @param {string} key @param {string} value */
const put = (key, value = 'v') => ({ procedure: 'kv.put', arguments: { key, value } });
/** @param {import('iaccf').Receipt[]} receipts */
const ids = (receipts) => receipts.map(({ requestId }) => requestId);

test('a client follows a successor only when told', async (t) => {
  const [service, folder] = await Promise.all([startService(), scratch(t)]);
  t.after(() => service.stop());
  const [saved, lostFile] = [join(folder, 'handovers.json'), join(folder, 'lost.json')];
  await service.do('vote', { actions: [{ set_batch_limits: { max_batch_transactions: 100 } }] });
  let client = await service.client();
  const [founding, kept] = [client.trust, await client.callMany([put('kept', 'old')])];
  const unsent = await client.signMany([put('unsent')]);
  await saveHandovers(saved, founding);

  for (let round = 0; round < 2; round++) {
    await service.do('back_up');
    const [lost] = await client.callMany([put('kept', 'lost')]);
    await writeFile(lostFile, lost.toText());
    const succession = await service.do('succeed');
    const refusal = { name: 'RefusedError', code: 'succeeded', message: /a successor to your service.*trust\.adopt/ };
    await assert.rejects(client.call('kv.get', { key: 'kept' }), refusal);
    await assert.rejects(client.query('kv.get', { key: 'kept' }), refusal);
    await assert.rejects(client.receipt(client.trust.firstIndex), refusal);
    await assert.rejects(client.watch({ from: 1 }).next(), refusal);

    const genesis = await readFile(service.genesis);
    const trust = client.trust.adopt(genesis);
    const first = trust.firstIndex;
    trust.addHistory(await readFile(succession.history));
    assert.deepEqual([trust.service, founding.adopt(genesis).service, first], [succession.service, succession.service, lost.index]);
    await saveHandovers(saved, await loadTrust(service.genesis, saved));
    assert.equal(JSON.parse(await readFile(saved, 'utf8')).handovers.length, 1);
    assert.deepEqual(kept.map((receipt) => trust.verify(receipt.toText())), kept);
    const loss = await failureOf(loadReceipt(lostFile, trust));
    assert.ok(loss instanceof LostReceiptError && loss.message.startsWith(lostFile));
    assert.deepEqual([loss.successor, loss.signers], [trust.service, succession.signers]);

    client = await service.client({ trust });
    assert.deepEqual((await client.query('kv.get', { key: 'kept' })).result(), { value: 'old' });
    const made = [await client.call('kv.get', { key: 'kept' }), ...(await client.callMany([put('a'), put('b')]))];
    assert.deepEqual(made.map((one) => [one.index, one.service]), [0n, 1n, 2n].map((at) => [first + at, trust.service]));
    const watch = client.watch({ from: 1 });
    assert.deepEqual(ids([...(await take(watch, 3)), await client.receipt(first)]), ids([...made, made[0]]));
    await watch.return();
    const past = { name: 'InputError', message: /--past/ };
    await assert.rejects(client.receipt(first - 1n), past);
    await assert.rejects(client.watch({ from: first - 1n }).next(), past);
    await assert.rejects(client.submit(unsent), past);
    kept.push(...made);
  }
});

test('a successor is held to the saved handovers of its predecessor', async () => {
  const [geneses, handovers] = await Promise.all(['geneses', 'handovers'].map(loadCases));
  const trust = new Trust(geneses.find(({ name }) => name === 'heir').genesis);
  const [kept, ignored] = handovers.filter(({ name }) => name.startsWith('replicas-1 ')).map(({ handover }) => handover);
  trust.importHandovers(`{"version":1,"handovers":[${kept}]}`);
  assert.throws(() => trust.importHandovers(`{"version":1,"handovers":[${kept},${ignored}]}`), { rule: 'ignored-handover' });
  assert.equal(trust.knownHandovers, 0);
});
