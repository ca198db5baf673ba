// What a proof of misbehaviour shows: who is to blame, and the two statements that conflict.

import { h } from '../lib/dom.js';
import { capitalize, list } from '../lib/format.js';
import { facts } from './card.js';
import { digest, wholeDigest } from './marks.js';
import { notice } from './notice.js';
import { table } from './table.js';

/** @import { ProofCheck, Schism } from '../lib/types.js' */

const RULES = {
  R1: 'voting for two branches in one view',
  R2: 'hiding a lock in a view change',
  R3: 'voting for a malformed history',
  R4: 'voting for an invalid batch',
  R5: 'defaulting on a demand',
};

/** Marks the hashes, which are often all that differs. @param {string} label @param {string} text */
function statement(label, text) {
  const parts = text.split(/\b([0-9a-f]{16})\b/).map((part, place) => (place % 2 ? h('code', {}, part) : part));
  return h('figure', {}, h('figcaption', {}, label), h('blockquote', {}, parts));
}

/** @param {Schism} schism */
function rivals({ service, successors, members }) {
  // A quorum on a branch of its own could have chosen the names.
  const names = members.map(({ name, key }) => `${name} (key ${key.slice(0, 16)})`);
  return h('div', { class: 'stack' },
    names.length
      ? notice('critical', `The proof holds: ${list(names)} ${names.length === 1 ? 'is' : 'are'} to blame`, 'They signed two successors of one service.')
      : notice('critical', 'The proof holds, but blames nobody', 'One service has two successors. Different configurations signed them, and no member signed both.'),
    facts({ Service: wholeDigest(service), 'One successor': wholeDigest(successors[0]), 'The other': wholeDigest(successors[1]) }),
    names.length > 0 && table({ label: 'Members who signed both', rows: members, key: (row) => row.key }, [
      ['Member', (row) => h('strong', {}, row.name)],
      ['Member’s key', (row) => digest(row.key, 16)],
    ]));
}

/** @param {ProofCheck} check */
export function finding({ reason, verdict, schism, earlier_service }) {
  if (schism) return rivals(schism);
  if (!verdict) return notice('warning', 'The proof does not hold, and blames nobody', `${capitalize(reason ?? '')}.`);
  const members = [...new Set(verdict.blamed.map(({ member }) => member))];
  return h('div', { class: 'stack' },
    notice('critical', `The proof holds: ${list(members)} ${members.length === 1 ? 'is' : 'are'} to blame`,
      `Rule ${verdict.rule} was broken in configuration ${verdict.configuration}, by ${RULES[verdict.rule]}.`),
    earlier_service && notice('info', 'It is about an earlier service',
      ['The replicas are those of service ', digest(earlier_service, 16), ', even where today’s have the same names.']),
    h('div', { class: 'statements' },
      statement('What they signed', verdict.statements[0]),
      h('span', { class: 'versus', 'aria-hidden': 'true' }, '≠'),
      statement('What contradicts it', verdict.statements[1])),
    h('p', {}, verdict.reason),
    table({ label: `Blamed by proof ${verdict.proof.slice(0, 12)}`, rows: verdict.blamed, key: (row) => row.replica_key }, [
      ['Member', (row) => h('strong', {}, row.member)],
      ['Member’s key', (row) => digest(row.member_key, 16)],
      ['Replica', (row) => row.replica],
      ['Replica’s key', (row) => digest(row.replica_key, 16)],
    ]));
}
