// Whether the service is healthy, and if not, why.

import { card, columns, figures } from '../components/card.js';
import { lineChart } from '../components/chart.js';
import { eventList } from '../components/events.js';
import { badge } from '../components/marks.js';
import { notice } from '../components/notice.js';
import { successionFacts } from '../components/succession.js';
import { table } from '../components/table.js';
import { h } from '../lib/dom.js';
import { capitalize, duration, NONE, number, plural, words } from '../lib/format.js';

/** @import { Live, Page, Replica, ReplicaEvent, Status } from '../lib/types.js' */

const SHOWN_EVENTS = 8;

/** @param {() => void} redraw @returns {Page} */
export function overview(redraw) {
  const throughput = lineChart({
    title: 'Throughput', note: 'Transactions a second', unit: 'tx/s',
    series: [{ label: 'Committed', field: 'tx_per_second' }],
  }, redraw);
  const latency = lineChart({
    title: 'Latency', note: 'Milliseconds from a request’s arrival here to its commit', unit: 'ms',
    series: [{ label: 'p50', field: 'p50_ms' }, { label: 'p99', field: 'p99_ms' }],
  }, redraw);
  return {
    title: 'Overview',
    view(live, lost) {
      const viewChanges = live.events.filter(({ kind }) => kind === 'view_change');
      const rules = live.status.rules === null ? '' : `Rules ${live.status.rules} are in force. `;
      const { succession, first_index } = live.status;
      return [
        // An old "Healthy" must not pass for the present.
        !lost && verdict(live),
        headline(live),
        columns(throughput(live.samples, viewChanges), latency(live.samples, viewChanges)),
        card({ title: 'Replicas', note: `${rules}Peers report by heartbeat, so under load a little lag is normal.` }, replicas(live.status)),
        succession && card({ title: 'This service is a successor', note: `Its ledger starts at index ${number(first_index)}.` }, successionFacts(succession)),
        card({ title: 'Recent events' }, eventList(recent(live.events))),
      ];
    },
  };
}

/** @param {Live} live */
function verdict({ status, saved_proofs }) {
  const reachable = status.replicas.filter((replica) => replica.reachable).length;
  const detail = `${reachable} of ${plural(status.replicas.length, 'replica')} reachable; a commit needs ${status.quorum}.`;
  const warnings = status.warnings.filter((warning) => !status.verdict.text.includes(warning));
  return h('div', { class: 'stack' },
    h('div', { class: 'verdict' }, notice(status.verdict.level, status.verdict.text, detail)),
    saved_proofs > 0 &&
      notice('critical', 'This replica has saved a proof of misbehaviour', h('a', { href: '#/accountability' }, 'See who is to blame')),
    warnings.map((warning) => notice('warning', capitalize(warning))));
}

/** @param {Live} live */
function headline({ status, samples }) {
  const primary = status.replicas.find(({ role }) => role === 'primary');
  const waiting = status.waiting_requests;
  const wait = status.oldest_waiting_ms < 1000 ? 'the queue is moving' : `the oldest for ${duration(status.oldest_waiting_ms)}`;
  const isInherited = status.succession && status.committed_index < status.first_index;
  return figures([
    ['Transactions a second', number(samples[0]?.tx_per_second), `${plural(status.clients, 'client')} connected`],
    ['Committed index', number(status.committed_index), isInherited ? 'from its predecessor' : `in batch ${number(status.committed_batch)}`],
    ['View', number(status.view), primary ? `led by ${primary.name}` : 'starting'],
    ['Waiting requests', number(waiting), waiting ? wait : 'nothing is queued'],
  ]);
}

/** @param {Status} status */
function replicas(status) {
  /** @param {Replica} replica */
  const health = ({ is_self, silent_ms }) => {
    if (silent_ms !== null) return badge('critical', `Unreachable for ${duration(silent_ms)}`);
    if (!is_self) return badge('ok', 'Reachable');
    return badge(status.state === 'active' ? 'ok' : status.verdict.level, words(status.state));
  };
  return table({ label: 'Replicas', rows: status.replicas, key: (row) => row.key }, [
    ['Replica', (row) => [h('strong', { title: row.key }, row.name), row.is_self && h('span', { class: 'muted' }, ' (this one)')]],
    ['Status', health],
    ['Member', (row) => row.member],
    ['Role', (row) => (row.role === 'primary' ? badge('info', 'Primary') : 'Backup')],
    ['Release', (row) => row.release ?? NONE],
    ['Knows rules', (row) => number(row.knows_rules), 'number'],
    ['View', (row) => number(row.view), 'number'],
    ['Lag (batches)', (row) => number(row.lag), 'number'],
    ['Last vote', ({ last_vote: vote }) => (vote ? `batch ${number(vote.seq)}, view ${number(vote.view)}` : NONE), 'number'],
  ]);
}

/** Checkpoints are routine, so only the newest takes a line. @param {ReplicaEvent[]} events */
function recent(events) {
  const newest = events.find(({ kind }) => kind === 'checkpoint');
  return events.filter((event) => event.kind !== 'checkpoint' || event === newest).slice(0, SHOWN_EVENTS);
}
