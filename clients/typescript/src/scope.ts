// Cancellation that leaves no timer or listener behind. Node 20's `AbortSignal.any` leaks on a long-lived signal.

/** A longer delay overflows, and the timer fires at once. */
const MAX_TIMER_MS = 2 ** 31 - 1;
const ENDED = new Error('the time ran out');
/** One listener for each signal, since Node warns of a leak when it has over ten. */
const children = new WeakMap<AbortSignal, Set<Scope>>();

function childrenOf(signal: AbortSignal): Set<Scope> {
  const scopes = children.get(signal) ?? new Set();
  if (!children.has(signal)) {
    children.set(signal, scopes);
    signal.addEventListener('abort', () => {
      for (const scope of scopes) scope.close();
    });
  }
  return scopes;
}

/** It ends with its parent, after `lifeMs`, or when it is closed, and its signal then aborts. */
export class Scope {
  readonly #controller = new AbortController();
  readonly #siblings: Set<Scope> | undefined;
  #timer: ReturnType<typeof setTimeout> | undefined;
  readonly signal = this.#controller.signal;

  constructor(parent: AbortSignal | undefined, lifeMs = Infinity) {
    this.#siblings = parent && childrenOf(parent).add(this);
    this.closeAfter(lifeMs);
    if (parent?.aborted) this.close();
  }

  /** Replaces any earlier time. */
  closeAfter(ms: number): void {
    clearTimeout(this.#timer);
    if (ms === Infinity || this.signal.aborted) return;
    this.#timer = setTimeout(this.close.bind(this), Math.min(ms, MAX_TIMER_MS));
  }

  close(): void {
    clearTimeout(this.#timer);
    this.#siblings?.delete(this);
    this.#controller.abort(ENDED);
  }

  ended(): Promise<void> {
    return new Promise((resolve) => {
      if (this.signal.aborted) resolve();
      this.signal.addEventListener('abort', () => {
        resolve();
      });
    });
  }
}

/** It ends early if the signal aborts. */
export function pause(ms: number, signal: AbortSignal | undefined): Promise<void> {
  return new Scope(signal, ms).ended();
}
