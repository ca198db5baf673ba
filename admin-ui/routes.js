// Which page each address shows.

import { empty } from './components/notice.js';
import { accountability } from './pages/accountability.js';
import { actors } from './pages/actors.js';
import { batch } from './pages/batch.js';
import { governance } from './pages/governance.js';
import { ledger } from './pages/ledger.js';
import { overview } from './pages/overview.js';
import { protocol } from './pages/protocol.js';
import { receipt } from './pages/receipt.js';
import { transaction } from './pages/transaction.js';

/** @import { Page, Route } from './lib/types.js' */

/** @type {[RegExp, (redraw: () => void, parts: string[]) => Page][]} */
const ROUTES = [
  [/^overview$/, overview],
  [/^protocol$/, protocol],
  [/^actors$/, actors],
  [/^ledger(?:\?(.*))?$/, (redraw, [search]) => ledger(redraw, 'transactions', search)],
  [/^ledger\/batches(?:\?(.*))?$/, (redraw, [search]) => ledger(redraw, 'batches', search)],
  [/^ledger\/batches\/(\d+)$/, (redraw, [seq]) => batch(redraw, seq)],
  [/^ledger\/transactions\/(\d+)$/, (redraw, [index]) => transaction(redraw, 'transactions', index)],
  [/^ledger\/requests\/([0-9a-f]{64})$/, (redraw, [id]) => transaction(redraw, 'requests', id)],
  [/^ledger\/verify$/, receipt],
  [/^governance$/, governance],
  [/^accountability$/, accountability],
];

/** @type {Page} */
const MISSING = {
  title: 'No such page',
  view: () => empty('Nothing is at this address', 'Choose a page from the menu.'),
};

/** @param {string} hash @param {() => void} redraw @returns {Route} */
export function open(hash, redraw) {
  const path = hash.replace(/^#\/?/, '') || 'overview';
  const section = path.split(/[/?]/)[0];
  for (const [pattern, create] of ROUTES) {
    const match = pattern.exec(path);
    if (match) return { path, section, page: create(redraw, match.slice(1)) };
  }
  return { path, section, page: MISSING };
}
