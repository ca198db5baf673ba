// The boxes from which pages are laid out.

import { h } from '../lib/dom.js';

/** @import { Child, Children } from '../lib/dom.js' */

/** @param {{ title: string, note?: string, aside?: Child }} head @param {Children} body */
export function card({ title, note, aside }, ...body) {
  return h('section', { class: 'card' },
    h('div', { class: 'card-head' }, h('div', {}, h('h2', {}, title), note && h('p', {}, note)), aside),
    body);
}

/** Side by side where there is room. @param {Children} cards */
export const columns = (...cards) => h('div', { class: 'columns' }, cards);

/** Headline figures. @param {[label: string, value: string, note: string][]} items */
export function figures(items) {
  return h('dl', { class: 'figures' }, items.map(([label, value, note]) =>
    h('div', {}, h('dt', {}, label), h('dd', { class: 'value' }, value), h('dd', {}, note))));
}

/** Names and values; one without a value is left out. @param {Record<string, Child>} items */
export function facts(items) {
  const known = Object.entries(items).filter(([, value]) => value !== null && value !== false);
  return h('dl', { class: 'facts' }, known.map(([name, value]) => [h('dt', {}, name), h('dd', {}, value)]));
}

/** Content that may be wider than the screen, and so must scroll by keyboard. @param {string} label @param {Child} content */
export const scroller = (label, content) => h('div', { class: 'scroller', role: 'group', 'aria-label': label, tabindex: 0 }, content);
