// The tabs and the search that head every ledger page.

import { h } from '../lib/dom.js';

const TABS = { Transactions: '#/ledger', Batches: '#/ledger/batches', 'Verify a receipt': '#/ledger/verify' };

/** @param {string} text @returns {string | null} */
function addressOf(text) {
  const query = text.toLowerCase().replace(/[\s,]/g, '');
  if (/^[0-9a-f]{64}$/.test(query)) return `#/ledger/requests/${query}`;
  const match = /^(b|batch)?(\d{1,19})$/.exec(query);
  return match && `#/ledger/${match[1] ? 'batches' : 'transactions'}/${match[2]}`;
}

/** @param {SubmitEvent & { target: HTMLFormElement }} event */
function onsubmit(event) {
  event.preventDefault();
  const input = /** @type {HTMLInputElement} */ (event.target.querySelector('input'));
  const address = addressOf(input.value);
  if (address) {
    location.hash = address;
  } else {
    input.setCustomValidity('Give an index such as 42, a batch such as “batch 7”, or a request id of 64 hex digits.');
    input.reportValidity();
  }
}

/** @param {{ target: HTMLInputElement }} event */
const oninput = ({ target }) => target.setCustomValidity('');

/** @param {keyof typeof TABS} current */
export function ledgerBar(current) {
  return h('div', { class: 'toolbar' },
    h('nav', { class: 'tabs', 'aria-label': 'Ledger' }, Object.entries(TABS).map(([label, href]) =>
      h('a', { href, 'aria-current': label === current && 'true' }, label))),
    h('form', { role: 'search', onsubmit },
      h('input', { type: 'search', 'aria-label': 'Index, batch or request id', placeholder: 'Index, “batch 7” or request id', spellcheck: 'false', oninput }),
      h('button', { class: 'button' }, 'Find')));
}
