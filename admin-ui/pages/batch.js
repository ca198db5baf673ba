// One batch: its header, who committed it, the evidence that it carries, and its transactions.

import { card, columns, facts } from '../components/card.js';
import { ledgerBar } from '../components/ledger-bar.js';
import { batchLink, chips, wholeDigest } from '../components/marks.js';
import { awaited, empty } from '../components/notice.js';
import { table } from '../components/table.js';
import { transactionTable } from '../components/transactions.js';
import { h } from '../lib/dom.js';
import { moment, number, plural } from '../lib/format.js';
import { ask, Resource } from '../lib/resource.js';

/** @import { Batch, Evidence, Page, Transaction } from '../lib/types.js' */

const SHOWN_TRANSACTIONS = 25;
const EVIDENCE = {
  none: 'This batch carries none.',
  commit: 'The openings that committed an earlier batch, kept for auditors.',
  first: 'This batch starts its view, and carries what entitles it to.',
};

/** @param {string} seq @returns {Promise<Batch & { transactions: Transaction[] }>} */
async function fetchBatch(seq) {
  /** @type {Batch} */
  const found = await ask(`batches/${seq}`);
  const { first_index, count } = found.header;
  const limit = Math.min(count, SHOWN_TRANSACTIONS);
  /** @type {{ transactions: Transaction[] }} */
  const { transactions } = count ? await ask(`transactions?before=${first_index + count}&limit=${limit}`) : { transactions: [] };
  return { ...found, transactions };
}

/** @param {() => void} redraw @param {string} seq @returns {Page} */
export function batch(redraw, seq) {
  const found = new Resource(() => fetchBatch(seq), redraw);
  void found.load();
  return {
    title: `Batch ${number(Number(seq))}`,
    summary: 'Replicas vote on the header, which commits to the whole ledger before it.',
    view: ({ status }) => [
      ledgerBar('Batches'),
      awaited(found, 'the batch', (one) => [
        columns(header(one, status.committed_batch), h('div', { class: 'stack' }, commit(one), evidence(one.evidence))),
        contents(one.transactions, one.header.count),
      ]),
    ],
  };
}

/** @param {Batch} batch @param {number} newest */
function header({ id, header, configuration, primary }, newest) {
  const step = (/** @type {number} */ seq, /** @type {string} */ label) =>
    seq >= 1 && seq <= newest && h('a', { class: 'button', href: `#/ledger/batches/${seq}` }, label);
  return card({ title: 'Header', aside: h('div', { class: 'actions' }, step(header.seq - 1, 'Previous'), step(header.seq + 1, 'Next')) }, facts({
    Id: wholeDigest(id),
    'Agreed time': moment(header.time),
    View: number(header.view),
    Primary: primary,
    Configuration: configuration,
    Parent: wholeDigest(header.parent),
    'Transactions root': wholeDigest(header.transactions_root),
    'History root': wholeDigest(header.history_root),
    'Evidence hash': wholeDigest(header.evidence_hash),
    'Replays from': wholeDigest(header.checkpoint),
    'New checkpoint': header.new_checkpoint && wholeDigest(header.new_checkpoint),
    'Next configuration': header.next_configuration && wholeDigest(header.next_configuration),
  }));
}

/** @param {Batch} batch */
function commit({ commit, header }) {
  if (!commit) return card({ title: 'Commit certificate', note: 'This replica holds none for it yet.' });
  return card({ title: 'Commit certificate', note: 'The quorum that this batch’s receipts name.' }, facts({
    'Opened by': chips(commit.signers),
    'Through batch': commit.through !== header.seq && batchLink(commit.through),
  }));
}

/** @param {Evidence} evidence */
function evidence({ kind, certificates, view_changes, handover }) {
  return card({ title: 'Evidence', note: EVIDENCE[kind] },
    handover && h('p', {}, 'It includes the handover from the configuration before.'),
    certificates.length > 0 && table({ label: 'Certificates', rows: certificates, key: (row) => row.id }, [
      ['Batch', (row) => batchLink(row.seq)],
      ['View', (row) => number(row.view)],
      [kind === 'commit' ? 'Opened by' : 'Prepared by', (row) => chips(row.signers), 'wide'],
    ]),
    view_changes.length > 0 && table({ label: 'View-changes', rows: view_changes, key: (row) => row.replica }, [
      ['View-change from', (row) => row.replica],
      ['Its lock', ({ lock }) => (lock ? `batch ${number(lock.seq)}, view ${number(lock.view)}` : 'none')],
    ]));
}

/** @param {Transaction[]} transactions @param {number} count */
function contents(transactions, count) {
  if (!count) return card({ title: 'Transactions' }, empty('This batch is empty', 'The protocol needed a batch while no request was waiting.'));
  const isCut = transactions.length < count;
  return card({
    title: 'Transactions',
    note: isCut ? `The last ${transactions.length} of ${number(count)}.` : `${plural(count, 'transaction')}, newest first.`,
    aside: isCut && h('a', { class: 'button', href: `#/ledger?before=${transactions.at(-1)?.index}` }, 'Older'),
  }, transactionTable(transactions));
}
