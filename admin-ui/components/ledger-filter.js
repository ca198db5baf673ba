// The form that narrows the list of transactions. What it asks for goes in the address.

import { h } from '../lib/dom.js';

/** @type {[name: string, label: string, pattern?: string, hint?: string][]} */
const FIELDS = [
  ['procedure', 'Procedure'],
  ['client', 'Client key', '\\s*[0-9a-fA-F]{64}\\s*', '64 hex digits'],
  ['from', 'From index', '\\d{1,19}', 'A whole number'],
  ['before', 'Before index', '\\d{1,19}', 'A whole number'],
];

/** @param {SubmitEvent & { target: HTMLFormElement }} event */
function onsubmit(event) {
  event.preventDefault();
  const given = [...new FormData(event.target)].map(([name, value]) => [name, String(value).trim()]);
  const query = new URLSearchParams(given.filter(([, value]) => value));
  location.hash = query.size ? `#/ledger?${query}` : '#/ledger';
}

/** @param {URLSearchParams} query */
export function ledgerFilter(query) {
  // The key makes new inputs for each address, since typed text would hide a changed `value`.
  return h('form', { class: 'filter', 'aria-label': 'Filter the transactions', key: String(query), onsubmit },
    FIELDS.map(([name, label, pattern, title]) =>
      h('label', {}, label, h('input', { type: 'text', name, pattern, title, value: query.get(name), spellcheck: 'false' }))),
    h('button', { class: 'button' }, 'Filter'),
    query.size > 0 && h('a', { class: 'button', href: '#/ledger' }, 'Clear'));
}
