import type { Receipt } from './receipt.js';
import type { Call, SignedRequest } from './request.js';

/** Every error of this package. */
export class IaccfError extends Error {
  override name = 'IaccfError';
}

/** An argument, key or file of yours cannot be used. Nothing was sent. */
export class InputError extends IaccfError {
  override name = 'InputError';
}

/** A genesis, handover or receipt does not verify. */
export class VerificationError extends IaccfError {
  override name = 'VerificationError';

  constructor(
    /** The rule's name in docs/wire.md, or `json` for any of the `json-` rules. */
    readonly rule: string,
    message: string,
  ) {
    super(message);
  }
}

/** A quorum committed the receipt, but the members in `signers` founded `successor` without it. */
export class LostReceiptError extends VerificationError {
  override name = 'LostReceiptError';

  constructor(
    readonly successor: string,
    readonly signers: string[],
  ) {
    super('lost', `it was lost in the succession to service ${successor}, which ${signers.join(', ')} signed; keep it, since it shows what they gave up`);
  }
}

/** The receipt's signers forked the ledger, so only the history of `successor` tells whether it was kept. */
export class ContestedReceiptError extends VerificationError {
  override name = 'ContestedReceiptError';

  constructor(readonly successor: string) {
    super('contested', `its signers forked the ledger; to learn whether it was kept, give trust.addHistory the bytes of history-${successor.slice(0, 16)}.ids`);
  }
}

/** `service` has two successors. The members in `signers`, who may be none, signed both. */
export class RivalSuccessorError extends VerificationError {
  override name = 'RivalSuccessorError';

  constructor(
    readonly service: string,
    readonly signers: string[],
  ) {
    super('rival', `service ${service} has two successors, and ${signers.join(', ') || 'no member'} signed both; \`iaccf successor verify\` writes the proof`);
  }
}

/** The procedure failed and wrote nothing, so there is no result to read. */
export class ProcedureError extends IaccfError {
  override name = 'ProcedureError';
}

/** Every gateway refused. That is only their word: whoever holds a signed request can still submit it. */
export class RefusedError extends IaccfError {
  override name = 'RefusedError';

  constructor(
    /** The gateway's code, such as `unauthorized`, `unlisted`, `expired` or `not_found`. */
    readonly code: string,
    message: string,
    readonly request?: SignedRequest,
  ) {
    super(message);
  }
}

/** No gateway gave an answer in time. No signed request was sent. */
export class UnavailableError extends IaccfError {
  override name = 'UnavailableError';
}

/** The request may have run, or may yet. Submit `request` again to find out, since a new one could run it twice. */
export class OutcomeUnknownError extends IaccfError {
  override name = 'OutcomeUnknownError';

  constructor(
    readonly request: SignedRequest,
    reason: string,
    cause: unknown,
  ) {
    super(`the outcome of request ${request.id} is unknown; submit this error's request again to find out: ${reason}`, { cause });
  }
}

/** A bundle filled its batch. It is proved that the `remaining` calls never run, so it is safe to sign them anew. */
export class BundleCutError extends IaccfError {
  override name = 'BundleCutError';

  constructor(
    /** Of the calls that ran. */
    readonly receipts: Receipt[],
    readonly remaining: Call[],
  ) {
    super(`the bundle was cut after ${receipts.length} calls; the remaining ${remaining.length} never run, and can be signed anew`);
  }
}

/** @internal */
export function insist(holds: boolean, rule: string, problem: string): asserts holds {
  if (!holds) throw new VerificationError(rule, problem);
}
