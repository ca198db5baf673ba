// Finding a `min_index`. One that is too low expires the request. One that is too high parks it, for a liar to run later.

import { bool, readDocument, struct, u64 } from './codec.js';
import { insist, UnavailableError } from './errors.js';
import type { Failover } from './failover.js';
import { Setback } from './gateway.js';
import type { Gateway } from './gateway.js';
import type { Receipt } from './receipt.js';
import { Scope } from './scope.js';
import type { Trust } from './trust.js';
import { Digest, Handovers } from './wire.js';

const Service = struct({ service: Digest, handovers: Handovers, min_index: u64, bundles: bool }, 'skip');
/** No service is this fast, so a level is reused while even this rate could not use up the request window. */
const TRANSACTIONS_PER_MS = 2000;

export interface Level {
  readonly minIndex: bigint;
  /** False only if every gateway says so. */
  readonly bundles: boolean;
}

/** `nextIndex` is where the ledger is known, or claimed, to have got. */
export async function fetchReceipt(trust: Trust, gateway: Gateway, index: bigint, nextIndex: bigint, signal: AbortSignal): Promise<Receipt> {
  const text = await gateway.ask(`/v1/receipts/${index}`, signal).catch((error: unknown) => {
    const shouldExist = 0n < index && index < nextIndex;
    if (!(shouldExist && error instanceof Setback && error.details.code === 'not_found')) throw error;
    // Replicas learn of a commit a moment after its client, so it is worth asking again.
    throw new Setback('busy', `it has no receipt for transaction ${index}, which should have committed`);
  });
  const receipt = trust.verify(text);
  insist(receipt.index === index, 'index', `it is the receipt of index ${receipt.index}, and not of ${index}`);
  return receipt;
}

export class Levels {
  /** Until then, the last survey is reused. */
  #expires = -Infinity;
  #bundles = true;
  /** The survey under way, which concurrent calls share. */
  #surveying: Scope | undefined;

  constructor(
    private readonly trust: Trust,
    private readonly failover: Failover,
  ) {}

  async recent(signal: AbortSignal): Promise<Level> {
    const asked = performance.now();
    while (this.#surveying && asked > this.#expires) {
      const waits = [new Scope(signal), new Scope(this.#surveying.signal)];
      await Promise.race(waits.map((wait) => wait.ended()));
      for (const wait of waits) wait.close();
      if (signal.aborted) throw new UnavailableError(`no gateway served: ${this.failover.gateways.map(({ url }) => url).join(', ')}`);
    }
    if (asked <= this.#expires) return { minIndex: this.trust.lineage.nextIndex, bundles: this.#bundles };
    const surveying = (this.#surveying = new Scope(undefined));
    try {
      const level = await this.survey(signal);
      this.#bundles = level.bundles;
      this.#expires = performance.now() + Math.min(Number(this.trust.lineage.requestWindow) / TRANSACTIONS_PER_MS, 1000);
      return level;
    } finally {
      this.#surveying = undefined;
      surveying.close();
    }
  }

  /** Asks every gateway. A claim counts only with the receipt before it, and the highest wins. */
  async survey(signal: AbortSignal): Promise<Level> {
    const bundles = await this.failover.all((gateway, attempt) => this.#ask(gateway, attempt), signal);
    return { minIndex: this.trust.lineage.nextIndex, bundles: bundles.length < this.failover.gateways.length || bundles.includes(true) };
  }

  /** For when a level has turned out too low. */
  forget(): void {
    this.#expires = -Infinity;
    this.failover.forgive();
  }

  /** Raises the lineage's `nextIndex`, and gives whether the gateway says that there are bundles. */
  async #ask(gateway: Gateway, signal: AbortSignal): Promise<boolean> {
    const { lineage } = this.trust;
    const claim = readDocument("a service's description", Service, await gateway.ask('/v1/service', signal));
    insist(claim.service === lineage.service, 'service', `it serves ${claim.service}, and your genesis is that of ${lineage.service}`);
    lineage.learn(claim.handovers);
    if (claim.min_index > lineage.nextIndex) await fetchReceipt(this.trust, gateway, claim.min_index - 1n, claim.min_index, signal);
    return claim.bundles;
  }
}
