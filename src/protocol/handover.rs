//! How trust passes from the genesis to each later configuration.

use super::malformed::{require, require_signatures};
use super::{
    BatchId, CommitProof, Configuration, Descent, Genesis, Header, Index, Malformed, Replica,
    Rules, Tail,
};
use crate::crypto::{Claim, Digest, PublicKey};
use serde::{Deserialize, Serialize};
use std::path::Path;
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
    root: Arc<Root>,
    epochs: Vec<Arc<Epoch>>,
}

/// What no handover changes.
#[derive(Clone, Debug)]
struct Root {
    genesis: Genesis,
    origin: Header,
    descent: Option<Descent>,
    folder: Option<Arc<Path>>,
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
        Ok(Lineage::rooted(Root { origin: genesis.header(), genesis, descent: None, folder: None }))
    }

    /// Starts at a successor's genesis, if enough members signed it.
    pub(super) fn of_successor(descent: Descent) -> Result<Lineage, Malformed> {
        descent.check_signatures()?;
        let (genesis, cut) = (descent.succession().genesis.clone(), descent.cut());
        // Batch 0 stands at the cut's last index, so that indices run on with no gap.
        let origin = Header {
            parent: *descent.service(),
            first_index: cut.next_index() - 1,
            time: cut.time,
            ..genesis.header()
        };
        let folder = descent.predecessor().root.folder.clone();
        Ok(Lineage::rooted(Root { genesis, origin, descent: Some(descent), folder }))
    }

    fn rooted(root: Root) -> Lineage {
        let (id, configuration) = (root.origin.id(), root.genesis.configuration.clone());
        let founding = Epoch { number: 0, id, configuration, handover: None };
        Lineage { root: Arc::new(root), epochs: vec![Arc::new(founding)] }
    }

    /// Notes the folder of its `genesis.json`, where a successor's first state and history lie.
    pub(super) fn kept_in(mut self, folder: Option<&Path>) -> Lineage {
        Arc::make_mut(&mut self.root).folder = folder.map(Arc::from);
        self
    }

    /// That folder, if a successor's genesis was read from one.
    pub(crate) fn folder(&self) -> Option<&Path> {
        self.root.folder.as_deref()
    }

    /// The founding members, replicas and parameters. A successor's name and first header depend on more
    /// than this, so take them from [`service`](Self::service) and [`origin`](Self::origin).
    pub fn genesis(&self) -> &Genesis {
        &self.root.genesis
    }

    /// The service's name.
    pub fn service(&self) -> &Digest {
        &self.root.origin.parent
    }

    /// The header of batch 0.
    pub fn origin(&self) -> &Header {
        &self.root.origin
    }

    /// The index of the service's first transaction: 1, unless it is a successor.
    pub fn first_index(&self) -> Index {
        self.root.origin.next_index()
    }

    /// How it succeeds an earlier service, if it does.
    pub fn descent(&self) -> Option<&Descent> {
        self.root.descent.as_ref()
    }

    /// Whether release 0.1.0 can have taken part in it.
    pub(crate) fn admits_format_1(&self) -> bool {
        self.descent().is_none() && self.genesis().rules() == Rules::FIRST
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

    /// The batch that created `epoch`.
    pub(crate) fn start_of<'a>(&'a self, epoch: &'a Epoch) -> &'a Header {
        epoch.handover.as_ref().map_or(self.origin(), |handover| &handover.header)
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
        let start = self.start_of(epoch);
        let follows = start.seq < batch.seq && start.next_index() <= batch.first_index;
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
            root: self.root.clone(),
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
        notice.tail.check_shape(self.genesis().parameters.pipeline_depth)?;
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
