//! The feed against replicas that withhold, stall or lie.

use super::stand_ins::{Fault, StandIns};
use super::{lines_of, read};
use crate::cluster::{Cluster, Process, eventually};
use crate::common::forge::Forge;
use crate::edges::{forge_of, replica_in};
use iaccf::client::{ClientError, Profile};
use iaccf::execution::governance::Action;
use iaccf::protocol::{Index, Transaction, View};
use std::sync::atomic::Ordering::SeqCst;

fn transactions(forge: &Forge) -> Vec<Transaction> {
    forge.batches.iter().flat_map(|batch| batch.transactions().to_vec()).collect()
}

/// Reads the whole ledger, and checks that it is the forge's.
#[track_caller]
fn assert_reads(cluster: &Cluster, forge: &Forge, case: impl std::fmt::Debug) {
    let expected = transactions(forge);
    let given = read(cluster, cluster.client().watch(Index(1)).until(Index(expected.len() as u64)));
    let indices = given.iter().map(|committed| committed.index().0);
    assert!(indices.eq(1..=expected.len() as u64), "{case:?}");
    assert!(given.iter().map(|committed| committed.transaction()).eq(&expected), "{case:?}");
}

#[test]
fn a_faulty_source_hides_repeats_and_forges_nothing() {
    use Fault::*;
    let faults = [Withholds, Trickles, HangsUp, Denies, Skips, Repeats];
    for fault in faults.into_iter().chain([AltersAResult, DropsATransaction, BorrowsACertificate]) {
        let cluster = Cluster::unfounded();
        let mut forge = forge_of(&cluster, 4, &[0, 1, 2]);
        for round in 1..=3 {
            for _ in 0..8 {
                let requests = ["one", "other"].map(|value| forge.put_request(value));
                forge.add(&requests);
            }
            forge.start_view(View(round));
        }
        let stand_ins = StandIns::of(&forge).with(fault).start(&cluster);
        assert_reads(&cluster, &forge, fault);
        if fault == Trickles {
            assert!(stand_ins.faulty_pushes.load(SeqCst) < forge.batches.len() - 1);
        }
    }
}

/// A service that has grown from one replica to four, and what its founder's key has signed besides.
fn outgrown(cluster: &Cluster, shared_batches: usize) -> (Forge, Forge) {
    let [mut service, mut founder] = [(); 2].map(|()| forge_of(cluster, 1, &[0, 1, 2, 3]));
    [&mut service, &mut founder].into_iter().for_each(|forge| forge.pad(shared_batches));
    service.pad(2);
    (1..4).for_each(|number| service.pass(&[Action::AddReplica(replica_in(cluster, number, 0))]));
    service.pad(2);
    (0..20).for_each(|_| drop(founder.put("false")));
    (service, founder)
}

#[test]
fn retired_keys_fool_no_reader_that_knows_of_their_handover() {
    for (fault, honest_ones_anchor) in
        [(Fault::Strays, true), (Fault::Strays, false), (Fault::StraysWithAnchors, true)]
    {
        let cluster = Cluster::unfounded();
        let (service, founder) = outgrown(&cluster, 1);
        let profile = Profile::load(&cluster.path("client.toml")).unwrap();
        profile.remember(&service.lineage, None).unwrap();
        let stand_ins = StandIns::of(&service).with(fault).beside(&founder);
        if honest_ones_anchor { stand_ins } else { stand_ins.without_anchors() }.start(&cluster);
        assert_reads(&cluster, &service, (fault, honest_ones_anchor));
    }
}

#[test]
fn a_reader_with_only_the_genesis_follows_the_handovers_in_the_chain() {
    let cluster = Cluster::unfounded();
    let (service, _) = outgrown(&cluster, 1);
    StandIns::of(&service).start(&cluster);
    assert_reads(&cluster, &service, "from the start");
    let all = transactions(&service);
    for from in 2..=all.len() {
        let feed = cluster.client().watch(Index(from as u64)).until(Index(from as u64));
        assert_eq!(*read(&cluster, feed)[0].transaction(), all[from - 1]);
    }
}

#[test]
fn a_quorum_that_rewrites_what_was_read_ends_the_feed() {
    let cluster = Cluster::unfounded();
    let [mut first, mut second] = [(); 2].map(|()| forge_of(&cluster, 4, &[0, 1, 2]));
    first.put("first");
    second.pad(3);
    let stand_ins = StandIns::of(&first).start(&cluster);
    let mut feed = cluster.client().watch(Index(1));
    assert_eq!(cluster.runtime.block_on(feed.next()).unwrap().unwrap().index(), Index(1));
    let output = std::fs::File::create(cluster.path("watch.out")).unwrap();
    let mut watch = Process::spawn(cluster.command("watch --from 1").stdout(output));
    eventually("the first line", || (lines_of(&cluster, "watch.out").len() == 1).then_some(()));

    stand_ins.switch_to(&second);
    assert!(matches!(cluster.runtime.block_on(feed.next()), Some(Err(ClientError::Forked(_)))));
    assert!(cluster.runtime.block_on(feed.next()).is_none());
    assert_eq!((feed.cursor(), watch.exit_code()), (Index(2), Some(3)));
}

#[test]
fn a_quorum_that_skips_an_index_ends_the_feed() {
    let cluster = Cluster::unfounded();
    let mut forge = forge_of(&cluster, 4, &[0, 1, 2]);
    forge.pad(1);
    let request = forge.put_request("late");
    forge.add_altered(&[request], |header, _, _| header.first_index = header.first_index + 1);
    StandIns::of(&forge).start(&cluster);
    let mut feed = cluster.client().watch(Index(1));
    assert!(cluster.runtime.block_on(feed.next()).unwrap().is_ok());
    assert!(matches!(cluster.runtime.block_on(feed.next()), Some(Err(ClientError::Forked(_)))));
}

#[test]
fn a_feed_waits_for_its_first_index_even_if_the_replicas_are_slow_to_report() {
    let cluster = Cluster::unfounded();
    let mut forge = forge_of(&cluster, 4, &[0, 1, 2]);
    forge.pad(1);
    let stand_ins = StandIns::of(&forge).start(&cluster);
    stand_ins.is_reticent.store(true, SeqCst);
    let client = cluster.client();
    let mut feed = client.watch(Index(4));
    let first = cluster.runtime.spawn(async move { feed.next().await });
    eventually("they report", || client.overview().min_index);
    forge.pad(4);
    stand_ins.switch_to(&forge);
    assert_eq!(cluster.runtime.block_on(first).unwrap().unwrap().unwrap().index(), Index(4));
}
