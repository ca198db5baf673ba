// An answer from the API that a page waits for.

const PATIENCE_MS = 60_000;
// These routes take turns on the replica's working threads.
const REFRESH_MS = 3000;

/** @template T @param {string} path @param {Blob} [upload] @returns {Promise<T>} */
export async function ask(path, upload) {
  // Behind a proxy, this header is how the replica tells its own page from another site's.
  const headers = { 'x-iaccf-dashboard': '1' };
  const options = { method: upload ? 'POST' : 'GET', headers, body: upload, signal: AbortSignal.timeout(PATIENCE_MS) };
  const response = await fetch(`api/${path}`, options).catch(() => {
    throw new Error('the replica did not answer');
  });
  if (response.ok) return response.json();
  const problem = await response.json().catch(() => null);
  throw new Error(problem?.error ?? `the replica answered with status ${response.status}`);
}

/** @template T */
export class Resource {
  /** @type {T | null} */
  value = null;
  /** @type {string | null} */
  error = null;
  #fetch;
  #redraw;
  #isLoading = false;
  #loadedAt = -Infinity;
  /** @type {string | null} */
  #version = null;

  /** @param {() => Promise<T>} fetch @param {() => void} redraw */
  constructor(fetch, redraw) {
    this.#fetch = fetch;
    this.#redraw = redraw;
  }

  /** Loads now, and draws the outcome. */
  async load() {
    await this.#settle();
    this.#redraw();
  }

  /** Loads if `version` has changed, but never often. @param {string} version */
  follow(version) {
    const isFresh = version === this.#version && this.error === null;
    if (isFresh || this.#isLoading || performance.now() - this.#loadedAt < REFRESH_MS) return;
    this.#version = version;
    // A later answer waits for the next live redraw, to keep to one a second.
    void (this.value === null ? this.load() : this.#settle());
  }

  async #settle() {
    this.#isLoading = true;
    try {
      this.value = await this.#fetch();
      this.error = null;
    } catch (error) {
      this.error = error instanceof Error ? error.message : String(error);
    }
    this.#isLoading = false;
    this.#loadedAt = performance.now();
  }
}
