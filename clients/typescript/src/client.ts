import { anyJson, optional, readDocument, string, struct, u64 } from './codec.js';
import { BundleCutError, InputError, insist, OutcomeUnknownError, RefusedError } from './errors.js';
import { Failover } from './failover.js';
import { Gateway } from './gateway.js';
import type { GatewayAddress } from './gateway.js';
import { Key } from './key.js';
import { fetchReceipt, Levels } from './level.js';
import { checkHeld } from './past.js';
import { UnverifiedAnswer } from './receipt.js';
import type { Receipt } from './receipt.js';
import { SignedRequest, spellBundle, spellCall, toHex, toIndex } from './request.js';
import type { Arguments, Call, Terms } from './request.js';
import { Scope } from './scope.js';
import { Trust } from './trust.js';
import { Watch } from './watch.js';

export interface ClientOptions {
  /** One or several. A call goes through as long as one of them is honest. */
  readonly gateways: GatewayAddress | readonly GatewayAddress[];
  readonly trust: Trust;
  /** Only signing needs one. */
  readonly key?: Key | undefined;
  /** How long each operation keeps trying: 30,000 by default. It may be `Infinity`. */
  readonly timeoutMs?: number | undefined;
  /** How long one gateway may take before the next is asked too: 1,000 by default. */
  readonly patienceMs?: number | undefined;
}

export interface Options {
  /** Aborting throws the signal's reason; or `OutcomeUnknownError`, once a signed request has been sent. */
  readonly signal?: AbortSignal | undefined;
  readonly timeoutMs?: number | undefined;
}

export interface SignOptions extends Options {
  /** By default, the index after all that has committed. With this, signing asks no gateway. */
  readonly minIndex?: bigint | number | undefined;
}

export interface QueryOptions extends Options {
  /** The public key that the procedure sees, in hex. By default it is the client's, or else the gateway's. */
  readonly caller?: string | undefined;
}

export interface WatchOptions extends Options {
  /** The first index. By default it is the next to commit when the iteration starts. In a successor, 1 stands for its first. */
  readonly from?: bigint | number | undefined;
  /** Only calls of this procedure. */
  readonly procedure?: string | undefined;
  /** Only what this public key signed, in hex. */
  readonly client?: string | undefined;
}

const MAX_RESULT_BYTES = 2 * 2 ** 20;
const Queried = struct({ index: u64, result: anyJson, result_text: optional(string), error: optional(string) }, 'skip');

function readAnswer(text: string): UnverifiedAnswer {
  const { index, result, result_text, error } = readDocument("a query's answer", Queried, text);
  if (error !== null) return new UnverifiedAnswer(index, { error });
  const exact = result_text ?? result;
  insist(exact !== null, 'json', 'it has neither a result nor an error');
  insist(exact.length <= MAX_RESULT_BYTES, 'answer-size', `its result is over the limit of ${MAX_RESULT_BYTES} bytes`);
  return new UnverifiedAnswer(index, { result: exact });
}

function toMs(value: number, what: string): number {
  if (typeof value === 'number' && value > 0) return value;
  throw new InputError(`${what} must be a number of milliseconds above 0`);
}

/** Calls a service through gateways, which it does not trust. It holds nothing open, so it needs no closing. */
export class Client {
  readonly trust: Trust;
  readonly #key: Key | undefined;
  readonly #timeoutMs: number;
  readonly #failover: Failover;
  readonly #levels: Levels;

  constructor(options: ClientOptions) {
    const { gateways = [], trust, key, timeoutMs = 30_000, patienceMs = 1000 } = { ...options } as Partial<ClientOptions>;
    const addresses = [gateways].flat();
    if (addresses.length === 0) throw new InputError('a client needs `gateways`: a URL, or an array of them');
    if (!(trust instanceof Trust)) throw new InputError('a client needs `trust`: new Trust(genesis)');
    if (key !== undefined && !(key instanceof Key)) throw new InputError('`key` must be a Key; see Key.generate and Key.fromPem');
    this.trust = trust;
    this.#key = key;
    this.#timeoutMs = toMs(timeoutMs, 'timeoutMs');
    this.#failover = new Failover(addresses.map((address) => new Gateway(address, trust.service)), toMs(patienceMs, 'patienceMs'));
    this.#levels = new Levels(trust, this.#failover);
  }

  /** Signs and submits. A procedure that fails has a receipt too, with an `error`. */
  async call(procedure: string, args?: Arguments, options: SignOptions = {}): Promise<Receipt> {
    return this.#run(options, async (signal) => {
      const [receipt] = await this.#submit(await this.#sign({ procedure, arguments: args }, options, signal), signal);
      return receipt;
    });
  }

  /** Signs and submits one bundle, whose calls run in order. It throws `BundleCutError` unless all of them ran. */
  async callMany(calls: readonly Call[], options: SignOptions = {}): Promise<Receipt[]> {
    return this.#run(options, async (signal) => this.#submit(await this.#signMany(calls, options, signal), signal));
  }

  /** Signs without sending, so that the request can be saved first. */
  async sign(procedure: string, args?: Arguments, options: SignOptions = {}): Promise<SignedRequest> {
    return this.#run(options, (signal) => this.#sign({ procedure, arguments: args }, options, signal));
  }

  async signMany(calls: readonly Call[], options: SignOptions = {}): Promise<SignedRequest> {
    return this.#run(options, (signal) => this.#signMany(calls, options, signal));
  }

  /** Gives a receipt for each call. A repeat runs nothing again, and gives the same outcomes. */
  async submit(request: SignedRequest, options: Options = {}): Promise<[Receipt, ...Receipt[]]> {
    if (!(request instanceof SignedRequest)) throw new InputError('submit takes a SignedRequest; see SignedRequest.fromText');
    if (this.trust.lineage.descents.some(({ predecessor }) => predecessor.service === request.body.service)) {
      const advice = '`iaccf receipt fetch --request FILE --past DIR` tells whether it ran there';
      throw new InputError(`the request was signed for an earlier service, and cannot run in this successor; ${advice}`);
    }
    if (request.body.service !== this.trust.service) throw new InputError('the request was signed for another service than that of the genesis');
    return this.#run(options, (signal) => this.#submit(request, signal));
  }

  /** Runs a procedure without ordering it or keeping its writes. **A gateway can give any answer**; a call's is proved. */
  async query(procedure: string, args?: Arguments, options: QueryOptions = {}): Promise<UnverifiedAnswer> {
    const call = spellCall({ procedure, arguments: args });
    const caller = options.caller ?? this.#key?.publicKey;
    const path = `/v1/query/${encodeURIComponent(procedure)}${caller === undefined ? '' : `?as=${toHex(caller, 64, 'caller')}`}`;
    const ask = async (gateway: Gateway, signal: AbortSignal) => readAnswer(await gateway.ask(path, signal, call.arguments));
    return this.#run(options, (signal) => this.#failover.first(ask, signal));
  }

  /** Fetches and verifies the receipt of any committed transaction. */
  async receipt(index: bigint | number, options: Options = {}): Promise<Receipt> {
    const wanted = toIndex(index, 'the index');
    checkHeld(this.trust.lineage, wanted);
    const ask = (gateway: Gateway, signal: AbortSignal) => fetchReceipt(this.trust, gateway, wanted, this.trust.lineage.nextIndex, signal);
    return this.#run(options, (signal) => this.#failover.first(ask, signal));
  }

  /** Gives each transaction once, in order, and verified. `timeoutMs` is how long it may go with no gateway serving. */
  async *watch(options: WatchOptions = {}): AsyncGenerator<Receipt, void, undefined> {
    const client = options.client === undefined ? undefined : toHex(options.client, 64, 'client');
    const from = options.from ?? (await this.#run(options, (signal) => this.#levels.survey(signal))).minIndex;
    if (toIndex(from, 'from') === 0n) throw new InputError('the ledger starts at index 1, so `from` cannot be 0');
    const start = BigInt(from) === 1n ? this.trust.firstIndex : BigInt(from);
    checkHeld(this.trust.lineage, start);
    const watch = new Watch(this.trust.lineage, this.#failover, start, this.#timeoutOf(options), options.signal);
    for await (const receipt of watch.receipts()) {
      if ((options.procedure ?? receipt.procedure) === receipt.procedure && (client ?? receipt.client) === receipt.client) yield receipt;
    }
  }

  #timeoutOf(options: Options): number {
    return toMs(options.timeoutMs ?? this.#timeoutMs, 'timeoutMs');
  }

  async #run<T>(options: Options, operation: (signal: AbortSignal) => Promise<T>): Promise<T> {
    const { signal } = options;
    signal?.throwIfAborted();
    const scope = new Scope(signal, this.#timeoutOf(options));
    try {
      return await operation(scope.signal);
    } catch (error) {
      if (signal?.aborted && error instanceof OutcomeUnknownError) throw new OutcomeUnknownError(error.request, 'it was aborted', signal.reason);
      if (!(error instanceof BundleCutError)) signal?.throwIfAborted();
      throw error;
    } finally {
      scope.close();
    }
  }

  async #terms({ minIndex }: SignOptions, signal: AbortSignal): Promise<Terms & { bundles: boolean }> {
    if (!this.#key) throw new InputError('signing needs a client that was given a `key`');
    const level = minIndex === undefined ? await this.#levels.recent(signal) : { minIndex, bundles: true };
    return { key: this.#key, service: this.trust.service, ...level };
  }

  async #sign(call: Call, options: SignOptions, signal: AbortSignal): Promise<SignedRequest> {
    // Spelt before the first wait, so that the caller is free to change its objects.
    const spelt = spellCall(call);
    return SignedRequest.sign(await this.#terms(options, signal), spelt);
  }

  async #signMany(calls: readonly Call[], options: SignOptions, signal: AbortSignal): Promise<SignedRequest> {
    const spelt = spellBundle(calls);
    const terms = await this.#terms(options, signal);
    if (!terms.bundles) throw new RefusedError('no_bundles', "the service's rules have no bundles, so nothing was signed; make single calls");
    return SignedRequest.signMany(terms, spelt);
  }

  async #submit(request: SignedRequest, signal: AbortSignal): Promise<[Receipt, ...Receipt[]]> {
    const text = request.toText();
    const send = async (gateway: Gateway, attempt: AbortSignal) =>
      this.trust.verifyResults(await gateway.ask('/v1/requests?form=compact', attempt, text), request);
    const receipts = await this.#failover.first(send, signal, request).catch((error: unknown) => {
      this.#levels.forget();
      throw error;
    });
    const remaining = request.calls.slice(receipts.length);
    if (remaining.length > 0) throw new BundleCutError(receipts, remaining);
    return receipts;
  }
}
