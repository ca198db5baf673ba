// Which replicas may sign what: the configurations that follow from a genesis (docs/wire.md, "Commit proofs" and "Handovers").

import { insist } from './errors.js';
import { stringifyJson } from './json.js';
import { EMPTY_ROOT, rootOfPath } from './merkle.js';
import { signatureHolds } from './signature.js';
import { checkConfiguration } from './soundness.js';
import { batchId, batchRef, commitment, configurationHash, historyLeaf, NO_EVIDENCE, serviceName, sum, voteMessage } from './wire.js';
import type { BatchRef, CommitProof, Configuration, Genesis, Handover, Header, Member } from './wire.js';

export interface Epoch {
  /** The batch that created the configuration, and that batch's id. */
  readonly header: Header;
  readonly id: string;
  readonly configuration: Configuration;
  end?: { readonly text: string; readonly next: Epoch };
}

/** A succession that has verified. */
export interface Descent {
  /** With the handovers up to the cut, and never any more. */
  readonly predecessor: Lineage;
  readonly service: string;
  readonly cut: Header;
  /** The number of the configuration that signed two branches, if one did. */
  readonly forked: number | undefined;
  readonly signers: readonly Member[];
}

function foundingHeader(genesis: Genesis, service: string, cut: Header | undefined): Header {
  return {
    configuration: '00'.repeat(32),
    view: 0n,
    seq: 0n,
    first: false,
    parent: service,
    history_root: EMPTY_ROOT,
    transactions_root: EMPTY_ROOT,
    first_index: cut ? sum(cut.first_index, cut.count) - 1n : 0n,
    count: 1,
    time: cut?.time ?? 0n,
    evidence_hash: NO_EVIDENCE,
    checkpoint: genesis.state_digest,
    new_checkpoint: null,
    next_configuration: configurationHash(genesis.configuration),
    last_governance: 0n,
  };
}

export function liesBefore(one: Header, other: Header): boolean {
  return one.seq < other.seq && sum(one.first_index, one.count) <= other.first_index;
}

export function descends(later: Header, seq: bigint, id: string, path: readonly string[]): boolean {
  return rootOfPath(historyLeaf(id), seq, later.seq, path) === later.history_root;
}

export function checkCommit(epoch: Epoch, batch: BatchRef, { descendant, openings }: CommitProof): void {
  if (descendant) {
    const follows = descendant.header.configuration === batch.configuration && descends(descendant.header, batch.seq, batch.id, descendant.path);
    insist(follows, 'descendant', 'the batch that was signed does not descend from this one');
  }
  const certified = descendant ? batchRef(descendant.header) : batch;
  insist(certified.configuration === epoch.id, 'configuration', 'the batch is of another service, or its handovers do not lead to it');

  const { replicas } = epoch.configuration;
  const quorum = replicas.length - Math.floor((replicas.length - 1) / 3);
  insist(openings.length === quorum, 'quorum', `there are ${openings.length} openings, and a quorum is exactly ${quorum}`);
  let previous = -1;
  for (const { replica, nonce, signature } of openings) {
    insist(replica > previous, 'signer-order', 'the signers are repeated or out of order');
    previous = replica;
    const signer = replicas[replica];
    insist(signer !== undefined, 'signer-known', `there is no replica at position ${replica}`);
    const holds = signatureHolds(signer.key, voteMessage([certified, commitment(nonce)]), signature);
    insist(holds, 'vote-signature', `${signer.name} did not sign and open this batch`);
  }
}

/** Gives the batch's id. */
function checkBatch(epoch: Epoch, header: Header, commit: CommitProof): string {
  const batch = batchRef(header);
  checkCommit(epoch, batch, commit);
  insist(liesBefore(epoch.header, header), 'premature', 'the batch does not lie after the start of its configuration');
  const last = epoch.end?.next;
  const inOffice = !last || batch.id === last.id || (liesBefore(header, last.header) && header.next_configuration === null);
  insist(inOffice, 'superseded', 'the batch was signed by replicas that had already handed over');
  return batch.id;
}

export class Lineage {
  readonly service: string;
  readonly requestWindow: bigint;
  readonly handovers: Handover[] = [];
  readonly #founding: Epoch;
  #newest: Epoch;
  readonly firstIndex: bigint;
  /** The ledger is proved to have reached the index before this. */
  nextIndex: bigint;

  /** `genesis` has been checked. */
  constructor(
    readonly genesis: Genesis,
    readonly descent?: Descent,
  ) {
    this.service = descent?.service ?? serviceName(genesis);
    this.requestWindow = genesis.parameters.request_window;
    const header = foundingHeader(genesis, this.service, descent?.cut);
    this.#newest = this.#founding = { header, id: batchId(header), configuration: genesis.configuration };
    this.nextIndex = this.firstIndex = header.first_index + 1n;
  }

  /** The newest configuration that is known. */
  get newest(): Epoch {
    return this.#newest;
  }

  /** Oldest first. */
  get epochs(): Epoch[] {
    const epochs = [];
    for (let epoch: Epoch | undefined = this.#founding; epoch; epoch = epoch.end?.next) epochs.push(epoch);
    return epochs;
  }

  /** The successions that lead here, newest first. */
  get descents(): Descent[] {
    return this.descent ? [this.descent, ...this.descent.predecessor.descents] : [];
  }

  /** A copy with so many handovers, which learns on its own. */
  upTo(count: number): Lineage {
    const copy = new Lineage(this.genesis, this.descent);
    for (const handover of this.handovers.slice(0, count)) copy.#append(handover, stringifyJson(handover));
    return copy;
  }

  /** Verifies handovers from the first on, and remembers each that is new. */
  learn(handovers: readonly Handover[]): void {
    this.#follow(handovers);
  }

  /** Checks that a quorum in office committed the batch, and gives its id. */
  checkCommitted({ header, commit, handovers }: { header: Header; commit: CommitProof; handovers: readonly Handover[] }): string {
    const epoch = this.#follow(handovers);
    const id = checkBatch(epoch, header, commit);
    const end = sum(header.first_index, header.count);
    if (!epoch.end && end > this.nextIndex) this.nextIndex = end;
    return id;
  }

  #follow(handovers: readonly Handover[]): Epoch {
    let epoch = this.#founding;
    for (const handover of handovers) {
      const text = stringifyJson(handover);
      if (epoch.end?.text !== text) {
        const { header, configuration, commit } = handover;
        const named = header.next_configuration === configurationHash(configuration);
        insist(named, 'next-configuration', "a handover's batch names another configuration");
        checkBatch(epoch, header, commit);
        checkConfiguration(configuration);
      }
      epoch = epoch.end?.next ?? this.#append(handover, text);
    }
    return epoch;
  }

  #append(handover: Handover, text: string): Epoch {
    const { header, configuration } = handover;
    const next = { header, id: batchId(header), configuration };
    this.#newest.end = { text, next };
    this.handovers.push(handover);
    // It may go back, if the retired replicas had signed something past their end.
    this.nextIndex = sum(header.first_index, header.count);
    return (this.#newest = next);
  }
}
