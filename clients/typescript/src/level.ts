// Finding a `min_index`. One that is too low expires the request, and one that is too high parks it, to run at a time of the liar's choosing.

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

export async function fetchReceipt(trust: Trust, gateway: Gateway, index: bigint, signal: AbortSignal): Promise<Receipt> {
  const receipt = trust.verify(await gateway.ask(`/v1/receipts/${index}`, signal));
  insist(receipt.index === index, 'index', `it is the receipt of index ${receipt.index}, and not of ${index}`);
  return receipt;
}

export class Levels {
  #latest: { level: Level; expires: number } | undefined;
  /** The survey under way, which concurrent calls share. */
  #surveying: Scope | undefined;

  constructor(
    private readonly trust: Trust,
    private readonly failover: Failover,
  ) {}

  async recent(signal: AbortSignal): Promise<Level> {
    const asked = performance.now();
    const reusable = () => (this.#latest && asked <= this.#latest.expires ? this.#latest.level : undefined);
    while (this.#surveying && !reusable()) {
      const [own, shared] = [new Scope(signal), this.#surveying.signal];
      const other = new Scope(shared);
      await Promise.race([own.ended(), other.ended()]);
      own.close();
      other.close();
      if (signal.aborted) throw new UnavailableError(`no gateway served: ${this.failover.gateways.map(({ url }) => url).join(', ')}`);
    }
    const known = reusable();
    if (known) return this.#raised(known);
    const surveying = (this.#surveying = new Scope(undefined));
    try {
      const level = await this.survey(signal);
      this.#latest = { level, expires: performance.now() + Math.min(Number(this.trust.lineage.requestWindow) / TRANSACTIONS_PER_MS, 1000) };
      return level;
    } finally {
      this.#surveying = undefined;
      surveying.close();
    }
  }

  /** The gateways' word counts if all of them agree. Otherwise only a receipt shows how far the ledger has come. */
  async survey(signal: AbortSignal): Promise<Level> {
    const claims = await this.failover.all((gateway, attempt) => this.#claim(gateway, attempt), signal);
    const levels = [...claims.values()];
    const fromAll = levels.length === this.failover.gateways.length;
    const bundles = !fromAll || levels.some((level) => level.bundles);
    const [agreed, ...others] = new Set(levels.map((level) => level.minIndex));
    if (fromAll && agreed !== undefined && others.length === 0) return this.#raised({ minIndex: agreed, bundles });

    if (levels.some((level) => level.minIndex > this.trust.lineage.nextIndex)) {
      await this.failover.all(async (gateway, attempt) => {
        await this.#prove(gateway, claims.get(gateway) ?? (await this.#claim(gateway, attempt)), attempt);
      }, signal);
    }
    return this.#raised({ minIndex: 1n, bundles });
  }

  /** For when a level has turned out too low. */
  forget(): void {
    this.#latest = undefined;
    this.failover.forgive();
  }

  #raised(level: Level): Level {
    const { nextIndex } = this.trust.lineage;
    return nextIndex > level.minIndex ? { ...level, minIndex: nextIndex } : level;
  }

  async #claim(gateway: Gateway, signal: AbortSignal): Promise<Level> {
    const claim = readDocument("a service's description", Service, await gateway.ask('/v1/service', signal));
    insist(claim.service === this.trust.service, 'service', `it serves ${claim.service}, and your genesis is that of ${this.trust.service}`);
    this.trust.lineage.learn(claim.handovers);
    return { minIndex: claim.min_index, bundles: claim.bundles };
  }

  /** Verifying the receipt raises the lineage's `nextIndex`. */
  async #prove(gateway: Gateway, { minIndex }: Level, signal: AbortSignal): Promise<void> {
    if (minIndex <= this.trust.lineage.nextIndex) return;
    try {
      await fetchReceipt(this.trust, gateway, minIndex - 1n, signal);
    } catch (error) {
      // A gateway whose key may not read can still pass requests on.
      if (!(error instanceof Setback && error.details.code === 'unlisted')) throw error;
    }
  }
}
