// A receipt's Merkle path: the leaf at the bottom, each sibling joining it, and the root on top.

import { h } from '../lib/dom.js';
import { number, plural } from '../lib/format.js';
import { scroller } from './card.js';

/** @import { MerklePath } from '../lib/types.js' */

const WIDTH = 168;
const HEIGHT = 46;
const ROW = 70;
const MIDDLE = 284;
const SIDE = 198;

/** @param {string} kind @param {number} centre @param {number} top @param {string} label @param {string} hash */
function node(kind, centre, top, label, hash) {
  return h('g', { class: `hash ${kind}`, transform: `translate(${centre} ${top})` },
    h('title', {}, hash),
    h('rect', { x: -WIDTH / 2, width: WIDTH, height: HEIGHT, rx: 8 }),
    h('text', { y: 18 }, label),
    h('text', { class: 'hex', y: 35 }, hash.slice(0, 16)));
}

/** @param {MerklePath} path */
export function merklePath({ position, count, leaf, steps, root, signed_root }) {
  const matches = root === signed_root;
  const tone = matches ? 'ok' : 'critical';
  const top = (/** @type {number} */ level) => 2 + (steps.length + 1 - level) * ROW;
  const kind = (/** @type {number} */ level) => (level === steps.length ? tone : 'info');
  const levels = steps.map(({ sibling, side, leaves, hash }, level) => {
    const sign = side === 'left' ? -1 : 1;
    const centre = MIDDLE + sign * SIDE;
    return [
      h('path', { class: 'edge own', d: `M${MIDDLE} ${top(level)}v${HEIGHT - ROW}` }),
      h('path', { class: 'edge', d: `M${centre} ${top(level)}L${MIDDLE + (sign * WIDTH) / 3} ${top(level + 1) + HEIGHT}` }),
      node('sibling', centre, top(level), plural(leaves, 'other transaction'), sibling),
      node(kind(level + 1), MIDDLE, top(level + 1), level + 1 === steps.length ? 'Computed root' : 'Hash of the two below', hash),
    ];
  });
  const label = `${plural(steps.length, 'step')} from the transaction to a root that ${matches ? 'is' : 'is not'} the one in the header`;
  return scroller('Merkle path',
    h('svg', { class: 'drawing merkle-path', viewBox: `0 0 ${2 * MIDDLE} ${top(0) + HEIGHT + 2}`, role: 'img', 'aria-label': label },
      levels,
      node(kind(0), MIDDLE, top(0), `Transaction ${number(position + 1)} of ${number(count)}`, leaf),
      h('text', { class: `relation ${tone}`, x: MIDDLE, y: HEIGHT + 21 }, matches ? '=' : '≠'),
      node(tone, MIDDLE, top(steps.length + 1), 'Root in the header', signed_root)));
}
