// What a successor says of earlier services' transactions (docs/wire.md, "A receipt of an earlier service").

import { bytesToHex } from '@noble/hashes/utils.js';
import { ContestedReceiptError, InputError, LostReceiptError } from './errors.js';
import { liesBefore } from './lineage.js';
import type { Descent, Lineage } from './lineage.js';
import { rootOfIds } from './merkle.js';
import type { Receipt } from './receipt.js';
import { batchId } from './wire.js';
import type { Handover, Header } from './wire.js';

const ID_BYTES = 32;

/** The succession that ended the service whose founders signed `first`. */
export function descentAfter(lineage: Lineage, first: Header | undefined): Descent | undefined {
  return lineage.descents.find(({ predecessor }) => predecessor.epochs[0]?.id === first?.configuration);
}

export function isHistory({ cut }: Descent, bytes: Uint8Array): boolean {
  const length = ID_BYTES * Number(cut.seq);
  // Otherwise any file would pass for the history of a successor that kept nothing.
  const fits = length > 0 ? bytes.length >= length : bytes.length === 0;
  return fits && rootOfIds(bytes.subarray(0, length)) === cut.history_root;
}

/** Has `verify` check a batch's contents under the service that committed it, which may be an earlier one. */
export function verifyKept<T extends Receipt | Receipt[]>(
  lineage: Lineage,
  histories: ReadonlyMap<string, Uint8Array>,
  { header, handovers }: { header: Header; handovers: readonly Handover[] },
  verify: (own: Lineage) => T,
): T {
  const descent = descentAfter(lineage, handovers[0]?.header ?? header);
  if (!descent) return verify(lineage);
  const { predecessor, service, cut, forked, signers } = descent;
  const hasForked = handovers.length >= (forked ?? Infinity);
  // A branch that was given up is lost, though the kept one has handed over since.
  const verified = verify(predecessor.upTo(hasForked ? 0 : Infinity));
  const [id, history, at] = [batchId(header), histories.get(service), ID_BYTES * Number(header.seq)];
  if (id === batchId(cut)) return verified;
  const mayBeKept = liesBefore(header, cut) && predecessor.epochs.some((epoch) => epoch.id === header.configuration);
  if (!mayBeKept || (history && bytesToHex(history.subarray(at, at + ID_BYTES)) !== id)) {
    throw new LostReceiptError(service, signers.map(({ name }) => name));
  }
  if (hasForked && !history) throw new ContestedReceiptError(service);
  return verified;
}

/** A successor's replicas hold nothing from before it. */
export function checkHeld({ firstIndex }: Lineage, index: bigint): void {
  if (index === 0n || index >= firstIndex) return;
  const advice = "for earlier ones, give the old service's data folder as --past to `iaccf watch` or `iaccf receipt fetch`";
  throw new InputError(`the service is a successor that starts at index ${firstIndex}; ${advice}`);
}
