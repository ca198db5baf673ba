"""The types of docs/wire.md. The order of the fields is that of their encoding."""

from dataclasses import dataclass

from ._codec import U8, U16, U32, U64, Bytes16, Bytes32, Bytes64, Variant, Version

Digest = Bytes32
PublicKey = Bytes32
Signature = Bytes64
Salt = Bytes16


@dataclass(frozen=True)
class RequestBody:
    service: Digest
    client: PublicKey
    procedure: str
    arguments: str
    min_index: U64
    salt: Salt


@dataclass(frozen=True)
class Call:
    procedure: str
    arguments: str


@dataclass(frozen=True)
class Bundle:
    """As JSON has it. Nothing hashes its encoding, which is another."""

    signature: Signature
    calls: tuple[Call, ...]


@dataclass(frozen=True)
class Bundled:
    signature: Signature
    count: U16
    position: U16
    path: tuple[Digest, ...]


@dataclass(frozen=True)
class Authenticator(Variant):
    ed25519: Signature | None = None
    announcement: tuple[U32, Signature] | None = None
    bundle: Bundle | None = None
    bundled: Bundled | None = None


@dataclass(frozen=True)
class Request:
    body: RequestBody
    authenticator: Authenticator


@dataclass(frozen=True)
class RequestFile:
    version: Version
    request: Request


@dataclass(frozen=True)
class Reply(Variant):
    result: str | None = None
    error: str | None = None


@dataclass(frozen=True)
class Outcome:
    reply: Reply
    write_set: Digest


@dataclass(frozen=True)
class Transaction:
    request: Request
    outcome: Outcome


@dataclass(frozen=True)
class Header:
    configuration: Digest
    view: U64
    seq: U64
    first: bool
    parent: Digest
    history_root: Digest
    transactions_root: Digest
    first_index: U64
    count: U32
    time: U64
    evidence_hash: Digest
    checkpoint: Digest
    new_checkpoint: Digest | None
    next_configuration: Digest | None
    last_governance: U64


@dataclass(frozen=True)
class BatchRef:
    configuration: Digest
    view: U64
    seq: U64
    id: Digest


@dataclass(frozen=True)
class Opening:
    replica: U8
    nonce: Bytes32
    signature: Signature


@dataclass(frozen=True)
class Descendant:
    header: Header
    path: tuple[Digest, ...]


@dataclass(frozen=True)
class CommitProof:
    descendant: Descendant | None
    openings: tuple[Opening, ...]


@dataclass(frozen=True)
class Member:
    name: str
    key: PublicKey


@dataclass(frozen=True)
class Endorsement:
    member: PublicKey
    signature: Signature


@dataclass(frozen=True)
class Replica:
    version: Version
    name: str
    key: PublicKey
    peer_address: str
    client_address: str
    endorsement: Endorsement


@dataclass(frozen=True)
class Settings:
    threshold: U32 | None
    view_timeout_ms: U64
    clock_tolerance_ms: U64
    max_batch_transactions: U32
    max_batch_bytes: U32


@dataclass(frozen=True)
class Configuration:
    members: tuple[Member, ...]
    replicas: tuple[Replica, ...]
    settings: Settings


@dataclass(frozen=True)
class Handover:
    header: Header
    configuration: Configuration
    commit: CommitProof


@dataclass(frozen=True)
class Receipt:
    version: Version
    index: U64
    transaction: Transaction
    path: tuple[Digest, ...]
    header: Header
    commit: CommitProof
    handovers: tuple[Handover, ...]


@dataclass(frozen=True)
class Compact:
    """A gateway's answer for all the calls of one request."""

    version: Version
    index: U64
    authenticator: Authenticator
    outcomes: tuple[Outcome, ...]
    flanks: tuple[Digest, ...]
    header: Header
    commit: CommitProof
    handovers: tuple[Handover, ...]


@dataclass(frozen=True)
class Parameters:
    pipeline_depth: U64
    checkpoint_interval: U64
    request_window: U64
    checkpoint_chunk_bytes: U64


@dataclass(frozen=True)
class Application:
    name: str
    arguments: str


@dataclass(frozen=True)
class Access:
    open: bool
    keys: tuple[PublicKey, ...]


@dataclass(frozen=True)
class Genesis:
    version: Version
    salt: Salt
    parameters: Parameters
    application: Application
    configuration: Configuration
    access: Access
    state_digest: Digest


@dataclass(frozen=True)
class Cut:
    header: Header
    commit: CommitProof


@dataclass(frozen=True)
class Fork:
    batch: BatchRef
    commit: CommitProof
    kept: Digest
    path: tuple[Digest, ...]


@dataclass(frozen=True)
class Consent:
    member: PublicKey
    signature: Signature


@dataclass(frozen=True)
class Succession:
    handovers: tuple[Handover, ...]
    cut: Cut | None
    fork: Fork | None
    genesis: Genesis
    signatures: tuple[Consent, ...]


@dataclass(frozen=True)
class Ancestry:
    """A successor's genesis. Only a document of version 2 is read as one."""

    version: U32
    genesis: Genesis
    successions: tuple[Succession, ...]


@dataclass(frozen=True)
class Cache:
    """The command line's cache."""

    version: Version
    handovers: tuple[Handover, ...]
    governance: tuple[Receipt, ...] | None
