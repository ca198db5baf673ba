import { readDocument } from './codec.js';
import { stringifyJson } from './json.js';
import { Lineage } from './lineage.js';
import type { Receipt } from './receipt.js';
import type { SignedRequest } from './request.js';
import { decodeText } from './text.js';
import type { Text } from './text.js';
import { verifyReceipt, verifyResults } from './verify.js';
import * as wire from './wire.js';

/** A genesis, and the handovers that have been verified from it. It remembers each new one that it meets. */
export class Trust {
  readonly #lineage: Lineage;
  /** The service's name, which is the hash of its genesis, in hex. */
  readonly service: string;

  /** Get the genesis from someone whom you trust, and never from a gateway. */
  constructor(genesis: Text) {
    this.#lineage = new Lineage(readDocument('a genesis', wire.Genesis, decodeText(genesis, 'the genesis')));
    this.service = this.#lineage.service;
  }

  get knownHandovers(): number {
    return this.#lineage.handovers.length;
  }

  /** The id of the newest configuration that is known, which a proposal names. */
  get configuration(): string {
    return this.#lineage.configuration;
  }

  /** Verifies a receipt file. With `request`, it must be of that request, or of one of that bundle's calls. */
  verify(receipt: Text, request?: SignedRequest): Receipt {
    return verifyReceipt(this.#lineage, readDocument('a receipt', wire.ReceiptFile, decodeText(receipt, 'the receipt')), request);
  }

  /** Verifies a gateway's compact answer to `request`. If the receipts are fewer than its calls, the rest never run. */
  verifyResults(results: Text, request: SignedRequest): [Receipt, ...Receipt[]] {
    return verifyResults(this.#lineage, readDocument("a request's results", wire.Results, decodeText(results, 'the results')), request);
  }

  /** Keep this between runs: only a known handover lets a verifier refuse what retired replicas go on signing. */
  exportHandovers(): string {
    return `${stringifyJson({ version: 1, handovers: this.#lineage.handovers, governance: [] })}\n`;
  }

  /** Verifies and remembers what `exportHandovers` gave, or the handovers of the command line's cache. */
  importHandovers(file: Text): void {
    this.#lineage.learn(readDocument('a file of handovers', wire.HandoversFile, decodeText(file, 'the handovers')).handovers);
  }

  /** @internal */
  get lineage(): Lineage {
    return this.#lineage;
  }
}
