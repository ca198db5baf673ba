use crate::audit::{audit, bytes, convict, fork};
use crate::common::forge::Forge;
use crate::common::founders::{client_key, member_key, replica_key};
use iaccf::audit::{
    AuditError, Case, CaseKind, Conclusion, Docket, Fact, OfflineLedger, Package, Response, Rule,
    write_package,
};
use iaccf::crypto::SecretKey;
use iaccf::protocol::{Demand, PackageHash, PackageRecord, ReplicaId, Seal, Tail};
use std::path::{Path, PathBuf};

const DEADLINE: u64 = 1000;

fn file(folder: &Path, bytes: &[u8]) -> PathBuf {
    let path = folder.join(format!("{}", iaccf::crypto::Digest::of_parts(&[bytes])));
    std::fs::write(&path, bytes).unwrap();
    path
}

fn responses(case: &Case) -> Vec<Response> {
    let CaseKind::Demand { responses, .. } = &case.kind else { panic!("no demand") };
    responses.iter().map(|(_, response)| *response).collect()
}

fn penalties(docket: &Docket) -> Vec<(String, usize)> {
    let mut penalties: Vec<_> = docket
        .standings()
        .unwrap()
        .into_iter()
        .map(|standing| (standing.name, standing.penalties.len()))
        .collect();
    penalties.sort();
    penalties
}

/// A demand on replicas 0, 1 and 2 for the forge's last batch.
fn demand(forge: &mut Forge, docket: &Docket) -> Demand {
    let fact = Fact::of_receipt(&forge.put("owed"), &forge.lineage).unwrap().remove(0);
    let CaseKind::Demand { demand, .. } =
        docket.demand(&fact, client_key(9), DEADLINE, 0).unwrap().kind
    else {
        unreachable!()
    };
    *demand
}

fn true_package(forge: &Forge, demand: &Demand, replica: u8, key: &SecretKey) -> Vec<u8> {
    let mut package = Vec::new();
    write_package(demand, &*forge.source(), ReplicaId(replica), key, &mut package).unwrap();
    package
}

fn empty_package(demand: &Demand, replica: u8, key: &SecretKey) -> Vec<u8> {
    serde_json::to_vec(&PackageRecord::Seal(Box::new(Seal::sign(
        key,
        demand.digest(),
        ReplicaId(replica),
        &PackageHash::default(),
        Tail::default(),
    ))))
    .unwrap()
}

#[test]
fn the_record_is_durable_counts_a_proof_once_and_holds_a_bad_one_against_its_auditor() {
    let ((mut one, mut other), folder) = (fork(|_| {}), tempfile::tempdir().unwrap());
    other.put("other");
    let proof = bytes(&convict(&[one.put("one")], &[&other], Rule::R1));
    let docket = Docket::open(&folder.path().join("docket"), one.bench()).unwrap();
    for (bytes, auditor) in
        [(&proof[..], "first"), (&proof[..], "second"), (&proof[..proof.len() - 9], "careless")]
    {
        docket.file_proof(&file(folder.path(), bytes), auditor, 5).unwrap();
    }
    drop(docket);
    let reopened = Docket::open(&folder.path().join("docket"), one.bench()).unwrap();
    assert_eq!(
        penalties(&reopened),
        [("careless".into(), 1), ("member-0".into(), 1), ("member-1".into(), 1)]
    );
}

#[test]
fn a_demand_closes_with_who_answered_who_lied_and_who_was_silent() {
    let (mut forge, folder) = (Forge::kv(), tempfile::tempdir().unwrap());
    let docket = Docket::open(folder.path(), forge.bench()).unwrap();
    let demand = demand(&mut forge, &docket);
    let accept = |package: &[u8], now: u64| docket.accept(&file(folder.path(), package), now);
    let (_, kept) = accept(&true_package(&forge, &demand, 0, member_key(0)), 1).unwrap();
    accept(&empty_package(&demand, 1, replica_key(1)), 1).unwrap();
    assert!(
        accept(&true_package(&forge, &demand, 2, member_key(2)), DEADLINE + 1).is_err()
            && docket.close(&demand.digest(), DEADLINE).is_err()
    );
    assert_eq!(
        responses(&docket.close(&demand.digest(), DEADLINE + 1).unwrap()),
        [Response::Answered, Response::FalsePackageByReplica, Response::MissedDeadline]
    );
    assert_eq!(penalties(&docket), [("member-1".into(), 1), ("member-2".into(), 1)]);

    let package =
        Package::read("package".into(), iaccf::files::open(&kept).unwrap(), &forge.bench())
            .unwrap();
    assert!(matches!(
        audit(&[forge.receipt(iaccf::protocol::Index(1))], vec![Box::new(package)], &forge, None)
            .conclusion,
        Conclusion::Consistent { .. }
    ));
}

#[test]
fn nobody_else_can_put_a_member_in_default() {
    let (mut forge, folder) = (Forge::kv(), tempfile::tempdir().unwrap());
    let docket = Docket::open(folder.path(), forge.bench()).unwrap();
    let demand = demand(&mut forge, &docket);
    let altered = String::from_utf8(true_package(&forge, &demand, 0, member_key(0)))
        .unwrap()
        .replace("owed", "paid");
    for package in [
        altered.into_bytes(),
        empty_package(&demand, 0, member_key(1)),
        empty_package(&demand, 3, member_key(3)),
    ] {
        assert!(matches!(
            docket.accept(&file(folder.path(), &package), 1),
            Err(AuditError::Unsound(_))
        ));
    }
    assert_eq!(responses(&docket.case(&demand.digest()).unwrap()), [Response::Awaited; 3]);
}

#[test]
fn a_member_with_a_new_key_can_answer_and_its_old_key_cannot_undo_that() {
    let (mut forge, folder) = (Forge::kv(), tempfile::tempdir().unwrap());
    let docket = Docket::open(folder.path(), forge.bench()).unwrap();
    let demand = demand(&mut forge, &docket);
    docket
        .accept(&file(folder.path(), &true_package(&forge, &demand, 0, member_key(9))), 1)
        .unwrap();
    let _ = docket.accept(&file(folder.path(), &empty_package(&demand, 0, member_key(0))), 2);
    assert_eq!(responses(&docket.case(&demand.digest()).unwrap())[0], Response::Answered);
}

/// Nobody can tell a thief's use of a member's old key from the member's own.
#[test]
fn a_false_package_under_a_members_key_counts_only_if_no_true_one_comes() {
    let (mut forge, folder) = (Forge::kv(), tempfile::tempdir().unwrap());
    let docket = Docket::open(folder.path(), forge.bench()).unwrap();
    let demand = demand(&mut forge, &docket);
    let accept = |package: &[u8]| docket.accept(&file(folder.path(), package), 1).unwrap();
    (0..2).for_each(|number| {
        drop(accept(&empty_package(&demand, number, member_key(number.into()))))
    });
    assert_eq!(penalties(&docket), []);
    accept(&true_package(&forge, &demand, 0, member_key(9)));
    assert_eq!(
        responses(&docket.close(&demand.digest(), DEADLINE + 1).unwrap()),
        [Response::Answered, Response::FalsePackageByMember, Response::MissedDeadline]
    );
}

#[test]
fn a_true_package_is_kept_after_a_replicas_false_one_but_does_not_undo_it() {
    let (mut forge, folder) = (Forge::kv(), tempfile::tempdir().unwrap());
    let docket = Docket::open(folder.path(), forge.bench()).unwrap();
    let demand = demand(&mut forge, &docket);
    let accept = |package: &[u8]| docket.accept(&file(folder.path(), package), 1).unwrap().1;
    let packages = [
        empty_package(&demand, 0, replica_key(0)),
        true_package(&forge, &demand, 0, member_key(0)),
    ];
    let kept = [accept(&packages[0]), accept(&packages[1])];
    assert_eq!(kept.map(|path| std::fs::read(path).unwrap()), packages);
    assert_eq!(penalties(&docket), [("member-0".into(), 1)]);
}

#[test]
fn a_true_package_may_hold_any_batch_that_a_replica_can_fetch() {
    let (mut forge, folder) = (Forge::kv(), tempfile::tempdir().unwrap());
    let docket = Docket::open(folder.path(), forge.bench()).unwrap();
    forge.add_padded(iaccf::net::MAX_FRAME_BYTES - 4096, '\u{1}');
    let demand = demand(&mut forge, &docket);
    let package = file(folder.path(), &true_package(&forge, &demand, 0, member_key(0)));
    assert_eq!(responses(&docket.accept(&package, 1).unwrap().0)[0], Response::Answered);
}

/// Long enough that its reader has to put the first batches away before it has seen the last.
#[test]
fn a_long_package_convicts_even_if_its_batches_are_wrongly_numbered() {
    let (mut forge, folder) = (Forge::kv(), tempfile::tempdir().unwrap());
    let docket = Docket::open(folder.path(), forge.bench()).unwrap();
    let value = "x".repeat(60_000);
    (0..150).for_each(|_| drop(forge.put(&value)));
    let request = forge.put_request("x");
    forge.add_altered(&[request], |header, _, _| header.seq.0 = 7);
    (0..150).for_each(|_| drop(forge.put(&value)));
    let demand = demand(&mut forge, &docket);
    let (ledger, bench) = (forge.bare_ledger(forge.batches.len(), true), forge.bench());
    let source = OfflineLedger::on_disks("cheat".into(), ledger, forge.checkpoints.clone(), &bench);
    let mut package = Vec::new();
    write_package(&demand, &source.unwrap(), ReplicaId(0), member_key(0), &mut package).unwrap();
    let package = Package::read("package".into(), &package[..], &bench).unwrap();
    let receipt = forge.receipt(forge.tip.header().first_index);
    let report = audit(&[receipt], vec![Box::new(package)], &forge, None);
    assert!(
        matches!(report.conclusion, Conclusion::Misbehaviour(proof) if proof.verdict.rule == Rule::R3)
    );
}
