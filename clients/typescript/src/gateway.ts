// HTTP to one gateway, which may say anything, at any speed, for any length.

import { optional, readDocument, string, struct } from './codec.js';
import { InputError, insist, VerificationError } from './errors.js';
import { printable } from './text.js';

/** A gateway's base URL, alone or with the token that only it is sent. */
export type GatewayAddress = string | URL | { readonly url: string | URL; readonly token?: string | undefined };

const MAX_ANSWER_BYTES = 64 * 2 ** 20;
const MAX_PROBLEM_BYTES = 64 * 2 ** 10;
const MAX_RETRY_AFTER_MS = 86_400_000;
const UTF8 = new TextDecoder('utf-8', { fatal: true });
const Problem = struct({ code: string, error: optional(string) }, 'skip');

/** Why one attempt at one gateway gave nothing. */
export class Setback extends Error {
  constructor(
    /** After `busy` and `unknown` it is worth trying again. After `unknown` and `false`, a request may have gone through. */
    readonly kind: 'busy' | 'unknown' | 'refused' | 'false',
    message: string,
    readonly details: { code?: string; retryAfterMs?: number; cause?: unknown } = {},
  ) {
    super(message);
  }

  static of(error: unknown): Setback {
    if (error instanceof Setback) return error;
    if (error instanceof VerificationError) return new Setback('false', `its answer does not verify: ${error.message}`, { cause: error });
    const { message, cause } = error instanceof Error ? error : new Error(String(error));
    // Node's fetch only says that it failed, and keeps the reason in the cause.
    const reason = cause instanceof Error && cause.message !== '' ? cause.message : message;
    // A browser gives no reason at all.
    const hint = error instanceof TypeError && typeof location !== 'undefined' ? ` (is it up, with --origin ${location.origin}?)` : '';
    return new Setback('unknown', printable(reason) + hint, { cause: error });
  }

  get isFinal(): boolean {
    return this.kind === 'refused' || this.kind === 'false';
  }

  /** How long to leave the gateway alone after so many setbacks in a row. */
  delayMs(count: number): number {
    return Math.max(this.details.retryAfterMs ?? 0, Math.min(50 * 2 ** count, 2000) * (0.5 + Math.random() / 2));
  }
}

/** Gathers bytes in one array, since a list of dripped chunks takes a hundred times their size. */
export class BoundedText {
  #bytes = new Uint8Array(1024);
  length = 0;

  constructor(private readonly most = MAX_ANSWER_BYTES) {}

  add(chunk: Uint8Array): void {
    const length = this.length + chunk.length;
    insist(length <= this.most, 'answer-size', `it is over the limit of ${this.most} bytes`);
    if (length > this.#bytes.length) {
      const grown = new Uint8Array(Math.min(2 * length, this.most));
      grown.set(this.#bytes);
      this.#bytes = grown;
    }
    this.#bytes.set(chunk, this.length);
    this.length = length;
  }

  /** Gives the text, and starts afresh. */
  take(): string {
    const bytes = this.#bytes.subarray(0, this.length);
    this.length = 0;
    try {
      return UTF8.decode(bytes);
    } catch {
      throw new VerificationError('json', 'it is not UTF-8');
    }
  }
}

/** Not every browser can iterate over a stream. The request's signal cancels it. */
export async function* chunksOf(response: Response): AsyncGenerator<Uint8Array> {
  const reader = response.body?.getReader();
  for (let next = await reader?.read(); next?.done === false; next = await reader?.read()) yield next.value;
}

async function textOf(response: Response, most?: number): Promise<string> {
  const text = new BoundedText(most);
  for await (const chunk of chunksOf(response)) text.add(chunk);
  return text.take();
}

export function readProblem(text: string): { code: string; message: string } | undefined {
  try {
    const { code, error } = readDocument('a problem', Problem, text);
    return { code: printable(code, 40), message: `${printable(code, 40)}: ${printable(error ?? '')}` };
  } catch {
    return undefined;
  }
}

function retryAfterMs(header: string | null): number {
  const ms = /^\d+$/.test(header ?? '') ? Number(header) * 1000 : Date.parse(header ?? '') - Date.now();
  return ms > 0 ? Math.min(ms, MAX_RETRY_AFTER_MS) : 0;
}

async function setbackOf(response: Response): Promise<Setback> {
  const { status } = response;
  // A browser gives a redirect the status 0.
  if (status < 400) return new Setback('false', `it answered with ${status === 0 ? 'a redirect' : status}; no redirect is followed, so give its own URL`);
  const problem = readProblem(await textOf(response, MAX_PROBLEM_BYTES).catch(() => ''));
  const kind = [408, 429, 503].includes(status) ? 'busy' : status < 500 ? 'refused' : 'unknown';
  const details = { code: problem?.code ?? `http_${status}`, retryAfterMs: retryAfterMs(response.headers.get('retry-after')) };
  return new Setback(kind, `${status} ${problem?.message ?? 'with no reason'}`, details);
}

function baseOf(url: string | URL): string {
  let parsed: URL | undefined;
  try {
    parsed = new URL(url, typeof location === 'undefined' || !String(url).startsWith('/') ? undefined : location.href);
  } catch {
    // The URL is not repeated, since it may hold a secret.
  }
  if (!parsed || !['http:', 'https:'].includes(parsed.protocol)) throw new InputError("a gateway's URL must start with http:// or https://");
  if (parsed.username + parsed.password + parsed.search + parsed.hash !== '') {
    throw new InputError("a gateway's URL has no user, password, query or fragment; give a token as { url, token }");
  }
  return parsed.origin + parsed.pathname.replace(/\/+$/, '');
}

export class Gateway {
  readonly url: string;
  readonly #headers: Record<string, string>;

  constructor(address: GatewayAddress, service: string) {
    this.#headers = { 'iaccf-service': service };
    const { url, token } = typeof address === 'string' || address instanceof URL ? { url: address, token: undefined } : { ...address };
    this.url = baseOf(url);
    if (token === undefined) return;
    // A token that was read from a file ends in a line break.
    if (typeof token !== 'string' || !/^[ -~]+$/.test(token.trim())) throw new InputError(`the token for ${this.url} must be one line of ASCII`);
    this.#headers.authorization = `Bearer ${token.trim()}`;
  }

  /** Gives only a 200. With a body, it posts. */
  async open(path: string, signal: AbortSignal, body?: string): Promise<Response> {
    const headers = this.#headers;
    const content = body === undefined ? { headers } : { method: 'POST', body, headers: { ...headers, 'content-type': 'application/json' } };
    const response = await fetch(this.url + path, { ...content, redirect: 'manual', cache: 'no-store', signal });
    if (response.status !== 200) throw await setbackOf(response);
    return response;
  }

  async ask(path: string, signal: AbortSignal, body?: string): Promise<string> {
    return textOf(await this.open(path, signal, body));
  }
}
