import { capitalize, list, number } from '../lib/format.js';
import { card } from './card.js';
import { bundlePath, merklePath } from './merkle-path.js';
import { notice } from './notice.js';

/** @import { BundlePath, MerklePath, ReceiptCheck } from '../lib/types.js' */

/** @param {ReceiptCheck} check */
export function receiptVerdict({ valid, reason, transaction, signers, past }) {
  if (past?.fate === 'lost') {
    return notice('critical', 'The receipt was lost in a succession',
      `A quorum committed it, but ${list(past.succession.signers)} founded a successor without it. Keep it: it shows what they gave up, though it is no proof against a replica.`);
  }
  if (past?.fate === 'contested') {
    return notice('warning', 'This replica cannot tell whether the receipt was kept',
      `Its signers forked the ledger. Put history-${past.succession.service.slice(0, 16)}.ids beside this replica’s genesis, or beside your own for \`iaccf receipt verify\`.`);
  }
  const signed = `${list(signers)} signed for this outcome at index ${number(transaction?.index)}`;
  return valid
    ? notice('ok', 'The receipt is valid', past ? `${signed} of an earlier service, and the succession kept it.` : `${signed}.`)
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
