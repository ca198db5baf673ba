//! Takes a run's receipts through the real auditor and enforcer, until someone is found guilty or
//! nobody is.

use super::{AuditOutcome, Node, World};
use crate::common::forge::blamed;
use crate::common::founders::{member_key, number_of, replica_key};
use crate::common::memory::MemoryDisk;
use iaccf::audit::*;
use iaccf::crypto::SecretKey;
use iaccf::disk::Disk as _;
use iaccf::protocol::*;
use std::collections::BTreeSet;
use std::sync::Arc;

const DEADLINE: u64 = 1000;

/// What the forger has put into the world.
#[derive(Default)]
pub struct Forgeries {
    /// Batches that it damaged, so that no correct replica could have voted for them.
    pub tainted: BTreeSet<BatchId>,
    /// Receipts that reach the auditor though no client accepted them.
    pub receipts: Vec<Receipt>,
    pub lineage: Option<Lineage>,
    /// Its ledger and its checkpoints.
    pub disks: Option<[Arc<MemoryDisk>; 2]>,
}

fn empty_package(demand: &Demand, replica: ReplicaId, key: &SecretKey) -> Vec<u8> {
    let seal = Seal::sign(key, demand.digest(), replica, &PackageHash::default(), Tail::default());
    serde_json::to_vec(&PackageRecord::Seal(Box::new(seal))).unwrap()
}

impl World {
    /// One receipt for each batch that a client or the forger has one of.
    pub fn receipts(&self) -> Vec<Receipt> {
        let mut seen = BTreeSet::new();
        let answers = self.operations.iter().filter_map(|operation| operation.answer());
        let distinct = answers.filter(|answer| seen.insert(answer.header().id()));
        distinct
            .filter_map(|answer| Some(answer.each().last()?.receipt()))
            .chain(self.forgeries.receipts.iter().cloned())
            .collect()
    }

    /// Every lineage that anyone holds.
    pub fn lineages(&self) -> impl Iterator<Item = &Lineage> {
        let clients = (0..self.setup.clients).map(|client| self.client_lineage(client));
        std::iter::once(&self.lineage).chain(&self.forgeries.lineage).chain(clients)
    }

    pub(super) fn ledger_of(&self, node: &Node) -> Option<OfflineLedger> {
        let name = format!("replica-{}", node.number);
        OfflineLedger::on_disks(name, node.ledger.clone(), node.checkpoints.clone(), &self.bench())
            .ok()
    }

    pub(super) fn forgers_ledger(&self) -> Option<OfflineLedger> {
        let [ledger, checkpoints] = self.forgeries.disks.clone()?;
        OfflineLedger::on_disks("forger".into(), ledger, checkpoints, &self.bench()).ok()
    }

    fn is_faulty(&self, number: usize) -> bool {
        self.nodes.iter().any(|node| node.number == number && node.faulty)
    }

    /// Audits all receipts against the data of the nodes that `supplies` picks, of which the forger is
    /// the one after the last. Whatever is then still owed is demanded.
    pub fn audit(&self, supplies: &dyn Fn(usize) -> bool) -> AuditOutcome {
        self.check_saved_proofs();
        let (bench, receipts) = (self.bench(), self.receipts());
        let cheat = self.earliest_cheat(&receipts);
        let assert_is_earliest = |found: u64| {
            assert!(
                cheat.is_none_or(|cheat| found <= cheat),
                "configuration {found} is blamed, and the earlier {cheat:?} goes free"
            )
        };
        let facts = receipts.iter().flat_map(|receipt| {
            Fact::of_receipt(receipt, &self.lineage).expect("a client accepted a bad receipt")
        });
        let (facts, mut packages, mut demanded) =
            (facts.collect::<Vec<_>>(), Vec::<Vec<u8>>::new(), BTreeSet::new());
        loop {
            let nodes =
                self.nodes.iter().enumerate().filter(|(place, _)| *place == 0 || supplies(*place));
            let ledgers = nodes
                .filter_map(|(_, node)| self.ledger_of(node))
                .chain(supplies(self.nodes.len()).then(|| self.forgers_ledger()).flatten());
            let read =
                |package: &Vec<u8>| Package::read("package".into(), &package[..], &bench).unwrap();
            let sources = ledgers
                .map(|ledger| Box::new(ledger) as Box<dyn Source>)
                .chain(packages.iter().map(|package| Box::new(read(package)) as Box<dyn Source>));
            let (facts, sources) = (facts.clone(), sources.collect());
            let report = match (Audit {
                bench: &bench,
                facts,
                sources,
                from_checkpoint: None,
                progress: &|_, _| {},
            })
            .run()
            {
                Err(_) if self.nodes[0].faulty && receipts.is_empty() => {
                    return AuditOutcome::Default;
                }
                other => other.unwrap(),
            };
            if let Conclusion::Misbehaviour(Proof { verdict, .. }) = &report.conclusion {
                self.assert_only_guilty(verdict);
                assert!(
                    verdict.blamed.len()
                        > self.faults_beside(&verdict.blamed, verdict.configuration),
                    "the proof names f replicas or fewer: {verdict:?}"
                );
            }
            match (report.owed, report.conclusion) {
                (Some(fact), _) => {
                    assert!(
                        demanded.insert(fact.batch()),
                        "a true package settled nothing: {:?}",
                        report.notes
                    );
                    let Some(package) = self.demand(&fact) else {
                        assert_is_earliest(fact.configuration());
                        return AuditOutcome::Default;
                    };
                    packages.push(package);
                }
                (None, Conclusion::Misbehaviour(proof)) => {
                    assert_is_earliest(proof.verdict.configuration);
                    return AuditOutcome::Convicted(proof);
                }
                (None, Conclusion::Consistent { .. }) => {
                    assert!(
                        !self.receipts_conflict(),
                        "receipts conflict, yet the audit is consistent"
                    );
                    assert_eq!(
                        cheat, None,
                        "the audit is consistent, but an independent replay is not"
                    );
                    return AuditOutcome::Consistent;
                }
                (None, _) => panic!("the audit is undecided, and nothing is owed"),
            }
        }
    }

    /// Takes a demand through a real docket to its close, and returns a true package if one came.
    /// Correct openers answer, after others have lied in their name. Faulty ones do as they like.
    pub fn demand(&self, fact: &Fact) -> Option<Vec<u8>> {
        let (folder, mut random) =
            (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(fact.batch().id.prefix()));
        let docket = Docket::open(&folder.path().join("docket"), self.bench()).unwrap();
        let case = docket.demand(fact, member_key(69), DEADLINE, 0).unwrap();
        let CaseKind::Demand { demand, responses } = &case.kind else { unreachable!() };
        let send = |package: &[u8]| {
            std::fs::write(folder.path().join("package"), package).unwrap();
            let _ = docket.accept(&folder.path().join("package"), 1);
        };
        let mut packages = Vec::new();
        for (place, (opener, _)) in demand.terms.openings.signers().zip(responses) {
            let number = number_of(&opener.replica_key);
            let member =
                (0..).map(member_key).find(|key| key.public() == opener.member_key).unwrap();
            let write = |ledger: OfflineLedger| {
                let mut package = Vec::new();
                write_package(demand, &ledger, place, member, &mut package).map(|()| package)
            };
            let mut nodes = self.nodes.iter().filter(|node| node.number == number);
            let package = if !self.is_faulty(number) {
                // A stranger, and a thief with the member's key.
                [member_key(68), member]
                    .into_iter()
                    .for_each(|key| send(&empty_package(demand, place, key)));
                let package = write(self.ledger_of(nodes.next().unwrap()).unwrap());
                package.unwrap_or_else(|reason| panic!("a correct opener cannot answer: {reason}"))
            } else {
                match random.u8(..6) {
                    0 => empty_package(demand, place, member),
                    1 => empty_package(demand, place, replica_key(number)),
                    2 => {
                        let ledgers = nodes.filter_map(|node| self.ledger_of(node));
                        let mut ledgers = ledgers.chain(self.forgers_ledger());
                        ledgers.find_map(|ledger| write(ledger).ok()).unwrap_or_default()
                    }
                    _ => Vec::new(),
                }
            };
            send(&package);
            packages.push(package);
        }
        let CaseKind::Demand { responses, .. } = docket.close(&case.id, DEADLINE + 1).unwrap().kind
        else {
            unreachable!()
        };
        let defaults: Vec<Blame> = responses
            .iter()
            .filter(|(_, response)| response.is_default())
            .map(|(opener, _)| opener.clone())
            .collect();
        for opener in &defaults {
            assert!(
                self.is_faulty(number_of(&opener.replica_key)),
                "a correct replica is found in default: {responses:?}"
            );
        }
        let penalties =
            docket.standings().unwrap().into_iter().flat_map(|standing| standing.penalties);
        assert_eq!(penalties.count(), defaults.len());
        let answered = responses.iter().position(|(_, response)| *response == Response::Answered);
        assert!(
            answered.is_some()
                || defaults.len() > self.faults_beside(&defaults, fact.configuration())
        );
        answered.map(|at| packages.swap_remove(at))
    }

    /// The f of the configuration with this number that has `blamed` in it.
    fn faults_beside(&self, blamed: &[Blame], number: u64) -> usize {
        let epochs = self.lineages().filter_map(|lineage| lineage.epochs().get(number as usize));
        let theirs = epochs.map(|epoch| &epoch.configuration).filter(|configuration| {
            blamed.iter().all(|blame| configuration.replica_id(&blame.replica_key).is_some())
        });
        theirs.map(Configuration::faults).min().unwrap_or(0)
    }

    fn check_saved_proofs(&self) {
        for node in self.nodes.iter().filter(|node| !node.faulty) {
            for name in node.proofs.list().unwrap().iter().filter(|name| name.ends_with(".json")) {
                let verdict = verify_proof_from(&node.proofs.bytes(name)[..], &self.bench());
                self.assert_only_guilty(&verdict.expect("a correct replica saved a bad proof"));
            }
        }
    }

    pub fn assert_only_guilty(&self, verdict: &Verdict) {
        for number in blamed(verdict) {
            assert!(self.is_faulty(number), "a correct replica is blamed: {verdict:?}");
        }
    }
}
