// Small things that sit in a line of text.

import { h } from '../lib/dom.js';
import { number } from '../lib/format.js';
import { icon } from './icon.js';

/** @import { Tone } from '../lib/types.js' */

/** @param {Tone} tone @param {string} text */
export const badge = (tone, text) => h('span', { class: `badge ${tone}` }, text);

/** @param {string[]} names */
export const chips = (names) => h('span', { class: 'chips' }, names.map((name) => h('span', { class: 'chip' }, name)));

/** The start of a hash or key; pointing at it shows the rest. @param {string} hex */
export const digest = (hex, length = 12) => h('code', { title: hex }, hex.slice(0, length));

/** @param {string} hex */
export const wholeDigest = (hex) => h('code', { class: 'whole' }, hex);

/** @param {number} index */
export const transactionLink = (index) => h('a', { href: `#/ledger/transactions/${index}` }, number(index));

/** @param {number} seq */
export const batchLink = (seq) => h('a', { href: `#/ledger/batches/${seq}` }, number(seq));

/** @param {string} path @param {string} label */
export const download = (path, label) => h('a', { class: 'button', href: `api/${path}`, download: true }, icon('download'), label);

/** @param {number} share From 0 to 1. @param {string} label @param {Tone} [tone] */
export function meter(share, label, tone = 'info') {
  return h('svg', { class: `meter ${tone}`, role: 'img', 'aria-label': label },
    h('rect', { class: 'track', width: '100%', height: '100%' }),
    h('rect', { class: 'fill', width: `${(Math.min(1, share) * 100).toFixed(1)}%`, height: '100%' }));
}
