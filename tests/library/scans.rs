//! Scans over deleted keys that have not reached the store.

use crate::common::memory::MemoryStore;
use iaccf::crypto::Digest;
use iaccf::kv::{Draft, Key, Overlay, Store, StorePosition, Value, WriteMap};
use iaccf::protocol::SeqNo;
use proptest::prelude::*;
use std::collections::BTreeMap;
use std::sync::Arc;

/// In the order of the numbers. Each odd one is the very next key after the even one before it.
fn key(number: u32) -> Key {
    (number / 2).to_be_bytes().into_iter().chain((number % 2 == 1).then_some(0)).collect()
}

fn layer(numbers: impl Iterator<Item = u32>, value: Option<Value>) -> WriteMap {
    numbers.map(|number| (key(number), value.clone())).collect()
}

fn stored(numbers: impl Iterator<Item = u32>) -> MemoryStore {
    let store = MemoryStore::default();
    let position = StorePosition { seq: SeqNo(1), batch: None, checkpoint: Digest::ZERO };
    store.apply(&[Arc::new(layer(numbers, Some(Value::new())))], position).unwrap();
    store
}

fn seek(draft: &Draft, number: u32) -> Option<Key> {
    draft.scan(&key(number)).unwrap().next().map(|entry| entry.unwrap().0.into())
}

const DELETED: u32 = 3000;

/// Runs `round` for each deleted key, wherever the deletes lie, and counts the steps. A round
/// seeks three times at most. Starting over each time would take thousands of steps a round.
fn assert_cheap(round: impl Fn(&mut Draft, u32)) {
    for place in ["earlier batches", "this batch", "this transaction"] {
        let (store, mut overlay) = (stored(0..=DELETED), Overlay::default());
        if place == "earlier batches" {
            (0..3).for_each(|first| overlay.push(layer((first..DELETED).step_by(3), None)));
        }
        let reader = store.reader().unwrap();
        let mut draft = overlay.draft(&*reader);
        if place != "earlier batches" {
            (0..DELETED).for_each(|number| draft.write(key(number), None));
        }
        if place == "this batch" {
            draft.keep_transaction();
        }
        (0..DELETED).for_each(|number| round(&mut draft, number));
        let steps = draft.skipped();
        assert!((DELETED.into()..50 * u64::from(DELETED)).contains(&steps), "{place}: {steps}");
    }
}

#[test]
fn seeks_from_any_keys_step_over_each_deleted_key_about_once() {
    let starts: [fn(u32) -> u32; 4] = [|_| 0, |n| n, |n| DELETED - 1 - n, |n| n * 1237 % DELETED];
    for start in starts {
        assert_cheap(|draft, number| assert_eq!(seek(draft, start(number)), Some(key(DELETED))));
    }
}

#[test]
fn seeks_that_find_nothing_are_as_cheap() {
    assert_cheap(|draft, _| {
        draft.write(key(DELETED), None);
        assert_eq!(seek(draft, 0), None);
    });
}

#[test]
fn writes_between_seeks_do_not_make_them_start_over() {
    let endings: [fn(&mut Draft); 2] = [|_| {}, |draft| draft.keep_transaction()];
    for end in endings {
        assert_cheap(|draft, number| {
            let middle = key(number * 1237 % DELETED);
            draft.write(middle.clone(), Some(Value::new()));
            end(draft);
            assert_eq!(seek(draft, 0), Some(middle.clone()));
            draft.write(middle, None);
            assert_eq!(seek(draft, 0), Some(key(DELETED)));
            end(draft);
        });
    }
}

#[test]
fn failed_transactions_do_not_make_seeks_start_over() {
    assert_cheap(|draft, number| {
        draft.keep_transaction();
        draft.write(key(number), Some(Value::new()));
        draft.write(key(DELETED), None);
        assert_eq!([0, number + 1].map(|start| seek(draft, start)), [Some(key(number)), None]);
        draft.undo_transaction();
        assert_eq!(seek(draft, 0), Some(key(DELETED)));
    });
}

const KEYS: u32 = 60;

proptest! {
    #![proptest_config(crate::seeded(500))]

    #[test]
    fn scans_among_long_runs_of_deletes_behave_like_a_plain_map(
        batches in prop::collection::vec(prop::collection::vec((0u8..12, 0..KEYS, 1u32..25), 0..80), 1..4)
    ) {
        let (store, mut overlay) = (stored((0..KEYS).step_by(3)), Overlay::default());
        let reader = store.reader().unwrap();
        let mut kept: BTreeMap<Key, Value> = (0..KEYS).step_by(3).map(|number| (key(number), Value::new())).collect();
        for steps in batches {
            let (mut draft, mut plain) = (overlay.draft(&*reader), kept.clone());
            for (kind, start, count) in steps {
                match kind {
                    0..2 => for number in start..start + count {
                        draft.write(key(number), None);
                        plain.remove(&key(number));
                    },
                    2..5 => {
                        let value = Value::from_slice(&[count as u8]);
                        draft.write(key(start), Some(value.clone()));
                        plain.insert(key(start), value);
                    }
                    5 => (draft.keep_transaction(), kept = plain.clone()).0,
                    6 => (draft.undo_transaction(), plain = kept.clone()).0,
                    _ => {
                        let found = draft.scan(&key(start)).unwrap().map(Result::unwrap);
                        let expected = plain.range(key(start)..).map(|(key, value)| (&key[..], &value[..]));
                        prop_assert_eq!(Vec::from_iter(found.take(count as usize)), Vec::from_iter(expected.take(count as usize)));
                    }
                }
            }
            let writes = draft.finish();
            overlay.push(writes);
        }
    }
}
