import { h } from '../lib/dom.js';
import { clock, moment } from '../lib/format.js';
import { icon } from './icon.js';

/** @import { ReplicaEvent } from '../lib/types.js' */

/** @param {ReplicaEvent[]} events */
export function eventList(events) {
  return h('ol', { class: 'events', steady: true }, events.map(({ time, level, text }) =>
    h('li', { key: `${time} ${text}`, class: level === 'info' ? 'plain' : level },
      icon(level), h('span', {}, text), h('time', { title: moment(time) }, clock(time)))));
}

/** Changes whenever there is a new event of this kind. @param {ReplicaEvent[]} events @param {string} kind */
export function latest(events, kind) {
  return JSON.stringify(events.find((event) => event.kind === kind) ?? null);
}
