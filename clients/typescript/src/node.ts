// Files, for Node. Nothing here destroys one, and each is on disk before its function returns.

import { createPrivateKey, randomUUID } from 'node:crypto';
import { createReadStream } from 'node:fs';
import { link, open, realpath, rename, rm } from 'node:fs/promises';
import { dirname, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { IaccfError, InputError, VerificationError } from './errors.js';
import { Key } from './key.js';
import type { Receipt } from './receipt.js';
import { SignedRequest } from './request.js';
import { decodeText } from './text.js';
import { Trust } from './trust.js';

export type Path = string | URL;

const MAX_FILE_BYTES = 128 * 2 ** 20;
const ENCRYPTED_PEM = /-----BEGIN ENCRYPTED PRIVATE KEY-----(?<base64>[^-]*)-----END/;

function codeOf(error: unknown): unknown {
  return error instanceof Error && 'code' in error ? error.code : undefined;
}

/** Names the file in any error, and makes the system's errors this package's own. */
async function atPath<T>(path: Path, action: (path: string) => Promise<T>): Promise<T> {
  try {
    return await action(path instanceof URL ? fileURLToPath(path) : path);
  } catch (error) {
    const message = `${String(path)}: ${(error as Error).message}`;
    // It keeps its class, which may say more than the rule.
    if (error instanceof VerificationError) throw Object.assign(error, { stack: error.stack?.replace(error.message, () => message), message });
    throw new InputError(message, error instanceof IaccfError ? {} : { cause: error });
  }
}

/** As a stream, since a pipe or a device has no size to check. */
async function read(path: string): Promise<Uint8Array> {
  const chunks: Buffer[] = [];
  let length = 0;
  for await (const chunk of createReadStream(path) as AsyncIterable<Buffer>) {
    length += chunk.length;
    if (length > MAX_FILE_BYTES) throw new InputError(`it is over the limit of ${MAX_FILE_BYTES} bytes`);
    chunks.push(chunk);
  }
  return Buffer.concat(chunks);
}

async function unlessMissing<T>(reading: Promise<T>): Promise<T | undefined> {
  try {
    return await reading;
  } catch (error) {
    if (codeOf(error) === 'ENOENT') return undefined;
    throw error;
  }
}

async function sync(path: string, flags: string, mode?: number, text?: string): Promise<void> {
  const file = await open(path, flags, mode);
  try {
    if (text !== undefined) await file.writeFile(text);
    await file.sync();
  } finally {
    await file.close();
  }
}

/** The file appears whole or not at all. */
async function publish(path: string, text: string, mode: number, place: (draft: string, path: string) => Promise<void>): Promise<void> {
  const draft = resolve(dirname(path), `.iaccf-${randomUUID()}`);
  try {
    await sync(draft, 'wx', mode, text);
    await place(draft, path);
  } finally {
    await rm(draft, { force: true });
  }
  // Windows cannot open a folder.
  if (process.platform !== 'win32') await sync(dirname(path), 'r');
}

function create(path: Path, text: string, mode = 0o666): Promise<void> {
  return atPath(path, async (target) => {
    try {
      // A file system without hard links gets the file written in place.
      await publish(target, text, mode, (draft) => link(draft, target).catch(() => sync(target, 'wx', mode, text)));
    } catch (error) {
      throw codeOf(error) === 'EEXIST' ? new InputError('it exists already, and is not replaced; choose another path') : error;
    }
  });
}

/** The text with any encrypted key in it decrypted. */
function decrypted(text: string, passphrase: string): string {
  const base64 = ENCRYPTED_PEM.exec(text)?.groups?.base64;
  if (base64 === undefined) return text;
  try {
    const key = createPrivateKey({ key: Buffer.from(base64.replace(/\\[rn]/g, ''), 'base64'), format: 'der', type: 'pkcs8', passphrase });
    return key.export({ format: 'pem', type: 'pkcs8' }).toString();
  } catch {
    throw new InputError('the passphrase is wrong, or the key is damaged');
  }
}

/** A key that is encrypted, as by `iaccf key encrypt`, needs its `passphrase`. */
export function loadKey(path: Path, options: { passphrase?: string | undefined } = {}): Promise<Key> {
  return atPath(path, async (file) => {
    const bytes = await read(file);
    return Key.fromPem(options.passphrase === undefined ? bytes : decrypted(decodeText(bytes, 'the key'), options.passphrase));
  });
}

/** Only its owner can read the file. */
export function saveKey(path: Path, key: Key): Promise<void> {
  return create(path, key.toPem(), 0o600);
}

export function loadRequest(path: Path): Promise<SignedRequest> {
  return atPath(path, async (file) => SignedRequest.fromText(await read(file)));
}

export function saveRequest(path: Path, request: SignedRequest): Promise<void> {
  return create(path, request.toText());
}

/** Verifies it. */
export function loadReceipt(path: Path, trust: Trust): Promise<Receipt> {
  return atPath(path, async (file) => trust.verify(await read(file)));
}

export function saveReceipt(path: Path, receipt: Receipt): Promise<void> {
  return create(path, receipt.toText());
}

/** Gives whether there was anything to read. */
async function learn(path: string, trust: Trust): Promise<boolean> {
  const bytes = await unlessMissing(read(path));
  if (bytes?.length) trust.importHandovers(bytes);
  return Boolean(bytes?.length);
}

/** The file of handovers need not exist yet. */
export async function loadTrust(genesis: Path, handovers?: Path): Promise<Trust> {
  const trust = await atPath(genesis, async (file) => new Trust(await read(file)));
  if (handovers !== undefined) await atPath(handovers, (file) => learn(file, trust));
  return trust;
}

/** It replaces only a file of this service's handovers, or an earlier one's, and learns those first. */
export function saveHandovers(path: Path, trust: Trust): Promise<void> {
  return atPath(path, async (file) => {
    // An earlier service's stay until there is one to take their place.
    if ((await learn(file, trust)) && trust.knownHandovers === 0) return;
    await publish((await unlessMissing(realpath(file))) ?? file, trust.exportHandovers(), 0o666, rename);
  });
}
