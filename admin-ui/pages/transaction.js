// One transaction, with its receipt.

import { card, columns } from '../components/card.js';
import { ledgerBar } from '../components/ledger-bar.js';
import { download } from '../components/marks.js';
import { awaited } from '../components/notice.js';
import { bundleCard, pathCard, receiptVerdict } from '../components/receipt-verdict.js';
import { transactionFacts } from '../components/transactions.js';
import { h } from '../lib/dom.js';
import { number } from '../lib/format.js';
import { ask, Resource } from '../lib/resource.js';

/** @import { BundlePath, Page, ReceiptCheck, Transaction } from '../lib/types.js' */

/** @typedef {Transaction & { bundle: BundlePath | null }} Placed */

/** @param {() => void} redraw @param {'transactions' | 'requests'} by @param {string} id @returns {Page} */
export function transaction(redraw, by, id) {
  /** @type {Resource<Placed>} */
  const found = new Resource(async () => {
    const one = await ask(`${by}/${id}`);
    return { ...one, ...(await ask(`transactions/${one.index}/bundle`)) };
  }, redraw);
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

  /** @param {Placed} one */
  const show = (one) => [
    h('div', { class: 'outcome', 'aria-live': 'polite' }, isChecking && awaited(check, 'a verdict on the receipt', receiptVerdict)),
    columns(
      card({
        title: one.failed ? 'Committed with an error' : 'Committed',
        aside: h('div', { class: 'actions' },
          h('button', { class: 'button', onclick: verify }, 'Verify'),
          download(`transactions/${one.index}/receipt`, 'Download receipt')),
      }, transactionFacts(one, one.bundle)),
      check.value?.path && pathCard(check.value.path),
      check.value?.bundle && bundleCard(check.value.bundle)),
  ];

  return {
    title: by === 'requests' ? `Request ${id.slice(0, 12)}` : `Transaction ${number(Number(id))}`,
    summary: 'As its client and the replicas signed it.',
    view: () => [ledgerBar('Transactions'), awaited(found, 'the transaction', show)],
  };
}
