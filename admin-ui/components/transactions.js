// Transactions, as a table and one at a time.

import { h } from '../lib/dom.js';
import { clock, indent, moment, number, visible } from '../lib/format.js';
import { facts } from './card.js';
import { badge, batchLink, transactionLink, wholeDigest } from './marks.js';
import { table } from './table.js';

/** @import { BundlePath, Transaction } from '../lib/types.js' */

/** @param {Transaction[]} rows */
export function transactionTable(rows) {
  return table({ label: 'Transactions', rows, key: (row) => row.index, steady: true }, [
    ['Index', (row) => transactionLink(row.index)],
    ['Batch', (row) => batchLink(row.batch)],
    ['Time', (row) => clock(row.time)],
    ['Procedure', (row) => visible(row.procedure)],
    ['Arguments', (row) => h('code', {}, visible(row.arguments)), 'clipped'],
    ['Outcome', (row) => [row.failed && badge('warning', 'Error'), ' ', h('code', {}, visible(row.reply))], 'clipped'],
  ]);
}

/** @param {string} label @param {string} text */
const signedText = (label, text) => h('pre', { role: 'group', 'aria-label': label, tabindex: 0 }, visible(indent(text)));

/** This ledger has no place to link to for one that `isInherited`. @param {Transaction} transaction @param {BundlePath | null} bundle */
export function transactionFacts(transaction, bundle, isInherited = false) {
  const outcome = transaction.failed ? 'Error' : 'Result';
  return facts({
    Index: (isInherited ? number : transactionLink)(transaction.index),
    Batch: (isInherited ? number : batchLink)(transaction.batch),
    'Agreed time': moment(transaction.time),
    Procedure: h('code', {}, visible(transaction.procedure)),
    Arguments: signedText('Arguments', transaction.arguments),
    [outcome]: signedText(outcome, transaction.reply),
    'Request id': wholeDigest(transaction.request),
    Bundle: bundle && `Call ${number(bundle.position + 1)} of ${number(bundle.count)} under one signature`,
    'Bundle id': bundle && wholeDigest(bundle.id),
    'Client key': wholeDigest(transaction.client),
    'Minimum index': number(transaction.min_index),
    'Hash of writes': wholeDigest(transaction.write_set),
  });
}
