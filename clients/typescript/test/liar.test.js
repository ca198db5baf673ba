// Every mode of clients/testing/liar.py: alone, and before an honest gateway.

import assert from 'node:assert/strict';
import { after, describe, test } from 'node:test';
import { IaccfError, OutcomeUnknownError, VerificationError } from 'iaccf';
import { failureOf, PATIENCE_MS, serve, startLiar, startService, until } from './support/processes.js';

const service = await startService();
const [honest, upstream] = service.gateways;
const liar = await startLiar(upstream);
after(() => Promise.all([liar.stop(), service.stop()]));
const put = { procedure: 'kv.put', arguments: { key: 'k', value: 'v' } };
const get = { procedure: 'kv.get', arguments: { key: 'k' } };
const witness = await service.client();
const ledger = await witness.callMany([put, get, get]);
// Its failure must not pass for an error of the client under test.
const witnessed = (index) => witness.receipt(index).catch((error) => assert.fail(`index ${index}: ${error.message}`));
const at = (mode) => `${liar.url}/${mode}`;

/** The rules that a false answer may break first. These modes end a client's attempt at once, so their tests need no timeout. */
const FORGERIES = {
  'wrong-result': ['transaction-path', 'span'],
  'wrong-path': ['transaction-path', 'span'],
  'wrong-time': ['vote-signature', 'descendant'],
  'no-openings': ['quorum'],
  'too-few-openings': ['quorum'],
  'repeated-opening': ['signer-order'],
  'wrong-nonce': ['vote-signature'],
  'wrong-client-signature': ['transaction-path', 'span'],
  'later-version': ['version'],
  'fractional-index': ['json'],
  'index-past-64-bits': ['json'],
  'forged-handover': ['next-configuration', 'vote-signature', 'descendant'],
  'other-transaction': ['transaction-path', 'span', 'index'],
  'no-results': ['outcome-count'],
  'extra-result': ['outcome-count'],
  'false-cut': ['cut'],
  'skipped-event': ['index'],
  'events-without-receipts': ['json'],
  'other-service': ['service'],
  'min-index-negative': ['json'],
  ...Object.fromEntries(['not-json', 'not-utf8', 'deep-json', 'long-number', 'wrong-shape', 'empty-object', 'empty-body'].map((mode) => [mode, ['json']])),
};

/** Each throws an assertion's error if it is given anything false. */
const OPERATIONS = {
  async call(client, options) {
    const receipt = await client.call(get.procedure, get.arguments, options);
    assert.deepEqual(receipt.result(), { value: 'v' });
    assert.equal((await witnessed(receipt.index)).requestId, receipt.requestId);
  },
  async bundle(client, options) {
    const receipts = await client.callMany([put, get, get], options);
    assert.deepEqual(receipts.map((receipt) => receipt.result()), [{}, { value: 'v' }, { value: 'v' }]);
  },
  async receipt(client, options) {
    assert.equal((await client.receipt(2, options)).requestId, ledger[1].requestId);
  },
  async watch(client, options) {
    for await (const receipt of client.watch({ from: 1, ...options })) {
      assert.deepEqual({ ...receipt }, { ...ledger[Number(receipt.index) - 1] });
      if (receipt.index === 3n) return;
    }
  },
  async service(client, { timeoutMs }) {
    const { minIndex } = await client.sign(get.procedure, get.arguments, { timeoutMs });
    assert.ok(minIndex === 1n || (await witnessed(minIndex - 1n)).verified);
  },
  async query(client, options) {
    assert.equal((await client.query(get.procedure, get.arguments, options)).verified, false);
  },
};

describe('a lying gateway', { concurrency: 6 }, () => {
  assert.deepEqual(Object.keys(FORGERIES).filter((mode) => !liar.modes[mode]), []);
  for (const [mode, { spoils }] of Object.entries(liar.modes)) {
    const rules = FORGERIES[mode];

    test(`${mode}, alone, gets only the package's own errors`, async () => {
      const client = await service.client({ gateways: at(`${mode}.alone`) });
      for (const [kind, operate] of Object.entries(OPERATIONS)) {
        if (!spoils.includes(kind)) {
          if (spoils.length === 0) await operate(client, {});
          continue;
        }
        // A stream that stays silent is not an error, so only a signal ends that watch.
        const signal = kind === 'watch' && !rules ? AbortSignal.timeout(300) : undefined;
        const error = await failureOf(operate(client, { minIndex: 1, signal, ...(rules ? {} : { timeoutMs: 300 }) }));
        if (error === signal?.reason) continue;
        assert.ok(error instanceof IaccfError, error);
        assert.match(error.message, /^[^\p{Cc}\p{Cf}\p{Cs}]{1,1000}$/u);
        const isSent = kind === 'call' || kind === 'bundle';
        assert.equal(error.request?.calls.length, { call: 1, bundle: 3 }[kind]);
        if (isSent) assert.ok((await liar.seen(`${mode}.alone`, kind)).every(({ body }) => body === error.request.toText()));
        if (rules) {
          assert.ok(error instanceof (isSent ? OutcomeUnknownError : VerificationError), error);
          assert.ok(rules.includes((isSent ? error.cause : error).rule), error);
        }
      }
    });

    test(`${mode}, before an honest one, stops nothing`, async () => {
      for (const kind of spoils.length > 0 ? spoils : ['call', 'watch']) {
        const client = await service.client({ gateways: [at(`${mode}.first`), honest], patienceMs: rules ? PATIENCE_MS : 100 });
        await OPERATIONS[kind](client, {});
      }
    });
  }
});

test('an endless answer ends at the limit', async () => {
  for (const [mode, kind] of [['endless-body', 'receipt'], ['gzip-bomb', 'watch'], ['endless-event', 'watch']]) {
    const client = await service.client({ gateways: at(mode), patienceMs: PATIENCE_MS });
    await assert.rejects(OPERATIONS[kind](client, {}), { name: 'VerificationError', rule: 'answer-size' });
  }
  await assert.rejects(OPERATIONS.receipt(await service.client({ gateways: at('endless-error') }), {}), { name: 'RefusedError', code: 'http_400' });
});

test('a retry waits for Retry-After, and sends the same bytes', async () => {
  for (const [mode, leastSeconds] of [['busy-once.retry', 0.95], ['first-answer-lost.retry', 0]]) {
    const client = await service.client({ gateways: at(mode), patienceMs: PATIENCE_MS });
    const receipt = await client.call('kv.cas', { key: mode, expected: null, value: 'v' }, { minIndex: 1 });
    const [first, second] = await liar.seen(mode, 'call');
    assert.deepEqual([receipt.error, second.body], [undefined, first.body]);
    assert.ok(second.seconds - first.seconds >= leastSeconds);
  }
});

test('a token goes only to its own gateway, and never through a redirect', async () => {
  const gateways = [{ url: at('redirect.token'), token: 'for-the-first' }, at('honest.token')];
  await (await service.client({ gateways, patienceMs: PATIENCE_MS })).call(get.procedure, get.arguments, { minIndex: 1 });
  const tokens = async (mode) => [...new Set((await liar.seen(mode)).map(({ authorization }) => authorization))];
  assert.deepEqual(await tokens('redirect.token'), ['Bearer for-the-first']);
  assert.deepEqual(await tokens('honest.after-redirect.token'), []);
  assert.deepEqual(await tokens('honest.token'), [null]);
});

test('a request counts as refused only if nothing suggests that it went through', async (t) => {
  const attempt = async (...gateways) => failureOf((await service.client({ gateways, patienceMs: PATIENCE_MS })).call('kv.scan', {}, { minIndex: 1 }));
  assert.equal((await attempt(at('expired-but-ran'), at('refused'))).code, 'unlisted');
  assert.equal((await attempt(at('refused'), at('wrong-result'))).name, 'OutcomeUnknownError');
  const statuses = [504, 401];
  const restarted = await serve((_, response) => response.writeHead(statuses.shift()).end());
  t.after(restarted.stop);
  assert.equal((await attempt(restarted.url)).name, 'OutcomeUnknownError');
});

test('an abort after sending still gives the request', async () => {
  const controller = new AbortController();
  const client = await service.client({ gateways: at('hang.abort') });
  const failure = failureOf(client.call('kv.scan', {}, { minIndex: 1, signal: controller.signal }));
  await until('it is sent', async () => (await liar.seen('hang.abort', 'call')).length > 0);
  controller.abort('enough');
  const error = await failure;
  assert.deepEqual([error.name, error.cause], ['OutcomeUnknownError', 'enough']);
  assert.equal(error.request.toText(), (await liar.seen('hang.abort', 'call'))[0].body);
});

test('a watch gives up once no gateway has served for its timeout', async () => {
  const client = await service.client({ gateways: [at('hang'), at('busy-for-years'), at('hang-up')], patienceMs: 20 });
  await assert.rejects(client.watch({ from: 1, timeoutMs: 200 }).next(), { name: 'UnavailableError' });
  const patient = await service.client({ gateways: at('hang'), patienceMs: PATIENCE_MS });
  await assert.rejects(patient.watch({ from: 1, timeoutMs: 200, signal: AbortSignal.timeout(PATIENCE_MS) }).next(), { name: 'UnavailableError' });
});

test('a receipt that is known to exist is asked for again', async (t) => {
  const answers = [[404, '{"code":"not_found"}'], [200, ledger[1].toText()], [404, '{"code":"not_found"}']];
  const lagging = await serve((_, response) => {
    const [status, body] = answers.shift();
    response.writeHead(status).end(body);
  });
  t.after(lagging.stop);
  const client = await service.client({ gateways: lagging.url, trust: witness.trust, patienceMs: PATIENCE_MS });
  assert.equal((await client.receipt(2)).requestId, ledger[1].requestId);
  await assert.rejects(client.receipt(10 ** 9), { name: 'RefusedError', code: 'not_found' });
});

test('an answer of countless values is not read to its end', async (t) => {
  const flooding = await serve((_, response) => response.end(`{"more":[${'[],'.repeat(5_000_000)}[]]}`));
  t.after(flooding.stop);
  const client = await service.client({ gateways: flooding.url, patienceMs: PATIENCE_MS });
  await assert.rejects(client.sign('kv.scan'), { name: 'VerificationError', message: /over \d+ values/ });
});
