//! Reading what a successor kept, out of its predecessor's data.

use crate::audit::checker::{Checker, read};
use crate::audit::{AuditError, Landmark, OfflineLedger, Replayed, Source as _, Workbench};
use crate::ledger::Chain;
use crate::protocol::{Batch, Descent, Header, Index, Lineage, Receipt, Request, SeqNo};
use std::path::PathBuf;

/// The chain that leads to a cut. Its hashes tie each batch to the successor's genesis.
pub(crate) struct Past {
    pub descent: Descent,
    source: OfflineLedger,
    chain: Chain,
}

impl Past {
    /// The past of each of `lineage`'s predecessors that one of the data `folders` holds, oldest first.
    pub fn open_all(folders: &[PathBuf], lineage: &Lineage) -> Result<Vec<Past>, AuditError> {
        let mut all: Vec<Past> = Vec::new();
        for folder in folders {
            let source = OfflineLedger::open(folder, Some(lineage))?;
            let refuse =
                |problem: &str| AuditError::Other(format!("{} {problem}", folder.display()));
            let descent = lineage.descent_from(source.ledger().lineage().service());
            let descent = descent.ok_or_else(|| refuse("is not of a service before this one"))?;
            let (ledger, cut) = (source.ledger(), descent.cut());
            let is_cut = |chain: &Chain| {
                chain.end() == cut.seq
                    && chain
                        .history_before(ledger, cut.seq)
                        .is_ok_and(|it| it.root() == cut.history_root)
            };
            let chain = Chain::to(ledger, cut.seq, cut.id())?.filter(is_cut).ok_or_else(|| {
                refuse("does not reach the cut; use the data that the successor was drafted from")
            })?;
            all.retain(|other| other.descent.service() != descent.service());
            all.push(Past { descent: descent.clone(), source, chain });
        }
        all.sort_by_key(|past| past.descent.predecessor().generations().count());
        Ok(all)
    }

    /// The indices that it has.
    pub fn indices(&self) -> std::ops::Range<Index> {
        self.descent.predecessor().first_index()..self.descent.cut().next_index()
    }

    /// Whether the batch with this header is in it.
    pub fn holds(&self, header: &Header) -> Result<bool, AuditError> {
        Ok(self.chain.id(self.source.ledger(), header.seq)? == Some(header.id()))
    }

    /// The batches that have `index` or a later one.
    pub fn batches_from(&self, index: Index) -> impl Iterator<Item = Result<Batch, AuditError>> {
        let batch = |place| read(self.source.ledger(), &self.chain, SeqNo(place));
        let (mut low, mut high) = (1, self.chain.end().0 + 1);
        while low < high {
            let middle = low.midpoint(high);
            match batch(middle).is_ok_and(|batch| batch.header().next_index() <= index) {
                true => low = middle + 1,
                false => high = middle,
            }
        }
        (low..=self.chain.end().0).map(batch)
    }

    /// The receipt of the transaction at `index`, if it has that.
    pub fn receipt(&self, index: Index) -> Result<Option<Receipt>, AuditError> {
        let Some(batch) = self.batches_from(index).next().transpose()? else { return Ok(None) };
        let (succession, header) = (self.descent.succession(), batch.header());
        let ends = succession.handovers.iter().map(|it| (&it.header, &it.commit));
        let mut ends = ends.chain(succession.cut.iter().map(|it| (&it.header, &it.commit)));
        let Some((end, commit)) = ends.find(|(end, _)| end.configuration == header.configuration)
        else {
            return Ok(None);
        };
        let proof = self.chain.proof(self.source.ledger(), header.seq, end, commit)?;
        Ok(Receipt::assemble(&batch, index, proof, self.descent.predecessor()))
    }

    /// Where the calls of `request` ran. Any others never will.
    pub fn find(&self, request: &Request) -> Result<Vec<Index>, AuditError> {
        let (start, window) = (request.head().min_index, self.window());
        for batch in self.batches_from(start) {
            let batch = batch?;
            if batch.header().first_index >= start + window {
                break;
            }
            let calls =
                batch.indexed().filter(|(_, it)| it.request.signed_id() == request.signed_id());
            let ran: Vec<Index> = calls.map(|(index, _)| index).collect();
            if !ran.is_empty() {
                return Ok(ran);
            }
        }
        Ok(Vec::new())
    }

    fn window(&self) -> u64 {
        self.descent.predecessor().genesis().parameters.request_window
    }

    /// Its first state.
    pub fn first_state(&self) -> Result<crate::audit::FirstState, AuditError> {
        crate::audit::FirstState::find(self.descent.predecessor(), &[&self.source])
    }

    /// Replays all of it, and gives `take` each group of batches with what they wrote.
    pub fn replay<E: From<AuditError>>(
        &self,
        bench: &Workbench,
        mut take: impl FnMut(Vec<Replayed>, Landmark) -> Result<(), E>,
    ) -> Result<(), E> {
        let bench = bench.about(&self.descent.predecessor().epochs()[0].id);
        let mut checker = Checker::from_genesis(&bench, &[&self.source], None)?;
        checker.keep_changes();
        while checker.tip.seq() < self.chain.end() {
            if let (_, Some(flaw)) = checker.advance(self.source.ledger(), &self.chain)? {
                return Err(AuditError::Unsound(format!("before the cut, {flaw}")).into());
            }
            checker.check_rules()?;
            let header = checker.tip.header().clone();
            let last = Landmark { header, proof: None, handovers: Vec::new() };
            take(std::mem::take(&mut checker.replayed), last)?;
        }
        Ok(())
    }
}
