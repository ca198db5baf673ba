//! The log's second format: short records, and room that is made ahead.

use crate::common::decoders;
use crate::common::forge::{Forge, SMALL};
use crate::common::founders::{founding, member_key, replica_key};
use crate::common::memory::{MemoryDisk, Power};
use crate::ledger::{LOG, assert_can_show_lock, changed, end_of_records, open, records};
use iaccf::crypto::Digest;
use iaccf::disk::{Disk, DiskFile};
use iaccf::execution::apps::{Kv, SmallBank};
use iaccf::ledger::{Entry, Ledger, Promises};
use iaccf::protocol::{
    Batch, BatchRef, Parameters, ReplicaId, Request, Rules, Salt, SeqNo, Tail, View, Vote,
};
use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};

const BATCH: u8 = 3;
const SHORT_KINDS: [u8; 3] = [9, 10, 11];

fn chain(batches: usize) -> Forge {
    let mut forge = Forge::new(founding(4, SMALL).under(Rules(2)), Arc::new(Kv));
    forge.pad(batches - 1);
    forge
}

/// With replica 3's votes in place of replica 2's, whose opening is in each commit.
fn by_another_quorum(mut tail: Tail) -> Tail {
    for part in &mut tail.0 {
        part.votes.0[2] = Vote::sign(replica_key(3), ReplicaId(3), &part.header.reference());
    }
    tail
}

/// Writes as a replica does for lone requests: it syncs for each vote and each opening. Every third batch
/// commits before it is opened, and every other is prepared by another quorum than commits it.
fn write_one_by_one(forge: &Forge, segment_bytes: u64) -> (Arc<MemoryDisk>, Ledger) {
    let disk = Arc::new(MemoryDisk::default());
    Ledger::create(&*disk, Salt([1; 16])).unwrap();
    let key = replica_key(0).public();
    let mut ledger = Ledger::open(disk.clone(), &forge.lineage, key, segment_bytes).unwrap().0;
    for (entries, batch) in forge.entries().into_iter().zip(&forge.batches) {
        let Ok([stored, Entry::Tail(tail), commit]) = <[Entry; 3]>::try_from(entries) else {
            unreachable!()
        };
        let (name, mut commit) = (batch.reference(), Some(commit));
        ledger.append(stored);
        ledger.sync(Promises { last_vote: Some(name), ..ledger.promises() }).unwrap();
        commit.take_if(|_| name.seq.0 % 3 == 0).into_iter().for_each(|early| ledger.append(early));
        ledger.append(Entry::Tail(if name.seq.0 % 2 == 0 {
            by_another_quorum(tail)
        } else {
            tail
        }));
        ledger.sync(Promises { lock: Some(name), ..ledger.promises() }).unwrap();
        commit.into_iter().for_each(|commit| ledger.append(commit));
    }
    (disk, ledger)
}

/// A log of so many batches, with little of its room, and its promises.
fn short_log(forge: &Forge) -> (Arc<MemoryDisk>, Promises) {
    let (disk, mut ledger) = write_one_by_one(forge, u64::MAX);
    ledger.sync(ledger.promises()).unwrap();
    disk.edit(LOG, |bytes| bytes.truncate(end_of_records(bytes) + 100));
    (disk, ledger.promises())
}

/// Each certificate must be one of the two that were written.
#[track_caller]
fn assert_has_tail(ledger: &Ledger, forge: &Forge, batch: BatchRef, case: &str) {
    let found = ledger.opened_tail(batch.seq, &batch.id).unwrap();
    let found = found.unwrap_or_else(|| panic!("no tail of batch {}: {case}", batch.seq));
    let (one, other) = (forge.tail(batch.seq), by_another_quorum(forge.tail(batch.seq)));
    assert_eq!(found.0.len(), one.0.len(), "{case}");
    assert!(found.0.iter().zip(0..).all(|(part, at)| *part == one.0[at] || *part == other.0[at]));
}

fn names(batches: &[Arc<Batch>]) -> impl Iterator<Item = BatchRef> {
    batches.iter().map(|batch| batch.reference())
}

#[test]
fn a_lone_transaction_takes_under_3100_bytes() {
    let mut founding = founding(4, Parameters::default());
    founding.application_arguments = r#"{"accounts":100}"#.into();
    let mut forge = Forge::new(founding.under(Rules(2)), Arc::new(SmallBank));
    let [before, after] = [6, 30].map(|more| {
        (0..more).for_each(|_| drop(forge.add_bank_mix(1, 100)));
        let disk = write_one_by_one(&forge, u64::MAX).0;
        end_of_records(&disk.bytes(LOG)) + disk.bytes("chain.v1.index").len()
    });
    assert!(after - before < 30 * 3100, "{}", (after - before) / 30);
}

#[test]
fn no_one_damaged_record_costs_a_promise_a_tail_or_a_commit() {
    let forge = chain(5);
    let (disk, promises) = short_log(&forge);
    let written = records(&disk.bytes(LOG));
    assert!(SHORT_KINDS.iter().all(|kind| written.iter().any(|record| record.0 == *kind)));
    for (kind, record) in written {
        // In the mark, the length, each checksum, and the payload's two ends.
        for at in [0, 4, 8, 16, 24, record.len() - 1].map(|offset| record.start + offset) {
            let damaged = changed(&disk, LOG, |bytes| bytes[at] ^= 1);
            let (mut ledger, recovered) = open(&damaged, &forge).unwrap();
            assert_eq!(recovered.promises, promises, "byte {at}");
            assert_can_show_lock(&recovered);
            if kind == BATCH {
                // As a peer would supply them.
                let lacking = forge.entries().into_iter().skip(ledger.committed_seq().0 as usize);
                let entries = lacking.flatten().filter(|entry| !matches!(entry, Entry::Tail(_)));
                entries.for_each(|entry| ledger.append(entry));
                ledger.sync(promises).unwrap();
            }
            assert_eq!(ledger.committed().id(), forge.tip.id(), "byte {at}");
            for batch in &forge.batches {
                assert_has_tail(&ledger, &forge, batch.reference(), &format!("byte {at}"));
                let proof = ledger.proof(batch.header()).unwrap().unwrap();
                assert_eq!(
                    proof.openings,
                    forge.certificate(&proof.certified(batch.header()).id())
                );
            }
        }
    }
}

#[test]
fn no_stretch_of_damage_that_starts_before_the_last_group_costs_a_promise() {
    let forge = chain(4);
    let (disk, mut ledger) = write_one_by_one(&forge, u64::MAX);
    let last_group = end_of_records(&disk.bytes(LOG));
    let next = BatchRef { seq: SeqNo(5), ..forge.tip.reference() };
    ledger.sync(Promises { last_vote: Some(next), ..ledger.promises() }).unwrap();
    let last_copy = records(&disk.bytes(LOG)).pop().unwrap().1;
    disk.edit(LOG, |bytes| bytes.truncate(last_copy.end));
    let ranks = |promises: Promises| {
        (promises.configuration, promises.last_vote, promises.lock.map(|lock| lock.rank()))
    };
    for start in (72..last_group).step_by(97) {
        for (length, byte) in [(512, 0), (512, 7), (usize::MAX, 0)] {
            let stretch = start..start.saturating_add(length).min(last_copy.start);
            let damaged = changed(&disk, LOG, |bytes| bytes[stretch.clone()].fill(byte));
            let recovered = open(&damaged, &forge).unwrap().1;
            assert_eq!(ranks(recovered.promises), ranks(ledger.promises()), "{stretch:?}");
        }
    }
}

/// The newest batches have no later evidence, so their tails must not rest on earlier ones.
#[test]
fn losing_both_copies_of_a_tail_costs_no_other() {
    let forge = chain(5);
    let (disk, promises) = short_log(&forge);
    let mut tails = records(&disk.bytes(LOG));
    tails.retain(|record| record.0 == SHORT_KINDS[1]);
    let [.., first, second, _, _] = &tails[..] else { panic!("too few tails") };
    let damaged = changed(&disk, LOG, |bytes| bytes[first.1.start..second.1.end].fill(7));
    let (ledger, recovered) = open(&damaged, &forge).unwrap();
    assert_eq!(recovered.promises, promises);
    assert_eq!(recovered.lock_tail.head(), Some(forge.tip.header()));
    assert_has_tail(&ledger, &forge, forge.tip.reference(), "the newest");
}

#[test]
fn a_tail_that_has_lost_both_copies_is_put_together_from_later_evidence() {
    let mut forge = chain(6);
    forge.start_view(View(1));
    forge.pad(2);
    let (disk, _) = short_log(&forge);
    let written = records(&disk.bytes(LOG));
    // The last P batches have no later one to vouch for them.
    let vouched_for = &forge.batches[..forge.batches.len() - 2];
    for start in (written[0].1.start..written.last().unwrap().1.end).step_by(401) {
        let damaged = disk.copy(&Power::default());
        let ledger = open(&damaged, &forge).unwrap().0;
        damaged.edit(LOG, |bytes| bytes[start..start + 4096].fill(0));
        for seq in ledger.scrub(0).unwrap() {
            ledger.repair(&forge.batches[seq.0 as usize - 1]).unwrap();
        }
        for batch in names(vouched_for) {
            assert_has_tail(&ledger, &forge, batch, &format!("from byte {start}"));
        }
    }
}

#[test]
fn a_write_that_loses_its_first_bytes_leaves_a_lock_that_can_be_shown() {
    // The last group is a tail that only points to its batch's commit, the smallest that there is.
    let forge = chain(2);
    let disk = Arc::new(MemoryDisk::default());
    Ledger::create(&*disk, Salt([1; 16])).unwrap();
    let mut ledger = open(&disk, &forge).unwrap().0;
    let entries = forge.entries().into_iter().flatten();
    entries.filter(|entry| !matches!(entry, Entry::Tail(_))).for_each(|entry| ledger.append(entry));
    ledger.sync(Promises { last_vote: Some(forge.tip.reference()), ..ledger.promises() }).unwrap();
    let start = end_of_records(&disk.bytes(LOG));
    ledger.append(Entry::Tail(forge.tail(SeqNo(2))));
    ledger.sync(Promises { lock: Some(forge.tip.reference()), ..ledger.promises() }).unwrap();
    disk.edit(LOG, |bytes| bytes.truncate(end_of_records(bytes)));
    for end in start..disk.bytes(LOG).len() {
        let torn = changed(&disk, LOG, |bytes| bytes[start..end].fill(0));
        assert_can_show_lock(&open(&torn, &forge).unwrap().1);
    }
}

#[test]
fn a_segment_needs_no_earlier_one_and_is_sealed_without_room() {
    let forge = chain(12);
    for segment_bytes in (5000..9000).step_by(333) {
        let (disk, mut ledger) = write_one_by_one(&forge, segment_bytes);
        ledger.sync(ledger.promises()).unwrap();
        names(&forge.batches).for_each(|batch| assert_has_tail(&ledger, &forge, batch, "whole"));
        assert!(ledger.segments() > 3);
        for sealed in (0..ledger.segments() - 1).map(|number| format!("{number:08}.log")) {
            assert_eq!(disk.bytes(&sealed).len(), end_of_records(&disk.bytes(&sealed)));
            disk.edit(&sealed, |bytes| bytes[72..].fill(1));
        }
        let recovered = open(&disk, &forge).unwrap().1;
        assert_eq!(recovered.promises, ledger.promises());
        assert_can_show_lock(&recovered);
    }
}

#[test]
fn the_tail_of_a_batch_that_lost_is_kept() {
    let (mut lost, mut won) = (chain(2), chain(2));
    lost.put("lost");
    let (disk, mut ledger) = write_one_by_one(&won, u64::MAX);
    lost.entries().remove(2).into_iter().take(2).for_each(|entry| ledger.append(entry));
    won.start_view(View(1));
    won.pad(5);
    won.entries().into_iter().skip(2).flatten().for_each(|entry| ledger.append(entry));
    ledger.sync(ledger.promises()).unwrap();
    assert_has_tail(&open(&disk, &won).unwrap().0, &lost, lost.tip.reference(), "archived");
}

#[test]
fn the_log_keeps_format_1_until_rules_are_announced() {
    let mut forge = Forge::kv();
    forge.pad(3);
    let body = forge.request(member_key(0), Request::ANNOUNCE, "{}").body().clone();
    forge.add(&[Request::announce(body, Rules(2), member_key(0))]);
    forge.pad(3);
    let (disk, mut ledger) = write_one_by_one(&forge, u64::MAX);
    ledger.sync(ledger.promises()).unwrap();
    let [old, new] = [LOG, "00000001.log"].map(|name| disk.bytes(name));
    assert_eq!((old[8], new[8], old.len()), (1, 2, end_of_records(&old)));
    assert!(records(&old).iter().all(|record| !SHORT_KINDS.contains(&record.0)));
    assert_eq!(records(&old).iter().filter(|record| record.0 == BATCH).count(), 5);

    let (read, found) = Ledger::inspect(disk.clone(), &MemoryDisk::default(), None).unwrap();
    assert!(found.damaged.is_empty() && read.committed().id() == forge.tip.id());
    names(&forge.batches).for_each(|batch| assert_has_tail(&read, &forge, batch, "switched"));
    assert_eq!(open(&disk, &forge).unwrap().0.segments(), 2);
    assert!(SHORT_KINDS.contains(&records(&disk.bytes("00000001.log")).pop().unwrap().0));
}

#[test]
fn small_groups_are_synced_into_room_that_was_made_ahead() {
    let [few, more] =
        [2, 12].map(|batches| write_one_by_one(&chain(batches), u64::MAX).0.bytes(LOG));
    assert!(few.len() == more.len() && end_of_records(&few) < end_of_records(&more));
}

/// A segment whose replica overtakes the first read that gets to `behind`, which is still zeros then.
#[derive(Clone)]
struct Overtaken {
    disk: Arc<MemoryDisk>,
    behind: std::ops::Range<usize>,
    has_passed: Arc<AtomicBool>,
}

impl Disk for Overtaken {
    fn open(&self, _: &str) -> io::Result<Box<dyn DiskFile>> {
        Ok(Box::new(self.clone()))
    }

    fn list(&self) -> io::Result<Vec<String>> {
        self.disk.list()
    }

    fn open_or_create(&self, _: &str) -> io::Result<Box<dyn DiskFile>> {
        unreachable!()
    }

    fn rename(&self, _: &str, _: &str) -> io::Result<()> {
        unreachable!()
    }

    fn remove(&self, _: &str) -> io::Result<()> {
        unreachable!()
    }
}

impl DiskFile for Overtaken {
    fn size(&self) -> io::Result<u64> {
        self.disk.open(LOG)?.size()
    }

    fn read(&self, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        let (mut bytes, asked) = (self.disk.bytes(LOG), offset as usize..offset as usize + length);
        if asked.contains(&self.behind.start) && !self.has_passed.swap(true, Ordering::Relaxed) {
            bytes[self.behind.clone()].fill(0);
        }
        Ok(bytes[asked].to_vec())
    }

    fn write(&self, _: u64, _: &[u8]) -> io::Result<()> {
        unreachable!()
    }

    fn truncate(&self, _: u64) -> io::Result<()> {
        unreachable!()
    }

    fn sync(&self) -> io::Result<()> {
        unreachable!()
    }
}

#[test]
fn a_reader_that_the_replica_overtakes_sees_no_damage() {
    let forge = chain(5);
    let disk = write_one_by_one(&forge, u64::MAX).0;
    let end = end_of_records(&disk.bytes(LOG));
    let live = Overtaken { disk, behind: end - 3000..end - 1000, has_passed: Arc::default() };
    let scratch = MemoryDisk::default();
    let found = Ledger::inspect(Arc::new(live.clone()), &scratch, Some(&forge.lineage)).unwrap().1;
    assert!(live.has_passed.load(Ordering::Relaxed));
    assert_eq!((found.damaged, found.missing), (Vec::new(), None));
}

/// The decoders' history, in a first segment of format 2.
static SEED: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let (forge, disk) = (decoders::history(), Arc::new(MemoryDisk::default()));
    Ledger::create(&*disk, Salt([1; 16])).unwrap();
    disk.edit(LOG, |bytes| {
        for preamble in bytes.chunks_mut(36) {
            preamble[8] = 2;
            let sum = Digest::of_parts(&[&preamble[..28]]);
            preamble[28..].copy_from_slice(&sum.0[..8]);
        }
    });
    let key = replica_key(1).public();
    let mut ledger = Ledger::open(disk.clone(), &forge.lineage, key, u64::MAX).unwrap().0;
    for group in forge.entries() {
        group.into_iter().for_each(|entry| ledger.append(entry));
        ledger.sync(Promises::fresh(ledger.lineage().current().id)).unwrap();
    }
    let bytes = disk.bytes(LOG);
    bytes[..end_of_records(&bytes)].to_vec()
});

#[test]
fn short_records_that_were_changed_under_good_checksums_cause_no_panic() {
    let short = records(&SEED).into_iter().filter(|record| SHORT_KINDS.contains(&record.0));
    let short: Vec<_> = short.map(|record| record.1).collect();
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..200 {
        // The tags, distances and numbers are near a payload's ends.
        let (mut bytes, record) = (SEED.clone(), random.choice(&short).unwrap());
        let depth = random.usize(..(record.len() - 24).min(16));
        let at = if random.bool() { record.start + 24 + depth } else { record.end - 1 - depth };
        bytes[at] = if random.bool() { random.u8(..3) } else { random.u8(..) };
        decoders::ledger(&bytes);
    }
}
