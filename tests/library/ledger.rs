use crate::common::forge::{Forge, SMALL};
use crate::common::founders::{founding, replica_key};
use crate::common::memory::{MemoryDisk, Power};
use iaccf::crypto::Digest;
use iaccf::disk::Disk as _;
use iaccf::execution::apps::Kv;
use iaccf::ledger::{Entry, Ledger, LedgerError, Promises, Recovered};
use iaccf::protocol::{Header, Index, Rules, Salt, SeqNo, View};
use std::ops::Range;
use std::sync::Arc;

pub const LOG: &str = "00000000.log";

pub fn open(disk: &Arc<MemoryDisk>, forge: &Forge) -> Result<(Ledger, Recovered), LedgerError> {
    Ledger::open(disk.clone(), &forge.lineage, replica_key(0).public(), u64::MAX)
}

/// The kind and the bytes of each record of an undamaged segment.
pub fn records(segment: &[u8]) -> Vec<(u8, Range<usize>)> {
    let at = |start: usize| {
        let frame = segment.get(start..start + 24).filter(|frame| frame[0] == 0xd1)?;
        let length = u32::from_le_bytes(*frame[4..].first_chunk()?) as usize;
        Some((frame[3], start..start + 24 + length))
    };
    std::iter::successors(at(72), |last| at(last.1.end)).collect()
}

pub fn end_of_records(segment: &[u8]) -> usize {
    records(segment).last().unwrap().1.end
}

/// A log in which each group votes for, locks and commits one batch. Returns where each ends.
fn written(forge: &Forge) -> (Arc<MemoryDisk>, Vec<(usize, Promises)>) {
    let disk = Arc::new(MemoryDisk::default());
    Ledger::create(&*disk, Salt([1; 16])).unwrap();
    let (mut ledger, mut groups) = (open(&disk, forge).unwrap().0, Vec::new());
    for (entries, batch) in forge.entries().into_iter().zip(&forge.batches) {
        entries.into_iter().for_each(|entry| ledger.append(entry));
        let promises = Promises {
            last_vote: Some(batch.reference()),
            lock: Some(batch.reference()),
            ..ledger.promises()
        };
        ledger.sync(promises).unwrap();
        groups.push((end_of_records(&disk.bytes(LOG)), promises));
    }
    (disk, groups)
}

pub fn changed(
    disk: &MemoryDisk,
    name: &str,
    change: impl FnOnce(&mut Vec<u8>),
) -> Arc<MemoryDisk> {
    let copy = disk.copy(&Power::default());
    copy.edit(name, change);
    copy
}

/// The log as a crash in the third group leaves it: the index hears of a group only once it is synced.
fn torn(disk: &MemoryDisk, tear: impl FnOnce(&mut Vec<u8>)) -> Arc<MemoryDisk> {
    let copy = changed(disk, LOG, tear);
    copy.edit("chain.v1.index", |rows| rows.truncate(rows.len() / 4 * 3));
    copy
}

/// A chain for each format of the log.
fn three_batches() -> [Forge; 2] {
    [Rules(1), Rules(2)].map(|rules| {
        let mut forge = Forge::new(founding(4, SMALL).under(rules), Arc::new(Kv));
        forge.pad(2);
        forge
    })
}

pub fn assert_can_show_lock(recovered: &Recovered) {
    assert_eq!(recovered.lock_tail.head().map(Header::reference), recovered.promises.lock);
}

#[test]
fn a_write_torn_at_any_byte_loses_only_what_was_never_synced() {
    for forge in three_batches() {
        let (disk, groups) = written(&forge);
        for length in (groups[1].0..groups[2].0).step_by(7) {
            // The file either ends there, or goes on with the zeros that were written ahead.
            let tear = |bytes: &mut Vec<u8>| match length % 2 {
                0 => bytes.truncate(length),
                _ => bytes[length..].fill(0),
            };
            let (_, recovered) = open(&torn(&disk, tear), &forge).unwrap();
            assert!(
                recovered.promises.last_vote >= groups[1].1.last_vote
                    && recovered.committed.seq() >= SeqNo(2),
                "cut at {length}"
            );
            assert_can_show_lock(&recovered);
        }
    }
}

#[test]
fn a_write_that_loses_sectors_in_its_middle_leaves_a_lock_that_can_be_shown() {
    for forge in three_batches() {
        let (disk, groups) = written(&forge);
        let sectors = groups[1].0 / 512..groups[2].0.div_ceil(512);
        for (first, last) in
            sectors.clone().flat_map(|first| (first..sectors.end).map(move |last| (first, last)))
        {
            let lost = (first * 512).max(groups[1].0)..(last * 512 + 512).min(groups[2].0);
            let torn = torn(&disk, |bytes| bytes[lost].fill(0));
            // The power may fail again, at any sync of the first start.
            for syncs in 1..6 {
                let power = Power::default();
                let torn = torn.copy(&power);
                power.fail_after(Some(syncs));
                let _ = open(&torn, &forge);
                power.fail_after(None);
                let (_, recovered) = open(&torn, &forge).unwrap();
                assert!(recovered.promises.lock >= groups[1].1.lock);
                assert_can_show_lock(&recovered);
            }
        }
    }
}

#[test]
fn one_flipped_bit_anywhere_costs_no_promise_and_is_never_served() {
    for forge in three_batches() {
        let (disk, groups) = written(&forge);
        for at in (0..groups[2].0).step_by(13) {
            let (ledger, recovered) =
                open(&changed(&disk, LOG, |bytes| bytes[at] ^= 1 << (at % 8)), &forge).unwrap();
            assert_eq!(recovered.promises, groups[2].1, "byte {at}");
            assert_can_show_lock(&recovered);
            for index in [Index(1), Index(2)] {
                assert!(
                    ledger
                        .receipt(index)
                        .unwrap()
                        .is_none_or(|receipt| receipt == forge.receipt(index)),
                    "byte {at}"
                );
            }
        }
    }
}

#[test]
fn losing_both_copies_of_the_last_promises_is_losing_the_data() {
    for forge in three_batches() {
        let (disk, _) = written(&forge);
        let damaged = changed(&disk, LOG, |bytes| {
            records(bytes).iter().rev().take(2).for_each(|record| bytes[record.1.end - 5] ^= 1)
        });
        // Asking twice must not wear the refusal down.
        (0..2).for_each(|_| {
            assert!(
                open(&damaged, &forge).err().unwrap().to_string().contains("rotate_replica_key")
            )
        });
    }
}

#[test]
fn a_restart_reads_only_the_last_segment_and_a_damaged_index_is_rebuilt() {
    let (mut forge, disk) = (Forge::kv(), Arc::new(MemoryDisk::default()));
    forge.pad(40);
    let segments = forge.write_ledger(disk.clone(), 20_000).segments();
    assert!(segments > 5);
    let gutted = changed(&disk, "00000001.log", |bytes| bytes.truncate(100));
    assert_eq!(open(&gutted, &forge).unwrap().1.committed.id(), forge.tip.id());

    let (ledger, _) =
        open(&changed(&disk, "chain.v1.index", |bytes| bytes.fill(1)), &forge).unwrap();
    assert!(
        (1..=40)
            .map(Index)
            .all(|index| ledger.receipt(index).unwrap() == Some(forge.receipt(index)))
    );
    disk.remove("00000002.log").unwrap();
    assert!(matches!(open(&disk, &forge), Err(LedgerError::DataGone(_))));
}

#[test]
fn an_abandoned_branch_is_archived_and_served_by_id() {
    let (mut lost, mut won) = (Forge::kv(), Forge::kv());
    lost.put("lost");
    let disk = Arc::new(MemoryDisk::default());
    let mut ledger = won.write_ledger(disk.clone(), 5000);
    ledger.append(Entry::Batch(lost.batches[1].clone()));
    won.start_view(View(1));
    won.pad(5);
    for group in won.entries().into_iter().skip(1) {
        group.into_iter().for_each(|entry| ledger.append(entry));
        ledger.sync(ledger.promises()).unwrap();
    }
    let (ledger, recovered) = open(&disk, &won).unwrap();
    assert!(recovered.pending.is_empty());
    assert_eq!(
        ledger.find(SeqNo(2), &lost.tip.id()).unwrap().unwrap().transactions(),
        lost.batches[1].transactions()
    );
}

/// A frame as the log writes it. Whoever holds a data folder knows its salt.
fn frame(offset: usize, kind: u8, length: usize, sum: u64) -> Vec<u8> {
    let fields = ([0xd1u8, 0xac, 0xcf], kind, length as u32, sum);
    let checksum = Digest::of_parts(&[&iaccf::crypto::encode(&(
        Salt([1; 16]),
        (0u32, offset as u32),
        fields,
    ))])
    .prefix();
    iaccf::crypto::encode(&(fields, checksum))
}

fn inspect(bytes: impl FnOnce(&mut Vec<u8>), forge: &Forge) -> Result<Ledger, LedgerError> {
    let disk = Arc::new(MemoryDisk::default());
    Ledger::create(&*disk, Salt([1; 16])).unwrap();
    disk.edit(LOG, bytes);
    Ledger::inspect(disk, &MemoryDisk::default(), Some(&forge.lineage)).map(|(ledger, _)| ledger)
}

#[test]
fn a_log_of_overlapping_false_frames_is_refused() {
    let frames = |bytes: &mut Vec<u8>| {
        (0..2000).for_each(|number| bytes.extend(frame(bytes.len(), 3, 24 * (1999 - number), 0)))
    };
    assert!(matches!(inspect(frames, &Forge::kv()), Err(LedgerError::Segment(..))));
}

#[test]
fn a_log_that_starts_with_a_batch_as_its_own_parent_is_refused() {
    let forge = Forge::kv();
    let Entry::Commit(commit) = forge.entries().remove(0).remove(2) else { unreachable!() };
    let own_parent = (forge.tip.id(), 1u64, forge.tip.id(), 1u64, (99u32, 0u32));
    let summary = iaccf::crypto::encode(&(
        forge.lineage.service(),
        replica_key(0).public(),
        None::<()>,
        vec![own_parent],
        0u64,
        [0u8; 2],
    ));
    let records = |bytes: &mut Vec<u8>| {
        for (kind, payload) in
            [(1, summary), (5, iaccf::crypto::encode(&commit))].into_iter().take(1)
        {
            bytes.extend(frame(
                bytes.len(),
                kind,
                payload.len(),
                Digest::of_parts(&[&payload]).prefix(),
            ));
            bytes.extend(payload);
        }
    };
    assert!(matches!(inspect(records, &forge), Err(LedgerError::Segment(..))));
}

fn assert_data_is_gone(disk: &Arc<MemoryDisk>, forge: &Forge) {
    // Asking twice must not wear the refusal down.
    (0..2).for_each(|_| assert!(matches!(open(disk, forge), Err(LedgerError::DataGone(_)))));
}

/// A log of several segments, and the name of the newest.
fn segmented(forge: &mut Forge) -> (Arc<MemoryDisk>, String) {
    let disk = Arc::new(MemoryDisk::default());
    forge.pad(11);
    let newest = forge.write_ledger(disk.clone(), 20_000).segments() - 1;
    (disk, format!("{newest:08}.log"))
}

#[test]
fn a_log_whose_newest_segment_is_gone_or_emptied_is_lost_data() {
    let mut forge = Forge::kv();
    let (disk, newest) = segmented(&mut forge);
    assert_data_is_gone(&changed(&disk, &newest, Vec::clear), &forge);
    disk.remove(&newest).unwrap();
    assert_data_is_gone(&disk, &forge);

    // Either witness is enough. Format 1 left only the index.
    let names = disk.list().unwrap();
    for witness in [|name: &str| name.ends_with(".index"), |name: &str| !name.contains('.')] {
        let alone = disk.copy(&Power::default());
        let others = names.iter().filter(|name| !name.ends_with(".log") && !witness(name));
        others.for_each(|name| alone.remove(name).unwrap());
        assert_data_is_gone(&alone, &forge);
    }
}

#[test]
fn a_segment_that_has_lost_what_was_synced_is_lost_data() {
    for forge in three_batches() {
        let (disk, groups) = written(&forge);
        assert_data_is_gone(&changed(&disk, LOG, |bytes| bytes.truncate(groups[1].0)), &forge);
    }
}

#[test]
fn an_empty_segment_that_was_never_used_stops_neither_a_reader_nor_the_replica() {
    let mut forge = Forge::kv();
    let (disk, _) = segmented(&mut forge);
    let segments = open(&disk, &forge).unwrap().0.segments();
    disk.open_or_create(&format!("{segments:08}.log")).unwrap();
    let (read, _) = Ledger::inspect(disk.clone(), &MemoryDisk::default(), None).unwrap();
    assert_eq!(read.committed().id(), forge.tip.id());
    assert_eq!(open(&disk, &forge).unwrap().1.committed.id(), forge.tip.id());
}

#[test]
fn what_is_read_after_a_failed_sync_is_written_again() {
    for forge in three_batches() {
        let power = Power::default();
        let disk = MemoryDisk::on(&power);
        Ledger::create(&*disk, Salt([1; 16])).unwrap();
        let mut ledger = open(&disk, &forge).unwrap().0;
        forge.entries().into_iter().flatten().for_each(|entry| ledger.append(entry));
        power.fail_after(Some(1));
        assert!(ledger.sync(ledger.promises()).is_err());
        power.fail_after(None);

        disk.crash_after_failed_sync(|| {
            assert_eq!(open(&disk, &forge).unwrap().1.committed.id(), forge.tip.id())
        });
        assert_eq!(open(&disk, &forge).unwrap().1.committed.id(), forge.tip.id());
    }
}

#[test]
fn a_tail_is_found_however_much_was_written_between_it_and_its_batch() {
    let (mut forge, disk) = (Forge::kv(), Arc::new(MemoryDisk::default()));
    let mut ledger = forge.write_ledger(disk, iaccf::ledger::SEGMENT_BYTES);
    forge.put("opened late");
    let opened = forge.tip.reference();
    ledger.append(Entry::Batch(forge.batches[1].clone()));
    for _ in 0..3 {
        ledger.append(Entry::Batch(forge.add_padded(16 << 20, 'x')));
        ledger.sync(ledger.promises()).unwrap();
    }
    ledger.append(Entry::Tail(forge.tail(opened.seq)));
    ledger.sync(ledger.promises()).unwrap();
    assert_eq!(ledger.opened_tail(opened.seq, &opened.id).unwrap(), Some(forge.tail(opened.seq)));
}
