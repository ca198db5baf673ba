//! What is signed and stored, and the rules that make a chain of batches well-formed.

mod ancestry;
mod batch;
mod bundle;
mod calls;
mod certificate;
mod chain;
mod checkpoint;
mod configuration;
mod decoded;
mod demand;
mod document;
mod embedded;
mod genesis;
mod handover;
mod header;
pub mod limits;
mod malformed;
mod numbers;
mod proof;
mod receipt;
mod refusal;
mod request;
mod rules;
mod stretch;
mod succession;
mod transaction;
mod view_change;

pub(crate) use ancestry::Rivals;
pub use ancestry::{Ancestry, FoundingDocument, Schism, SecondVersion};
pub use batch::{Batch, Evidence, FirstEvidence};
pub(crate) use calls::Calls;
pub use certificate::{
    Ballot, Certificate, CommitCertificate, CommitProof, Descendant, Opening, PrepareCertificate,
    Prepared, Tail, Vote,
};
pub use chain::ChainTip;
pub use checkpoint::{CheckpointId, ChunkRef, Manifest};
pub use configuration::{Configuration, Endorsement, Member, Replica, Settings};
pub(crate) use configuration::{check_address, check_name};
pub(crate) use decoded::{DecodedReply, DecodedTransaction, TimedTransaction};
pub use demand::{Demand, Seal, Terms};
#[doc(hidden)]
pub use demand::{PackageHash, PackageRecord};
#[doc(hidden)]
pub use document::read_document;
pub(crate) use embedded::nesting;
pub use genesis::{Access, ApplicationChoice, Genesis, Parameters};
pub use handover::{Epoch, Handover, HandoverNotice, Lineage};
pub use header::{BatchId, BatchRef, Header};
pub use malformed::Malformed;
pub use numbers::{Index, Rank, ReplicaId, SeqNo, Version, View};
pub use proof::{Blob, Charge, Offence, Voted};
#[doc(hidden)]
pub use proof::{Divergence, EarlierRun, Inclusion, MalformedBatch, ProofRecord};
pub use receipt::Receipt;
pub use refusal::Refusal;
pub(crate) use request::governs;
pub use request::{Authenticator, Request, RequestBody, RequestFile, RequestId, Salt};
pub use rules::{Feature, Rules, UnknownRules};
pub(crate) use succession::Fate;
pub use succession::{Consent, Cut, Descent, Fork, Succession};
pub use transaction::{Outcome, Reply, Transaction};
pub use view_change::ViewChange;
