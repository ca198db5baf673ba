// Batches on their way to commit, view changes, checkpoints and catching up.

import { card, columns, figures } from '../components/card.js';
import { eventList } from '../components/events.js';
import { badge, batchLink, digest, meter } from '../components/marks.js';
import { empty } from '../components/notice.js';
import { table } from '../components/table.js';
import { h } from '../lib/dom.js';
import { number, plural, words } from '../lib/format.js';

/** @import { Column } from '../components/table.js' */
/** @import { Live, LiveBatch, Page, Tone } from '../lib/types.js' */

const SHOWN_BATCHES = 10;
const SHOWN_EVENTS = 6;

/** @type {Record<LiveBatch['phase'], { label: string, tone: Tone, meaning: string }>} */
const PHASES = {
  pre_prepared: { label: 'Pre-prepared', tone: 'plain', meaning: 'Proposed, and collecting votes' },
  prepared: { label: 'Prepared', tone: 'info', meaning: 'A quorum has voted' },
  committed: { label: 'Committed', tone: 'ok', meaning: 'A quorum has opened its nonces' },
};
const BALLOTS = { opened: 'Voted and opened', voted: 'Voted', absent: 'Nothing seen' };

/** @returns {Page} */
export function protocol() {
  return {
    title: 'Protocol',
    summary: 'How batches reach agreement, sampled once a second.',
    view: (live) => [
      headline(live),
      card({ title: 'Batches', note: 'A batch keeps the ballots that had arrived here when it committed.', aside: legend() },
        pipeline(live.batches), batches(live)),
      columns(viewChanges(live), h('div', { class: 'stack' }, catchUp(live), checkpoints(live))),
    ],
  };
}

/** @param {Live} live */
function headline({ status, parameters, batches }) {
  const primary = status.replicas.find(({ role }) => role === 'primary');
  return figures([
    ['This replica', words(status.state), `in configuration ${status.configuration}`],
    ['View', number(status.view), primary ? `led by ${primary.name}` : 'starting'],
    ['A commit needs', `${status.quorum} of ${status.replicas.length}`, `replicas, so ${number(status.faults)} may be faulty`],
    ['Batches in flight', number(batches.filter(({ phase }) => phase !== 'committed').length), `pipeline depth ${parameters.pipeline_depth}`],
  ]);
}

/** @param {LiveBatch[]} all */
function pipeline(all) {
  return h('ol', { class: 'pipeline' }, Object.entries(PHASES).map(([name, { label, tone, meaning }]) => {
    const here = all.filter(({ phase }) => phase === name).slice(0, 3);
    return h('li', {},
      h('strong', {}, label),
      h('p', {}, meaning),
      h('div', { class: 'chips' }, here.length ? here.map(({ seq }) => badge(tone, number(seq))) : h('span', { class: 'muted' }, 'None now')));
  }));
}

/** @param {keyof typeof BALLOTS} kind */
const ballot = (kind) => h('span', { class: `ballot ${kind}`, role: 'img', 'aria-label': BALLOTS[kind], title: BALLOTS[kind] });

function legend() {
  return h('div', { class: 'legend', 'aria-hidden': 'true' }, Object.entries(BALLOTS).map(([kind, label]) =>
    h('span', {}, h('span', { class: `ballot ${kind}` }), ' ', label)));
}

/** @param {Live} live */
function batches({ batches, status }) {
  if (!batches.length) return empty('No batches since this replica started', 'They appear as soon as a client calls.');
  const rows = batches.slice(0, SHOWN_BATCHES);
  // Batches from before a handover can name replicas that have since left.
  const names = new Set([...status.replicas.map(({ name }) => name), ...rows.flatMap(({ voted }) => voted)]);
  /** @type {(name: string) => Column<LiveBatch>} */
  const voter = (name) => [name, ({ voted, opened }) => {
    if (opened.includes(name)) return ballot('opened');
    return ballot(voted.includes(name) ? 'voted' : 'absent');
  }, 'centre'];
  return table({ label: 'Batches', rows, key: (row) => row.id, steady: true }, [
    ['Batch', (row) => (row.phase === 'committed' ? batchLink(row.seq) : number(row.seq))],
    ['Phase', (row) => badge(PHASES[row.phase].tone, PHASES[row.phase].label)],
    ...[...names].map(voter),
    ['View', (row) => number(row.view), 'number'],
    ['Transactions', (row) => number(row.count), 'number'],
    ['Id', (row) => digest(row.id), 'number'],
  ]);
}

/** @param {Live} live */
function viewChanges({ events }) {
  const changes = events.filter(({ kind }) => kind === 'view_change').slice(0, 2 * SHOWN_EVENTS);
  return card({ title: 'View changes', note: 'Why this replica left each view.' },
    changes.length ? eventList(changes) : empty('No view changes', 'This replica has not left a view since it started.'));
}

/** @param {Live} live */
function checkpoints({ events, status, parameters: { checkpoint_interval: interval } }) {
  const done = status.committed_batch % interval;
  const next = `The next follows batch ${number(status.committed_batch - done + interval)}`;
  const taken = events.filter(({ kind }) => kind === 'checkpoint').slice(0, SHOWN_EVENTS / 2);
  return card({ title: 'Checkpoints', note: `One every ${plural(interval, 'batch', 'batches')}. ${next}.` },
    meter(done / interval, `${done} of ${interval} batches towards the next checkpoint`),
    taken.length > 0 && eventList(taken));
}

/** @param {Live} live */
function catchUp({ transfer, status }) {
  const title = 'Catch-up';
  if (transfer) {
    const note = `Fetching checkpoint ${number(transfer.checkpoint)}: ${number(transfer.received)} of ${plural(transfer.total, 'chunk')}.`;
    return card({ title, note, aside: badge('warning', 'Fetching state') }, meter(transfer.received / (transfer.total || 1), note, 'warning'));
  }
  if (status.state !== 'catching_up') return card({ title, note: 'This replica knows of nothing to fetch.', aside: badge('plain', 'Idle') });
  if (status.lag === 0) return card({ title, note: 'This replica is loading its state.', aside: badge('warning', 'Loading') });
  const goal = status.committed_batch + status.lag;
  const note = `At batch ${number(status.committed_batch)} of ${number(goal)}.`;
  return card({ title, note, aside: badge('warning', `${number(status.lag)} behind`) }, meter(status.committed_batch / goal, note, 'warning'));
}
