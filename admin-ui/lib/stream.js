// The replica's server-sent events. The connection is open only while the tab is visible.

/** @import { Live } from './types.js' */
/** @typedef {{ live: Live | null, lost: boolean }} Feed */

const RETRY_MS = 2000;
// A frozen replica or a cut cable closes nothing, so silence has to count as a failure.
const SILENCE_MS = 6000;

/** @param {(feed: Feed) => void} listener */
export function subscribe(listener) {
  /** @type {EventSource | undefined} */
  let source;
  /** @type {Live | null} */
  let live = null;
  let timer = 0;

  /** @param {() => void} action @param {number} delay */
  function schedule(action, delay) {
    clearTimeout(timer);
    timer = setTimeout(action, delay);
  }

  function fail() {
    source?.close();
    schedule(connect, RETRY_MS);
    listener({ live, lost: true });
  }

  function connect() {
    source?.close();
    clearTimeout(timer);
    if (document.hidden) return;
    source = new EventSource('api/stream');
    source.onerror = fail;
    source.onmessage = (event) => {
      schedule(fail, SILENCE_MS);
      live = JSON.parse(event.data);
      listener({ live, lost: false });
    };
    schedule(fail, SILENCE_MS);
  }

  document.addEventListener('visibilitychange', connect);
  connect();
}
