// Which replicas may sign what: the configurations that follow from a genesis (docs/wire.md, "Commit proofs" and "Handovers").

import { insist } from './errors.js';
import { stringifyJson } from './json.js';
import { EMPTY_ROOT, rootOfPath } from './merkle.js';
import { signatureHolds } from './signature.js';
import { checkConfiguration, checkGenesis } from './soundness.js';
import { batchId, commitment, configurationHash, historyLeaf, NO_EVIDENCE, serviceName, sum, voteMessage } from './wire.js';
import type { CommitProof, Configuration, Genesis, Handover, Header } from './wire.js';

interface Epoch {
  /** The batch that created the configuration, and that batch's id. */
  readonly header: Header;
  readonly id: string;
  readonly configuration: Configuration;
  end?: { readonly text: string; readonly next: Epoch };
}

function foundingHeader(genesis: Genesis, service: string): Header {
  return {
    configuration: '00'.repeat(32),
    view: 0n,
    seq: 0n,
    first: false,
    parent: service,
    history_root: EMPTY_ROOT,
    transactions_root: EMPTY_ROOT,
    first_index: 0n,
    count: 1,
    time: 0n,
    evidence_hash: NO_EVIDENCE,
    checkpoint: genesis.state_digest,
    new_checkpoint: null,
    next_configuration: configurationHash(genesis.configuration),
    last_governance: 0n,
  };
}

function liesBefore(one: Header, other: Header): boolean {
  return one.seq < other.seq && sum(one.first_index, one.count) <= other.first_index;
}

function checkCommit(epoch: Epoch, header: Header, { descendant, openings }: CommitProof): void {
  if (descendant) {
    const root = rootOfPath(historyLeaf(header), header.seq, descendant.header.seq, descendant.path);
    const descends = descendant.header.configuration === header.configuration && root === descendant.header.history_root;
    insist(descends, 'descendant', 'the batch that was signed does not descend from this one');
  }
  const certified = descendant?.header ?? header;
  insist(certified.configuration === epoch.id, 'configuration', 'the batch is of another service, or its handovers do not lead to it');

  const { replicas } = epoch.configuration;
  const quorum = replicas.length - Math.floor((replicas.length - 1) / 3);
  insist(openings.length === quorum, 'quorum', `there are ${openings.length} openings, and a quorum is exactly ${quorum}`);
  const batch = { ...certified, id: batchId(certified) };
  let previous = -1;
  for (const { replica, nonce, signature } of openings) {
    insist(replica > previous, 'signer-order', 'the signers are repeated or out of order');
    previous = replica;
    const signer = replicas[replica];
    insist(signer !== undefined, 'signer-known', `there is no replica at position ${replica}`);
    const holds = signatureHolds(signer.key, voteMessage([batch, commitment(nonce)]), signature);
    insist(holds, 'vote-signature', `${signer.name} did not sign and open this batch`);
  }
}

/** Gives the batch's id. */
function checkBatch(epoch: Epoch, header: Header, commit: CommitProof): string {
  checkCommit(epoch, header, commit);
  insist(liesBefore(epoch.header, header), 'premature', 'the batch does not lie after the start of its configuration');
  const id = batchId(header);
  const last = epoch.end?.next;
  const inOffice = !last || id === last.id || (liesBefore(header, last.header) && header.next_configuration === null);
  insist(inOffice, 'superseded', 'the batch was signed by replicas that had already handed over');
  return id;
}

export class Lineage {
  readonly service: string;
  readonly requestWindow: bigint;
  readonly handovers: Handover[] = [];
  readonly #founding: Epoch;
  /** The ledger is proved to have reached the index before this. */
  nextIndex = 1n;

  constructor(file: Genesis) {
    const genesis = { ...file, access: { ...file.access, keys: [...new Set(file.access.keys)].sort() } };
    checkGenesis(genesis);
    this.service = serviceName(genesis);
    this.requestWindow = genesis.parameters.request_window;
    const header = foundingHeader(genesis, this.service);
    this.#founding = { header, id: batchId(header), configuration: genesis.configuration };
  }

  /** The id of the newest configuration that is known. */
  get configuration(): string {
    const newest = this.handovers.at(-1);
    return newest ? batchId(newest.header) : this.#founding.id;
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
        const id = checkBatch(epoch, header, commit);
        checkConfiguration(configuration);
        if (!epoch.end) {
          epoch.end = { text, next: { header, id, configuration } };
          this.handovers.push(handover);
          // It may go back, if the retired replicas had signed something past their end.
          this.nextIndex = sum(header.first_index, header.count);
        }
      }
      epoch = epoch.end.next;
    }
    return epoch;
  }
}
