// The actors, and the main paths that messages take between them. Requests go along the middle.

import { h } from '../lib/dom.js';
import { number, percent, words } from '../lib/format.js';
import { scroller } from './card.js';

/** @import { Actor, Tone } from '../lib/types.js' */

const WIDTH = 184;
const HEIGHT = 104;
const PAD = 14;
/** For names that would run into "100%". @type {Record<string, string | undefined>} */
const SHORT_NAMES = { signature_pool: 'Pool' };

/**
 * @typedef {object} Layout
 * @property {string} size
 * @property {Record<string, [x: number, y: number] | undefined>} places
 * @property {{ path: string, label?: string, at?: [number, number], both?: boolean }[]} edges
 */

/** @type {Layout} */
const WIDE = {
  size: '1068 476',
  places: {
    network: [100, 176], verifier: [360, 176], execution: [620, 176], consensus: [880, 176],
    view_change: [880, 14], signature_pool: [360, 338], checkpoint: [620, 338], ledger_writer: [880, 338],
  },
  edges: [
    { path: 'M8 228H97', label: 'clients, peers', at: [50, 218], both: true },
    { path: 'M284 228H357', label: 'received', at: [321, 218] },
    { path: 'M544 228H617', label: 'requests', at: [581, 218] },
    { path: 'M804 208H877', label: 'screened', at: [842, 198] },
    { path: 'M807 258H877', label: 'batches', at: [842, 248], both: true },
    { path: 'M420 176V163q0-10 10-10H895q10 0 10 10V173', label: 'peers’ messages', at: [640, 147] },
    { path: 'M935 176V138q0-10-10-10H202q-10 0-10 10V173', label: 'votes, nonces and results', at: [420, 119] },
    { path: 'M962 121V173', label: 'timeouts', at: [998, 151], both: true },
    { path: 'M432 283V335', label: 'signatures', at: [472, 306], both: true },
    { path: 'M692 283V335', label: 'snapshots', at: [732, 306], both: true },
    { path: 'M952 283V335', label: 'write, synced', at: [1000, 306], both: true },
    { path: 'M952 442V458q0 10-10 10H202q-10 0-10-10V283', label: 'what is read from the ledger', at: [290, 459] },
  ],
};

/** @type {Layout} */
const NARROW = {
  size: '424 682',
  places: {
    network: [20, 14], verifier: [20, 154], execution: [20, 294], consensus: [20, 434], view_change: [20, 574],
    signature_pool: [238, 154], checkpoint: [238, 294], ledger_writer: [238, 434],
  },
  edges: [
    { path: 'M207 66H330', label: 'clients, peers', at: [270, 56], both: true },
    { path: 'M80 118V151' },
    { path: 'M80 258V291' },
    { path: 'M80 401V431', both: true },
    { path: 'M80 541V571', both: true },
    { path: 'M207 206H235', both: true },
    { path: 'M207 346H235', both: true },
    { path: 'M207 486H235', both: true },
    { path: 'M20 206H8V466H17' },
    { path: 'M20 506H2V66H17' },
  ],
};
const isNarrow = matchMedia('(max-width: 640px)');

/** @param {Layout} layout @param {Actor} actor @param {Tone} tone @param {string} [flag] */
function node(layout, actor, tone, flag) {
  const place = layout.places[actor.name];
  const inner = WIDTH - 2 * PAD;
  const right = { x: WIDTH - PAD, 'text-anchor': 'end' };
  return place && h('g', { class: `actor ${tone}${flag ? ' flagged' : ''}`, transform: `translate(${place})` },
    h('rect', { class: 'box', width: WIDTH, height: HEIGHT, rx: 10 }),
    h('text', { class: 'name', x: PAD, y: 28 }, SHORT_NAMES[actor.name] ?? words(actor.name)),
    h('text', { class: 'name', ...right, y: 28 }, percent(actor.busy)),
    h('rect', { class: 'track', x: PAD, y: 39, width: inner, height: 7, rx: 3.5 }),
    h('rect', { class: 'fill', x: PAD, y: 39, width: Math.round(inner * actor.busy), height: 7, rx: 3.5 }),
    h('text', { x: PAD, y: 69 }, 'Messages/s'),
    h('text', { class: 'amount', ...right, y: 69 }, number(actor.messages_per_second)),
    h('text', { x: PAD, y: 89 }, 'In mailbox'),
    h('text', { class: 'amount', ...right, y: 89 }, number(actor.depth)),
    flag && h('g', { class: 'flag' },
      h('rect', { x: WIDTH - 86, y: -10, width: 78, height: 20, rx: 10 }),
      h('text', { x: WIDTH - 47, y: 4, 'text-anchor': 'middle' }, flag)));
}

/** @param {Actor[]} actors @param {{ actor: Actor, tone: Tone, label: string } | null} flagged */
export function actorGraph(actors, flagged) {
  const layout = isNarrow.matches ? NARROW : WIDE;
  const arrow = h('marker', { id: 'arrow', viewBox: '0 0 8 8', refX: 7, refY: 4, markerWidth: 6, markerHeight: 6, orient: 'auto-start-reverse' },
    h('path', { d: 'M0 0l8 4-8 4z' }));
  const edges = layout.edges.map(({ path, label, at, both }) => [
    h('path', { class: 'edge', d: path, 'marker-end': 'url(#arrow)', 'marker-start': both && 'url(#arrow)' }),
    at && h('text', { x: at[0], y: at[1], 'text-anchor': 'middle' }, label),
  ]);
  return scroller('Actor graph',
    h('svg', { class: 'drawing actor-graph', viewBox: `0 0 ${layout.size}`, role: 'img', 'aria-label': 'The actors and their links. The table below has the same figures.' },
      arrow,
      edges,
      actors.map((actor) => (actor === flagged?.actor ? node(layout, actor, flagged.tone, flagged.label) : node(layout, actor, 'info')))));
}
