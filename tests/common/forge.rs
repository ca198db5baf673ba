//! Builds chains by hand with every replica's key, so that a test can have any quorum sign anything.

use super::founders::{self, client_key, member_key, number_of, replica_key};
use super::memory::{MemoryDisk, MemoryStore, workbench};
use iaccf::audit::{OfflineLedger, Source, Workbench};
use iaccf::crypto::Digest;
use iaccf::execution::governance::Action;
use iaccf::execution::{Application, Executor, RequestWindow, apps, genesis_state};
use iaccf::kv::{Snapshots, Store as _, StorePosition, WriteMap};
use iaccf::ledger::{Commit, Entry, Ledger};
use iaccf::protocol::*;
use serde_json::{Value, json};
use std::collections::BTreeMap;
use std::sync::Arc;

pub const SMALL: Parameters = Parameters {
    pipeline_depth: 2,
    checkpoint_interval: 4,
    request_window: 100,
    checkpoint_chunk_bytes: 256,
};

pub struct Forge {
    pub lineage: Lineage,
    pub application: Arc<dyn Application>,
    pub executor: Executor,
    pub tip: ChainTip,
    /// From batch 1.
    pub batches: Vec<Arc<Batch>>,
    /// The numbers of the replicas that sign from now on, in order of preference.
    pub signers: Vec<usize>,
    pub checkpoints: Arc<MemoryDisk>,
    pub certificates: BTreeMap<BatchId, CommitCertificate>,
    pub handovers: Vec<Arc<HandoverNotice>>,
    /// Slipped into the state at the next checkpoint.
    pub false_writes: WriteMap,
    /// Changes the next header after it has been made to match its batch.
    pub mismatch: Option<fn(&mut Header)>,
    store: Arc<MemoryStore>,
    checkpoint: Digest,
    salt: u64,
}

impl Forge {
    /// Four replicas running `kv`, with view 0 started.
    pub fn kv() -> Forge {
        Forge::new(founders::founding(4, SMALL), Arc::new(apps::Kv))
    }

    /// SmallBank, with the default parameters.
    pub fn bank(replicas: usize, accounts: u32) -> Forge {
        let mut founding = founders::founding(replicas, Parameters::default());
        founding.application_arguments = json!({ "accounts": accounts }).to_string();
        Forge::new(founding, Arc::new(apps::SmallBank))
    }

    /// One batch of the benchmark's mix, from 16 keys.
    pub fn add_bank_mix(&mut self, count: usize, accounts: u32) -> Arc<Batch> {
        let workload =
            iaccf::client::load::Workload::SmallBank { module: "smallbank".into(), accounts };
        let mut random = fastrand::Rng::with_seed(self.salt);
        let request = |number: usize| {
            let (procedure, arguments) = workload.pick([0; 4].map(|_| random.u32(..)));
            self.request(client_key(number % 16), &procedure, arguments)
        };
        let requests: Vec<Request> = (0..count).map(request).collect();
        self.add(&requests)
    }

    pub fn new(founding: iaccf::execution::Founding, application: Arc<dyn Application>) -> Forge {
        let mut forge = Forge::at_genesis(founders::found(founding, &*application), application);
        forge.start_view(View(0));
        forge
    }

    pub fn at_genesis(lineage: Lineage, application: Arc<dyn Application>) -> Forge {
        let state = genesis_state(lineage.genesis(), &*application).unwrap();
        Forge::at_origin(lineage, application, state)
    }

    /// The same for any service, given its first `state`.
    pub fn at_origin(
        lineage: Lineage,
        application: Arc<dyn Application>,
        state: iaccf::kv::OwnedEntries,
    ) -> Forge {
        let (genesis, store) = (lineage.genesis().clone(), Arc::new(MemoryStore::default()));
        let position =
            StorePosition { seq: SeqNo(0), batch: None, checkpoint: genesis.state_digest };
        store.replace(state, position).unwrap();
        Forge {
            executor: Executor::new(
                &lineage,
                application.clone(),
                store.clone(),
                lineage.origin().clone(),
                RequestWindow::default(),
            ),
            tip: ChainTip::origin(&lineage),
            lineage,
            application,
            batches: Vec::new(),
            signers: (0..70).collect(),
            checkpoints: Arc::default(),
            certificates: BTreeMap::new(),
            handovers: Vec::new(),
            checkpoint: genesis.state_digest,
            salt: 0,
            false_writes: WriteMap::default(),
            mismatch: None,
            store,
        }
    }

    /// Takes a real service's next batch into the history.
    pub fn adopt(&mut self, batch: &Arc<Batch>) {
        if let Evidence::First(first) = batch.evidence()
            && let Some(handover) = first.handover.clone()
        {
            self.lineage.push(handover.clone()).unwrap();
            self.handovers.push(Arc::new(HandoverNotice { handover, tail: first.tail.clone() }));
        }
        self.executor.replay(batch).unwrap().unwrap();
        self.commit_execution();
        self.sign_and_append(batch);
    }

    pub fn bench(&self) -> Workbench {
        workbench(&self.lineage, self.application.clone(), Arc::default())
    }

    pub fn request(
        &mut self,
        key: &iaccf::crypto::SecretKey,
        procedure: &str,
        arguments: impl ToString,
    ) -> Request {
        self.salt += 1;
        founders::request(
            &self.lineage,
            key,
            procedure,
            arguments,
            self.tip.header().next_index(),
            self.salt,
        )
    }

    pub fn put_request(&mut self, value: &str) -> Request {
        self.request(client_key(0), "kv.put", json!({ "key": "k", "value": value }))
    }

    /// One batch that stores `value`. Returns its receipt.
    pub fn put(&mut self, value: &str) -> Receipt {
        let request = self.put_request(value);
        self.add(&[request]);
        self.receipt(self.tip.header().first_index)
    }

    pub fn pad(&mut self, batches: usize) {
        (0..batches).for_each(|_| drop(self.put("padding")));
    }

    /// One batch with one call. Returns the decoded result, or the error.
    pub fn call(
        &mut self,
        key: &iaccf::crypto::SecretKey,
        procedure: &str,
        arguments: impl ToString,
    ) -> Result<Value, String> {
        let request = self.request(key, procedure, arguments);
        match &self.add(&[request]).transactions()[0].outcome.reply {
            Reply::Result(result) => Ok(serde_json::from_str(result).unwrap()),
            Reply::Error(message) => Err(message.clone()),
        }
    }

    pub fn propose(&mut self, member: usize, actions: &[Action]) -> Result<Value, String> {
        let arguments = json!({ "configuration": self.lineage.current().id, "actions": actions });
        self.call(member_key(member), "gov.propose", arguments)
            .map(|summary| summary["proposal"].clone())
    }

    pub fn vote(
        &mut self,
        member: usize,
        proposal: &Value,
        approve: bool,
    ) -> Result<String, String> {
        self.call(
            member_key(member),
            "gov.vote",
            json!({ "proposal": proposal, "approve": approve }),
        )
        .map(|summary| summary["state"].as_str().unwrap().into())
    }

    /// Proposes `actions`, has the first members vote until they pass, and hands over if need be.
    pub fn pass(&mut self, actions: &[Action]) {
        let proposal = self.propose(0, actions).unwrap();
        assert!((0..).any(|member| self.vote(member, &proposal, true).unwrap() == "passed"));
        if self.tip.has_ended() {
            self.hand_over(self.executor.configuration().unwrap());
        }
    }

    pub fn hand_over(&mut self, configuration: Configuration) {
        self.hand_over_altered(configuration, |_| {});
    }

    pub fn hand_over_altered(
        &mut self,
        configuration: Configuration,
        alter: impl FnOnce(&mut FirstEvidence),
    ) {
        let handover = Handover {
            header: self.tip.header().clone(),
            configuration,
            commit: CommitProof::direct(self.certificate(&self.tip.id())),
        };
        self.handovers.push(Arc::new(HandoverNotice {
            handover: handover.clone(),
            tail: self.tail(self.height()),
        }));
        self.lineage.push(handover).unwrap();
        self.start_view_altered(View(0), alter);
    }

    /// A first batch whose view-changes all report the parent as their lock.
    pub fn start_view(&mut self, view: View) {
        self.start_view_altered(view, |_| {});
    }

    pub fn start_view_altered(&mut self, view: View, alter: impl FnOnce(&mut FirstEvidence)) {
        let (epoch, parent) = (self.lineage.current().clone(), self.tip.reference());
        let lock = (parent.configuration == epoch.id).then(|| parent.rank());
        let changes = self
            .quorum(&epoch)
            .into_iter()
            .map(|(id, number)| ViewChange::sign(replica_key(number), id, &epoch.id, view, lock));
        let mut first = FirstEvidence {
            tail: self.tail(self.height()),
            handover: epoch.handover.clone().filter(|_| lock.is_none()),
            view_changes: changes.filter(|_| view.0 > 0).collect(),
        };
        alter(&mut first);
        self.extend(view, Evidence::First(Box::new(first)), &[], |_, _, _| {});
    }

    pub fn add(&mut self, requests: &[Request]) -> Arc<Batch> {
        self.add_altered(requests, |_, _, _| {})
    }

    /// One batch whose request is padded with so many of `filler`, far beyond what is allowed.
    pub fn add_padded(&mut self, bytes: usize, filler: char) -> Arc<Batch> {
        let request = self.put_request("x");
        let arguments = filler.to_string().repeat(bytes);
        let padded = RequestBody { arguments, ..request.body().clone() }.sign(client_key(0));
        self.add_altered(&[request], |_, _, transactions| transactions[0].request = padded)
    }

    /// One batch with `request` as though it had been allowed to run. Returns its receipt.
    pub fn smuggle(&mut self, request: Request) -> Receipt {
        let cover = self.put_request("x");
        self.add_altered(&[cover], |_, _, transactions| transactions[0].request = request);
        self.receipt(self.tip.header().first_index)
    }

    /// Requests that no correct replica orders: unsigned, another service's, and too early.
    pub fn bad_requests(&mut self) -> [Request; 3] {
        let body = self.put_request("x").body().clone();
        [
            Request::new(body.clone(), Authenticator::Ed25519(iaccf::crypto::Signature([1; 64]))),
            RequestBody { service: Digest::ZERO, ..body.clone() }.sign(client_key(0)),
            RequestBody { min_index: body.min_index + 50, ..body }.sign(client_key(0)),
        ]
    }

    /// Hands over, with no vote, to the lone replica `number` and a member of its own.
    pub fn usurp(&mut self, number: usize) {
        let usurpers = Configuration {
            members: vec![founders::member(number)],
            replicas: vec![founders::replica(number, number)],
            settings: Settings::default(),
        };
        let request = self.put_request("x");
        self.add_altered(&[request], |header, _, _| {
            header.next_configuration = Some(usurpers.digest())
        });
        self.signers.push(number);
        self.hand_over(usurpers);
    }

    /// Executes `requests`, lets `alter` change the batch, and has the quorum sign what comes of it.
    pub fn add_altered(
        &mut self,
        requests: &[Request],
        alter: impl FnOnce(&mut Header, &mut Evidence, &mut Vec<Transaction>),
    ) -> Arc<Batch> {
        let evidence = self.tip.evidence_due().map_or(Evidence::None, |earlier| {
            Evidence::Commit(earlier, self.certificate(&earlier.id))
        });
        self.extend(self.tip.header().view, evidence, requests, alter)
    }

    fn extend(
        &mut self,
        view: View,
        evidence: Evidence,
        requests: &[Request],
        alter: impl FnOnce(&mut Header, &mut Evidence, &mut Vec<Transaction>),
    ) -> Arc<Batch> {
        let (epoch, parameters) =
            (self.lineage.current().clone(), self.lineage.genesis().parameters);
        let mut draft = self.tip.draft(epoch.id, view, 1000 * self.tip.seq().0, &evidence);
        draft.new_checkpoint = parameters.is_checkpoint(draft.seq).then_some(self.checkpoint);
        let honest = self
            .executor
            .propose(draft, evidence, requests)
            .unwrap()
            .batch
            .expect("a request that may run");
        self.commit_execution();
        let (mut header, mut evidence, mut transactions) =
            (honest.header().clone(), honest.evidence().clone(), honest.transactions().to_vec());
        alter(&mut header, &mut evidence, &mut transactions);
        header.evidence_hash = evidence.digest();
        let mut batch = Batch::seal(header, evidence, transactions);
        if let Some(mismatch) = self.mismatch.take() {
            let mut header = batch.header().clone();
            mismatch(&mut header);
            batch = Batch::new(header, batch.evidence().clone(), batch.transactions().to_vec());
        }
        let batch = Arc::new(batch);
        self.sign_and_append(&batch);
        if batch.header().next_index() != honest.header().next_index() {
            self.restart_execution();
        }
        batch
    }

    fn commit_execution(&mut self) {
        let seq = self.executor.commit().unwrap().header().seq;
        if self.lineage.genesis().parameters.is_checkpoint(seq) {
            self.executor.overlay().push(std::mem::take(&mut self.false_writes));
            self.executor.overlay().commit();
            let snapshots = Snapshots::new(self.checkpoints.clone());
            self.checkpoint = self.executor.save_checkpoint(&snapshots).unwrap().digest;
        }
    }

    /// Goes on from the indices that the last header claims.
    fn restart_execution(&mut self) {
        let (header, checkpoint) = (self.tip.header().clone(), self.checkpoint);
        let position = StorePosition { seq: header.seq, batch: None, checkpoint };
        self.store.apply(&self.executor.overlay().freeze(), position).unwrap();
        let (application, store) = (self.application.clone(), self.store.clone());
        self.executor =
            Executor::new(&self.lineage, application, store, header, RequestWindow::default());
    }

    fn sign_and_append(&mut self, batch: &Arc<Batch>) {
        let openings = self.quorum(self.lineage.current()).into_iter().map(|(id, number)| {
            Vote::sign(replica_key(number), id, &batch.reference())
                .open(replica_key(number), &batch.reference())
        });
        self.certificates.insert(batch.id(), Certificate(openings.collect()));
        self.batches.push(batch.clone());
        self.tip = self.tip.followed_by(batch.header());
    }

    /// The last batch's place, whatever its header says.
    pub fn height(&self) -> SeqNo {
        SeqNo(self.batches.len() as u64)
    }

    fn quorum(&self, epoch: &Epoch) -> BTreeMap<ReplicaId, usize> {
        let present = self.signers.iter().filter_map(|number| {
            Some((epoch.configuration.replica_id(&replica_key(*number).public())?, *number))
        });
        present.take(epoch.configuration.quorum()).collect()
    }

    pub fn certificate(&self, id: &BatchId) -> CommitCertificate {
        self.certificates[id].clone()
    }

    pub fn tail(&self, seq: SeqNo) -> Tail {
        let mut tail = Vec::new();
        for batch in self.batches[..seq.0 as usize]
            .iter()
            .rev()
            .take(self.lineage.genesis().parameters.pipeline_depth as usize)
        {
            tail.insert(
                0,
                Prepared {
                    header: batch.header().clone(),
                    votes: Certificate(
                        self.certificate(&batch.id()).0.iter().map(Ballot::vote).collect(),
                    ),
                },
            );
            if batch.header().first {
                break;
            }
        }
        Tail(tail)
    }

    pub fn receipt(&self, index: Index) -> Receipt {
        self.batches
            .iter()
            .find_map(|batch| {
                Receipt::assemble(
                    batch,
                    index,
                    CommitProof::direct(self.certificate(&batch.id())),
                    &self.lineage,
                )
            })
            .unwrap()
    }

    /// What a replica that opened every batch would append, one group for each batch.
    pub fn entries(&self) -> Vec<Vec<Entry>> {
        let group = |(batch, seq): (&Arc<Batch>, u64)| {
            let tail = self.tail(SeqNo(seq));
            let commit = Commit {
                header: batch.header().clone(),
                run: tail.0.len() as u64,
                proof: CommitProof::direct(self.certificate(&batch.id())),
            };
            let handover = self
                .handovers
                .iter()
                .filter(|notice| notice.handover.header == *batch.header())
                .cloned()
                .map(Entry::Handover);
            [Entry::Batch(batch.clone()), Entry::Tail(tail), Entry::Commit(commit)]
                .into_iter()
                .chain(handover)
                .collect()
        };
        self.batches.iter().zip(1..).map(group).collect()
    }

    pub fn write_ledger(&self, disk: Arc<dyn iaccf::disk::Disk>, segment_bytes: u64) -> Ledger {
        Ledger::create(&*disk, Salt([1; 16])).unwrap();
        let (mut ledger, _) =
            Ledger::open(disk, &self.lineage, replica_key(0).public(), segment_bytes).unwrap();
        for group in self.entries() {
            group.into_iter().for_each(|entry| ledger.append(entry));
            ledger.sync(iaccf::ledger::Promises::fresh(ledger.lineage().current().id)).unwrap();
        }
        ledger
    }

    /// A ledger with the first so many batches, and no certificate outside them but those of `tails`.
    pub fn bare_ledger(&self, batches: usize, tails: bool) -> Arc<MemoryDisk> {
        let disk = Arc::new(MemoryDisk::default());
        Ledger::create(&*disk, Salt([0; 16])).unwrap();
        let (mut ledger, _) =
            Ledger::open(disk.clone(), &self.lineage, replica_key(0).public(), u64::MAX).unwrap();
        for (batch, place) in self.batches[..batches].iter().zip(1..) {
            ledger.append(Entry::Batch(batch.clone()));
            tails.then(|| ledger.append(Entry::Tail(self.tail(SeqNo(place)))));
        }
        ledger.sync(ledger.promises()).unwrap();
        disk
    }

    pub fn source(&self) -> Box<dyn Source> {
        let disk = Arc::new(MemoryDisk::default());
        self.write_ledger(disk.clone(), 1 << 20);
        Box::new(
            OfflineLedger::on_disks("forged".into(), disk, self.checkpoints.clone(), &self.bench())
                .unwrap(),
        )
    }
}

/// The numbers of the replicas that a verdict blames.
pub fn blamed(verdict: &iaccf::audit::Verdict) -> Vec<usize> {
    verdict.blamed.iter().map(|blame| number_of(&blame.replica_key)).collect()
}
