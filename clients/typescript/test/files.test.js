import assert from 'node:assert/strict';
import { createPublicKey, generateKeyPairSync } from 'node:crypto';
import { lstat, readdir, readFile, stat, symlink, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { test } from 'node:test';
import { pathToFileURL } from 'node:url';
import { inspect } from 'node:util';
import { Client, InputError, Key, SignedRequest, Trust, VerificationError } from 'iaccf';
import { loadKey, loadRequest, loadTrust, saveHandovers, saveKey, saveRequest } from 'iaccf/node';
import { loadCases, someGenesis } from './support/cases.js';
import { failureOf, run, scratch } from './support/processes.js';

const genesis = await someGenesis();
const { service } = new Trust(genesis);

/** As editors, shells and Windows save a text. @param {string} text */
function spellings(text) {
  const windows = text.replaceAll('\n', '\r\n');
  const wide = (content) => Buffer.from(content, 'utf16le');
  const narrow = [text, text.trim(), `\n\n${text}\n \n`, windows, `\ufeff${windows}`, text.replaceAll('\n', '\r'), text.replace(/^/gm, '  ')];
  return [...narrow.map((each) => Buffer.from(each)), wide(`\ufeff${windows}`), wide(windows), wide(`\ufeff${text}`).swap16(), wide(text).swap16()];
}

test('keys, geneses and requests are read as people save them', async (t) => {
  const path = join(await scratch(t), 'a file with spaces');
  const key = Key.generate();
  const request = SignedRequest.sign({ key, service, minIndex: 1 }, { procedure: 'kv.get', arguments: { key: 'žluť 🦀' } });
  const pem = key.toPem();
  const keys = [pem, `Bag Attributes\n${pem}`, key.toPublicPem() + pem, pem.replaceAll('\n', '\\n'), pem.replaceAll('\n', ' ')];
  const kinds = [
    ...keys.map((text) => [text, async () => (await loadKey(path)).publicKey, key.publicKey]),
    [genesis, async () => (await loadTrust(pathToFileURL(path))).service, service],
    [request.toText(), async () => (await loadRequest(path)).toText(), request.toText()],
  ];
  for (const [text, read, wanted] of kinds) {
    for (const bytes of spellings(text)) {
      await writeFile(path, bytes);
      assert.equal(await read(), wanted);
    }
  }
  assert.equal(new Trust(`\ufeff${genesis}`).service, service);
  assert.equal(new Trust(await new Blob([genesis]).arrayBuffer()).service, service);
});

test('keys pass both ways with the command line and with OpenSSL', async (t) => {
  const folder = await scratch(t);
  const cli = async (...args) => JSON.parse((await run(process.env.IACCF_BINARY, ['key', ...args, '--json'], { cwd: folder })).stdout).public_key;
  const theirs = await cli('new', 'theirs.key');
  assert.equal((await loadKey(join(folder, 'theirs.key'))).publicKey, theirs);
  await writeFile(join(folder, 'passphrase'), 'grün\n');
  await cli('encrypt', 'theirs.key', '--passphrase-file', 'passphrase');
  assert.equal((await loadKey(join(folder, 'theirs.key'), { passphrase: 'grün' })).publicKey, theirs);
  await assert.rejects(loadKey(join(folder, 'theirs.key'), { passphrase: 'blau' }), { name: 'InputError', message: /passphrase is wrong/ });
  await assert.rejects(loadKey(join(folder, 'theirs.key')), { name: 'InputError', message: /give its passphrase/ });
  const key = Key.generate();
  await saveKey(join(folder, 'ours.key'), key);
  assert.equal(await cli('show', 'ours.key'), key.publicKey);

  const { privateKey } = generateKeyPairSync('ed25519');
  const fromOpenSsl = Key.fromPem(privateKey.export({ type: 'pkcs8', format: 'pem' }));
  assert.equal(fromOpenSsl.toPublicPem(), createPublicKey(privateKey).export({ type: 'spki', format: 'pem' }));

  const seed = Buffer.from(key.toPem().split('\n')[1], 'base64').subarray(16).toString('hex');
  const withPublicKey = Buffer.from(`3051020101300506032b657004220420${seed}812100${key.publicKey}`, 'hex').toString('base64');
  assert.equal(Key.fromPem(`-----BEGIN PRIVATE KEY-----\n${withPublicKey}\n-----END PRIVATE KEY-----`).publicKey, key.publicKey);
});

test('what is not a private key is named, and never quoted', async (t) => {
  const path = join(await scratch(t), 'some.key');
  const { privateKey } = generateKeyPairSync('ed25519');
  const pem = privateKey.export({ type: 'pkcs8', format: 'pem' });
  const secret = pem.split('\n')[1];
  for (const [content, message] of [
    [privateKey.export({ type: 'pkcs8', format: 'pem', cipher: 'aes-128-cbc', passphrase: 'secret' }), /encrypted/],
    [privateKey.export({ type: 'pkcs8', format: 'der' }), /DER/],
    [generateKeyPairSync('x25519').privateKey.export({ type: 'pkcs8', format: 'pem' }), /another algorithm/],
    [pem.replace(secret, secret.slice(0, -4)), /damaged/],
    [pem.replace(secret, `${secret}!`), /damaged/],
    [Key.generate().toPublicPem(), /a public key/],
    [pem.replaceAll('PRIVATE', 'OPENSSH PRIVATE'), /OpenSSH/],
    ['ab'.repeat(32), /64 hex digits/],
    ['', /no private key/],
    [Buffer.from([0x41, 0xe9, 0x41]), /not text/],
  ]) {
    await writeFile(path, content);
    const error = await failureOf(loadKey(path));
    assert.ok(error instanceof InputError && error.message.startsWith(path));
    assert.match(error.message, message);
    assert.ok(!inspect(error).includes(secret.slice(24, 56)));
  }
  await assert.rejects(loadKey(`${path}.missing`), { name: 'InputError', message: /ENOENT/ });
  await assert.rejects(loadKey(join(path, '..')), { name: 'InputError', message: /EISDIR/ });
  await assert.rejects(loadKey('/dev/zero'), { name: 'InputError', message: /over the limit/ });
  assert.throws(() => new Trust('{\n  "version": "1"}'), { rule: 'json', message: /line 2, column 14/ });
  assert.throws(() => new Trust(JSON.parse(genesis)), { name: 'InputError', message: /text or bytes/ });
});

test('a saved key is private, and no file is replaced', async (t) => {
  const folder = await scratch(t);
  const [path, link, key] = [join(folder, 'a.key'), join(folder, 'link'), Key.generate()];
  await saveKey(path, key);
  assert.equal((await stat(path)).mode & 0o777, 0o600);
  await symlink(join(folder, 'elsewhere'), link);
  const request = SignedRequest.sign({ key, service, minIndex: 1 }, { procedure: 'kv.scan' });
  for (const save of [() => saveKey(path, Key.generate()), () => saveKey(link, key), () => saveRequest(path, request)]) {
    await assert.rejects(save, { name: 'InputError', message: /exists already/ });
  }
  await assert.rejects(saveHandovers(path, new Trust(genesis)), /not a file of handovers/);
  assert.equal(await readFile(path, 'utf8'), key.toPem());
  assert.deepEqual((await readdir(folder)).sort(), ['a.key', 'link']);
});

test('secrets do not show in logs', () => {
  const key = Key.fromSeed(new Uint8Array(32).fill(0xab));
  const client = new Client({ gateways: { url: 'http://127.0.0.1:1', token: 'a-secret-token-here' }, trust: new Trust(genesis), key });
  for (const value of [key, client]) {
    const shown = [inspect(value, { depth: null, showHidden: true }), JSON.stringify(value), String(value), inspect({ ...value })].join();
    assert.doesNotMatch(shown, /abababab|ab ab ab|171,\s*171|q6ur|a-secret/);
  }
  assert.deepEqual(JSON.parse(JSON.stringify(key)), { publicKey: key.publicKey });
});

test('saved handovers refuse a retired quorum after a restart, and are never lost', async (t) => {
  const folder = await scratch(t);
  const forged = (await loadCases('receipts')).find(({ breaks, known }) => breaks === 'superseded' && known.length === 1);
  const { handover } = (await loadCases('handovers')).find(({ name }) => name === forged.known[0]);
  const [genesisPath, path, link] = ['genesis.json', 'handovers.json', 'link'].map((name) => join(folder, name));
  await writeFile(genesisPath, (await loadCases('geneses')).find(({ name }) => name === forged.genesis).genesis);
  assert.ok((await loadTrust(genesisPath, path)).verify(forged.receipt).verified);

  const trust = await loadTrust(genesisPath);
  trust.importHandovers(`{"version": 1, "handovers": [${handover}]}`);
  await saveHandovers(path, trust);
  await symlink(path, link);
  await saveHandovers(link, await loadTrust(genesisPath));
  assert.ok((await lstat(link)).isSymbolicLink());
  const restarted = await loadTrust(genesisPath, path);
  assert.throws(() => restarted.verify(forged.receipt), { rule: 'superseded' });

  // A receipt has a version and handovers too.
  await writeFile(path, forged.receipt);
  await assert.rejects(saveHandovers(path, trust), /not a file of handovers/);

  await writeFile(path, trust.exportHandovers().replace('"time":', '"time":1'));
  const error = await failureOf(loadTrust(genesisPath, path));
  assert.ok(error instanceof VerificationError && error.message.startsWith(path));
});
