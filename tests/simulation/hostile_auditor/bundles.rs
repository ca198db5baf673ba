//! The calls of a bundle share an id and a signature, and may lie past its window. None of that is an offence.

use super::Hostile;
use iaccf::crypto::merkle::{self, Tree};
use iaccf::protocol::{Batch, EarlierRun, Inclusion, Offence};

impl Hostile<'_> {
    /// R4 by short proofs, from the real calls of one bundle wherever in the chain they ran.
    pub(super) fn frame_a_bundles_voters(&mut self) -> Option<()> {
        let batches = &self.world.witness.batches;
        let last_call = |batch: &Batch| {
            let bundled = batch.indexed().filter(|(_, ran)| ran.request.is_bundled());
            Inclusion::of(batch, bundled.last()?.0)
        };
        let bundling = batches.values().filter(|batch| batch.requests().any(|it| it.is_bundled()));
        let batch = self.random.choice(bundling.collect::<Vec<_>>())?;
        let (header, request) = (batch.header(), Box::new(last_call(batch)?));
        let (prepared, chain) = (self.prepared(header)?, self.ancestry(&header.parent));
        let history = Tree::new(chain.iter().map(|it| merkle::leaf_hash(&it.id().0)).collect());
        let mut offences =
            vec![Offence::BadRequest { batch: prepared.clone(), request: request.clone() }];
        for holder in chain.iter().chain([header]).filter_map(|it| batches.get(&it.id())) {
            let id = request.transaction.request.signed_id();
            let kin = holder.indexed().filter(|(_, ran)| ran.request.signed_id() == id);
            let Some((index, _)) = self.random.choice(kin.collect::<Vec<_>>()) else { continue };
            let path = history.path(holder.header().seq.0 as usize);
            for ancestor in [None, Some((holder.header().clone(), path))] {
                let earlier =
                    Box::new(EarlierRun { request: Inclusion::of(holder, index)?, ancestor });
                let (batch, request) = (prepared.clone(), request.clone());
                offences.push(Offence::RepeatedRequest { batch, request, earlier });
            }
        }
        offences
            .into_iter()
            .for_each(|offence| self.file(&header.configuration, offence, Vec::new()));
        Some(())
    }
}
