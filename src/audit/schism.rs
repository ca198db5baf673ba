//! Judging the proof that one service has two successors.

use super::records::Records;
use super::{AuditError, require};
use crate::protocol::{Ancestry, FoundingDocument, Lineage, Rivals, Schism, SecondVersion};
use std::io::BufRead;

/// The proof has two fields, so this much of its start names the one that tells it from a charge.
const OPENING_BYTES: usize = 256;

impl Rivals {
    /// The proof that `one` and `other` part, if both are successors.
    pub(crate) fn of(one: &Lineage, other: &Lineage) -> Option<Rivals> {
        let ancestry = |lineage: &Lineage| match lineage.document() {
            FoundingDocument::Successor(ancestry) => Some(ancestry),
            FoundingDocument::First(_) => None,
        };
        Some(Rivals { version: SecondVersion, rivals: [ancestry(one)?, ancestry(other)?] })
    }
}

/// Whether `reader` is at the start of such a proof, and not of a charge.
pub(crate) fn shows_rivals(reader: &mut impl BufRead) -> Result<bool, AuditError> {
    let start = reader.fill_buf()?;
    Ok(String::from_utf8_lossy(&start[..start.len().min(OPENING_BYTES)]).contains("\"rivals\""))
}

/// Judges the proof that `reader` yields. It must be about the service of `lineage`, or an earlier one.
pub(crate) fn verify_schism(reader: impl BufRead, lineage: &Lineage) -> Result<Schism, AuditError> {
    let mut records = Records::new(reader)?;
    let proof: Rivals = records.next()?.ok_or_else(|| AuditError::unsound("it is empty"))?;
    require(records.next::<serde::de::IgnoredAny>()?.is_none(), "it has surplus records")?;
    let [one, other] = proof.rivals.map(Ancestry::verify);
    let schism = one?.schism_with(&other?);
    let schism =
        schism.ok_or_else(|| AuditError::unsound("they are not two successors of one service"))?;
    let is_ours = lineage.generations().any(|generation| *generation.service() == schism.service);
    require(is_ours, "it is about another service").map(|()| schism)
}
