//! Sizes that every replica, client and auditor must agree on.

/// Replicas in one configuration.
pub const MAX_REPLICAS: usize = 64;
/// Members in one configuration.
pub const MAX_MEMBERS: usize = 256;
/// Batches in flight (P).
pub const MAX_PIPELINE_DEPTH: u64 = 16;
/// Transactions that a request stays valid for (W).
pub const MAX_REQUEST_WINDOW: u64 = 1 << 26;
/// Bytes in the name of a member or replica.
pub const MAX_NAME_BYTES: usize = 128;
/// Bytes in a procedure's name.
pub const MAX_PROCEDURE_BYTES: usize = 128;
/// Bytes in a request's arguments.
pub const MAX_ARGUMENT_BYTES: usize = 128 << 10;
/// Bytes in the arguments of `gov.propose`.
pub const MAX_PROPOSAL_BYTES: usize = 1 << 20;
/// Calls in a bundle.
pub const MAX_BUNDLE_CALLS: usize = 1024;
/// Bytes in the procedures' names and the arguments of all a bundle's calls.
pub const MAX_BUNDLE_BYTES: usize = 256 << 10;
/// Levels of arrays and objects in a request's arguments.
pub const MAX_ARGUMENT_NESTING: usize = 32;
/// Bytes in an application's key.
pub const MAX_KEY_BYTES: usize = 256;
/// Bytes in an application's value.
pub const MAX_VALUE_BYTES: usize = 64 << 10;
/// Bytes that one application transaction may write.
pub const MAX_WRITE_SET_BYTES: usize = 1 << 20;
/// Bytes in a transaction's reply.
pub const MAX_REPLY_BYTES: usize = 2 << 20;
/// The highest `max_batch_transactions` that members may set.
pub const MAX_BATCH_TRANSACTIONS: u32 = 8192;
/// The highest `max_batch_bytes` that members may set.
pub const MAX_BATCH_BYTES: u32 = 2 << 20;
/// Bytes in any batch that a replica stores, valid or not. A frame has room for it with a proof, and
/// a package for more, so the replica can always hand it over.
pub(crate) const MAX_STORED_BATCH_BYTES: usize = 15 << 20;
/// The sum of all members' quotas of enrolled keys.
pub const MAX_ENROLLED_KEYS: u64 = 1_000_000;
/// Keys in one call of `gov.enrol` or `gov.revoke`.
pub const MAX_KEYS_PER_ENROLMENT: usize = 1000;
/// Client keys admitted to a closed service.
pub const MAX_CLIENT_KEYS: usize = 100_000;
/// Successions in one genesis.
pub const MAX_SUCCESSIONS: usize = 64;
/// The highest index at which a successor starts.
pub(crate) const MAX_FIRST_INDEX: u64 = 1 << 62;

/// Bytes in the arguments of `procedure`.
pub(crate) fn max_argument_bytes(procedure: &str) -> usize {
    if procedure == "gov.propose" { MAX_PROPOSAL_BYTES } else { MAX_ARGUMENT_BYTES }
}
