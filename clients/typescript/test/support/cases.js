import assert from 'node:assert/strict';
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { CHECKOUT } from './processes.js';

/** @param {string} file */
export async function loadCases(file) {
  return JSON.parse(await readFile(join(CHECKOUT, 'tests/conformance', `${file}.json`), 'utf8'));
}

/** @param {string} file @param {{ name: string, found: object, wanted: object }[]} results */
export async function assertConforms(file, results) {
  assert.ok(results.length > 0);
  assert.equal(results.length, (await loadCases(file)).length);
  const wrong = results.filter(({ found, wanted }) => !isDeepStrictEqual(found, wanted));
  assert.deepEqual(wrong.map(({ name, found }) => ({ [name]: found })), wrong.map(({ name, wanted }) => ({ [name]: wanted })));
}

/** The genesis of the first good receipt, for tests that need no service. */
export async function someGenesis() {
  const { genesis } = (await loadCases('receipts')).find((test) => test.report);
  return (await loadCases('geneses')).find(({ name }) => name === genesis).genesis;
}
