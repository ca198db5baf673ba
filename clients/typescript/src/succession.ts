// A genesis of either kind, and whether a verifier may move to a successor (docs/wire.md, "Successors").

import { anyJson, readDocument, struct } from './codec.js';
import { insist, RivalSuccessorError } from './errors.js';
import { checkCommit, descends, Lineage } from './lineage.js';
import type { Descent, Epoch } from './lineage.js';
import { signatureHolds } from './signature.js';
import { checkGenesis } from './soundness.js';
import * as wire from './wire.js';

const MAX_SUCCESSIONS = 64;
const MAX_FIRST_INDEX = 2n ** 62n;
const Outline = struct({ version: anyJson, successions: anyJson }, 'skip');

function sound(file: wire.Genesis): wire.Genesis {
  const genesis = { ...file, access: { ...file.access, keys: [...new Set(file.access.keys)].sort() } };
  checkGenesis(genesis);
  return genesis;
}

export function readGenesis(text: string): Lineage {
  const outline = readDocument('a genesis', Outline, text);
  if (outline.version !== '2' || outline.successions === null) return new Lineage(sound(readDocument('a genesis', wire.Genesis, text)));
  const { genesis, successions } = readDocument("a successor's genesis", wire.Ancestry, text);
  insist(successions.length > 0 && successions.length <= MAX_SUCCESSIONS, 'succession-count', `it must have 1 to ${MAX_SUCCESSIONS} successions`);
  return successions.reduce(succeed, new Lineage(sound(genesis)));
}

function succeed(old: Lineage, succession: wire.Succession): Lineage {
  const { handovers, fork } = succession;
  old.learn(handovers);
  const cut = succession.cut?.header ?? old.newest.header;
  if (succession.cut) {
    old.checkCommitted({ ...succession.cut, handovers });
    insist(cut.next_configuration === null, 'cut-open', "a succession's cut lacks the handover that it makes");
  }
  insist(wire.sum(cut.first_index, cut.count) <= MAX_FIRST_INDEX, 'cut-room', "a succession's cut leaves no indices");
  const authority = fork ? forkedEpoch(old, cut, fork) : old.newest;

  const genesis = sound(succession.genesis);
  insist(genesis.application.name === old.genesis.application.name, 'same-application', 'a successor names another application');
  const epochs = [old, ...old.descents.map(({ predecessor }) => predecessor)].flatMap((lineage) => lineage.epochs);
  const served = new Set(epochs.flatMap(({ configuration }) => configuration.replicas.map(({ key }) => key)));
  insist(!genesis.configuration.replicas.some(({ key }) => served.has(key)), 'fresh-keys', "a successor's replica has a key that has served before");

  const service = wire.successorName([old.service, wire.batchId(cut), fork?.batch ?? null, genesis]);
  const signers = signersOf(authority.configuration, succession.signatures, wire.consentMessage([old.service, service]));
  return new Lineage(genesis, { predecessor: old, service, cut, forked: fork ? old.epochs.indexOf(authority) : undefined, signers });
}

function forkedEpoch(old: Lineage, cut: wire.Header, { batch, commit, kept, path }: wire.Fork): Epoch {
  const epoch = old.epochs.find(({ id }) => id === batch.configuration);
  insist(epoch !== undefined, 'configuration', "a succession's fork is of an unknown configuration");
  checkCommit(epoch, batch, commit);
  const last = epoch.end?.next.header ?? cut;
  const isKept = batch.seq === last.seq ? kept === wire.batchId(last) && path.length === 0 : descends(last, batch.seq, kept, path);
  insist(isKept && kept !== batch.id && batch.seq > epoch.header.seq, 'fork', "a succession's fork does not conflict with its cut");
  return epoch;
}

function signersOf({ members, settings }: wire.Configuration, consents: wire.Succession['signatures'], message: string): wire.Member[] {
  let previous = -1;
  const signers = consents.map(({ member, signature }) => {
    const place = members.findIndex(({ key }) => key === member);
    const signer = members[place];
    insist(signer !== undefined && place > previous, 'consent-order', "a succession's signer is no member, repeated or out of order");
    previous = place;
    insist(signatureHolds(member, message, signature), 'consent-signature', `${signer.name} did not sign this successor`);
    return signer;
  });
  const needed = Math.max(settings.threshold ?? 0, Math.floor(members.length / 2) + 1);
  insist(signers.length >= needed, 'consent-count', `a succession has ${signers.length} of the ${needed} signatures that it needs`);
  return signers;
}

/** `known` is the predecessor as a verifier knows it. Members who were removed would cut before their removal. */
export function checkAgainst({ predecessor, forked }: Descent, known: Lineage): void {
  const kept = predecessor.epochs;
  const ignored = known.epochs.slice(0, (forked ?? Infinity) + 1).findIndex(({ id }, number) => id !== kept[number]?.id);
  insist(ignored < 0, 'ignored-handover', `the successor leaves out the handover to configuration ${ignored}, so its signers may no longer be members`);
}

/** The two are different services. */
export function checkMove(known: Lineage, successor: Lineage): void {
  const steps = new Map(successor.descents.map((descent) => [descent.predecessor.service, descent]));
  for (const ours of known.descents) {
    const theirs = steps.get(ours.predecessor.service);
    if (!theirs || theirs.service === ours.service) continue;
    const both = ours.signers.filter((signer) => theirs.signers.some(({ key }) => key === signer.key));
    throw new RivalSuccessorError(ours.predecessor.service, both.map(({ name }) => name));
  }
  const step = steps.get(known.service);
  insist(step !== undefined, 'descent', `it does not descend from service ${known.service}`);
  checkAgainst(step, known);
}
