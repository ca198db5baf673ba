// What surrounds every page: the menu, the heading and the state of the connection.

import { h } from '../lib/dom.js';
import { clock, duration, words } from '../lib/format.js';
import { isDark, toggleTheme } from '../lib/theme.js';
import { icon } from './icon.js';
import { badge, digest } from './marks.js';
import { loading, notice } from './notice.js';

/** @import { Feed } from '../lib/stream.js' */
/** @import { Route, Status } from '../lib/types.js' */

const SECTIONS = /** @type {const} */ (['overview', 'protocol', 'actors', 'ledger', 'governance', 'accountability']);

/** @param {Route} route @param {Feed} feed @param {() => void} redraw */
export function shell({ path, section, page }, feed, redraw) {
  const { live, lost } = feed;
  const switchTheme = () => {
    toggleTheme();
    redraw();
  };
  return [
    h('button', { class: 'skip', onclick: () => document.querySelector('h1')?.focus() }, 'Skip to the page'),
    h('header', { class: 'sidebar' },
      h('a', { class: 'brand', href: '#/overview' }, h('img', { src: 'icon.svg', alt: '', width: 28, height: 28 }), 'iaccf'),
      h('nav', { 'aria-label': 'Pages' }, SECTIONS.map((name) =>
        h('a', { href: `#/${name}`, 'aria-current': name === section && 'page' }, icon(name), words(name)))),
      live && about(live.status),
      h('button', { class: 'theme', onclick: switchTheme }, icon('theme'), isDark() ? 'Light theme' : 'Dark theme')),
    h('main', {},
      h('div', { class: 'heading' },
        h('div', {}, h('h1', { tabindex: -1 }, page.title), page.summary && h('p', {}, page.summary)),
        connection(feed)),
      lost && h('div', { role: 'alert' }, disconnected(feed)),
      h('div', { key: path, class: lost ? 'stack stale' : 'stack' },
        live ? page.view(live, lost) : !lost && loading('Connecting to the replica'))),
  ];
}

/** @param {Status} status */
function about(status) {
  const facts = { Service: digest(status.service, 8), Application: status.application, Release: status.release, Uptime: duration(status.uptime_ms) };
  return h('dl', { class: 'about' }, Object.entries(facts).map(([name, value]) => [h('dt', {}, name), h('dd', {}, value)]));
}

/** The verdict's first words, which every page shows. @param {Feed} feed */
function connection({ live, lost }) {
  const verdict = live?.status.verdict;
  const state = verdict ? badge(verdict.level, verdict.text.split(/[:,]/)[0]) : badge('plain', 'Connecting');
  return h('div', { class: 'connection' },
    live && h('span', {}, 'Seen from ', h('strong', {}, live.status.name ?? 'a joining replica')),
    h('span', { role: 'status' }, lost ? badge('critical', 'Disconnected') : state));
}

/** @param {Feed} feed */
function disconnected({ live }) {
  const age = live ? ` What is below is from ${clock(live.status.time)}.` : '';
  return notice('critical', 'Disconnected from this replica',
    `It may have stopped, or have too many dashboards open; the service may still be running. This page keeps trying.${age}`);
}
