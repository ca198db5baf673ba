// Asking several gateways, so that none of them can hold up the others.

import { OutcomeUnknownError, RefusedError, UnavailableError, VerificationError } from './errors.js';
import type { IaccfError } from './errors.js';
import { Setback } from './gateway.js';
import type { Gateway } from './gateway.js';
import type { SignedRequest } from './request.js';
import { pause, Scope } from './scope.js';

/** In multiples of the patience: how long a first attempt may take, and how long a silent gateway is not waited for. */
const ATTEMPT = 10;
const BENCH = 30;

export type Attempt<T> = (gateway: Gateway, signal: AbortSignal) => Promise<T>;

/** Each gateway's latest setback in one operation, and the error that they amount to. */
export class Setbacks {
  readonly latest = new Map<Gateway, Setback>();
  #mayHaveGoneThrough = false;

  constructor(
    private readonly gateways: readonly Gateway[],
    private readonly request?: SignedRequest,
  ) {}

  note(gateway: Gateway, setback: Setback): void {
    this.latest.set(gateway, setback);
    if (setback.kind === 'unknown' || setback.kind === 'false') this.#mayHaveGoneThrough = true;
  }

  get areFinal(): boolean {
    return this.gateways.every((gateway) => this.latest.get(gateway)?.isFinal);
  }

  toError(): IaccfError {
    const setbacks = [...this.latest.values()];
    const account = this.gateways.map((gateway) => `${gateway.url}: ${this.latest.get(gateway)?.message ?? 'no answer'}`).join('; ');
    const causes = setbacks.map(({ details }) => details.cause).filter((cause) => cause !== undefined);
    const forgery = causes.find((cause) => cause instanceof VerificationError);
    if (this.areFinal && setbacks.every(({ kind }) => kind === 'refused')) {
      // A caller may sign anew after `expired`, so that takes the word of all. No other refusal speaks for earlier attempts.
      const code = setbacks.map(({ details }) => details.code).find((each) => each !== 'expired') ?? 'expired';
      const advice = code === 'succeeded' ? '. trust.adopt gives the trust for a new client' : '';
      if (!this.request || !this.#mayHaveGoneThrough || code === 'expired') return new RefusedError(code, `refused by ${account}${advice}`, this.request);
    }
    if (this.request) return new OutcomeUnknownError(this.request, account, forgery ?? causes[0]);
    if (this.areFinal && forgery) return new VerificationError(forgery.rule, account);
    return new UnavailableError(`no gateway served: ${account}`, { cause: forgery ?? causes[0] });
  }
}

export class Failover {
  /** The last to have served comes first. */
  #gateways: readonly Gateway[];
  readonly #benchedUntil = new Map<Gateway, number>();

  constructor(
    gateways: readonly Gateway[],
    readonly patienceMs: number,
  ) {
    this.#gateways = gateways;
  }

  get gateways(): readonly Gateway[] {
    return this.#gateways;
  }

  /** Gives the first success. Each further gateway joins in once the one before has failed, or has used up the patience. */
  async first<T>(attempt: Attempt<T>, signal: AbortSignal, request?: SignedRequest): Promise<T> {
    const scope = new Scope(signal);
    const setbacks = new Setbacks(this.#gateways, request);
    let turn = Promise.resolve();
    const lanes = this.#gateways.map(async (gateway) => {
      const [mine, lead] = [turn, new Scope(scope.signal)];
      turn = lead.ended();
      await mine;
      lead.closeAfter(this.patienceMs);
      const value = await this.#persist(gateway, attempt, scope.signal, (setback) => {
        setbacks.note(gateway, setback);
        lead.close();
      });
      this.#gateways = [gateway, ...this.#gateways.filter((other) => other !== gateway)];
      return value;
    });
    try {
      return await Promise.any(lanes);
    } catch {
      throw setbacks.toError();
    } finally {
      scope.close();
    }
  }

  /** Asks all at once, and gives one success or more. After the first, the others have the patience to succeed or fail. */
  async all<T>(attempt: Attempt<T>, signal: AbortSignal): Promise<T[]> {
    const scope = new Scope(signal);
    const setbacks = new Setbacks(this.#gateways);
    const answers: T[] = [];
    const awaited = new Set(this.#gateways.filter((gateway) => (this.#benchedUntil.get(gateway) ?? 0) <= performance.now()));
    const heard = (gateway: Gateway) => {
      if (scope.signal.aborted) return;
      awaited.delete(gateway);
      if (answers.length > 0 && awaited.size === 0) scope.close();
    };
    const lanes = this.#gateways.map(async (gateway) => {
      const answer = await this.#persist(gateway, attempt, scope.signal, (setback) => {
        setbacks.note(gateway, setback);
        heard(gateway);
      });
      if (answers.push(answer) === 1) scope.closeAfter(this.patienceMs);
      this.#benchedUntil.delete(gateway);
      heard(gateway);
    });
    await Promise.allSettled(lanes);
    scope.close();
    if (answers.length === 0 || signal.aborted) throw setbacks.toError();
    for (const silent of awaited) this.#benchedUntil.set(silent, performance.now() + BENCH * this.patienceMs);
    return answers;
  }

  /** From now on, `all` waits for every gateway again. */
  forgive(): void {
    this.#benchedUntil.clear();
  }

  async #persist<T>(gateway: Gateway, attempt: Attempt<T>, signal: AbortSignal, report: (setback: Setback) => void): Promise<T> {
    let limitMs = ATTEMPT * this.patienceMs;
    for (let count = 1; ; count++) {
      signal.throwIfAborted();
      const scope = new Scope(signal, limitMs);
      let setback;
      try {
        return await attempt(gateway, scope.signal);
      } catch (error) {
        setback = Setback.of(error);
        // A dead connection is dropped, and a slow one gets longer each time.
        if (scope.signal.aborted) limitMs *= 2;
      } finally {
        scope.close();
      }
      // What the gateway last said tells more than that the operation's time ran out.
      if (count === 1 || !signal.aborted) report(setback);
      if (setback.isFinal) throw setback;
      await pause(setback.delayMs(count), signal);
    }
  }
}
