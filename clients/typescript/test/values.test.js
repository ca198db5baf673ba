// What callers pass in and get back, with a stub in a gateway's place.

import assert from 'node:assert/strict';
import { getEventListeners } from 'node:events';
import { after, test } from 'node:test';
import { Client, InputError, Key, SignedRequest, Trust } from 'iaccf';
import { someGenesis } from './support/cases.js';
import { failureOf, PATIENCE_MS, serve, until } from './support/processes.js';

const trust = new Trust(await someGenesis());
const terms = { key: Key.generate(), service: trust.service, minIndex: 2n ** 64n - 1n };
const spelt = (value) => SignedRequest.fromText(SignedRequest.sign(terms, { procedure: 'p', arguments: value }).toText()).calls[0].arguments;

const echo = await serve(async (request, response) => {
  const body = Buffer.concat(await request.toArray()).toString();
  response.end(`{"index": 18446744073709551615, "later": [{}], ${request.url.includes('text') ? `"result_text": ${JSON.stringify(body)}` : `"result": ${body}`}}`);
});
after(echo.stop);
const client = new Client({ gateways: echo.url, trust, timeoutMs: PATIENCE_MS });

test('arguments keep every bit and every byte', () => {
  assert.equal(spelt({ a: 2n ** 63n - 1n, b: [-(2n ** 63n), 0.5, null], c: undefined }), '{"a":9223372036854775807,"b":[-9223372036854775808,0.5,null]}');
  assert.equal(spelt({ at: new Date(0), half: '\ud800' }), '{"at":"1970-01-01T00:00:00.000Z","half":"\\ud800"}');
  assert.equal(spelt(JSON.parse('{"__proto__": 1}')), '{"__proto__":1}');
  assert.equal(spelt(undefined), '{}');
  const text = '\ufeff { "a":1.0,\r\n"a" : "\\u00e9é\u0000" } ';
  assert.equal(spelt(text), text);
  assert.equal(SignedRequest.fromText(SignedRequest.sign(terms, { procedure: 'p' }).toText()).minIndex, 2n ** 64n - 1n);
});

test('arguments that would change silently are refused', () => {
  const cycle = {};
  cycle.self = cycle;
  for (const value of [2 ** 53, NaN, Infinity, new Map(), new Uint8Array(1), Promise.resolve(), [undefined], () => {}, Symbol(), cycle]) {
    assert.throws(() => spelt({ value }), InputError);
  }
  assert.throws(() => spelt('"\ud800"'), /surrogate/);
  assert.throws(() => spelt('é'.repeat(65_537)), /limit of 131072 bytes/);
});

test('results keep every bit and every byte', async () => {
  const text = '{"big": 18446744073709551615, "low":-9007199254740993, "safe": 9007199254740991,"part": 1.50, "none": null}';
  const answer = await client.query('echo', text);
  assert.deepEqual([answer.verified, answer.index, answer.resultText], [false, 2n ** 64n - 1n, text]);
  assert.deepEqual(answer.result(), { big: 2n ** 64n - 1n, low: -(2n ** 53n) - 1n, safe: 2 ** 53 - 1, part: 1.5, none: null });
  assert.equal(JSON.parse(JSON.stringify(answer)).resultText, text);
  assert.equal((await client.query('echo', 'null')).result(), null);
});

test('hostile results are harmless', async () => {
  const text = '{"__proto__": {"admin": true}, "constructor": {"prototype": {"admin": true}}, "a": 1, "a": 2}';
  const result = (await client.query('echo', text)).result();
  assert.deepEqual(result, JSON.parse(text));
  assert.deepEqual([result.admin, {}.admin, Object.getPrototypeOf(result)], [undefined, undefined, Object.prototype]);
  for (const unreadable of ['['.repeat(100_000), '9'.repeat(100_000), '{"a": 01}', '[1,]', '"\n"', '1 1', '']) {
    const answer = await client.query('text', unreadable);
    assert.equal(answer.resultText, unreadable);
    assert.throws(() => answer.result(), InputError);
  }
});

test('bad settings and calls are refused before anything is sent', async () => {
  const options = { gateways: echo.url, trust, key: terms.key };
  const gateways = [[], 'localhost:7403', 'file:///x', 'http://user:hunter2@127.0.0.1', null, { url: echo.url, token: 'hunter2\nhunter2' }];
  for (const change of [...gateways.map((each) => ({ gateways: each })), { trust: '{}' }, { key: 'hunter2' }, { timeoutMs: NaN }, { patienceMs: 0 }]) {
    assert.throws(() => new Client({ ...options, ...change }), (error) => error instanceof InputError && !error.message.includes('hunter2'));
  }
  const signer = new Client(options);
  const large = { procedure: 'p', arguments: 'x'.repeat(131_072) };
  for (const [attempt, message] of [
    [() => client.call('kv.get'), /key/],
    [() => signer.call(), /procedure/],
    [() => signer.call('p', {}, { minIndex: 2n ** 64n }), /minIndex/],
    [() => signer.callMany([]), /1 to 1024/],
    [() => signer.callMany(Array(1025).fill({ procedure: 'p' })), /1 to 1024/],
    [() => signer.callMany([large, large]), /split the list/],
    [() => signer.callMany([{ procedure: 'gov.vote' }]), /by itself/],
    [() => signer.callMany([['kv.get', {}]]), /procedure/],
    [() => signer.submit('{}'), /SignedRequest/],
    [() => signer.submit(SignedRequest.sign({ ...terms, service: '11'.repeat(32) }, { procedure: 'p' })), /another service/],
    [() => signer.receipt(1.5), /index/],
    [() => signer.watch({ from: 0 }).next(), /starts at index 1/],
  ]) {
    await assert.rejects(attempt, { name: 'InputError', message });
  }
});

test('concurrent calls share a survey, and outlive the one that began it', async (t) => {
  let surveys = 0;
  const stub = await serve((_, response) => {
    if (++surveys > 1) response.end(JSON.stringify({ service: trust.service, handovers: [], min_index: 1, bundles: true }));
  });
  t.after(stub.stop);
  const signer = new Client({ gateways: stub.url, trust, key: terms.key, timeoutMs: PATIENCE_MS, patienceMs: PATIENCE_MS });
  const controller = new AbortController();
  const aborted = failureOf(signer.sign('p', {}, { signal: controller.signal }));
  const others = Promise.all(Array.from({ length: 10 }, () => signer.sign('p')));
  await until('the first survey hangs', () => surveys > 0);
  await assert.rejects(signer.sign('p', {}, { timeoutMs: 1 }), { name: 'UnavailableError' });
  controller.abort('enough');
  assert.deepEqual([await aborted, new Set((await others).map(({ id }) => id)).size, surveys], ['enough', 10, 2]);
});

test('one signal serves many calls with one listener', async () => {
  const { signal } = new AbortController();
  await Promise.all(Array.from({ length: 30 }, () => client.query('echo', {}, { signal, timeoutMs: Infinity })));
  assert.equal(getEventListeners(signal, 'abort').length, 1);
  await assert.rejects(client.query('echo', {}, { signal: AbortSignal.abort('enough') }), (reason) => reason === 'enough');
});
