import { h } from '../lib/dom.js';
import { scroller } from './card.js';

/** @import { Child } from '../lib/dom.js' */

/**
 * @template T
 * @typedef {[heading: string, cell: (row: T) => Child, kind?: 'number' | 'centre' | 'clipped' | 'wide']} Column
 */

/**
 * A table whose rows come and go should be `steady`, so that none leaves while it is being used.
 * @template T
 * @param {{ label: string, rows: T[], key: (row: T) => string | number, steady?: boolean }} source
 * @param {Column<T>[]} columns
 */
export function table({ label, rows, key, steady }, columns) {
  const head = columns.map(([heading, , kind]) => h('th', { scope: 'col', class: kind }, heading));
  const body = rows.map((row) => h('tr', { key: key(row) }, columns.map(([, cell, kind]) => h('td', { class: kind }, cell(row)))));
  return h('div', { class: 'table', steady },
    scroller(label, h('table', { 'aria-label': label }, h('thead', {}, h('tr', {}, head)), h('tbody', {}, body))));
}
