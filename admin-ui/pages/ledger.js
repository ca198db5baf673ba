// The committed transactions or batches, a page at a time.

import { card } from '../components/card.js';
import { ledgerBar } from '../components/ledger-bar.js';
import { ledgerFilter } from '../components/ledger-filter.js';
import { badge, batchLink, digest, transactionLink } from '../components/marks.js';
import { awaited, empty, notice } from '../components/notice.js';
import { table } from '../components/table.js';
import { transactionTable } from '../components/transactions.js';
import { h } from '../lib/dom.js';
import { capitalize, clock, NONE, number, words } from '../lib/format.js';
import { ask, Resource } from '../lib/resource.js';

/** @import { BatchSummary, Page, Transaction } from '../lib/types.js' */
/**
 * @typedef {object} Listing
 * @property {Transaction[]} [transactions]
 * @property {BatchSummary[]} [batches]
 * @property {number | null} next
 * @property {{ first: number, last: number } | null} [searched]
 */

/** The address has the API's own parameters. @param {() => void} redraw @param {'transactions' | 'batches'} kind @returns {Page} */
export function ledger(redraw, kind, search = '') {
  const query = new URLSearchParams(search);
  const [from, before] = [query.get('from'), query.get('before')];
  const isFiltered = query.has('procedure') || query.has('client');
  /** @type {Resource<Listing>} */
  const listing = new Resource(() => ask(`${kind}?${query}`), redraw);
  // A search reads much of the ledger, so it is not repeated.
  const isLive = !isFiltered && from === null && before === null;

  /** A link to this list with other bounds. @param {string} label @param {Record<string, string | null>} bounds */
  const link = (label, bounds) => {
    const changed = new URLSearchParams(query);
    for (const [name, value] of Object.entries(bounds)) {
      if (value === null) changed.delete(name);
      else changed.set(name, value);
    }
    const base = kind === 'batches' ? '#/ledger/batches' : '#/ledger';
    return h('a', { class: 'button', href: changed.size ? `${base}?${changed}` : base }, label);
  };

  /** @param {Listing['searched']} searched */
  const describe = (searched) => {
    if (isLive) return 'Newest first, refreshed every few seconds.';
    const order = from === null ? 'newest first' : 'oldest first';
    if (isFiltered && searched) return `Searched indices ${number(searched.first)} to ${number(searched.last)}, ${order}.`;
    const bounds = [from !== null && `from ${number(Number(from))}`, before !== null && `before ${number(Number(before))}`];
    return `${capitalize([...bounds, order].filter(Boolean).join(', '))}.`;
  };

  /** @param {Listing} listing @param {number} first */
  const show = ({ transactions, batches, next, searched }, first) => card(
    {
      title: words(kind),
      note: describe(searched),
      aside: h('div', { class: 'actions' },
        (from !== null || before !== null) && link('Newest', { from: null, before: null }),
        from !== String(first) && link('Oldest', { from: String(first), before: null }),
        next !== null && (from === null ? link('Older', { before: String(next) }) : link('Newer', { from: String(next) }))),
    },
    (transactions?.length && transactionTable(transactions)) ||
      (batches?.length && batchTable(batches)) ||
      (isFiltered
        ? empty('Nothing matches here', ['A page searches only part of a long ledger. To search it all, use ', h('code', {}, 'iaccf mirror'), '.'])
        : empty(`No ${kind} here`, ['Make one with ', h('code', {}, 'iaccf call'), '.'])),
  );

  return {
    title: 'Ledger',
    summary: 'What this replica has committed.',
    refresh: ({ status }) => listing.follow(isLive ? String(status.committed_batch) : search),
    view: ({ status }) => [
      ledgerBar(kind === 'batches' ? 'Batches' : 'Transactions'),
      kind === 'transactions' && ledgerFilter(query),
      status.succession && notice('info', `This successor’s ledger starts at index ${number(status.first_index)}`,
        ['Its batches count from 1 again. To read what came before, give the old service’s data folder to ', h('code', {}, 'iaccf watch --past'), '.']),
      awaited(listing, `the ${kind}`, (page) => show(page, kind === 'batches' ? 1 : status.first_index)),
    ],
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
