use crate::common::memory::{MemoryDisk, MemoryStore};
use iaccf::crypto::Digest;
use iaccf::execution::RequestWindow;
use iaccf::kv::{LmdbStore, Overlay, Snapshots, Store, StoreError, StorePosition, WriteMap};
use iaccf::protocol::{Index, SeqNo};
use proptest::prelude::*;
use std::collections::BTreeMap;
use std::sync::Arc;

type Plain = BTreeMap<Vec<u8>, Vec<u8>>;
const POSITION: StorePosition =
    StorePosition { seq: SeqNo(1), batch: None, checkpoint: Digest::ZERO };
const MAP: usize = 64 << 20;

type Writes = Vec<(u8, Option<u8>)>;

#[derive(Clone, Debug)]
enum Step {
    /// Transactions, each with its writes and whether it is kept.
    Batch(Vec<(Writes, bool)>),
    Undo,
    Commit,
    Freeze,
    Flush,
}

fn step() -> impl Strategy<Value = Step> {
    let transaction = (prop::collection::vec((0u8..12, any::<Option<u8>>()), 0..4), any::<bool>());
    prop_oneof![3 => prop::collection::vec(transaction, 0..4).prop_map(Step::Batch), 1 => Just(Step::Undo), 2 => Just(Step::Commit), 1 => Just(Step::Freeze), 1 => Just(Step::Flush)]
}

fn contents(entries: iaccf::kv::Entries) -> Vec<(Vec<u8>, Vec<u8>)> {
    entries.map(|entry| entry.map(|(key, value)| (key.to_vec(), value.to_vec())).unwrap()).collect()
}

fn assert_same(draft: &iaccf::kv::Draft, plain: &Plain) {
    for key in (0u8..13).map(|key| vec![key]) {
        assert_eq!(draft.get(&key).unwrap(), plain.get(&key).map(Vec::as_slice));
        assert_eq!(
            contents(draft.scan(&key).unwrap()),
            plain.range(key..).map(|(key, value)| (key.clone(), value.clone())).collect::<Vec<_>>()
        );
    }
}

fn follow(steps: Vec<Step>, store: &dyn Store) {
    // The plain map after the committed batches, and after each uncommitted one.
    let (mut overlay, mut states) = (Overlay::default(), vec![Plain::new()]);
    for step in steps {
        match step {
            Step::Batch(transactions) => {
                let reader = store.reader().unwrap();
                let (mut draft, mut plain) =
                    (overlay.draft(&*reader), states.last().unwrap().clone());
                for (writes, keep) in transactions {
                    let mut tried = plain.clone();
                    for (key, value) in writes {
                        draft.write([key][..].into(), value.map(|value| [value][..].into()));
                        tried.remove(&[key][..]);
                        tried.extend(value.map(|value| (vec![key], vec![value])));
                    }
                    assert_same(&draft, &tried);
                    if keep {
                        (draft.keep_transaction(), plain = tried).0
                    } else {
                        draft.undo_transaction()
                    }
                }
                let writes = draft.finish();
                overlay.push(writes);
                states.push(plain);
            }
            Step::Undo if states.len() > 1 => (overlay.undo(), states.pop()).0,
            Step::Commit if states.len() > 1 => (overlay.commit(), states.remove(0)).0,
            Step::Flush => {
                let layers = overlay.freeze();
                store.apply(&layers, POSITION).unwrap();
                overlay.release(layers.len());
                assert_eq!(
                    Plain::from_iter(contents(store.reader().unwrap().scan(&[]).unwrap())),
                    states[0]
                );
            }
            _ => drop(overlay.freeze()),
        }
        assert_same(&overlay.draft(&*store.reader().unwrap()), states.last().unwrap());
    }
}

proptest! {
    #![proptest_config(crate::seeded(100))]

    #[test]
    fn the_overlay_on_lmdb_behaves_like_a_plain_map(steps in prop::collection::vec(step(), 0..30)) {
        let folder = tempfile::tempdir().unwrap();
        follow(steps, &LmdbStore::open(folder.path(), MAP).unwrap());
    }

    #[test]
    fn the_request_window_behaves_like_a_plain_list(start in prop_oneof![Just(1u64), Just(u64::from(u32::MAX) - 20)], steps in prop::collection::vec((0u8..8, 0u8..30), 0..200)) {
        let (mut window, mut plain, mut next) = (RequestWindow::default(), BTreeMap::new(), start);
        for (kind, number) in steps {
            let cut = (next - u64::from(number % 8).min(next)).max(plain.keys().next().copied().unwrap_or(next));
            match kind {
                0 => (window.undo_from(Index(cut)), plain.retain(|index, _| *index < cut), next = cut).0,
                1 => (window.forget_before(Index(cut)), plain.retain(|index, _| *index >= cut)).0,
                _ => (window.push(Index(next), Digest([number; 32])), plain.insert(next, number), next += 1).0,
            }
            for id in 0..30 {
                prop_assert_eq!(window.find(&Digest([id; 32])), plain.iter().rfind(|(_, held)| **held == id).map(|(index, _)| Index(*index)));
            }
        }
    }
}

/// Values cross the size that is kept resident and that LMDB keeps in a page; flushes are dense and sparse.
#[test]
fn many_keys_of_all_sizes_survive_commits_flushes_and_the_check_at_start() {
    let (folder, mut random) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(1));
    let store = LmdbStore::open(folder.path(), MAP).unwrap();
    let (mut overlay, mut plain) = (Overlay::default(), Plain::new());
    let key = |number: u32| {
        [&[7; 70][..[0, 22, 70][number as usize % 3]], &number.to_be_bytes()].concat()
    };
    for round in 0..24 {
        let mut writes = WriteMap::default();
        for _ in 0..[3000, 20, 400][round % 3] {
            let (key, length) = (key(random.u32(..4000)), [0, 16, 58, 59, 5000][random.usize(..5)]);
            let value = (random.u8(..5) > 0).then(|| vec![random.u8(..); length]);
            writes.insert(key[..].into(), value.as_deref().map(Into::into));
            plain.remove(&key);
            plain.extend(value.map(|value| (key, value)));
        }
        overlay.push(writes);
        overlay.commit();
        if round % 4 > 0 {
            let layers = overlay.freeze();
            store.apply(&layers, POSITION).unwrap();
            overlay.release(layers.len());
        }
        let reader = store.reader().unwrap();
        let draft = overlay.draft(&*reader);
        for key in (0..4000).map(key) {
            assert!(draft.get(&key).unwrap() == plain.get(&key).map(Vec::as_slice));
        }
    }
    drop(store);
    let checked = LmdbStore::open_checked(folder.path(), MAP).unwrap();
    assert!(Plain::from_iter(contents(checked.reader().unwrap().scan(&[]).unwrap())) == plain);
}

fn numbered(count: u32) -> Arc<WriteMap> {
    Arc::new(
        (0..count)
            .map(|number| (number.to_be_bytes()[..].into(), Some([7; 40][..].into())))
            .collect(),
    )
}

#[test]
fn a_store_with_a_flipped_bit_comes_back_whole_or_empty() {
    let (folder, mut random) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(1));
    let (path, mut emptied) = (folder.path().join("store"), 0);
    LmdbStore::open(&path, MAP).unwrap().apply(&[numbered(300)], POSITION).unwrap();
    let good = std::fs::read(path.join("data.mdb")).unwrap();
    let expected =
        contents(LmdbStore::open_checked(&path, MAP).unwrap().reader().unwrap().scan(&[]).unwrap());
    assert_eq!(expected.len(), 300);
    for round in 0..200 {
        let mut bytes = good.clone();
        // Every other flip is in a page's header, which is what can crash a reader.
        let at = random.usize(..bytes.len() / 4096) * 4096
            + random.usize(..if round % 2 == 0 { 4096 } else { 32 });
        bytes[at] ^= 1 << random.u8(..8);
        std::fs::write(path.join("data.mdb"), bytes).unwrap();
        let store = LmdbStore::open_checked(&path, MAP).unwrap();
        match store.position().unwrap() {
            Some(position) => assert_eq!(
                (position, &contents(store.reader().unwrap().scan(&[]).unwrap())),
                (POSITION, &expected)
            ),
            None => emptied += 1,
        }
    }
    assert!(emptied > 25);
}

#[test]
fn a_good_store_passes_its_check_while_other_threads_open_stores() {
    let folder = tempfile::tempdir().unwrap();
    let large = [0u32, 2000, 5000, 70_000]
        .map(|length| (length.to_le_bytes()[..].into(), Some(vec![9; length as usize].into())));
    let store = LmdbStore::open(folder.path(), MAP).unwrap();
    store.apply(&[numbered(30_000)], POSITION).unwrap();
    store.apply(&[Arc::new(large.into_iter().collect())], POSITION).unwrap();
    let expected = contents(store.reader().unwrap().scan(&[]).unwrap());
    drop(store);
    std::thread::scope(|scope| {
        let checks = scope.spawn(|| {
            for _ in 0..10 {
                let store = LmdbStore::open_checked(folder.path(), MAP).unwrap();
                assert!(contents(store.reader().unwrap().scan(&[]).unwrap()) == expected);
            }
        });
        while !checks.is_finished() {
            drop(LmdbStore::temporary(MAP).unwrap());
        }
    });
}

#[test]
fn a_full_map_grows_under_readers() {
    let folder = tempfile::tempdir().unwrap();
    let store = LmdbStore::open(folder.path(), 1 << 16).unwrap();
    let count = || store.reader().unwrap().scan(&[]).unwrap().map(Result::unwrap).count();
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            (1..=10).for_each(|step| store.apply(&[numbered(step * 10_000)], POSITION).unwrap())
        });
        while !writer.is_finished() {
            assert_eq!(count() % 10_000, 0);
        }
    });
    assert_eq!(count(), 100_000);
}

#[test]
fn a_replacement_of_many_pieces_is_whole_or_changes_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let store = LmdbStore::open(folder.path(), 1 << 20).unwrap();
    let count = |reader: &dyn iaccf::kv::StoreReader| reader.scan(&[]).unwrap().count();
    let entries =
        || (0..3000u32).map(|key| Ok((key.to_be_bytes()[..].into(), vec![7; 4000].into())));
    store.apply(&[numbered(10)], POSITION).unwrap();
    let failing = entries().chain([Err(StoreError::Damaged("the last chunk".into()))]);
    assert!(store.replace(Box::new(failing), POSITION).is_err());
    let earlier = store.reader().unwrap();
    store.replace(Box::new(entries()), POSITION).unwrap();
    assert_eq!((count(&*earlier), count(&*store.reader().unwrap())), (10, 3000));
    drop(earlier);
    store.apply(&[numbered(3001)], POSITION).unwrap();
    drop(store);
    let store = LmdbStore::open_checked(folder.path(), 1 << 20).unwrap();
    assert_eq!(count(&*store.reader().unwrap()), 3001);
    assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), 2);
}

#[test]
fn every_flipped_bit_of_a_snapshot_is_noticed() {
    let (store, disk) = (MemoryStore::default(), Arc::new(MemoryDisk::default()));
    store.apply(&[numbered(10)], POSITION).unwrap();
    let snapshots = Snapshots::new(disk.clone());
    let id = snapshots.write(SeqNo(4), store.reader().unwrap().scan(&[]).unwrap(), 128).unwrap();
    let name = iaccf::disk::Disk::list(&*disk).unwrap().remove(0);
    let read = || {
        snapshots
            .open(&id)
            .and_then(|snapshot| snapshot.unwrap().entries().collect::<Result<Vec<_>, _>>())
    };
    assert_eq!(read().unwrap().len(), 10);
    for (at, bit) in (0..disk.bytes(&name).len()).map(|at| (at, 1 << (at % 8))) {
        disk.edit(&name, |bytes| bytes[at] ^= bit);
        assert!(matches!(read(), Err(StoreError::Damaged(_))), "byte {at}");
        disk.edit(&name, |bytes| bytes[at] ^= bit);
    }
}
