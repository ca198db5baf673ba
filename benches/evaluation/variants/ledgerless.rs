//! A ledger writer that writes nothing, and acknowledges at once.

use iaccf::actors::Outbox;
use iaccf::actors::consensus::ToConsensus;
use iaccf::actors::execution::ToExecution;
use iaccf::actors::ledger_writer::{ReadFrom, ToLedger};
use iaccf::ledger::Entry;
use std::collections::BTreeMap;

/// Batches kept in memory, for an execution actor that has fallen behind the commit.
const RECENT: usize = 32;

pub fn filter() -> impl FnMut(ToLedger, &mut Outbox) -> Option<ToLedger> {
    let mut recent = BTreeMap::new();
    move |message, out| {
        match message {
            ToLedger::Write { ticket, entries, .. } => {
                for entry in entries {
                    match entry {
                        Entry::Batch(batch) => drop(recent.insert(batch.header().seq, batch)),
                        Entry::Commit(commit) => {
                            out.send(ToExecution::Committed(Box::new(commit.header)))
                        }
                        _ => {}
                    }
                }
                while recent.len() > RECENT {
                    recent.pop_first();
                }
                out.send(ToConsensus::Synced(ticket));
            }
            ToLedger::Read(number, ReadFrom::Batch(seq)) => {
                out.send(ToExecution::Batches(number, vec![recent[&seq].clone()]))
            }
            other => return Some(other),
        }
        None
    }
}
