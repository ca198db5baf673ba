import { test } from 'node:test';
import { assertConforms, loadCases } from './support/cases.js';
import { FILES, runCases } from './support/conformance.js';

for (const file of FILES) {
  test(`every case of ${file}.json gives its report, or fails for the rule that it names`, async () => {
    await assertConforms(file, await runCases(file, loadCases));
  });
}
