//! How trust passes from the genesis to each later configuration.

use super::malformed::{require, require_signatures};
use super::{
    BatchId, CommitProof, Configuration, Genesis, Header, Index, Malformed, Replica, SeqNo, Tail,
};
use crate::crypto::{Claim, Digest, PublicKey};
use serde::{Deserialize, Serialize};
use std::sync::Arc;

/// Shows that one configuration committed the batch that names the next.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Handover {
    /// The end-of-configuration batch.
    pub header: Header,
    /// The next configuration.
    pub configuration: Configuration,
    /// By the configuration that ends.
    pub commit: CommitProof,
}

/// A handover as replicas pass it on: with the tail that the next first batch must carry.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct HandoverNotice {
    /// The proof.
    pub handover: Handover,
    /// Of the end-of-configuration batch.
    pub tail: Tail,
}

/// One configuration's time in office.
#[derive(Debug)]
pub struct Epoch {
    /// How many handovers came before.
    pub number: u64,
    /// The id of the batch that created the configuration.
    pub id: BatchId,
    /// Its members, replicas and settings.
    pub configuration: Configuration,
    /// The proof that started it; `None` for the founding configuration.
    pub handover: Option<Handover>,
}

/// A genesis and the verified handovers that follow it.
#[derive(Clone, Debug)]
pub struct Lineage {
    genesis: Arc<Genesis>,
    service: Digest,
    epochs: Vec<Arc<Epoch>>,
}

impl Handover {
    /// Checks the configuration's hash and the path, and collects the signatures of `previous`.
    pub fn claims(&self, previous: &Epoch, claims: &mut Vec<Claim>) -> Result<(), Malformed> {
        let named = self.header.next_configuration == Some(self.configuration.digest());
        require(named, Malformed::Handover("its header does not name its configuration"))?;
        self.commit.claims(&self.header, previous, claims)
    }
}

impl Lineage {
    /// Starts at `genesis`, after checking it.
    pub fn new(genesis: Genesis) -> Result<Lineage, Malformed> {
        genesis.check()?;
        let header = genesis.header();
        let founding = Epoch {
            number: 0,
            id: header.id(),
            configuration: genesis.configuration.clone(),
            handover: None,
        };
        Ok(Lineage {
            service: header.parent,
            genesis: Arc::new(genesis),
            epochs: vec![Arc::new(founding)],
        })
    }

    /// The genesis.
    pub fn genesis(&self) -> &Genesis {
        &self.genesis
    }

    /// The service's name.
    pub fn service(&self) -> &Digest {
        &self.service
    }

    /// Every epoch, oldest first.
    pub fn epochs(&self) -> &[Arc<Epoch>] {
        &self.epochs
    }

    /// The newest epoch.
    pub fn current(&self) -> &Arc<Epoch> {
        self.epochs.last().expect("a lineage starts with the founding epoch")
    }

    /// The epoch that batch `id` created.
    pub fn epoch(&self, id: &BatchId) -> Result<&Arc<Epoch>, Malformed> {
        self.epochs.iter().rfind(|epoch| epoch.id == *id).ok_or(Malformed::UnknownConfiguration)
    }

    /// The batch that ended the configuration `id`, if its handover is known.
    pub(crate) fn end_of(&self, id: &BatchId) -> Option<&Header> {
        let next = self.epochs.get(self.epoch(id).ok()?.number as usize + 1)?;
        next.handover.as_ref().map(|handover| &handover.header)
    }

    /// Refuses a batch that cannot lie between the start of its configuration and the end. Retired keys
    /// can still sign, so only this knowledge tells their word from the service's.
    pub(crate) fn check_in_office(&self, batch: &Header) -> Result<(), Malformed> {
        let Ok(epoch) = self.epoch(&batch.configuration) else { return Ok(()) };
        // The genesis is batch 0, and takes up index 0.
        let (start, first_index) = (epoch.handover.as_ref())
            .map_or((SeqNo(0), Index(1)), |it| (it.header.seq, it.header.next_index()));
        let follows = start < batch.seq && first_index <= batch.first_index;
        require(follows, Malformed::Premature(epoch.number))?;
        let Some(end) = self.end_of(&batch.configuration) else { return Ok(()) };
        let precedes = batch.seq < end.seq
            && batch.next_index() <= end.first_index
            && batch.next_configuration.is_none();
        require(precedes || batch == end, Malformed::Superseded(epoch.number))
    }

    /// How many current replicas must say that they have committed `batch`, besides its `proof`.
    /// Retired keys could have signed it on a branch of their own, unless it leads to their handover.
    pub(crate) fn witnesses_for(&self, batch: &Header, proof: &CommitProof) -> usize {
        match self.end_of(&batch.configuration) {
            Some(end) if end != batch && end != proof.certified(batch) => {
                self.current().configuration.overlap()
            }
            _ => 0,
        }
    }

    /// The newest entry for the replica with this key, present or retired.
    pub fn replica(&self, key: &PublicKey) -> Option<&Replica> {
        self.epochs
            .iter()
            .rev()
            .flat_map(|epoch| &epoch.configuration.replicas)
            .find(|replica| replica.key == *key)
    }

    /// The handovers from genesis to epoch `number`.
    pub fn handovers_to(&self, number: u64) -> Vec<Handover> {
        let epochs = self.epochs.iter().take_while(|epoch| epoch.number <= number);
        epochs.filter_map(|epoch| epoch.handover.clone()).collect()
    }

    /// This lineage with nothing after genesis.
    pub fn founding(&self) -> Lineage {
        self.up_to(0)
    }

    /// This lineage with nothing after epoch `number`.
    pub(crate) fn up_to(&self, number: usize) -> Lineage {
        Lineage {
            genesis: self.genesis.clone(),
            service: self.service,
            epochs: self.epochs.iter().take(number + 1).cloned().collect(),
        }
    }

    /// The lineage that `handovers` make from this one's genesis, if each verifies.
    pub fn follow(&self, handovers: &[Handover]) -> Result<Lineage, Malformed> {
        let same = |(epoch, handover): &(&Arc<Epoch>, &Handover)| {
            epoch.handover.as_ref() == Some(*handover)
        };
        let verified = self.epochs[1..].iter().zip(handovers).take_while(same).count();
        let mut lineage = self.up_to(verified);
        for handover in &handovers[verified..] {
            lineage.push(handover.clone())?;
        }
        Ok(lineage)
    }

    /// Verifies `handover` against the newest epoch, and starts the next.
    pub fn push(&mut self, handover: Handover) -> Result<(), Malformed> {
        let mut claims = Vec::new();
        handover.claims(self.current(), &mut claims)?;
        require_signatures(&claims)?;
        handover.configuration.check()?;
        self.push_verified(handover);
        Ok(())
    }

    /// Like [`push`](Self::push), and checks the tail too.
    pub fn push_notice(&mut self, notice: &HandoverNotice) -> Result<(), Malformed> {
        require(
            notice.tail.head() == Some(&notice.handover.header),
            Malformed::Handover("the tail is of another batch"),
        )?;
        notice.tail.check_shape(self.genesis.parameters.pipeline_depth)?;
        let mut claims = Vec::new();
        notice.tail.claims(self.current(), &mut claims)?;
        require_signatures(&claims)?;
        self.push(notice.handover.clone())
    }

    /// Starts the next epoch from a handover that this process has checked before.
    pub(crate) fn push_verified(&mut self, handover: Handover) {
        let (number, id) = (self.epochs.len() as u64, handover.header.id());
        self.epochs.push(Arc::new(Epoch {
            number,
            id,
            configuration: handover.configuration.clone(),
            handover: Some(handover),
        }));
    }
}
