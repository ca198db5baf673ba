// A receipt's Merkle paths: the leaf at the bottom, each sibling joining it, and the root on top.

import { h } from '../lib/dom.js';
import { capitalize, number, plural } from '../lib/format.js';
import { scroller } from './card.js';

/** @import { BundlePath, Climb, MerklePath } from '../lib/types.js' */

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

/**
 * @param {Climb} path
 * @param {{ name: string, noun: string, holds: boolean, relation: string, goal: string, hash: string, claim: string }} end
 *   What the root is held against.
 */
function drawing({ position, count, leaf, steps }, { name, noun, holds, relation, goal, hash: goalHash, claim }) {
  const tone = holds ? 'ok' : 'critical';
  const top = (/** @type {number} */ level) => 2 + (steps.length + 1 - level) * ROW;
  const kind = (/** @type {number} */ level) => (level === steps.length ? tone : 'info');
  const levels = steps.map(({ sibling, side, leaves, hash }, level) => {
    const sign = side === 'left' ? -1 : 1;
    const centre = MIDDLE + sign * SIDE;
    return [
      h('path', { class: 'edge own', d: `M${MIDDLE} ${top(level)}v${HEIGHT - ROW}` }),
      h('path', { class: 'edge', d: `M${centre} ${top(level)}L${MIDDLE + (sign * WIDTH) / 3} ${top(level + 1) + HEIGHT}` }),
      node('sibling', centre, top(level), plural(leaves, `other ${noun}`), sibling),
      node(kind(level + 1), MIDDLE, top(level + 1), level + 1 === steps.length ? 'Computed root' : 'Hash of the two below', hash),
    ];
  });
  const label = `${plural(steps.length, 'step')} from the ${noun} to a root that ${claim}`;
  return scroller(name,
    h('svg', { class: 'drawing merkle-path', viewBox: `0 0 ${2 * MIDDLE} ${top(0) + HEIGHT + 2}`, role: 'img', 'aria-label': label },
      levels,
      node(kind(0), MIDDLE, top(0), `${capitalize(noun)} ${number(position + 1)} of ${number(count)}`, leaf),
      h('text', { class: `relation ${tone}`, x: MIDDLE, y: HEIGHT + 21 }, relation),
      node(tone, MIDDLE, top(steps.length + 1), goal, goalHash)));
}

/** @param {MerklePath} path */
export function merklePath(path) {
  const holds = path.root === path.signed_root;
  const claim = `${holds ? 'is' : 'is not'} the one in the header`;
  return drawing(path, { name: 'Merkle path', noun: 'transaction', holds, relation: holds ? '=' : '≠', goal: 'Root in the header', hash: path.signed_root, claim });
}

/** @param {BundlePath} path */
export function bundlePath(path) {
  const holds = path.signed;
  const claim = `the client ${holds ? 'signed' : 'did not sign'}`;
  return drawing(path, { name: 'Path in the bundle', noun: 'call', holds, relation: '↑', goal: holds ? 'Bundle id, signed' : 'Bundle id, not signed', hash: path.id, claim });
}
