// A place to drop a file, which the replica then judges.

import { h } from '../lib/dom.js';
import { bytes } from '../lib/format.js';
import { ask, Resource } from '../lib/resource.js';
import { icon } from './icon.js';
import { awaited } from './notice.js';

/** @import { Child } from '../lib/dom.js' */

/**
 * @template T
 * @param {{ noun: string, path: string, limit: number, command: string, show: (answer: T) => Child }} check
 * @param {() => void} redraw
 */
export function fileCheck({ noun, path, limit, command, show }, redraw) {
  /** @type {{ name: string, answer: Resource<T> } | null} */
  let chosen = null;
  let isOver = false;

  /** @param {File | undefined} file */
  function choose(file) {
    if (!file) return;
    const send = async () => {
      if (file.size > limit) throw new Error(`the file is over the limit of ${bytes(limit)}; check it with \`${command}\``);
      return /** @type {Promise<T>} */ (ask(path, file));
    };
    chosen = { name: file.name, answer: new Resource(send, redraw) };
    void chosen.answer.load();
    redraw();
  }

  /** @param {DragEvent} event */
  function onDrag(event) {
    event.preventDefault();
    if (event.type === 'drop') choose(event.dataTransfer?.files[0]);
    if (isOver === (event.type === 'dragover')) return;
    isOver = !isOver;
    redraw();
  }

  /** @param {{ target: HTMLInputElement }} event */
  function onchange({ target }) {
    choose(target.files?.[0]);
    // Otherwise choosing the same file again, after editing it, would do nothing.
    target.value = '';
  }

  return () => [
    h('label', { class: isOver ? 'drop over' : 'drop', ondragover: onDrag, ondragleave: onDrag, ondrop: onDrag },
      h('input', { type: 'file', class: 'unseen', onchange }),
      icon('upload'),
      h('strong', {}, `Drop a ${noun} here, or choose a file`),
      h('span', {}, chosen ? `Showing ${chosen.name}` : `This replica checks it and keeps nothing. To rely on no replica, run ${command}.`)),
    h('div', { class: 'stack outcome', 'aria-live': 'polite' }, chosen && awaited(chosen.answer, `a verdict on the ${noun}`, show)),
  ];
}
