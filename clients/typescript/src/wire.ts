// The types and hashes of docs/wire.md, under its names.

import { hexToBytes } from '@noble/hashes/utils.js';
import { anyJson, bool, encode, hasher, hex, list, optional, string, struct, tuple, u16, u32, u64, u8, utf8Length, variant } from './codec.js';
import type { Codec, Of } from './codec.js';
import { insist } from './errors.js';
import { leafHash } from './merkle.js';

export const Digest = hex(32);
const PublicKey = hex(32);
const Nonce = hex(32);
const Signature = hex(64);
const Salt = hex(16);
const Path = list(Digest);
/** Checked as it is read, so that a later format is named as such and not by its first unknown field. */
const Version: Codec<number> = {
  ...u32,
  read(json) {
    const version = u32.read(json);
    insist(version === 1, 'version', `the document has version ${version}, and this package knows only version 1`);
    return version;
  },
};

const Call = struct({ procedure: string, arguments: string });
const RequestBody = struct({ service: Digest, client: PublicKey, procedure: string, arguments: string, min_index: u64, salt: Salt });
const Authenticator = variant({
  ed25519: Signature,
  announcement: tuple(u32, Signature),
  // This is only its JSON. No hash covers a bundle's encoding, which is another.
  bundle: struct({ signature: Signature, calls: list(Call) }),
  bundled: struct({ signature: Signature, count: u16, position: u16, path: Path }),
});
const Request = struct({ body: RequestBody, authenticator: Authenticator });
const Outcome = struct({ reply: variant({ result: string, error: string }), write_set: Digest });

const Header = struct({
  configuration: Digest,
  view: u64,
  seq: u64,
  first: bool,
  parent: Digest,
  history_root: Digest,
  transactions_root: Digest,
  first_index: u64,
  count: u32,
  time: u64,
  evidence_hash: Digest,
  checkpoint: Digest,
  new_checkpoint: optional(Digest),
  next_configuration: optional(Digest),
  last_governance: u64,
});
const BatchRef = struct({ configuration: Digest, view: u64, seq: u64, id: Digest });
const CommitProof = struct({
  descendant: optional(struct({ header: Header, path: Path })),
  openings: list(struct({ replica: u8, nonce: Nonce, signature: Signature })),
});

const Replica = struct({
  version: Version,
  name: string,
  key: PublicKey,
  peer_address: string,
  client_address: string,
  endorsement: struct({ member: PublicKey, signature: Signature }),
});
const Configuration = struct({
  members: list(struct({ name: string, key: PublicKey })),
  replicas: list(Replica),
  settings: struct({
    threshold: optional(u32),
    view_timeout_ms: u64,
    clock_tolerance_ms: u64,
    max_batch_transactions: u32,
    max_batch_bytes: u32,
  }),
});
export const Handovers = list(struct({ header: Header, configuration: Configuration, commit: CommitProof }));

export const Genesis = struct({
  version: Version,
  salt: Salt,
  parameters: struct({ pipeline_depth: u64, checkpoint_interval: u64, request_window: u64, checkpoint_chunk_bytes: u64 }),
  application: struct({ name: string, arguments: string }),
  configuration: Configuration,
  access: struct({ open: bool, keys: list(PublicKey) }),
  state_digest: Digest,
});
const Fork = struct({ batch: BatchRef, commit: CommitProof, kept: Digest, path: Path });
const Succession = struct({
  handovers: Handovers,
  cut: optional(struct({ header: Header, commit: CommitProof })),
  fork: optional(Fork),
  genesis: Genesis,
  signatures: list(struct({ member: PublicKey, signature: Signature })),
});
/** A successor's genesis. Only a document of version 2 is read as one. */
export const Ancestry = struct({ version: u32, genesis: Genesis, successions: list(Succession) });
export const RequestFile = struct({ version: Version, request: Request });
export const ReceiptFile = struct({
  version: Version,
  index: u64,
  transaction: struct({ request: Request, outcome: Outcome }),
  path: Path,
  header: Header,
  commit: CommitProof,
  handovers: Handovers,
});
/** The command line's cache. Its `governance` receipts are not used here, and it fetches them again if they are gone. */
export const HandoversFile = struct({ version: Version, handovers: Handovers, governance: anyJson });
/** What the receipts of one request hold, less the request. */
export const Results = struct({
  version: Version,
  index: u64,
  authenticator: Authenticator,
  outcomes: list(Outcome),
  flanks: Path,
  header: Header,
  commit: CommitProof,
  handovers: Handovers,
});

export type Authenticator = Of<typeof Authenticator>;
export type BatchRef = Of<typeof BatchRef>;
export type Call = Of<typeof Call>;
export type CommitProof = Of<typeof CommitProof>;
export type Configuration = Of<typeof Configuration>;
export type Fork = Of<typeof Fork>;
export type Genesis = Of<typeof Genesis>;
export type Handover = Of<typeof Handovers>[number];
export type Header = Of<typeof Header>;
export type Member = Configuration['members'][number];
export type Outcome = Of<typeof Outcome>;
export type ReceiptFile = Of<typeof ReceiptFile>;
export type Request = Of<typeof Request>;
export type RequestBody = Of<typeof RequestBody>;
export type Results = Of<typeof Results>;
export type Succession = Of<typeof Succession>;

function leafHasher<T>(tag: string, codec: Codec<T>): (value: T) => string {
  return (value) => leafHash(encode(tag, codec, value));
}

export const serviceName = hasher('iaccf1 genesis', Genesis);
export const successorName = hasher('iaccf2 successor', tuple(Digest, Digest, optional(BatchRef), Genesis));
export const consentMessage = hasher('iaccf2 consent', tuple(Digest, Digest));
export const configurationHash = hasher('iaccf1 configuration', Configuration);
export const endorsementMessage = hasher('iaccf1 endorsement', tuple(PublicKey, string, PublicKey));
export const requestId = hasher('iaccf1 request', RequestBody);
export const announcementMessage = hasher('iaccf2 announcement', tuple(Digest, u32));
export const requestDigest = hasher('iaccf1 signed', tuple(Digest, Authenticator));
export const bundleDigest = hasher('iaccf2 signed', tuple(Digest, Signature));
export const batchId = hasher('iaccf1 header', Header);
export const commitment = hasher('iaccf1 commitment', Nonce);
export const voteMessage = hasher('iaccf1 vote', tuple(BatchRef, Digest));
export const NO_EVIDENCE = hasher('iaccf1 evidence', u8)(0);

export const callLeaf = leafHasher('iaccf2 call', Call);
export const transactionLeaf = leafHasher('iaccf1 transaction', tuple(Digest, u64, Outcome));
export const bundledLeaf = leafHasher('iaccf2 bundled', tuple(Digest, u16, u64, Outcome));

export function historyLeaf(id: string): string {
  return leafHash(hexToBytes(id));
}

export function batchRef(header: Header): BatchRef {
  return { configuration: header.configuration, view: header.view, seq: header.seq, id: batchId(header) };
}

const bundleHash = hasher('iaccf2 bundle', tuple(Digest, PublicKey, u64, Salt, u16, Digest));
const laterCallId = hasher('iaccf2 call id', tuple(Digest, u16));

export function bundleId(body: RequestBody, count: number, root: string): string {
  return bundleHash([body.service, body.client, body.min_index, body.salt, count, root]);
}

export function callId(bundle: string, position: number): string {
  return position === 0 ? bundle : laterCallId([bundle, position]);
}

export function sizeProblem(call: Call): string | undefined {
  const most = call.procedure === 'gov.propose' ? 1_048_576 : 131_072;
  if (utf8Length(call.procedure) > 128) return "the procedure's name is over the limit of 128 bytes";
  return utf8Length(call.arguments) > most ? `the arguments are over the limit of ${most} bytes` : undefined;
}

export function endsBatch(call: Call): boolean {
  return ['gov.propose', 'gov.vote', 'gov.withdraw'].includes(call.procedure);
}

export const MAX_BUNDLE_CALLS = 1024;
export const MAX_U64 = 2n ** 64n - 1n;

/** A sum of `u64`s stops at the largest. */
export function sum(one: bigint, other: bigint | number): bigint {
  const total = one + BigInt(other);
  return total < MAX_U64 ? total : MAX_U64;
}
