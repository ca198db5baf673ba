//! Executes a chain of batches. Replicas, auditors and the enforcer all use this one.

use super::governance::{self, Charter, Register};
use super::run::{Run, Usage};
use super::wasm::Modules;
use super::{Application, Arguments, Invalid, Journal, RequestWindow};
use crate::crypto::{Digest, PublicKey};
use crate::kv::{
    CheckpointId, Manifest, Overlay, Snapshots, Store, StoreError, StoreReader, WriteMap,
};
use crate::protocol::limits::MAX_BATCH_TRANSACTIONS;
use crate::protocol::{
    Access, Batch, Configuration, DecodedReply, Evidence, Genesis, Header, Index, Lineage, Outcome,
    Refusal, Request, RequestId, Rules, Salt, SeqNo, Transaction,
};
use std::collections::VecDeque;
use std::sync::Arc;

/// The state after a committed batch, with any uncommitted batches on top.
pub struct Executor {
    lineage: Lineage,
    application: Arc<dyn Application>,
    store: Arc<dyn Store>,
    overlay: Overlay,
    window: RequestWindow,
    modules: Modules,
    committed: Header,
    uncommitted: VecDeque<Arc<Batch>>,
    costly: Vec<(RequestId, u32)>,
    pub(crate) journal: Journal,
}

/// What governance has decided about who may read.
#[derive(Default)]
pub(crate) struct Roll {
    pub listed: Access,
    pub quotas: Vec<(Index, u32)>,
}

/// What came of a primary's candidates.
pub struct Proposed {
    /// `None` if no candidate could run and the batch starts no view.
    pub batch: Option<Arc<Batch>>,
    /// Candidates that cannot run on this chain.
    pub rejected: Vec<Request>,
}

/// What can be said about a request before ordering it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Screening {
    /// It may still run.
    Fresh,
    /// It ran at this index, which may not be committed yet.
    Ran(Index),
    /// Its window has passed. Only the ledger can say whether it ran.
    Past,
    /// It may not run.
    Refused(Refusal),
}

impl Executor {
    /// Starts after `committed`. `store` must hold the state there, and `window` the ids up to it.
    pub fn new(
        lineage: &Lineage,
        application: Arc<dyn Application>,
        store: Arc<dyn Store>,
        committed: Header,
        window: RequestWindow,
    ) -> Executor {
        Executor {
            lineage: lineage.founding(),
            application,
            store,
            overlay: Overlay::default(),
            modules: Modules::default(),
            window,
            committed,
            uncommitted: VecDeque::new(),
            costly: Vec::new(),
            journal: Journal::default(),
        }
    }

    /// The newest committed header.
    pub fn committed(&self) -> &Header {
        &self.committed
    }

    /// The executed batches that are not committed, oldest first.
    pub fn uncommitted(&self) -> &VecDeque<Arc<Batch>> {
        &self.uncommitted
    }

    /// The newest executed header.
    pub fn head(&self) -> &Header {
        self.uncommitted.back().map_or(&self.committed, |batch| batch.header())
    }

    /// The writes that have not reached the store.
    pub fn overlay(&mut self) -> &mut Overlay {
        &mut self.overlay
    }

    /// The store and the application that it runs on.
    pub(crate) fn parts(&self) -> (Arc<dyn Store>, Arc<dyn Application>) {
        (self.store.clone(), self.application.clone())
    }

    /// Where the request with this id ran, if that is within the window.
    pub fn ran_at(&self, id: &RequestId) -> Option<Index> {
        self.window.find(id)
    }

    /// Makes the next batch out of as many `candidates` as fit, completing the header `draft`.
    pub fn propose(
        &mut self,
        draft: Header,
        evidence: Evidence,
        candidates: &[Request],
    ) -> Result<Proposed, StoreError> {
        let store = self.store.clone();
        let reader = store.reader()?;
        let calls = candidates.iter().map(Request::calls).sum();
        let mut run = self.start(&*reader, draft, calls)?;
        let mut rejected = Vec::new();
        for request in candidates {
            if run.is_full() {
                break;
            }
            if run.add(request)?.is_err() {
                rejected.push(request.clone());
            }
        }
        let (batch, writes) = run.seal(evidence)?;
        let worthwhile = batch.header().first || batch.header().count > 0;
        Ok(Proposed { batch: worthwhile.then(|| self.push(batch, writes)), rejected })
    }

    /// Executes the next batch and compares the result with its header. A bundle comes whole or call by call. An invalid batch leaves no
    /// trace. Clients' signatures and `new_checkpoint` are for the caller to check.
    pub fn execute<'a>(
        &mut self,
        header: &Header,
        evidence: &Evidence,
        requests: impl IntoIterator<Item = &'a Request>,
    ) -> Result<Result<Arc<Batch>, Invalid>, StoreError> {
        let store = self.store.clone();
        let reader = store.reader()?;
        let mut run = self.start(&*reader, header.clone(), header.count as usize)?;
        let mut verdict = Ok(());
        for request in requests {
            verdict = run.add(request)?;
            if verdict.is_err() {
                break;
            }
        }
        let verdict = verdict.and_then(|()| run.check_end());
        let (batch, writes) = run.seal(evidence.clone())?;
        match verdict.and_then(|()| compare(header, batch.header())) {
            Ok(()) => Ok(Ok(self.push(batch, writes))),
            Err(invalid) => {
                self.window.undo_from(header.first_index);
                Ok(Err(invalid))
            }
        }
    }

    /// Like [`execute`](Self::execute) for a whole batch, whose outcomes let a mismatch be named.
    pub fn replay(&mut self, batch: &Batch) -> Result<Result<Arc<Batch>, Invalid>, StoreError> {
        let verdict = self.execute(batch.header(), batch.evidence(), batch.requests())?;
        if !matches!(verdict, Err(Invalid::Mismatch("transactions_root"))) {
            return Ok(verdict);
        }
        let requests: Vec<Request> = batch.requests().cloned().collect();
        let Some(ours) =
            self.propose(batch.header().clone(), batch.evidence().clone(), &requests)?.batch
        else {
            return Ok(verdict);
        };
        self.undo();
        let describe = |Outcome { reply, write_set }: &Outcome| {
            format!("`{:.200}` with writes {write_set:.8}", DecodedReply::from(reply).to_string())
        };
        let differing = batch
            .indexed()
            .zip(ours.transactions())
            .find(|((_, theirs), ours)| theirs.outcome != ours.outcome);
        Ok(differing.map_or(verdict, |((index, theirs), ours)| {
            Err(Invalid::WrongOutcome(index, describe(&theirs.outcome), describe(&ours.outcome)))
        }))
    }

    /// The requests of the last batch that took more than an even share of a full one, in millionths.
    pub fn take_costly(&mut self) -> Vec<(RequestId, u32)> {
        std::mem::take(&mut self.costly)
    }

    /// Rolls back the newest uncommitted batch.
    pub fn undo(&mut self) -> Option<Arc<Batch>> {
        let batch = self.uncommitted.pop_back()?;
        self.overlay.undo();
        self.window.undo_from(batch.header().first_index);
        Some(batch)
    }

    /// Commits the oldest uncommitted batch.
    pub fn commit(&mut self) -> Option<Arc<Batch>> {
        let batch = self.uncommitted.pop_front()?;
        self.overlay.commit();
        self.committed = batch.header().clone();
        self.window.forget_before(
            self.committed.next_index() - self.lineage.genesis().parameters.request_window,
        );
        Some(batch)
    }

    /// Judges requests by the newest executed state.
    pub fn screen(&self, requests: &[Request]) -> Result<Vec<Screening>, StoreError> {
        let reader = self.store.reader()?;
        let draft = self.overlay.draft(&*reader);
        let charter = Charter::load(&draft)?;
        let (next, window) =
            (self.head().next_index(), self.lineage.genesis().parameters.request_window);
        let screen = |request: &Request| {
            if let Some(index) = self.window.find(request.signed_id()) {
                return Ok(Screening::Ran(index));
            }
            let is_past = request.is_expired_at(next, window);
            Ok(match charter.objection(request, &draft)? {
                Some(refusal) if !is_past || !charter.admits(&request.head().client, &draft)? => {
                    Screening::Refused(refusal)
                }
                _ if is_past => Screening::Past,
                _ => Screening::Fresh,
            })
        };
        requests.iter().map(screen).collect()
    }

    /// Who may read the ledger, replicas past and present aside.
    pub fn readers(&self) -> Result<Access, StoreError> {
        let reader = self.store.reader()?;
        let draft = self.overlay.draft(&*reader);
        Charter::load(&draft)?.readers(&draft)
    }

    /// Who may read other than by enrolment, and the quotas whose keys may. Unlike
    /// [`readers`](Self::readers), this takes no time for each enrolled key.
    pub(crate) fn roll(&self) -> Result<Roll, StoreError> {
        let reader = self.store.reader()?;
        let draft = self.overlay.draft(&*reader);
        let charter = Charter::load(&draft)?;
        let quotas = charter.quotas().iter().map(|quota| quota.id).collect();
        Ok(Roll { listed: charter.listed(&draft)?, quotas })
    }

    /// Each of `keys`, with whether it is on `roll` or enrolled in the newest state.
    pub(crate) fn may_read(
        &self,
        keys: impl IntoIterator<Item = PublicKey>,
        roll: &Roll,
    ) -> Result<Vec<(PublicKey, bool)>, StoreError> {
        let reader = self.store.reader()?;
        let draft = self.overlay.draft(&*reader);
        let closed = Charter { open: false, ..Charter::load(&draft)? };
        let judge =
            |key| Ok((key, roll.listed.keys.contains(&key) || closed.admits(&key, &draft)?));
        keys.into_iter().map(judge).collect()
    }

    /// The keys that `batch` enrolled or revoked.
    pub(crate) fn enrolments(batch: &Batch) -> Vec<PublicKey> {
        let changes = batch.transactions().iter().filter(|transaction| transaction.is_enrolment());
        let named = |transaction: &Transaction| {
            governance::named_keys(&Arguments::parse(transaction.request.arguments())?)
        };
        changes.flat_map(named).flatten().collect()
    }

    /// The rules in force in the newest executed state.
    pub fn rules(&self) -> Result<Rules, StoreError> {
        let reader = self.store.reader()?;
        Ok(Charter::load(&self.overlay.draft(&*reader))?.rules())
    }

    /// The configuration in the newest executed state.
    pub fn configuration(&self) -> Result<Configuration, StoreError> {
        let reader = self.store.reader()?;
        Ok(Charter::load(&self.overlay.draft(&*reader))?.configuration)
    }

    /// The proposals, modules and rules in the newest executed state.
    pub fn register(&self) -> Result<Register, StoreError> {
        let reader = self.store.reader()?;
        governance::register(&self.overlay.draft(&*reader))
    }

    /// The digest that a checkpoint of the newest executed state would have.
    pub fn state_digest(&self) -> Result<Digest, StoreError> {
        let reader = self.store.reader()?;
        let chunk_bytes = self.lineage.genesis().parameters.checkpoint_chunk_bytes;
        Ok(Manifest::build(self.overlay.draft(&*reader).scan(&[])?, chunk_bytes, |_| Ok(()))?
            .digest())
    }

    /// Saves the newest executed state as a checkpoint.
    pub fn save_checkpoint(&self, snapshots: &Snapshots) -> Result<CheckpointId, StoreError> {
        let reader = self.store.reader()?;
        snapshots.write(
            self.head().seq,
            self.overlay.draft(&*reader).scan(&[])?,
            self.lineage.genesis().parameters.checkpoint_chunk_bytes,
        )
    }

    /// Saves the newest executed state as checkpoint 0 of a successor with this `configuration`, and
    /// gives that successor's genesis.
    pub(crate) fn save_successor(
        &self,
        configuration: Configuration,
        salt: Salt,
        snapshots: &Snapshots,
    ) -> Result<Genesis, StoreError> {
        let (reader, old) = (self.store.reader()?, self.lineage.genesis());
        let mut draft = self.overlay.draft(&*reader);
        let charter = Charter::load(&draft)?;
        Charter::succeed(configuration.clone(), &mut draft)?;
        let chunk_bytes = old.parameters.checkpoint_chunk_bytes;
        let state = snapshots.write(SeqNo(0), draft.scan(&[])?, chunk_bytes)?;
        let mut application = old.application.clone();
        if charter.rules() != old.rules() {
            application.arguments =
                super::founding::naming(charter.rules(), &application.arguments);
        }
        // The state has the admitted keys.
        let access = Access { open: charter.open, ..Access::default() };
        Ok(Genesis { salt, application, configuration, access, state_digest: state.digest, ..*old })
    }

    fn start<'a>(
        &'a mut self,
        reader: &'a dyn StoreReader,
        header: Header,
        calls: usize,
    ) -> Result<Run<'a>, StoreError> {
        assert_eq!(
            header.first_index,
            self.head().next_index(),
            "batches are executed in chain order"
        );
        let (mut draft, room) =
            (self.overlay.draft(reader), calls.min(MAX_BATCH_TRANSACTIONS as usize));
        draft.reserve(room);
        let charter = Charter::load(&draft)?;
        self.modules.start_batch();
        self.costly.clear();
        // A batch that a local failure ended has left its ids behind.
        self.window.undo_from(header.first_index);
        self.journal.take();
        Ok(Run {
            lineage: &self.lineage,
            application: &*self.application,
            window: &mut self.window,
            draft,
            charter,
            header,
            transactions: Vec::with_capacity(room),
            modules: &mut self.modules,
            costly: &mut self.costly,
            journal: &mut self.journal,
            used: Usage::default(),
            own: Usage::default(),
        })
    }

    fn push(&mut self, batch: Batch, writes: WriteMap) -> Arc<Batch> {
        let batch = Arc::new(batch);
        self.overlay.push(writes);
        self.uncommitted.push_back(batch.clone());
        batch
    }
}

fn compare(claimed: &Header, executed: &Header) -> Result<(), Invalid> {
    let fields = [
        ("count", claimed.count == executed.count),
        ("transactions_root", claimed.transactions_root == executed.transactions_root),
        ("last_governance", claimed.last_governance == executed.last_governance),
        ("next_configuration", claimed.next_configuration == executed.next_configuration),
    ];
    fields
        .into_iter()
        .find(|(_, equal)| !equal)
        .map_or(Ok(()), |(field, _)| Err(Invalid::Mismatch(field)))
}
