// The committed transactions or batches, newest first, a page at a time.

import { card } from '../components/card.js';
import { ledgerBar } from '../components/ledger-bar.js';
import { badge, batchLink, digest, transactionLink } from '../components/marks.js';
import { awaited, empty } from '../components/notice.js';
import { table } from '../components/table.js';
import { transactionTable } from '../components/transactions.js';
import { h } from '../lib/dom.js';
import { clock, NONE, number, words } from '../lib/format.js';
import { ask, Resource } from '../lib/resource.js';

/** @import { BatchSummary, Page, Transaction } from '../lib/types.js' */
/** @typedef {{ transactions?: Transaction[], batches?: BatchSummary[], next: number | null }} Listing */

/** @param {() => void} redraw @param {'transactions' | 'batches'} kind @param {string | undefined} before @returns {Page} */
export function ledger(redraw, kind, before) {
  /** @type {Resource<Listing>} */
  const listing = new Resource(() => ask(before ? `${kind}?before=${before}` : kind), redraw);
  const base = kind === 'batches' ? '#/ledger/batches' : '#/ledger';

  /** @param {Listing} listing */
  const show = ({ transactions, batches, next }) => card(
    {
      title: words(kind),
      note: before ? `Before ${number(Number(before))}, newest first.` : 'Newest first, refreshed every few seconds.',
      aside: h('div', { class: 'actions' },
        before && h('a', { class: 'button', href: base }, 'Newest'),
        next !== null && h('a', { class: 'button', href: `${base}?before=${next}` }, 'Older')),
    },
    (transactions?.length && transactionTable(transactions)) ||
      (batches?.length && batchTable(batches)) ||
      empty(`No ${kind} here`, ['Make one with ', h('code', {}, 'iaccf call'), '.']),
  );

  return {
    title: 'Ledger',
    summary: 'What this replica has committed.',
    refresh: ({ status }) => listing.follow(before ?? String(status.committed_batch)),
    view: () => [ledgerBar(kind === 'batches' ? 'Batches' : 'Transactions'), awaited(listing, `the ${kind}`, show)],
  };
}

/** @param {BatchSummary[]} rows */
function batchTable(rows) {
  return table({ label: 'Batches', rows, key: (row) => row.id, steady: true }, [
    ['Batch', ({ header }) => batchLink(header.seq)],
    ['Time', ({ header }) => clock(header.time)],
    ['Id', ({ id }) => digest(id, 16)],
    ['Notes', ({ header }) => h('span', { class: 'chips' },
      header.first && badge('info', 'Starts its view'),
      header.new_checkpoint !== null && badge('plain', 'Checkpoint'),
      header.next_configuration !== null && badge('warning', 'Ends its configuration')), 'wide'],
    ['View', ({ header }) => number(header.view), 'number'],
    ['Transactions', ({ header }) => number(header.count), 'number'],
    ['First index', ({ header }) => (header.count ? transactionLink(header.first_index) : NONE), 'number'],
  ]);
}
