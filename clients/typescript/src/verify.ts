// The rules for what a batch holds (docs/wire.md, "The transaction" and "The results of a bundle").

import { insist } from './errors.js';
import type { Lineage } from './lineage.js';
import { rootOfPath, Span } from './merkle.js';
import { Receipt } from './receipt.js';
import type { Proved } from './receipt.js';
import type { SignedRequest } from './request.js';
import { signatureHolds } from './signature.js';
import * as wire from './wire.js';

/** What a transaction's request comes to. */
interface Signed {
  /** Of the whole bundle, if it is a bundle's call. */
  readonly id: string;
  readonly position: number;
  readonly message: string;
  readonly signature: string;
  readonly leaf: string;
}

function signedOf({ index, transaction: { request, outcome } }: wire.ReceiptFile): Signed {
  const { body, authenticator } = request;
  insist(!('bundle' in authenticator), 'one-call', 'a receipt is of one call, and this holds a whole bundle');
  if ('bundled' in authenticator) {
    const { signature, count, position, path } = authenticator.bundled;
    const root = rootOfPath(wire.callLeaf(body), BigInt(position), BigInt(count), path);
    insist(root !== undefined && count <= wire.MAX_BUNDLE_CALLS, 'call-path', "the call's path does not fit its place in a bundle");
    insist(!wire.endsBatch(body), 'bundled-governance', 'a bundle holds a governance call');
    const id = wire.bundleId(body, count, root);
    return { id, position, message: id, signature, leaf: wire.bundledLeaf([wire.bundleDigest([id, signature]), position, index, outcome]) };
  }
  const id = wire.requestId(body);
  const leaf = wire.transactionLeaf([wire.requestDigest([id, authenticator]), index, outcome]);
  if ('ed25519' in authenticator) return { id, position: 0, message: id, signature: authenticator.ed25519, leaf };
  const [rules, signature] = authenticator.announcement;
  return { id, position: 0, message: wire.announcementMessage([id, rules]), signature, leaf };
}

function checkRequest(lineage: Lineage, body: wire.RequestBody, start: bigint, message: string, signature: string): void {
  insist(body.service === lineage.service, 'service', 'the request was signed for another service');
  const excess = wire.sizeProblem(body);
  insist(excess === undefined, 'request-size', excess ?? '');
  const inWindow = body.min_index <= start && start < wire.sum(body.min_index, lineage.requestWindow);
  insist(inWindow, 'window', 'the request ran outside the indices that it was signed for');
  insist(signatureHolds(body.client, message, signature), 'client-signature', 'the client did not sign the request');
}

function committedBatch(lineage: Lineage, proof: wire.ReceiptFile | wire.Results): Proved['batch'] {
  return { id: lineage.checkCommitted(proof), time: proof.header.time, epoch: proof.handovers.length };
}

export function verifyReceipt(lineage: Lineage, file: wire.ReceiptFile, sent?: SignedRequest): Receipt {
  const { index, header, transaction } = file;
  const { body } = transaction.request;
  const { id, position, message, signature, leaf } = signedOf(file);
  const root = rootOfPath(leaf, index - header.first_index, BigInt(header.count), file.path);
  insist(root === header.transactions_root, 'transaction-path', 'the batch does not hold this transaction at this index');
  const batch = committedBatch(lineage, file);
  checkRequest(lineage, body, index - BigInt(position), message, signature);
  insist(sent === undefined || sent.id === id, 'own-request', 'the receipt is of another request');
  const requestId = wire.callId(id, position);
  return new Receipt({ index, requestId, service: body.service, client: body.client, call: body, reply: transaction.outcome.reply, batch, file: () => file });
}

/** The leaves are made from what was sent, so the results of any other request fail. */
export function verifyResults(lineage: Lineage, results: wire.Results, sent: SignedRequest): [Receipt, ...Receipt[]] {
  const { index: start, authenticator, outcomes, flanks, header, commit, handovers } = results;
  const { body, calls, id, tree } = sent;
  const [outcome] = outcomes;
  const end = start + BigInt(outcomes.length);
  const fits = outcome !== undefined && outcomes.length <= calls.length && end <= wire.MAX_U64;
  insist(fits, 'outcome-count', `there are ${outcomes.length} outcomes for ${calls.length} calls, or their indices are too large`);
  if (!tree) {
    const transaction = { request: { body, authenticator }, outcome };
    return [verifyReceipt(lineage, { version: 1, index: start, transaction, path: flanks, header, commit, handovers }, sent)];
  }

  insist('ed25519' in authenticator, 'client-signature', "a bundle's results must give its signature as ed25519");
  const signature = authenticator.ed25519;
  const digest = wire.bundleDigest([id, signature]);
  const leaves = outcomes.map((each, position) => wire.bundledLeaf([digest, position, start + BigInt(position), each]));
  const span = Span.of(leaves, start - header.first_index, BigInt(header.count), flanks);
  insist(span?.root === header.transactions_root, 'span', "the batch does not hold these outcomes of the bundle's calls");
  const isAll = outcomes.length === calls.length || end === header.first_index + BigInt(header.count);
  insist(isAll, 'cut', 'some outcomes are missing, with no proof that the bundle was cut there');
  const batch = committedBatch(lineage, results);
  checkRequest(lineage, body, start, id, signature);

  const receipts = calls.flatMap((call, position) => {
    const own = outcomes[position];
    if (!own) return [];
    const index = start + BigInt(position);
    const file = (): wire.ReceiptFile => {
      const bundled = { signature, count: calls.length, position, path: tree.path(position) };
      const transaction = { request: { body: { ...body, ...call }, authenticator: { bundled } }, outcome: own };
      return { version: 1, index, transaction, path: span.path(position), header, commit, handovers };
    };
    return [new Receipt({ index, requestId: wire.callId(id, position), service: body.service, client: body.client, call, reply: own.reply, batch, file })];
  });
  return receipts as [Receipt, ...Receipt[]];
}
