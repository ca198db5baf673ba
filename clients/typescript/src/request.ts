import { bytesToHex, randomBytes } from '@noble/hashes/utils.js';
import { isUnicode, readDocument, utf8Length } from './codec.js';
import { InputError } from './errors.js';
import { stringifyJson } from './json.js';
import { Key } from './key.js';
import { Span } from './merkle.js';
import { decodeText, printable } from './text.js';
import type { Text } from './text.js';
import * as wire from './wire.js';

/** JSON text, which is signed exactly as it is; or a value to write as JSON, which may hold `bigint`s. */
export type Arguments = string | object;

export interface Call {
  readonly procedure: string;
  /** `{}` by default. */
  readonly arguments?: Arguments | undefined;
}

/** What a signature covers besides the calls. */
export interface Terms {
  readonly key: Key;
  /** The service's name: `trust.service`. */
  readonly service: string;
  /** The request can run at this index, or within the genesis's `request_window` after it. */
  readonly minIndex: bigint | number;
  /** 32 hex digits; random by default. Requests that are alike in this too count as one. */
  readonly salt?: string | undefined;
}

const MAX_BUNDLE_BYTES = 262_144;

/** @internal */
export function toIndex(value: bigint | number, what: string): bigint {
  if ((typeof value === 'bigint' || Number.isSafeInteger(value)) && value >= 0 && value <= wire.MAX_U64) return BigInt(value);
  throw new InputError(`${what} must be an unsigned integer of 64 bits, as a bigint or a safe number`);
}

/** @internal */
export function toHex(value: unknown, digits: number, what: string): string {
  if (typeof value === 'string' && value.length === digits && /^[0-9a-f]*$/i.test(value)) return value.toLowerCase();
  throw new InputError(`${what} must be ${digits} hex digits`);
}

/** @internal */
export function spellCall(call: Call | undefined): wire.Call {
  if (typeof call?.procedure !== 'string') throw new InputError('a call is { procedure, arguments }, and its procedure is a string');
  const { procedure, arguments: value = {} } = call;
  const spelt = { procedure, arguments: typeof value === 'string' ? value : stringifyJson(value) };
  if (!isUnicode(procedure) || !isUnicode(spelt.arguments)) throw new InputError('the call has half of a surrogate pair, which UTF-8 cannot hold');
  const excess = wire.sizeProblem(spelt);
  if (excess !== undefined) throw new InputError(excess);
  return spelt;
}

/** @internal */
export function spellBundle(calls: readonly Call[]): wire.Call[] {
  if (!Array.isArray(calls) || calls.length === 0 || calls.length > wire.MAX_BUNDLE_CALLS) {
    throw new InputError(`a bundle is an array of 1 to ${wire.MAX_BUNDLE_CALLS} calls; split a longer list`);
  }
  const spelt = Array.from(calls, spellCall);
  const bytes = spelt.reduce((total, call) => total + utf8Length(call.procedure) + utf8Length(call.arguments), 0);
  if (bytes > MAX_BUNDLE_BYTES) throw new InputError(`the calls have ${bytes} bytes, and a bundle holds ${MAX_BUNDLE_BYTES}; split the list`);
  const governance = spelt.find(wire.endsBatch);
  if (governance) throw new InputError(`a bundle cannot hold ${printable(governance.procedure)}; call it by itself`);
  return spelt;
}

function bodyOf({ key, service, minIndex, salt = bytesToHex(randomBytes(16)) }: Terms, call: wire.Call): wire.RequestBody {
  if (!(key instanceof Key)) throw new InputError('signing needs a Key; see Key.generate and Key.fromPem');
  return {
    service: toHex(service, 64, 'service'),
    client: key.publicKey,
    ...call,
    min_index: toIndex(minIndex, 'minIndex'),
    salt: toHex(salt, 32, 'salt'),
  };
}

/** One signed call, or a bundle. It runs once at most, however often and by whomever it is submitted. */
export class SignedRequest {
  readonly #request: wire.Request;
  readonly #tree: Span | undefined;
  /** In hex. A bundle's is also that of its first call. */
  readonly id: string;

  private constructor(request: wire.Request, tree?: Span) {
    this.#request = request;
    this.#tree = tree;
    this.id = tree ? wire.bundleId(request.body, this.calls.length, tree.root) : wire.requestId(request.body);
  }

  /** Signs with no gateway at hand. `client.sign` finds the terms for you. */
  static sign(terms: Terms, call: Call): SignedRequest {
    const body = bodyOf(terms, spellCall(call));
    return new SignedRequest({ body, authenticator: { ed25519: terms.key.sign(wire.requestId(body)) } });
  }

  static signMany(terms: Terms, calls: readonly Call[]): SignedRequest {
    const spelt = spellBundle(calls);
    const body = bodyOf(terms, { procedure: '', arguments: '' });
    const tree = Span.whole(spelt.map(wire.callLeaf));
    const signature = terms.key.sign(wire.bundleId(body, spelt.length, tree.root));
    return new SignedRequest({ body, authenticator: { bundle: { signature, calls: spelt } } }, tree);
  }

  /** Reads what `toText` or `iaccf call --sign-only` wrote. */
  static fromText(file: Text): SignedRequest {
    const { request } = readDocument('a signed request', wire.RequestFile, decodeText(file, 'the request'));
    const { body, authenticator } = request;
    if ('bundled' in authenticator) throw new InputError('this is one call of a bundle, which cannot be submitted by itself');
    if (!('bundle' in authenticator)) return new SignedRequest(request);
    if (body.procedure !== '' || body.arguments !== '') throw new InputError("a bundle's own procedure and arguments must be empty");
    return new SignedRequest(request, Span.whole(spellBundle(authenticator.bundle.calls).map(wire.callLeaf)));
  }

  /** With the exact text of their arguments. */
  get calls(): { procedure: string; arguments: string }[] {
    const { body, authenticator } = this.#request;
    const calls = 'bundle' in authenticator ? authenticator.bundle.calls : [body];
    return calls.map((call) => ({ procedure: call.procedure, arguments: call.arguments }));
  }

  get minIndex(): bigint {
    return this.#request.body.min_index;
  }

  /** The file that `iaccf submit` takes. */
  toText(): string {
    return `${stringifyJson({ version: 1, request: this.#request })}\n`;
  }

  /** The same text, so that a logged error keeps all of its request. */
  toJSON(): string {
    return this.toText();
  }

  /** @internal */
  get body(): wire.RequestBody {
    return this.#request.body;
  }

  /** @internal Only a bundle has one. */
  get tree(): Span | undefined {
    return this.#tree;
  }
}
