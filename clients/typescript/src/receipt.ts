import { ProcedureError } from './errors.js';
import { parseJson, stringifyJson } from './json.js';
import type { Json } from './json.js';
import { printable } from './text.js';
import type { Outcome, ReceiptFile } from './wire.js';

/** What a procedure gave: a result or an error. */
export abstract class Reply {
  /** The exact text of the result, unless the procedure failed. */
  readonly resultText: string | undefined;
  /** The procedure's own message, if it failed. */
  readonly error: string | undefined;

  /** @internal */
  constructor(reply: Outcome['reply']) {
    this.resultText = 'result' in reply ? reply.result : undefined;
    this.error = 'error' in reply ? reply.error : undefined;
  }

  /** Parses the result, in which an integer beyond 2⁵³ − 1 is a `bigint`. It throws `ProcedureError` if the procedure failed. */
  result(): Json {
    if (this.resultText === undefined) throw new ProcedureError(printable(this.error ?? '', 1024));
    return parseJson(this.resultText, 'the result');
  }
}

/** The answer to a query. It is only one gateway's word: nothing proves it, and nobody can be blamed for it. */
export class UnverifiedAnswer extends Reply {
  readonly verified = false;
  /** The last transaction that the query saw. */
  readonly index: bigint;

  /** @internal */
  constructor(index: bigint, reply: Outcome['reply']) {
    super(reply);
    this.index = index;
  }

  /** The index is in decimal, since `JSON.stringify` cannot write a `bigint`. */
  toJSON(): object {
    return { verified: this.verified, index: String(this.index), resultText: this.resultText, error: this.error };
  }
}

/** @internal */
export interface Proved {
  readonly index: bigint;
  readonly requestId: string;
  readonly service: string;
  readonly client: string;
  readonly call: { readonly procedure: string; readonly arguments: string };
  readonly reply: Outcome['reply'];
  readonly batch: { readonly id: string; readonly time: bigint; readonly epoch: number };
  /** A function, since few of a bundle's receipts are ever written out. */
  readonly file: () => ReceiptFile;
}

/** A committed transaction, whose proof this package has verified from the genesis. */
export class Receipt extends Reply {
  readonly verified = true;
  /** Its place in the ledger. */
  readonly index: bigint;
  /** In hex. Each call of a bundle has its own. */
  readonly requestId: string;
  /** The service that ran it, in hex, which may be one that yours has succeeded. */
  readonly service: string;
  /** The public key that signed it, in hex. */
  readonly client: string;
  readonly procedure: string;
  /** The exact text that was signed. */
  readonly argumentsText: string;
  /** The agreed time of its batch, in milliseconds since 1970. */
  readonly time: bigint;
  /** The id of its batch, in hex. */
  readonly batch: string;
  /** How many handovers lead to the replicas that signed it. */
  readonly epoch: number;
  readonly #file: () => ReceiptFile;

  /** @internal */
  constructor(proved: Proved) {
    super(proved.reply);
    this.index = proved.index;
    this.requestId = proved.requestId;
    this.service = proved.service;
    this.client = proved.client;
    this.procedure = proved.call.procedure;
    this.argumentsText = proved.call.arguments;
    this.time = proved.batch.time;
    this.batch = proved.batch.id;
    this.epoch = proved.batch.epoch;
    this.#file = proved.file;
  }

  /** Parses the arguments, as `result` does the result. */
  arguments(): Json {
    return parseJson(this.argumentsText, 'the arguments');
  }

  /** The file that `iaccf receipt verify` and `trust.verify` take. */
  toText(): string {
    return `${stringifyJson(this.#file())}\n`;
  }

  /** The same text, since `JSON.stringify` cannot write its integers. */
  toJSON(): string {
    return this.toText();
  }
}
