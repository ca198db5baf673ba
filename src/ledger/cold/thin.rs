//! Which of a segment's records are worth keeping once it is old.

use crate::ledger::expand::{Expander, Records};
use crate::ledger::log::FRAME_BYTES;
use crate::ledger::records::Kind;
use crate::ledger::scan::Scan;
use crate::ledger::{LedgerError, Position};
use crate::protocol::{Header, Lineage};

/// Drops the promises, which later ones have outdated, and each second copy that says no more than
/// the first. After damage, one copy may rest on what only the other has, so both stay.
pub(super) fn thin(scan: Scan, lineage: &Lineage) -> Result<Scan, LedgerError> {
    let is_whole = !scan.has_lost_records() && !scan.is_torn();
    let (mut spare, mut first) = (Vec::new(), None::<(Kind, Position, &[u8])>);
    for record @ (kind, at, payload) in scan.records() {
        match first.take() {
            _ if kind.is_promises() => spare.push(at),
            Some(first)
                if is_whole
                    && first.0 == kind
                    && kind.copies() == 2
                    && (first.2 == payload && !is_short(kind)
                        || says_the_same(&scan, lineage, first, record)?) =>
            {
                spare.push(at)
            }
            _ => first = Some(record),
        }
    }
    let loss = scan
        .damaged
        .iter()
        .find(|stretch| stretch.len() >= FRAME_BYTES)
        .map(|stretch| stretch.start);
    Ok(scan.without(&spare, loss))
}

fn is_short(kind: Kind) -> bool {
    matches!(kind, Kind::ShortTail | Kind::ShortCommit)
}

/// Whether two short records are about the same batches. Whatever the first points to has a first
/// copy too, which stays.
fn says_the_same(
    scan: &Scan,
    lineage: &Lineage,
    first: (Kind, Position, &[u8]),
    second: (Kind, Position, &[u8]),
) -> Result<bool, LedgerError> {
    let headers = |(kind, at, payload)| -> Result<Vec<Header>, LedgerError> {
        let record = Expander { records: Records::Scanned(scan), lineage, at };
        let tail = record.tail(kind, payload)?.unwrap_or_default().0;
        let commit = record.commit(kind, payload)?.map(|commit| commit.header);
        Ok(tail.into_iter().map(|part| part.header).chain(commit).collect())
    };
    let said = headers(first)?;
    Ok(is_short(first.0) && !said.is_empty() && said == headers(second)?)
}
