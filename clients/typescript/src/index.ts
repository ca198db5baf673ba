export { Client } from './client.js';
export type { ClientOptions, Options, QueryOptions, SignOptions, WatchOptions } from './client.js';
export {
  BundleCutError,
  ContestedReceiptError,
  IaccfError,
  InputError,
  LostReceiptError,
  OutcomeUnknownError,
  ProcedureError,
  RefusedError,
  RivalSuccessorError,
  UnavailableError,
  VerificationError,
} from './errors.js';
export type { GatewayAddress } from './gateway.js';
export type { Json } from './json.js';
export { Key } from './key.js';
export type { Receipt, UnverifiedAnswer } from './receipt.js';
export { SignedRequest } from './request.js';
export type { Arguments, Call, Terms } from './request.js';
export type { Text } from './text.js';
export { Trust } from './trust.js';
