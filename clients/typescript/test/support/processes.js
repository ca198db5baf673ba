// The programs of clients/testing and the iaccf command. None outlives the tests, since each stops when its stdin closes.

import assert from 'node:assert/strict';
import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtemp, rm } from 'node:fs/promises';
import { createServer } from 'node:http';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { setTimeout as pause } from 'node:timers/promises';
import { promisify } from 'node:util';
import { Client } from 'iaccf';
import { loadKey, loadTrust } from 'iaccf/node';

/** Long enough for any machine. No test waits for it to pass. */
export const PATIENCE_MS = 240_000;
export const CHECKOUT = process.env.IACCF_CHECKOUT ?? assert.fail('run the tests with .ci/typescript');

/** @type {(program: string, args: string[], options?: object) => Promise<{ stdout: string, stderr: string }>} */
export const run = promisify(execFile);

/** @param {string} name @param {string[]} args */
async function converse(name, args) {
  const child = spawn('python3', ['-B', join(CHECKOUT, 'clients/testing', name), ...args], { stdio: ['pipe', 'pipe', 'inherit'] });
  const ended = once(child, 'close');
  const lines = createInterface(child.stdout)[Symbol.asyncIterator]();
  const next = async () => JSON.parse((await lines.next()).value ?? assert.fail(`${name} has stopped`));
  return {
    ...(await next()),
    /** @param {string} order @param {object} [details] */
    async do(order, details) {
      child.stdin.write(`${JSON.stringify({ do: order, ...details })}\n`);
      const answer = await next();
      assert.equal(answer.error, undefined);
      return answer;
    },
    async stop() {
      child.stdin.end();
      await ended;
    },
  };
}

/**
 * The view timeout is long by default, so that a starved machine does not change views without end.
 * @param {string[]} options Those of `iaccf local init`.
 */
export async function startService(options = [], viewTimeoutMs = 60_000) {
  const service = await converse('service.py', [...options, '--view-timeout-ms', String(viewTimeoutMs)]);
  const key = await loadKey(service.key);
  return {
    ...service,
    /** A client that knows only the genesis. @param {Partial<import('iaccf').ClientOptions>} [settings] */
    async client(settings) {
      return new Client({ gateways: service.gateways, trust: await loadTrust(service.genesis), key, timeoutMs: PATIENCE_MS, ...settings });
    },
    /** @param {string[]} args */
    async cli(...args) {
      const env = { ...process.env, IACCF_PROFILE: service.profile };
      return (await run(process.env.IACCF_BINARY, [...args, '--json'], { cwd: service.folder, env })).stdout.trim().split('\n').map((line) => JSON.parse(line));
    },
  };
}

/** @param {string} upstream */
export async function startLiar(upstream) {
  const liar = await converse('liar.py', [upstream]);
  return {
    ...liar,
    /** The requests of one kind that a mode has had. @param {string} mode @param {string} [kind] */
    async seen(mode, kind) {
      const requests = await (await fetch(`${liar.url}/${mode}/seen`)).json();
      return requests.filter((request) => request.kind === (kind ?? request.kind));
    },
  };
}

/** A server on a free loopback port. @param {import('node:http').RequestListener} listener */
export async function serve(listener) {
  const server = createServer(listener).listen(0, '127.0.0.1');
  await once(server, 'listening');
  return {
    url: `http://127.0.0.1:${server.address().port}`,
    stop() {
      server.close();
      server.closeAllConnections();
    },
  };
}

/** A folder that lasts as long as the test. @param {import('node:test').TestContext} t */
export async function scratch(t) {
  const folder = await mkdtemp(join(tmpdir(), 'iaccf-typescript-'));
  t.after(() => rm(folder, { recursive: true }));
  return folder;
}

/** @param {string} what @param {() => unknown} check */
export async function until(what, check) {
  const deadline = Date.now() + PATIENCE_MS;
  while (!(await check())) {
    assert.ok(Date.now() < deadline, `gave up waiting until ${what}`);
    await pause(50);
  }
}

/** @template T @param {AsyncIterator<T>} iterator @param {number} count */
export async function take(iterator, count) {
  const items = [];
  while (items.length < count) items.push((await iterator.next()).value);
  return items;
}

/** The error with which a promise rejects. @param {Promise<unknown>} promise */
export function failureOf(promise) {
  return promise.then(
    () => assert.fail('it succeeded'),
    (error) => error,
  );
}
