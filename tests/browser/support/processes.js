// Child processes, none of which outlives the test, and waiting on conditions.

import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { setTimeout as pause } from 'node:timers/promises';

export const PATIENCE_MS = 120_000;
const running = new Set();

process.on('exit', () => running.forEach((child) => child.kill('SIGKILL')));
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => process.exit(1));

/** Starts a program. `ended` gives its exit code and output. */
export function launch(program, args, env = {}) {
  const child = spawn(program, args, { env: { ...process.env, ...env }, stdio: ['ignore', 'pipe', 'pipe'] });
  const output = { stdout: '', stderr: '' };
  for (const name of Object.keys(output)) child[name].on('data', (chunk) => (output[name] += chunk));
  running.add(child);
  const ended = once(child, 'close').then(([code]) => {
    running.delete(child);
    return { code, ...output };
  });
  const stop = (signal = 'SIGKILL') => {
    child.kill(signal);
    return ended;
  };
  return { child, output, ended, stop };
}

/** Polls until `check` gives something truthy. Throwing counts as "not yet". */
export async function until(what, check) {
  const deadline = Date.now() + PATIENCE_MS;
  let cause;
  while (Date.now() < deadline) {
    try {
      const found = await check();
      if (found) return found;
    } catch (error) {
      cause = error;
    }
    await pause(100);
  }
  throw new Error(`gave up waiting until ${what}`, { cause });
}

function isFree(port) {
  return new Promise((resolve) => {
    const server = createServer().once('error', () => resolve(false));
    server.listen(port, '127.0.0.1', () => server.close(() => resolve(true)));
  });
}

/** A base from which every offset is free. It is below the ports that outgoing connections take. */
export function freeBase(offsets) {
  return until('some ports are free', async () => {
    const base = 21_000 + 40 * Math.floor(Math.random() * 25);
    return (await Promise.all(offsets.map((offset) => isFree(base + offset)))).every(Boolean) && base;
  });
}
