// One transaction, with its receipt.

import { card, columns } from '../components/card.js';
import { ledgerBar } from '../components/ledger-bar.js';
import { download } from '../components/marks.js';
import { awaited } from '../components/notice.js';
import { pathCard, receiptVerdict } from '../components/receipt-verdict.js';
import { transactionFacts } from '../components/transactions.js';
import { h } from '../lib/dom.js';
import { number } from '../lib/format.js';
import { ask, Resource } from '../lib/resource.js';

/** @import { Page, ReceiptCheck, Transaction } from '../lib/types.js' */

/** @param {() => void} redraw @param {'transactions' | 'requests'} by @param {string} id @returns {Page} */
export function transaction(redraw, by, id) {
  /** @type {Resource<Transaction>} */
  const found = new Resource(() => ask(`${by}/${id}`), redraw);
  /** @type {Resource<ReceiptCheck>} */
  const check = new Resource(async () => {
    // As bytes, because parsing the receipt could round its numbers.
    const response = await fetch(`api/transactions/${found.value?.index}/receipt`);
    if (!response.ok) throw new Error((await response.json()).error);
    return ask('receipts/verify', await response.blob());
  }, redraw);
  let isChecking = false;
  const verify = () => {
    isChecking = true;
    void check.load();
    redraw();
  };
  void found.load();

  /** @param {Transaction} one */
  const show = (one) => [
    h('div', { class: 'outcome', 'aria-live': 'polite' }, isChecking && awaited(check, 'a verdict on the receipt', receiptVerdict)),
    columns(
      card({
        title: one.failed ? 'Committed with an error' : 'Committed',
        aside: h('div', { class: 'actions' },
          h('button', { class: 'button', onclick: verify }, 'Verify'),
          download(`transactions/${one.index}/receipt`, 'Download receipt')),
      }, transactionFacts(one)),
      check.value?.path && pathCard(check.value.path)),
  ];

  return {
    title: by === 'requests' ? `Request ${id.slice(0, 12)}` : `Transaction ${number(Number(id))}`,
    summary: 'As its client and the replicas signed it.',
    view: () => [ledgerBar('Transactions'), awaited(found, 'the transaction', show)],
  };
}
