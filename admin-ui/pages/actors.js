// Where this replica's time goes.

import { actorGraph } from '../components/actor-graph.js';
import { card } from '../components/card.js';
import { meter } from '../components/marks.js';
import { loading, notice } from '../components/notice.js';
import { table } from '../components/table.js';
import { h } from '../lib/dom.js';
import { list, number, percent, plural, words } from '../lib/format.js';

/** @import { Actor, Page, Tone } from '../lib/types.js' */

const IDLE = 0.05;
const SATURATED = 0.8;

/** @returns {Page} */
export function actors() {
  return {
    title: 'Actors',
    summary: 'Where this replica’s time went in the last second.',
    view(live, lost) {
      if (!live.pool) return loading('Waiting for the first sample');
      const actors = [...live.actors, live.pool];
      const { summary, flagged } = diagnose(actors, live.pool);
      return [
        !lost && summary,
        card({ title: 'Actor graph', note: 'A bar is the share of time spent working, or waiting for a core with work in hand.' }, actorGraph(actors, flagged)),
        card({ title: 'Mailboxes', note: 'Actors with the same thread number take turns on it.' }, mailboxes(actors)),
      ];
    },
  };
}

/** A thread is what runs out, so actors that share one are added up. @param {Actor[]} all @param {Actor} pool */
function diagnose(all, pool) {
  const threadLoad = (/** @type {Actor} */ { thread }) => all.reduce((sum, other) => sum + (other.thread === thread ? other.busy : 0), 0);
  const [actor] = [...all].sort((a, b) => threadLoad(b) - threadLoad(a) || b.busy - a.busy);
  const load = Math.min(1, threadLoad(actor));
  if (load < IDLE) return { summary: notice('plain', 'No bottleneck: every actor is nearly idle', `No thread is busy more than ${percent(IDLE)} of the time.`), flagged: null };

  const name = `${words(actor.name).toLowerCase()}${actor === pool ? '' : ' actor'}`;
  const sharers = all.filter((other) => other !== actor && other.thread === actor.thread).map((other) => words(other.name).toLowerCase());
  const shared = sharers.length ? `, shared with ${list(sharers)},` : '';
  const detail = `${actor === pool ? 'It' : 'Its thread'}${shared} is busy ${percent(load)} of the time, and its mailbox holds ${plural(actor.depth, 'message')}.`;
  /** @type {[Tone, string, string]} */
  const [tone, label, title] = load >= SATURATED
    ? ['warning', 'Bottleneck', `The bottleneck is the ${name}`]
    : ['info', 'Busiest', `No bottleneck: the ${name} is busiest, with time to spare`];
  return { summary: notice(tone, title, detail), flagged: { actor, tone, label } };
}

/** @param {Actor[]} rows */
function mailboxes(rows) {
  return table({ label: 'Mailboxes', rows, key: (row) => row.name }, [
    ['Actor', (row) => h('strong', {}, words(row.name))],
    ['Busy', (row) => h('span', { class: 'gauge' }, meter(row.busy, 'Busy', row.busy >= SATURATED ? 'warning' : 'info'), percent(row.busy))],
    ['In mailbox', (row) => number(row.depth), 'number'],
    ['Messages/s', (row) => number(row.messages_per_second), 'number'],
    ['Dropped', (row) => number(row.dropped), 'number'],
    ['Thread', (row) => row.thread, 'number'],
    ['Implementation', (row) => h('code', {}, row.implementation)],
  ]);
}
