import { capitalize, list, number } from '../lib/format.js';
import { card } from './card.js';
import { bundlePath, merklePath } from './merkle-path.js';
import { notice } from './notice.js';

/** @import { BundlePath, MerklePath, ReceiptCheck } from '../lib/types.js' */

/** @param {ReceiptCheck} check */
export function receiptVerdict({ valid, reason, transaction, signers }) {
  return valid
    ? notice('ok', 'The receipt is valid', `${list(signers)} signed for this outcome at index ${number(transaction?.index)}.`)
    : notice('critical', 'The receipt is not valid', `${capitalize(reason ?? '')}.`);
}

/** @param {MerklePath} path */
export function pathCard(path) {
  const note = path.root === path.signed_root
    ? 'Hashing upwards from the transaction gives the root in its batch’s header.'
    : 'Hashing upwards does not give the header’s root, so something was altered.';
  return card({ title: 'Merkle path', note }, merklePath(path));
}

/** @param {BundlePath} path */
export function bundleCard(path) {
  const note = path.signed
    ? 'Hashing upwards from the call gives the id of a bundle that the client signed. The other calls stay hidden.'
    : 'Hashing upwards gives an id that the client did not sign.';
  return card({ title: 'Path in the bundle', note }, bundlePath(path));
}
