//! Maps against `BTreeMap`, on the in-memory host.

use iaccf_guest::testing::TestHost;
use iaccf_guest::{Item, Key, Map, PublicKey, Result, raw};
use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::fmt::Debug;
use std::ops::Bound::{Excluded, Included, Unbounded};
use std::ops::RangeBounds as _;

const TEXTS: [&str; 10] = ["", "\0", "\0\0", "\0\u{1}", "\u{1}", "a", "a\0", "a\0b", "a/", "é"];

fn texts() -> impl Iterator<Item = String> + Clone {
    TEXTS.into_iter().map(String::from)
}

fn pairs<A: Clone, B>(
    left: impl Iterator<Item = A>,
    right: impl Iterator<Item = B> + Clone,
) -> impl Iterator<Item = (A, B)> {
    left.flat_map(move |a| right.clone().map(move |b| (a.clone(), b)))
}

/// Every range and every page size gives `keys` in their own order, whatever lies beside the map.
fn assert_ordered<K: Key + Ord + Clone + Debug>(keys: impl IntoIterator<Item = K>) {
    let (_host, map) = (TestHost::new(), Map::<K, usize>::new("m"));
    let keys: Vec<K> = keys.into_iter().collect::<BTreeSet<K>>().into_iter().collect();
    for neighbour in ["l/x", "m", "m.", "m0", "mm/x"] {
        raw::put(neighbour.as_bytes(), b"not JSON");
    }
    for (place, key) in keys.iter().enumerate().rev() {
        map.insert(key, &place).unwrap();
    }
    let entries: Vec<(K, usize)> = keys.iter().cloned().zip(0..).collect();
    assert_eq!(map.iter().collect::<Result<Vec<_>>>().unwrap(), entries);

    let some = keys.iter().step_by(keys.len().div_ceil(6));
    let bounds = some.flat_map(|key| [Included(key.clone()), Excluded(key.clone())]);
    let bounds = bounds.chain([Unbounded]);
    for range in pairs(bounds.clone(), bounds) {
        let expected: Vec<K> = keys.iter().filter(|key| range.contains(*key)).cloned().collect();
        assert_eq!(map.range(range).keys().collect::<Result<Vec<_>>>().unwrap(), expected);
    }
    for limit in [1, 2, keys.len(), keys.len() + 1] {
        let mut after = None;
        for (number, expected) in (1..).zip(entries.chunks(limit)) {
            let page = map.page(after, limit).unwrap();
            assert_eq!(page.items, expected);
            assert_eq!(page.next.is_some(), number * limit < keys.len());
            after = page.next;
        }
    }
}

#[test]
fn every_kind_of_key_keeps_its_order() {
    assert_ordered([0, 1, 255, 256, u64::MAX]);
    assert_ordered([i32::MIN, -256, -1, 0, 1, 256, i32::MAX]);
    assert_ordered([i128::MIN, -1, 0, i128::MAX]);
    assert_ordered([i64::MIN, -1, 0, 1, i64::MAX].map(Reverse));
    assert_ordered([0, 1, 256, u16::MAX].map(Reverse));
    assert_ordered([false, true]);
    assert_ordered([0, 9, 255].map(|byte| PublicKey([byte; 32])));
    assert_ordered(texts());
    assert_ordered(pairs(texts(), texts()));
    assert_ordered(pairs(texts().map(String::into_bytes), [0u8, 1, 255].into_iter()));
    assert_ordered(pairs(pairs(texts(), texts()), [-1i8, 0].into_iter()));
    assert_ordered(pairs(texts(), texts()).map(|(a, b)| (a, 0u8, b)));
}

#[test]
fn a_prefix_holds_only_its_own_entries() {
    let (_host, map) = (TestHost::new(), Map::<(String, String, u8), String>::new("m"));
    for (a, b) in pairs(texts(), texts()) {
        map.insert((&a, &b, 7), &format!("{a}|{b}")).unwrap();
    }
    for (a, b) in pairs(texts(), texts()) {
        assert_eq!(map.prefix(&a).iter().count(), TEXTS.len());
        let page = map.prefix(&a).prefix(&b).page(None, 5).unwrap();
        assert_eq!((page.items, page.next), (vec![(7, format!("{a}|{b}"))], None));
    }
}

#[test]
fn a_walk_sees_the_changes_that_are_made_on_the_way() {
    let (_host, map) = (TestHost::new(), Map::<u8, ()>::new("m"));
    [1, 2, 3].into_iter().for_each(|key| map.insert(key, &()).unwrap());
    let mut seen = Vec::new();
    for key in map.iter().keys().map(Result::unwrap) {
        seen.push(key);
        map.remove(key);
        map.remove(2);
        if key == 3 {
            map.insert(9, &()).unwrap();
        }
    }
    assert_eq!((seen, map.iter().count()), (vec![1, 3, 9], 0));
}

#[test]
fn an_entry_of_another_type_is_an_error_that_names_it() {
    let _host = TestHost::new();
    Map::<String, String>::new("m").insert("abc", &"text".into()).unwrap();
    let value = Map::<String, u8>::new("m").get("abc").unwrap_err();
    assert!(value.message().starts_with("the entry under m/abc cannot be read: invalid type"));
    let key = Map::<u16, String>::new("m").page(None, 1).unwrap_err();
    assert_eq!(key.message(), "the entry under m/abc cannot be read: its key is of another type");
    assert!(Map::<String, String>::new("m").page(None, 0).is_err());
}

#[test]
fn an_item_and_a_map_of_one_name_stay_apart() {
    let (_host, item, map) = (TestHost::new(), Item::<u8>::new("m"), Map::<String, u8>::new("m"));
    assert_eq!(item.update(|held| Ok(held.unwrap_or(4) + 1)), Ok(5));
    assert_eq!(map.update("", |held| Ok(held.unwrap_or(0) + 1)), Ok(1));
    assert_eq!(item.get(), Ok(Some(5)));
    item.remove();
    assert_eq!((item.get(), map.get("")), (Ok(None), Ok(Some(1))));
}

#[test]
fn a_float_is_read_back_exactly() {
    let (_host, item) = (TestHost::new(), Item::<f64>::new("price"));
    for cents in 1..=1000 {
        let price = f64::from(cents) / 100.0 * 1.07;
        item.set(&price).unwrap();
        assert_eq!(item.get(), Ok(Some(price)));
    }
}

#[test]
#[should_panic(expected = "must not contain `/`")]
fn a_name_has_no_separator() {
    Map::<u8, u8>::new("a/b");
}
