// Verifying a receipt that the reader brings.

import { card, columns } from '../components/card.js';
import { fileCheck } from '../components/file-check.js';
import { ledgerBar } from '../components/ledger-bar.js';
import { bundleCard, pathCard, receiptVerdict } from '../components/receipt-verdict.js';
import { successionFacts } from '../components/succession.js';
import { transactionFacts } from '../components/transactions.js';

/** @import { Page, ReceiptCheck } from '../lib/types.js' */

/** @param {ReceiptCheck} check */
function show(check) {
  const doubt = check.past
    ? { title: 'What the earlier service committed' }
    : { title: 'What it claims', note: 'None of this can be relied on.' };
  return [
    receiptVerdict(check),
    check.transaction && columns(
      card(check.valid ? { title: 'What it proves' } : doubt, transactionFacts(check.transaction, check.bundle, check.past !== null)),
      check.path && pathCard(check.path),
      check.bundle && bundleCard(check.bundle)),
    check.past && card({ title: 'The succession that ended its service' }, successionFacts(check.past.succession)),
  ];
}

/** @param {() => void} redraw @returns {Page} */
export function receipt(redraw) {
  const check = fileCheck({ noun: 'receipt', path: 'receipts/verify', limit: 8 << 20, command: 'iaccf receipt verify', show }, redraw);
  return {
    title: 'Ledger',
    summary: 'A receipt shows that a quorum committed a transaction with a given outcome.',
    view: () => [ledgerBar('Verify a receipt'), check()],
  };
}
