// A line chart of the last minutes. Positions are percentages, so it needs no measuring or resizing.

import { h } from '../lib/dom.js';
import { clock, compact, number } from '../lib/format.js';
import { card } from './card.js';

/** @import { ReplicaEvent, Sample } from '../lib/types.js' */
/** @typedef {{ label: string, field: Exclude<keyof Sample, 'time'> }} Series */

// Each divides into four round steps.
const SPANS_MS = [60_000, 120_000, 240_000, 300_000];
const QUARTERS = [0, 1, 2, 3, 4];

/** A top for the axis whose quarters are round numbers. @param {number} highest */
function axisTop(highest) {
  const quarter = Math.max(highest / 4, 1);
  const power = 10 ** Math.floor(Math.log10(quarter));
  return 4 * power * ([1, 2, 3, 4, 5].find((step) => step * power >= quarter) ?? 10);
}

/** @param {number} milliseconds */
function ago(milliseconds) {
  const seconds = milliseconds / 1000;
  return seconds ? `−${Math.floor(seconds / 60)}:${String(seconds % 60).padStart(2, '0')}` : 'now';
}

/** The unbroken stretches of a series, since a second without commits has no latency. @param {(string | null)[]} points */
function stretches(points) {
  /** @type {string[][]} */
  const found = [[]];
  for (const point of points) {
    if (point === null) found.push([]);
    else found[found.length - 1].push(point);
  }
  return found.filter((stretch) => stretch.length > 0);
}

/**
 * @param {{ title: string, note: string, unit: string, series: Series[] }} chart
 * @param {() => void} redraw
 * @returns {(samples: Sample[], marks: ReplicaEvent[]) => import('../lib/dom.js').View}
 */
export function lineChart({ title, note, unit, series }, redraw) {
  /** The time of the sample being read out. @type {number | null} */
  let cursor = null;
  /** @param {number | null} time */
  const point = (time) => {
    if (time === cursor) return;
    cursor = time;
    redraw();
  };

  return (newestFirst, marks) => {
    const samples = [...newestFirst].reverse();
    const last = samples.length - 1;
    if (last < 0) return card({ title, note }, h('div', { class: 'empty' }, 'No samples yet'));
    const end = samples[last].time;
    const span = SPANS_MS.find((length) => length >= end - samples[0].time) ?? SPANS_MS[SPANS_MS.length - 1];
    const top = axisTop(Math.max(...samples.flatMap((sample) => series.map(({ field }) => sample[field] ?? 0))));
    const x = (/** @type {number} */ time) => Math.max(0, 100 - ((end - time) / span) * 100).toFixed(2);
    const y = (/** @type {number} */ value) => (100 - (value / top) * 100).toFixed(2);

    const pointed = samples.findIndex((sample) => sample.time === cursor);
    const place = pointed < 0 ? last : pointed;
    const shown = samples[place];
    const reading = (/** @type {Series} */ { field }) => (shown[field] === null ? number(null) : `${number(shown[field])} ${unit}`);

    /** @param {PointerEvent & { currentTarget: Element }} event */
    const onpointermove = (event) => {
      const box = event.currentTarget.getBoundingClientRect();
      const time = end - span * ((box.right - event.clientX) / box.width);
      point(samples.reduce((best, next) => (Math.abs(next.time - time) < Math.abs(best.time - time) ? next : best)).time);
    };
    /** @param {KeyboardEvent} event */
    const onkeydown = (event) => {
      const to = { ArrowLeft: place - 1, ArrowRight: place + 1, Home: 0, End: last }[event.key];
      if (to === undefined) return;
      event.preventDefault();
      point(samples[Math.min(last, Math.max(0, to))].time);
    };

    const lines = series.map(({ field }, order) => {
      const parts = stretches(samples.map((sample) => (sample[field] === null ? null : `${x(sample.time)},${y(sample[field])}`)));
      const floor = (/** @type {string} */ corner) => `${corner.split(',')[0]},100`;
      return h('g', { class: `series-${order}` },
        order === 0 && h('path', { class: 'area', d: parts.map((part) => `M${floor(part[0])} ${part.join(' ')}V100z`).join('') }),
        // The tiny last step gives a lone sample a visible dot.
        h('path', { class: 'line', d: parts.map((part) => `M${part.join(' ')}h.01`).join('') }));
    });
    const grid = QUARTERS.map((quarter) => [
      h('line', { class: 'grid', x2: '100%', y1: `${quarter * 25}%`, y2: `${quarter * 25}%` }),
      h('text', { x: -8, y: `${100 - quarter * 25}%`, dy: 4, 'text-anchor': 'end' }, compact((top * quarter) / 4)),
      h('text', { x: `${100 - quarter * 25}%`, y: '100%', dy: 20, 'text-anchor': 'middle' }, ago((span * quarter) / 4)),
    ]);
    const upright = (/** @type {string} */ kind, /** @type {number} */ time) => ({ class: kind, x1: `${x(time)}%`, x2: `${x(time)}%`, y2: '100%' });
    const changes = marks.filter(({ time }) => time <= end && time >= end - span);
    const dots = series.map(({ field }, order) => shown[field] !== null &&
      h('circle', { class: `dot series-${order}`, r: 3.5, cx: `${x(shown.time)}%`, cy: `${y(shown[field])}%` }));
    const legend = h('div', { class: 'legend' },
      series.map((one, order) => h('span', { class: `key series-${order}` }, one.label, ' ', h('strong', {}, reading(one)))),
      changes.length > 0 && h('span', { class: 'key change' }, 'View change'),
      h('time', {}, clock(shown.time)));

    return card({ title, note },
      legend,
      h('div', {
        class: 'plot', tabindex: 0, role: 'slider', 'aria-label': `${title} over time`,
        'aria-valuemin': 0, 'aria-valuemax': last, 'aria-valuenow': place,
        'aria-valuetext': `${clock(shown.time)}: ${series.map((one) => `${one.label} ${reading(one)}`).join(', ')}`,
        onpointermove, onkeydown, onpointerleave: () => point(null), onfocus: () => point(shown.time), onblur: () => point(null),
      },
      h('svg', { 'aria-hidden': 'true' },
        grid,
        h('svg', { viewBox: '0 0 100 100', preserveAspectRatio: 'none' }, lines),
        h('g', {}, changes.map(({ time }) => h('line', upright('change', time)))),
        pointed >= 0 && h('line', upright('cursor', shown.time)),
        dots)));
  };
}
