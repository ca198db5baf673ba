// Who runs the service, what they have voted on, and how it has changed.

import { card, columns, facts, figures } from '../components/card.js';
import { latest } from '../components/events.js';
import { badge, batchLink, chips, digest, meter, transactionLink } from '../components/marks.js';
import { awaited, empty } from '../components/notice.js';
import { successionFacts } from '../components/succession.js';
import { table } from '../components/table.js';
import { h } from '../lib/dom.js';
import { bytes, list, moment, number, plural, visible, words } from '../lib/format.js';
import { ask, Resource } from '../lib/resource.js';

/** @import { Configuration, Governance, Page, Proposal, Tone } from '../lib/types.js' */

/** @type {Record<Proposal['state'], Tone>} */
const TONES = { open: 'info', passed: 'ok', rejected: 'critical', withdrawn: 'plain', lapsed: 'plain' };

/** @param {() => void} redraw @returns {Page} */
export function governance(redraw) {
  /** @type {Resource<Governance>} */
  const register = new Resource(() => ask('governance'), redraw);
  return {
    title: 'Governance',
    summary: 'Members change the service by voting, and every vote is in the ledger.',
    // State that arrives in a checkpoint raises no event, but it changes the replica's state.
    // Nor do enrolments, so the records are also read again each minute.
    refresh: ({ events, status }) =>
      register.follow(`${latest(events, 'governance')} ${status.state} ${Math.floor(status.time / 60_000)}`),
    view: ({ status }) => awaited(register, 'the governance records', (records) => show(records, status.first_index)),
  };
}

/** @param {Governance} register @param {number} firstIndex */
function show(register, firstIndex) {
  const { configurations, proposals, successions } = register;
  const [current] = configurations;
  return [
    figures([
      ['Members', number(current.members.length), `a proposal needs ${plural(current.threshold, 'vote')}`],
      ['Configuration', number(current.number), `${plural(current.replicas.length, 'replica')}, quorum ${current.quorum}`],
      ['Open proposals', number(proposals.filter(({ state }) => state === 'open').length), `of the last ${number(proposals.length)}`],
      ['Clients', register.open ? 'Any key' : 'Listed keys', `${number(register.admitted_clients)} admitted by vote`],
    ]),
    card({ title: 'Proposals' }, proposals.length
      ? h('ol', { class: 'proposals' }, proposals.map((one) => proposal(one, firstIndex)))
      : empty('No proposals yet', ['A member makes one with ', h('code', {}, 'iaccf gov propose'), '.'])),
    card({ title: 'Members', note: 'A member answers for the replicas that it endorses.' }, members(current)),
    register.enrolments.length > 0 &&
      card({ title: 'Enrolled keys', note: 'Client keys that members have admitted by themselves.' }, enrolments(register.enrolments)),
    columns(
      card({ title: 'Configurations' }, h('ol', { class: 'timeline' }, configurations.map((one, place) => epoch(one, configurations[place + 1])))),
      card({ title: 'Settings' }, settings(current, register.runtime))),
    successions.length > 0 && card({ title: 'Successions', note: 'Members founded this service to go on from an earlier one. The newest is first.' },
      h('ol', { class: 'timeline' }, successions.map((one) => h('li', { key: one.service }, successionFacts(one))))),
    card({ title: 'Installed modules' }, modules(register.modules)),
  ];
}

/** @param {Proposal} proposal @param {number} firstIndex */
function proposal({ proposal: id, state, proposer, proposed_at, changes, yes, no, votes_needed, reason }, firstIndex) {
  const tally = `${yes.length} of ${plural(votes_needed, 'vote')}`;
  return h('li', { key: id },
    h('div', {},
      h('p', { class: 'muted' }, badge(TONES[state], words(state)), ` Proposed by ${proposer} at index `,
        proposed_at < firstIndex ? `${number(proposed_at)}, in an earlier service` : transactionLink(proposed_at)),
      h('ul', {}, changes.map((change) => h('li', {}, visible(change)))),
      reason && h('p', {}, `It could not take effect: ${reason}`),
      h('code', { class: 'whole muted' }, id)),
    h('div', {},
      h('strong', {}, tally),
      meter(yes.length / votes_needed, tally, TONES[state]),
      h('p', { class: 'muted' }, `For: ${list(yes)}`),
      h('p', { class: 'muted' }, `Against: ${list(no)}`)));
}

/** @param {Configuration} configuration */
function members({ members, replicas }) {
  /** @param {(replica: Configuration['replicas'][number]) => import('../lib/dom.js').Child} part */
  const each = (part) => (/** @type {{ name: string }} */ { name }) =>
    replicas.filter(({ member }) => member === name).map((replica) => h('div', {}, part(replica)));
  return table({ label: 'Members', rows: members, key: (row) => row.key }, [
    ['Member', (row) => h('strong', {}, row.name)],
    ['Key', (row) => digest(row.key)],
    ['Replica', each(({ name }) => name)],
    ['Replica’s key', each(({ key }) => digest(key))],
    ['Peer address', each(({ peer_address }) => peer_address)],
    ['Client address', each(({ client_address }) => client_address)],
  ]);
}

/** @param {Governance['enrolments']} rows */
function enrolments(rows) {
  return table({ label: 'Enrolled keys', rows, key: (row) => row.member }, [
    ['Member', (row) => h('strong', {}, row.member)],
    ['Keys', (row) => number(row.enrolled), 'number'],
    ['Quota', (row) => number(row.quota), 'number'],
  ]);
}

/** @param {Configuration} after @param {Configuration} before */
function differences(after, before) {
  /** @param {{ name: string }[]} now @param {{ name: string }[]} then */
  const compare = (now, then) => [
    ...now.flatMap((one) => {
      const earlier = then.find(({ name }) => name === one.name);
      if (!earlier) return [`added ${one.name}`];
      return JSON.stringify(earlier) === JSON.stringify(one) ? [] : [`changed ${one.name}`];
    }),
    ...then.filter((one) => !now.some(({ name }) => name === one.name)).map(({ name }) => `removed ${name}`),
  ];
  const changed = JSON.stringify(after.settings) === JSON.stringify(before.settings) ? [] : ['changed the settings'];
  return [...compare(after.members, before.members), ...compare(after.replicas, before.replicas), ...changed];
}

/** @param {Configuration} one @param {Configuration | undefined} before */
function epoch(one, before) {
  const changes = before ? differences(one, before) : [];
  return h('li', { key: one.id },
    h('strong', {}, `Configuration ${one.number}`),
    h('p', { class: 'muted' }, one.began ? ['After batch ', batchLink(one.began.batch), `, ${moment(one.began.time)}`] : 'From the genesis'),
    changes.length > 0 && h('p', {}, `It ${list(changes)}.`),
    chips(one.replicas.map(({ name }) => name)));
}

/** @param {Configuration} configuration @param {Governance['runtime']} runtime */
function settings({ settings }, runtime) {
  return facts({
    'View timeout': `${number(settings.view_timeout_ms)} ms`,
    'Clock tolerance': `${number(settings.clock_tolerance_ms)} ms`,
    'Largest batch': `${plural(settings.max_batch_transactions, 'transaction')}, or ${bytes(settings.max_batch_bytes)}`,
    'Fuel for a call': number(runtime.fuel),
    'Module memory': bytes(runtime.memory_pages * 65_536),
  });
}

/** @param {Governance['modules']} rows */
function modules(rows) {
  if (!rows.length) return empty('No modules', 'Members can vote in stored procedures written in WebAssembly.');
  return table({ label: 'Installed modules', rows, key: (row) => row.name }, [
    ['Module', (row) => h('strong', {}, row.name)],
    ['Procedures', (row) => chips(row.exports), 'wide'],
    ['Size', (row) => bytes(row.size), 'number'],
    ['SHA-256', (row) => digest(row.hash, 16), 'number'],
  ]);
}
