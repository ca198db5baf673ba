// The programs of docs/typescript.md. Each starts with a comment that names its file.

import assert from 'node:assert/strict';
import { readFile, writeFile } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import { test } from 'node:test';
import { CHECKOUT, run, scratch } from './support/processes.js';

const PROGRAM = /^```ts\n(\/\/ (\w+)\.mjs\n.*?)^```$/gms;
const page = await readFile(join(CHECKOUT, 'docs/typescript.md'), 'utf8');
const programs = [...page.matchAll(PROGRAM)];

test('they run as written, and print what the page says', async (t) => {
  for (const [, , name] of programs) assert.ok(page.includes(`\nnode ${name}.mjs\n`), `the page never runs ${name}.mjs`);
  const install = `\`\`\`sh\nln -s '${resolve('node_modules')}' .\n\`\`\`\n`;
  const saved = page.replace(PROGRAM, (_, program, name) => `\`\`\`sh\ncat >${name}.mjs <<'PROGRAM'\n${program}PROGRAM\n\`\`\``);
  const copy = join(await scratch(t), 'typescript.md');
  await writeFile(copy, install + saved);
  await run('python3', ['-B', join(CHECKOUT, 'tests/manual/follow.py'), copy]);
});

test('they are strict TypeScript, by the installed declarations', async () => {
  assert.equal(programs.length, page.match(/^```ts$/gm).length);
  await Promise.all(programs.map(([, program, name]) => writeFile(`${name}.mts`, program)));
  const tsc = join(CHECKOUT, 'clients/typescript/node_modules/typescript/bin/tsc');
  // With no types of Node's, as in a project for browsers.
  const options = ['--noEmit', '--strict', '--module', 'nodenext', '--target', 'es2022', '--lib', 'es2022,dom', '--skipDefaultLibCheck'];
  await run(process.execPath, [tsc, ...options, ...programs.map(([, , name]) => `${name}.mts`)]).catch((error) => assert.fail(error.stdout));
});
