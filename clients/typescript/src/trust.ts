import { readDocument } from './codec.js';
import { InputError, insist } from './errors.js';
import { stringifyJson } from './json.js';
import type { Lineage } from './lineage.js';
import { descentAfter, isHistory, verifyKept } from './past.js';
import type { Receipt } from './receipt.js';
import type { SignedRequest } from './request.js';
import { checkAgainst, checkMove, readGenesis } from './succession.js';
import { decodeText } from './text.js';
import type { Text } from './text.js';
import { verifyReceipt, verifyResults } from './verify.js';
import * as wire from './wire.js';

/** A genesis, and the handovers that have been verified from it. It remembers each new one that it meets. */
export class Trust {
  readonly #lineage: Lineage;
  /** By the successor's name. */
  #histories = new Map<string, Uint8Array>();
  /** The service's name, which follows from its genesis, in hex. */
  readonly service: string;

  /** Get the genesis from someone whom you trust, and never from a gateway. */
  constructor(genesis: Text) {
    this.#lineage = readGenesis(decodeText(genesis, 'the genesis'));
    this.service = this.#lineage.service;
  }

  /** Where the service's ledger starts: at 1, unless it is a successor. */
  get firstIndex(): bigint {
    return this.#lineage.firstIndex;
  }

  get knownHandovers(): number {
    return this.#lineage.handovers.length;
  }

  /** The id of the newest configuration that is known, which a proposal names. */
  get configuration(): string {
    return this.#lineage.newest.id;
  }

  /**
   * Verifies a receipt file. With `request`, it must be of that request, or of one of that bundle's calls.
   * One of an earlier service verifies too, unless it throws `LostReceiptError` or `ContestedReceiptError`.
   */
  verify(receipt: Text, request?: SignedRequest): Receipt {
    const file = readDocument('a receipt', wire.ReceiptFile, decodeText(receipt, 'the receipt'));
    return verifyKept(this.#lineage, this.#histories, file, (own) => verifyReceipt(own, file, request));
  }

  /** Verifies a gateway's compact answer to `request`. If the receipts are fewer than its calls, the rest never run. */
  verifyResults(results: Text, request: SignedRequest): [Receipt, ...Receipt[]] {
    const file = readDocument("a request's results", wire.Results, decodeText(results, 'the results'));
    return verifyKept(this.#lineage, this.#histories, file, (own) => verifyResults(own, file, request));
  }

  /** From now on, holds an earlier service's receipts to this content of a `history-….ids` file. */
  addHistory(bytes: Uint8Array): void {
    if (!(bytes instanceof Uint8Array)) throw new InputError("give the history file's bytes, as a Uint8Array");
    const history = new Uint8Array(bytes);
    const fitting = this.#lineage.descents.filter((descent) => isHistory(descent, history));
    insist(fitting.length > 0, 'history', 'it is not the history of any succession in the genesis; copy it again');
    for (const { service } of fitting) this.#histories.set(service, history);
  }

  /**
   * A trust in that successor, if it descends from this service and agrees with all that this trust knows.
   * Nothing else moves to a successor. This trust and its clients stay as they are.
   */
  adopt(genesis: Text): Trust {
    const successor = new Trust(genesis);
    if (successor.service === this.service) return this;
    checkMove(this.#lineage, successor.#lineage);
    successor.#histories = new Map(this.#histories);
    return successor;
  }

  /** Keep this between runs: only a known handover lets a verifier refuse what retired replicas go on signing. */
  exportHandovers(): string {
    return `${stringifyJson({ version: 1, handovers: this.#lineage.handovers, governance: [] })}\n`;
  }

  /**
   * Verifies and remembers what `exportHandovers` gave, or the handovers of the command line's cache.
   * Those of an earlier service are only checked against its succession, as `adopt` would.
   */
  importHandovers(file: Text): void {
    const { handovers } = readDocument('a file of handovers', wire.HandoversFile, decodeText(file, 'the handovers'));
    const descent = descentAfter(this.#lineage, handovers[0]?.header);
    const known = descent?.predecessor.upTo(0) ?? this.#lineage;
    known.learn(handovers);
    if (descent) checkAgainst(descent, known);
  }

  /** @internal */
  get lineage(): Lineage {
    return this.#lineage;
  }
}
