// Verdicts, and what is shown in place of content that is absent, late or failed.

import { h } from '../lib/dom.js';
import { capitalize } from '../lib/format.js';
import { icon } from './icon.js';

/** @import { Child } from '../lib/dom.js' */
/** @import { Resource } from '../lib/resource.js' */
/** @import { Tone } from '../lib/types.js' */

/** @param {Tone} tone @param {string} title @param {Child} [detail] @param {Child} [action] */
export function notice(tone, title, detail, action) {
  return h('div', { class: `notice ${tone}` },
    icon(tone),
    h('div', {}, h('p', { class: 'notice-title' }, title), detail && h('p', {}, detail)),
    action);
}

/** @param {string} title @param {Child} hint */
export const empty = (title, hint) => h('div', { class: 'empty' }, h('strong', {}, title), h('p', {}, hint));

/** @param {string} what */
export const loading = (what) => h('div', { class: 'empty loading', role: 'status' }, `${what}…`);

/**
 * Shows a resource. If a refresh fails, the older value stays, under the error.
 * @template T @param {Resource<T>} resource @param {string} what @param {(value: T) => Child} show
 */
export function awaited(resource, what, show) {
  const { value, error } = resource;
  const retry = h('button', { class: 'button', onclick: () => resource.load() }, 'Try again');
  return [
    error !== null && h('div', { role: 'alert' }, notice('warning', `Could not get ${what}`, `${capitalize(error)}.`, retry)),
    value === null ? error === null && loading(`Getting ${what}`) : show(value),
  ];
}
