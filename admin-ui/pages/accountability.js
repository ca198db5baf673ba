// Proofs of misbehaviour: those that this replica has saved, and any that the reader brings.

import { card } from '../components/card.js';
import { latest } from '../components/events.js';
import { fileCheck } from '../components/file-check.js';
import { finding } from '../components/finding.js';
import { download } from '../components/marks.js';
import { awaited, empty } from '../components/notice.js';
import { h } from '../lib/dom.js';
import { moment, number } from '../lib/format.js';
import { ask, Resource } from '../lib/resource.js';

/** @import { Page, ProofCheck, SavedProofs } from '../lib/types.js' */

/** @param {() => void} redraw @returns {Page} */
export function accountability(redraw) {
  /** @type {Resource<SavedProofs>} */
  const saved = new Resource(() => ask('proofs'), redraw);
  const show = (/** @type {ProofCheck} */ answer) => card({ title: 'Your proof' }, finding(answer));
  const check = fileCheck({ noun: 'proof', path: 'proofs/verify', limit: 32 << 20, command: 'iaccf enforcer verify', show }, redraw);
  return {
    title: 'Accountability',
    summary: 'A proof names the members whose replicas signed what no correct replica signs.',
    refresh: ({ events }) => saved.follow(latest(events, 'proof')),
    view: () => [check(), awaited(saved, 'the saved proofs', savedProofs)],
  };
}

/** @param {SavedProofs} saved */
function savedProofs({ total, proofs }) {
  if (!total) {
    return card({ title: 'Saved proofs' }, empty('This replica has saved no proofs',
      ['It saves one when it sees signed messages that contradict each other. To check receipts against ledgers, run ', h('code', {}, 'iaccf audit'), '.']));
  }
  return [
    total > proofs.length && h('p', { class: 'muted' }, `The newest ${proofs.length} of ${number(total)} saved proofs.`),
    proofs.map((proof) => h('div', { key: proof.id },
      card({ title: `Saved proof ${proof.id.slice(0, 12)}`, note: moment(proof.time), aside: download(`proofs/${proof.id}`, 'Download proof') }, finding(proof)))),
  ];
}
