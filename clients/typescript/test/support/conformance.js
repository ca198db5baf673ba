// Runs tests/conformance through the package, in Node or in a page.

import { ContestedReceiptError, Key, LostReceiptError, RivalSuccessorError, SignedRequest, Trust, VerificationError } from 'iaccf';

// Bare signatures and digests have no public API.
const { signatureFault } = await import(new URL('signature.js', import.meta.resolve('iaccf')));
const { bundleDigest, callId, requestDigest } = await import(new URL('wire.js', import.meta.resolve('iaccf')));

export const FILES = ['geneses', 'receipts', 'bundles', 'moves', 'signing', 'signatures'];

const ERRORS = { lost: LostReceiptError, contested: ContestedReceiptError, rival: RivalSuccessorError };

/** @param {string} hex */
const bytesOf = (hex) => Uint8Array.from(hex.match(/../g), (byte) => parseInt(byte, 16));
/** @param {string} seed */
const keyOf = (seed) => Key.fromSeed(bytesOf(seed));

/** Keeps the digits of long integers, which `JSON.parse` would round. @param {string} text */
const parseExactly = (text) => JSON.parse(text.replace(/"(?:[^"\\]|\\.)*"|\d+/g, (token) => (token.startsWith('"') ? token : `"#${token}"`)));

/** @param {import('iaccf').Receipt} receipt */
function reportOf(receipt) {
  const { index, time, requestId, client, procedure, argumentsText, resultText, error, batch, epoch } = receipt;
  const reply = error === undefined ? { result: resultText } : { error };
  return { index: String(index), time: String(time), request: requestId, client, procedure, arguments: argumentsText, ...reply, batch, epoch };
}

/**
 * What each case of a file gave, and what it must give. One that is refused gives `{ breaks }`.
 * @param {string} file
 * @param {(file: string) => Promise<any[]>} load
 * @returns {Promise<{ name: string, found: object, wanted: object }[]>}
 */
export async function runCases(file, load) {
  const [geneses, handovers, cases] = await Promise.all(['geneses', 'handovers', file].map(load));
  const named = (list, name) => list.find((each) => each.name === name);

  // What a case rests on must verify, or that case would be refused for the wrong reason.
  function trustOf({ genesis, known }) {
    const trust = new Trust(named(geneses, genesis).genesis);
    trust.importHandovers(`{"version":1,"handovers":[${known.map((name) => named(handovers, name).handover).join()}]}`);
    return trust;
  }

  const prepare = {
    geneses: (test) => ({
      wanted: test.report,
      attempt() {
        const { service, configuration } = new Trust(test.genesis);
        return { service, configuration };
      },
    }),

    receipts(test) {
      const fill = (text) => (test.fill ? text.replaceAll('@fill@', () => test.fill.text.repeat(test.fill.times)) : text);
      const [trust, sent] = [trustOf(test), test.sent && SignedRequest.fromText(test.sent)];
      const report = test.report && { ...test.report, arguments: fill(test.report.arguments) };
      return {
        wanted: { report, rewritten: report },
        attempt() {
          if (test.history) trust.addHistory(bytesOf(test.history.join('')));
          const receipt = trust.verify(fill(test.receipt), sent);
          return { report: reportOf(receipt), rewritten: test.report && reportOf(trust.verify(receipt.toText())) };
        },
      };
    },

    bundles(test) {
      const trust = trustOf(test);
      const sent = SignedRequest.signMany({ key: keyOf(test.seed), service: trust.service, minIndex: BigInt(test.min_index), salt: test.salt }, test.calls);
      return {
        wanted: { id: SignedRequest.fromText(test.sent).id, reports: test.reports, alone: test.reports },
        attempt() {
          const receipts = trust.verifyResults(test.results, sent);
          const withPath = (receipt) => ({ ...reportOf(receipt), path: JSON.parse(receipt.toText()).path });
          return { id: sent.id, reports: receipts.map(withPath), alone: test.reports && receipts.map((one) => withPath(trust.verify(one.toText(), sent))) };
        },
      };
    },

    moves(test) {
      const [trust, successor] = [trustOf(test), named(geneses, test.successor)];
      return { wanted: { service: successor.report.service }, attempt: () => ({ service: trust.adopt(successor.genesis).service }) };
    },

    signing: (test) => ({
      wanted: {
        keys: [test.client, test.client, test.private_pem, test.public_pem],
        ids: [test.id, test.id],
        signature: test.signature,
        digest: test.digest,
        callIds: test.call_ids ?? [test.id],
        file: parseExactly(test.file),
      },
      attempt() {
        const key = keyOf(test.seed);
        const terms = { key, service: test.service, minIndex: BigInt(test.min_index), salt: test.salt };
        const request = test.calls ? SignedRequest.signMany(terms, test.calls) : SignedRequest.sign(terms, test);
        const { authenticator } = JSON.parse(request.toText()).request;
        const signature = authenticator.ed25519 ?? authenticator.bundle.signature;
        return {
          keys: [key.publicKey, Key.fromPem(test.private_pem).publicKey, key.toPem(), key.toPublicPem()],
          ids: [request.id, SignedRequest.fromText(test.file).id],
          signature,
          digest: test.calls ? bundleDigest([request.id, signature]) : requestDigest([request.id, authenticator]),
          callIds: request.calls.map((_, position) => callId(request.id, position)),
          file: parseExactly(request.toText()),
        };
      },
    }),

    signatures: (test) => ({
      wanted: { breaks: 'nothing' },
      attempt: () => ({ breaks: signatureFault(test.key, test.message, test.signature) ?? 'nothing' }),
    }),
  }[file];

  return cases.map((test) => {
    const { wanted, attempt } = prepare(test);
    let found;
    try {
      found = attempt();
    } catch (error) {
      found = error instanceof (ERRORS[error.rule] ?? VerificationError) ? { breaks: error.rule, ...(error.signers && { signers: error.signers }) } : { crashed: String(error) };
    }
    if (!test.breaks) return { name: test.name, found, wanted };
    const rules = [test.breaks, ...(test.also ?? [])].map((rule) => rule.replace(/^json-.*/, 'json'));
    return { name: test.name, found, wanted: { breaks: rules.includes(found.breaks) ? found.breaks : rules[0], ...(test.signers && { signers: test.signers }) } };
  });
}
