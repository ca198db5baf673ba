//! Each kind of cheating, signed by a real quorum. Every forge starts from the same genesis.

use crate::common::forge::{Forge, blamed};
use crate::common::founders::{client_key, replica, request};
use iaccf::audit::{
    Audit, AuditReport, Conclusion, Fact, OfflineLedger, Proof, Rule, Source, verify_proof_from,
};
use iaccf::crypto::{Digest, Signature};
use iaccf::execution::governance::Action;
use iaccf::ledger::Entry;
use iaccf::protocol::*;
use std::io::Read as _;
use std::sync::Arc;

pub fn audit(
    receipts: &[Receipt],
    sources: Vec<Box<dyn Source>>,
    forge: &Forge,
    from_checkpoint: Option<u64>,
) -> AuditReport {
    let facts = receipts
        .iter()
        .flat_map(|receipt| Fact::of_receipt(receipt, &forge.lineage).unwrap())
        .collect();
    Audit {
        bench: &forge.bench(),
        facts,
        sources,
        from_checkpoint: from_checkpoint.map(SeqNo),
        progress: &|_, _| {},
    }
    .run()
    .unwrap()
}

pub fn consistent_from(forge: &Forge, checkpoint: u64) -> u64 {
    match audit(&[], vec![forge.source()], forge, Some(checkpoint)).conclusion {
        Conclusion::Consistent { from_checkpoint, batches, .. } if batches == forge.tip.seq() => {
            from_checkpoint.0
        }
        _ => panic!("not consistent"),
    }
}

/// Audits, and has the enforcer check the proof from its bytes and the genesis alone.
#[track_caller]
pub fn convict(receipts: &[Receipt], ledgers: &[&Forge], rule: Rule) -> Proof {
    let report =
        audit(receipts, ledgers.iter().map(|forge| forge.source()).collect(), ledgers[0], None);
    let Conclusion::Misbehaviour(proof) = report.conclusion else {
        panic!("no proof: {:?}", report.notes)
    };
    let verdict = verify_proof_from(&bytes(&proof)[..], &ledgers[0].bench()).unwrap();
    assert_eq!((verdict.rule, &verdict.blamed), (rule, &proof.verdict.blamed));
    assert!(
        verdict
            .blamed
            .iter()
            .all(|blame| blame.member.replace("member", "replica") == blame.replica)
    );
    proof
}

pub fn bytes(proof: &Proof) -> Vec<u8> {
    let mut bytes = Vec::new();
    proof.reader().read_to_end(&mut bytes).unwrap();
    bytes
}

/// Two histories that share `prefix`. Replicas 0 and 1 go on to sign both; 2 and 3 one each.
pub fn fork(prefix: impl Fn(&mut Forge)) -> (Forge, Forge) {
    let (mut one, mut other) = (Forge::kv(), Forge::kv());
    prefix(&mut one);
    prefix(&mut other);
    (one.signers, other.signers) = (vec![0, 1, 2, 4, 5], vec![0, 1, 3, 4, 5]);
    (one, other)
}

fn replace(leaving: usize, joining: usize) -> [Action; 3] {
    [
        Action::RemoveReplica { name: format!("replica-{leaving}") },
        Action::AddMember(crate::common::founders::member(joining)),
        Action::AddReplica(replica(joining, joining)),
    ]
}

#[test]
fn an_honest_history_is_consistent_across_views_configurations_and_checkpoints() {
    let (mut forge, mut receipts) = (Forge::kv(), Vec::new());
    for era in 0..3 {
        receipts.push(forge.put("a"));
        forge.start_view(View(2));
        receipts.push(forge.put("b"));
        forge.pass(&replace(era, 4 + era));
    }
    assert!(matches!(
        audit(&receipts, vec![forge.source()], &forge, None).conclusion,
        Conclusion::Consistent { from_checkpoint: SeqNo(0), .. }
    ));
    assert_eq!([consistent_from(&forge, 16), consistent_from(&forge, 400)], [16, 0]);
}

#[test]
fn a_fork_in_one_view() {
    let (mut one, mut other) = fork(|forge| forge.pad(2));
    let receipt = one.put("one");
    other.put("other");
    assert_eq!(
        blamed(&convict(std::slice::from_ref(&receipt), &[&other], Rule::R1).verdict),
        [0, 1]
    );
    other.pad(9);
    assert_eq!(blamed(&convict(&[receipt], &[&other], Rule::R1).verdict), [0, 1]);
    assert_eq!(blamed(&convict(&[], &[&one, &other], Rule::R1).verdict), [0, 1]);
}

/// The other branch reaches the receipt's view only later, so the proof needs a path.
#[test]
fn a_fork_whose_branches_enter_the_view_at_different_places() {
    let (mut one, mut other) = fork(|forge| forge.pad(2));
    one.start_view(View(1));
    let receipt = one.put("one");
    other.pad(5);
    other.start_view(View(1));
    let proof = convict(&[receipt], &[&other], Rule::R1);
    assert!(
        blamed(&proof.verdict) == [0, 1] && proof.verdict.statements[1].contains("whose history")
    );
}

#[test]
fn a_commit_hidden_in_a_view_change() {
    let (mut one, mut other) = fork(|forge| forge.pad(2));
    let receipt = one.put("hidden");
    other.start_view(View(1));
    assert_eq!(blamed(&convict(&[receipt], &[&other], Rule::R2).verdict), [0, 1]);
}

#[test]
fn all_replicas_rewriting_history() {
    let (mut original, mut rewritten) = (Forge::kv(), Forge::kv());
    original.pad(5);
    let receipt = original.put("deposit");
    rewritten.put("something else");
    rewritten.pad(12);
    assert_eq!(blamed(&convict(&[receipt], &[&rewritten], Rule::R1).verdict), [0, 1, 2]);
}

type Alteration = fn(&Forge, &mut Header, &mut Evidence, &mut Vec<Transaction>);

/// A history whose batch 12, a checkpoint batch, is altered. Replicas 1 to 3 vote for it.
fn with_bad_batch(alter: Alteration) -> Forge {
    let (mut forge, mut earlier) = (Forge::kv(), Forge::kv());
    [&mut forge, &mut earlier].into_iter().for_each(|forge| forge.pad(10));
    forge.signers = vec![1, 2, 3];
    let request = forge.put_request("x");
    forge.add_altered(&[request], |header, evidence, transactions| {
        alter(&earlier, header, evidence, transactions)
    });
    forge
}

#[test]
fn a_quorum_that_agrees_on_an_invalid_batch() {
    let cases: [(Alteration, &str); 8] = [
        (
            |_, _, _, transactions| transactions[0].outcome.reply = Reply::Result("42".into()),
            "records `42`",
        ),
        (|_, header, _, _| header.new_checkpoint = Some(Digest([1; 32])), "new_checkpoint"),
        (|_, header, _, _| header.last_governance = Index(3), "last_governance"),
        (
            |_, _, _, transactions| {
                transactions[0].request = Request::new(
                    transactions[0].request.body().clone(),
                    Authenticator::Ed25519(Signature([1; 64])),
                )
            },
            "forged signature",
        ),
        (
            |forge, _, _, transactions| {
                transactions[0] = forge.batches[2].transactions()[0].clone()
            },
            "repeats the request that ran at 2",
        ),
        (
            |_, _, _, transactions| transactions.push(transactions[0].clone()),
            "repeats the request that ran at 11",
        ),
        (
            |forge, _, _, transactions| {
                transactions[0].request =
                    request(&forge.lineage, client_key(0), "kv.scan", "{}", Index(50), 0)
            },
            "outside the indices",
        ),
        (
            |_, _, _, transactions| {
                transactions[0].request =
                    RequestBody { service: Digest::ZERO, ..transactions[0].request.body().clone() }
                        .sign(client_key(0))
            },
            "another service",
        ),
    ];
    convict_each(&cases, Rule::R4);
}

/// Each alteration must convict the batch's three voters under `rule`, in these words.
fn convict_each(cases: &[(Alteration, &str)], rule: Rule) {
    for (alter, words) in cases {
        let verdict = convict(&[], &[&with_bad_batch(*alter)], rule).verdict;
        assert!(
            blamed(&verdict) == [1, 2, 3] && verdict.statements[1].contains(words),
            "{verdict:?}"
        );
    }
}

#[test]
fn a_malformed_ledger() {
    let cases: [(Alteration, &str); 5] = [
        (|_, header, _, _| header.time = 0, "`time`"),
        (|_, header, _, _| header.history_root = Digest::ZERO, "`history_root`"),
        (|_, header, _, _| header.checkpoint = Digest::ZERO, "`checkpoint`"),
        (|_, _, evidence, _| *evidence = Evidence::None, "not the evidence due"),
        (
            |_, _, evidence, _| {
                if let Evidence::Commit(_, openings) = evidence {
                    openings.0[0].nonce.0[0] ^= 1
                }
            },
            "signature or its nonce",
        ),
    ];
    convict_each(&cases, Rule::R3);
}

#[test]
fn transactions_after_the_end_of_a_configuration() {
    let mut forge = Forge::kv();
    let proposal = forge.propose(0, &replace(3, 4)).unwrap();
    (0..3).for_each(|member| drop(forge.vote(member, &proposal, true)));
    (1..6).for_each(|view| forge.start_view(View(view)));
    let request = forge.put_request("too late");
    forge.add(&[request]);
    assert!(convict(&[], &[&forge], Rule::R3).verdict.statements[1].contains("`first`"));
}

#[test]
fn a_view_that_started_after_its_configurations_end_leaves_nothing_undecided() {
    let (mut service, mut straggler) = fork(|forge| {
        let proposal = forge.propose(0, &replace(3, 4)).unwrap();
        (0..3).for_each(|member| _ = forge.vote(member, &proposal, true));
    });
    service.hand_over(service.executor.configuration().unwrap());
    service.pad(2);
    straggler.start_view(View(1));
    let report = audit(&[], vec![service.source(), straggler.source()], &service, None);
    let end = service.tip.seq();
    assert!(matches!(report.conclusion, Conclusion::Consistent { batches, .. } if batches == end));
}

#[test]
fn a_fork_in_governance() {
    let (mut one, mut other) = fork(|forge| forge.pad(1));
    one.pass(&replace(3, 4));
    other.pass(&replace(2, 5));
    let receipts = [one.put("one"), other.put("other")];
    assert_eq!(blamed(&convict(&receipts, &[&one], Rule::R1).verdict), [0, 1]);
}

#[test]
fn a_handover_with_no_passed_vote() {
    let mut forge = Forge::kv();
    let (mut usurpers, request) =
        (forge.lineage.current().configuration.clone(), forge.put_request("x"));
    usurpers.replicas.pop();
    forge.add_altered(&[request], |header, _, _| {
        header.next_configuration = Some(usurpers.digest())
    });
    forge.hand_over(usurpers);
    let verdict = convict(&[forge.put("y")], &[&forge], Rule::R4).verdict;
    assert!(blamed(&verdict) == [0, 1, 2] && verdict.statements[1].contains("next_configuration"));
}

#[test]
fn cheating_by_replicas_that_have_since_been_removed() {
    let (mut one, mut other) = fork(|forge| forge.pad(1));
    let receipt = one.put("denied");
    other.pad(2);
    (0..2).for_each(|leaving| other.pass(&replace(leaving, 4 + leaving)));
    assert_eq!(blamed(&convict(&[receipt], &[&other], Rule::R1).verdict), [0, 1]);
}

#[test]
fn a_source_that_sends_garbage_is_passed_over_and_reported() {
    let mut forge = Forge::kv();
    forge.pad(6);
    let (receipt, good) = (forge.receipt(Index(3)), forge.source());
    let real = forge.batches[2].clone();
    forge.batches[2] = Arc::new(Batch::new(
        real.header().clone(),
        real.evidence().clone(),
        forge.batches[3].transactions().to_vec(),
    ));
    let report = audit(&[receipt], vec![forge.source(), good], &forge, None);
    assert!(
        matches!(report.conclusion, Conclusion::Consistent { .. })
            && report.notes.concat().contains("passed over: in batch 3")
    );
}

/// The paper would blame the signers; but a ledger that is merely behind proves nothing.
#[test]
fn a_ledger_in_an_earlier_view_than_the_receipt_blames_nobody() {
    let (mut ahead, behind) = fork(|forge| forge.pad(3));
    ahead.start_view(View(1));
    let receipt = [ahead.put("x")];
    assert!(
        matches!(audit(&receipt, vec![behind.source()], &ahead, None).conclusion, Conclusion::Undecided(fact) if fact.openers() == ["replica-0", "replica-1", "replica-2"])
    );
    assert!(matches!(
        audit(&receipt, vec![behind.source(), ahead.source()], &ahead, None).conclusion,
        Conclusion::Consistent { .. }
    ));
}

#[test]
fn two_receipts_for_one_transaction_from_different_quorums_are_no_fork() {
    let (mut one, mut other) = fork(|forge| forge.pad(1));
    let receipts = [one.put("same"), other.put("same")];
    assert!(receipts[0].header == receipts[1].header && receipts[0].commit != receipts[1].commit);
    assert!(matches!(
        audit(&receipts, vec![one.source()], &one, None).conclusion,
        Conclusion::Consistent { .. }
    ));
}

#[test]
fn a_false_checkpoint_cannot_make_a_right_batch_look_wrong() {
    let (mut honest, mut other) = (Forge::kv(), Forge::kv());
    honest.pad(10);
    (0..10).for_each(|_| drop(other.put("another state")));
    let charge = |checkpoint: &Forge| {
        let snapshots = iaccf::kv::Snapshots::new(checkpoint.checkpoints.clone());
        let snapshot = snapshots.open(&snapshots.list().unwrap()[0]).unwrap().unwrap();
        let mut records = snapshot
            .chunks()
            .map(|chunk| ProofRecord::Chunk(Blob(chunk.unwrap())))
            .chain(honest.batches[4..].iter().cloned().map(ProofRecord::Batch))
            .map(Ok);
        let offence = Offence::WrongExecution {
            batch: Box::new(honest.tail(SeqNo(11)).0.remove(1)),
            start: Box::new(honest.batches[3].header().clone()),
        };
        iaccf::audit::verify_proof(
            &Charge { version: Version, handovers: Vec::new(), offence },
            &mut records,
            &honest.bench(),
        )
        .unwrap_err()
        .to_string()
    };
    assert_eq!(
        [charge(&other), charge(&honest)],
        ["the checkpoint does not match its digest", "replaying reproduces every batch"]
    );
}

#[test]
fn changing_any_single_value_voids_a_proof_or_leaves_it_true() {
    let (mut one, mut other) = fork(|forge| forge.pad(2));
    let receipt = [one.put("x")];
    other.start_view(View(1));
    one.pad(1);
    let mut third = Forge::kv();
    third.signers = vec![0, 1, 3];
    third.pad(4);
    let wrong_result: Alteration =
        |_, _, _, transactions| transactions[0].outcome.reply = Reply::Result("42".into());
    let proofs = [
        convict(&receipt, &[&third], Rule::R1),
        convict(&receipt, &[&other], Rule::R2),
        convict(&[], &[&with_bad_batch(|_, header, _, _| header.time = 0)], Rule::R3),
        convict(&[], &[&with_bad_batch(wrong_result)], Rule::R4),
    ];
    for proof in proofs {
        let text = String::from_utf8(bytes(&proof)).unwrap();
        let (charge, records) = text.split_once('\n').unwrap();
        for changed in crate::single_changes(&serde_json::from_str(charge).unwrap()) {
            // Leaving out an ancestor that the rule does not need changes nothing.
            let verdict =
                verify_proof_from(format!("{changed}\n{records}").as_bytes(), &one.bench());
            assert!(
                verdict.as_ref().map_or(true, |verdict| verdict.rule == Rule::R3
                    && verdict.blamed == proof.verdict.blamed),
                "{changed}"
            );
        }
    }
}

/// The receipt of `index`, proven through the forge's last batch.
fn second_form(forge: &Forge, index: Index) -> Receipt {
    let receipt = forge.receipt(index);
    let ids = std::iter::once(forge.lineage.epochs()[0].id)
        .chain(forge.batches.iter().map(|batch| batch.id()))
        .take(forge.batches.len());
    let path = iaccf::crypto::merkle::Tree::new(
        ids.map(|id| iaccf::crypto::merkle::leaf_hash(&id.0)).collect(),
    )
    .path(receipt.header.seq.0 as usize);
    Receipt {
        commit: CommitProof {
            descendant: Some(Descendant { header: forge.tip.header().clone(), path }),
            openings: forge.certificate(&forge.tip.id()),
        },
        ..receipt
    }
}

/// A data folder with the forge's first batches, and no certificate outside them.
fn bare_source(forge: &Forge, batches: usize) -> Box<dyn Source> {
    let disk = forge.bare_ledger(batches, false);
    Box::new(
        OfflineLedger::on_disks("bare".into(), disk, forge.checkpoints.clone(), &forge.bench())
            .unwrap(),
    )
}

#[test]
fn two_branches_that_are_each_good_are_never_called_consistent() {
    let (mut one, mut other) = fork(|forge| forge.pad(1));
    one.put("one");
    one.start_view(View(5));
    other.start_view(View(3));
    let receipts = [second_form(&one, Index(2)), other.put("other")];
    let withheld = audit(&receipts, vec![bare_source(&one, 3), other.source()], &one, None);
    assert!(
        matches!(withheld.conclusion, Conclusion::Undecided(fact) if fact.batch() == one.tip.reference())
    );
    assert_eq!(blamed(&convict(&receipts, &[&one, &other], Rule::R2).verdict), [0, 1]);
}

#[test]
fn leaving_out_the_certificate_of_an_invalid_batch_is_itself_malformed() {
    let mut forge = with_bad_batch(|_, _, _, transactions| {
        transactions[0].outcome.reply = Reply::Result("42".into())
    });
    forge.pad(1);
    let request = forge.put_request("x");
    forge.add_altered(&[request], |_, evidence, _| *evidence = Evidence::None);
    let report = audit(&[forge.receipt(Index(13))], vec![bare_source(&forge, 14)], &forge, None);
    assert!(
        matches!(report.conclusion, Conclusion::Misbehaviour(proof) if proof.verdict.rule == Rule::R3)
    );
}

/// Otherwise anyone with a receipt could make the enforcer run code of their own choosing.
#[test]
fn batches_are_not_executed_until_they_are_known_to_be_the_accused_chain() {
    struct Tripwire;
    impl iaccf::execution::Application for Tripwire {
        fn name(&self) -> &str {
            "kv"
        }
        fn call(
            &self,
            _: &str,
            _: &iaccf::execution::Arguments,
            _: &mut iaccf::execution::Context,
        ) -> Result<String, iaccf::execution::Failure> {
            panic!("an invented batch was executed")
        }
    }
    let (mut honest, mut invented) = fork(|_| {});
    honest.pad(2);
    (0..2).for_each(|_| drop(invented.put("invented")));
    let offence = Offence::WrongExecution {
        batch: Box::new(honest.tail(SeqNo(3)).0.remove(1)),
        start: Box::new(honest.lineage.genesis().header()),
    };
    let bench = iaccf::audit::Workbench { application: Arc::new(Tripwire), ..honest.bench() };
    let mut records = invented.batches.iter().cloned().map(ProofRecord::Batch).map(Ok);
    assert!(
        iaccf::audit::verify_proof(
            &Charge { version: Version, handovers: Vec::new(), offence },
            &mut records,
            &bench
        )
        .is_err()
    );
}

#[test]
fn a_receipt_for_a_request_that_was_not_allowed_convicts_its_signers_by_itself() {
    let mut forge = Forge::kv();
    for request in forge.bad_requests() {
        let report = audit(&[forge.smuggle(request)], Vec::new(), &forge, None);
        let Conclusion::Misbehaviour(proof) = report.conclusion else { panic!("no proof") };
        assert_eq!((proof.verdict.rule, blamed(&proof.verdict)), (Rule::R4, vec![0, 1, 2]));
    }
}

/// The later batch's voters may have skipped the bad one by way of a checkpoint.
#[test]
fn such_a_receipt_through_a_later_batch_convicts_only_those_who_voted_for_its_own() {
    let mut forge = Forge::kv();
    let [unsigned, ..] = forge.bad_requests();
    let index = forge.smuggle(unsigned).index;
    forge.pad(3);
    forge.signers = vec![1, 2, 3];
    forge.pad(12);
    let receipt = [second_form(&forge, index)];
    assert!(matches!(
        audit(&receipt, Vec::new(), &forge, None).conclusion,
        Conclusion::Undecided(_)
    ));
    let report = audit(&receipt, vec![forge.source()], &forge, Some(8));
    let Conclusion::Misbehaviour(proof) = report.conclusion else { panic!("no proof") };
    assert_eq!(blamed(&proof.verdict), [0, 1, 2]);
}

#[test]
fn founders_who_hand_over_to_a_key_of_their_own_are_the_ones_who_owe_a_chain() {
    let (mut usurped, honest) = fork(|forge| forge.pad(2));
    usurped.usurp(9);
    let report = audit(&[usurped.put("false")], vec![honest.source()], &honest, None);
    let Conclusion::Undecided(fact) = report.conclusion else { panic!("not undecided") };
    assert_eq!(fact.openers(), ["replica-0", "replica-1", "replica-2"]);
}

#[test]
fn a_malformed_batch_is_held_against_its_own_configuration_and_not_its_successor() {
    let mut forge = Forge::kv();
    let request = forge.put_request("x");
    forge.add_altered(&[request], |header, _, _| header.checkpoint = Digest::ZERO);
    for _ in 0..2 {
        let request = forge.put_request("x");
        forge.add_altered(&[request], |_, evidence, _| *evidence = Evidence::None);
    }
    (0..3).for_each(|_| drop(forge.put("x")));
    forge.usurp(9);
    let receipt = [forge.put("false")];
    let report = audit(&receipt, vec![bare_source(&forge, forge.batches.len())], &forge, None);
    let Conclusion::Misbehaviour(proof) = report.conclusion else { panic!("no proof") };
    assert_eq!(blamed(&proof.verdict), [0, 1, 2]);
}

#[test]
fn a_request_that_is_padded_to_six_times_its_size_as_text_can_still_be_proved() {
    let mut forge = Forge::kv();
    forge.add_padded(11 << 20, '\u{1}');
    let report = audit(&[], vec![forge.source()], &forge, None);
    assert!(matches!(report.conclusion, Conclusion::Misbehaviour(_)), "{:?}", report.notes);
}

/// The replica stopped at a certificate that is further on than its own chain goes.
#[test]
fn a_certificate_that_stopped_a_replica_is_not_called_consistent() {
    let (mut rival, honest) = fork(|forge| forge.pad(2));
    rival.pad(4);
    let disk = Arc::new(crate::common::memory::MemoryDisk::default());
    let mut ledger = honest.write_ledger(disk.clone(), 1 << 20);
    ledger.append(Entry::Conflict(rival.tip.reference(), rival.certificate(&rival.tip.id())));
    ledger.sync(ledger.promises()).unwrap();
    let source = OfflineLedger::on_disks(
        "stopped".into(),
        disk,
        honest.checkpoints.clone(),
        &honest.bench(),
    );
    let report = audit(&[], vec![Box::new(source.unwrap())], &honest, None);
    assert!(
        matches!(report.conclusion, Conclusion::Undecided(fact) if fact.batch() == rival.tip.reference())
    );
}
