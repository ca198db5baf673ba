// Following the ledger through server-sent events, from one gateway after another.

import { readDocument, struct } from './codec.js';
import { insist } from './errors.js';
import { Setbacks } from './failover.js';
import type { Failover } from './failover.js';
import { BoundedText, chunksOf, readProblem, Setback } from './gateway.js';
import type { Gateway } from './gateway.js';
import type { Lineage } from './lineage.js';
import type { Receipt } from './receipt.js';
import { pause, Scope } from './scope.js';
import { verifyReceipt } from './verify.js';
import { ReceiptFile } from './wire.js';

/** The rest of an event only repeats its receipt, and proves nothing. */
const Committed = struct({ receipt: ReceiptFile }, 'skip');
const LINE_FEED = 10;
/** In multiples of the patience. A gateway that withholds looks idle, so a silent one is left for the next. */
const SILENCE = 5;
const LONE_SILENCE = 25;
const REST_AFTER_A_LIE = 30;
/** In multiples of the silence. A turn ends even while events come, or a gateway could hand them out slowly for ever. */
const TURN = 12;
const MAX_SLOWNESS = 32;

/** Splits a stream into events. */
class Events {
  readonly #line = new BoundedText();
  readonly #data = new BoundedText();
  #type = '';

  get isBetweenEvents(): boolean {
    return this.#line.length + this.#data.length === 0;
  }

  *feed(chunk: Uint8Array): Generator<{ type: string; data: string }> {
    let start = 0;
    for (let end; (end = chunk.indexOf(LINE_FEED, start)) >= 0; start = end + 1) {
      this.#line.add(chunk.subarray(start, end));
      const line = this.#line.take().replace(/\r$/, '');
      if (line.startsWith('data:')) this.#data.add(new TextEncoder().encode(`${line.slice(5)}\n`));
      if (line.startsWith('event:')) this.#type = line.slice(6).trim();
      if (line !== '') continue;
      if (this.#data.length > 0) yield { type: this.#type || 'message', data: this.#data.take() };
      this.#type = '';
    }
    this.#line.add(chunk.subarray(start));
  }
}

export class Watch {
  #next: bigint;
  /** When a gateway last gave a transaction, or a stream that stayed open. */
  #servedAt = performance.now();
  /** Turns in a row whose time ran out before an answer or an event was whole. On a slow link, all do. */
  #stalls = 0;

  constructor(
    private readonly lineage: Lineage,
    private readonly failover: Failover,
    from: bigint,
    private readonly timeoutMs: number,
    private readonly signal: AbortSignal | undefined,
  ) {
    this.#next = from;
  }

  async *receipts(): AsyncGenerator<Receipt, never, undefined> {
    const { gateways, patienceMs } = this.failover;
    const setbacks = new Setbacks(gateways);
    const queue = gateways.map((gateway) => ({ gateway, notBefore: 0, failures: 0 }));
    for (;;) {
      const turn = queue.reduce((soonest, other) => (other.notBefore < soonest.notBefore ? other : soonest));
      const startsAt = Math.max(turn.notBefore, performance.now());
      const allFailed = gateways.every((gateway) => setbacks.latest.has(gateway));
      if (setbacks.areFinal || (allFailed && startsAt > this.#servedAt + this.timeoutMs)) throw setbacks.toError();
      await pause(startsAt - performance.now(), this.signal);

      const first = this.#next;
      const setback = yield* this.#turn(turn.gateway);
      this.signal?.throwIfAborted();
      turn.failures = setback && this.#next === first ? turn.failures + 1 : 0;
      turn.notBefore = performance.now() + (setback?.isFinal ? REST_AFTER_A_LIE * patienceMs : (setback?.delayMs(turn.failures) ?? 0));
      if (setback) setbacks.note(turn.gateway, setback);
      else setbacks.latest.delete(turn.gateway);
    }
  }

  /** Returns nothing if the gateway did no wrong that can be seen. */
  async *#turn(gateway: Gateway): AsyncGenerator<Receipt, Setback | undefined, undefined> {
    const { gateways, patienceMs } = this.failover;
    const slowness = Math.min(2 ** Math.floor(this.#stalls / gateways.length), MAX_SLOWNESS);
    const silenceMs = (gateways.length > 1 ? SILENCE : LONE_SILENCE) * patienceMs * slowness;
    const whole = new Scope(this.signal, TURN * silenceMs);
    const scope = new Scope(whole.signal, Math.min(silenceMs, this.timeoutMs));
    const events = new Events();
    const first = this.#next;
    let openedAt = Infinity;
    try {
      const response = await gateway.open(`/v1/watch?from=${first}&receipts=true`, scope.signal);
      openedAt = performance.now();
      scope.closeAfter(silenceMs);
      for await (const chunk of chunksOf(response)) {
        for (const { type, data } of events.feed(chunk)) {
          if (type === 'failure') return new Setback('busy', readProblem(data)?.message ?? 'its stream failed');
          if (type !== 'message') continue;
          const receipt = verifyReceipt(this.lineage, readDocument('a transaction', Committed, data).receipt);
          insist(receipt.index === this.#next, 'index', `it gave index ${receipt.index} in place of ${this.#next}`);
          this.#next++;
          this.signal?.throwIfAborted();
          scope.closeAfter(Infinity);
          yield receipt;
          scope.closeAfter(silenceMs);
          this.#servedAt = performance.now();
          this.#stalls = 0;
        }
      }
      return new Setback('unknown', 'it ended the stream');
    } catch (error) {
      const setback = Setback.of(error);
      if (!scope.signal.aborted || setback.isFinal) return setback;
      const isSound = this.#next > first || (openedAt < Infinity && events.isBetweenEvents);
      this.#stalls = isSound ? 0 : this.#stalls + 1;
      return isSound ? undefined : setback;
    } finally {
      if (events.isBetweenEvents && performance.now() - openedAt > patienceMs) this.#servedAt = performance.now();
      whole.close();
    }
  }
}
