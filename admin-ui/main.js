// Joins the address, the live stream and the current page, and draws them.

import { shell } from './components/shell.js';
import { render } from './lib/dom.js';
import { subscribe } from './lib/stream.js';
import { restoreTheme } from './lib/theme.js';
import { open } from './routes.js';

/** @import { Feed } from './lib/stream.js' */

const root = /** @type {HTMLElement} */ (document.getElementById('app'));
/** @type {Feed} */
let feed = { live: null, lost: false };
let route = open(location.hash, draw);

function draw() {
  if (document.hidden) return;
  render(root, shell(route, feed, draw));
  const title = `${route.page.title} · ${feed.live?.status.name ?? 'iaccf'}`;
  if (document.title !== title) document.title = title;
}

function update() {
  if (feed.live && !feed.lost) route.page.refresh?.(feed.live);
  draw();
}

addEventListener('hashchange', () => {
  route = open(location.hash, draw);
  update();
  scrollTo(0, 0);
  document.querySelector('h1')?.focus();
});

restoreTheme();
draw();
subscribe((next) => {
  feed = next;
  update();
});
