//! What the in-memory host holds.

use crate::limits::{DEFAULT_FUEL, WRITE_BYTES};
use crate::{Error, PublicKey, Result, ensure};
use alloc::collections::BTreeMap;
use alloc::string::String;
use alloc::vec::Vec;
use core::cell::RefCell;

const LONGEST_NAME_BYTES: usize = 32;

std::thread_local! {
    static STATE: RefCell<Option<State>> = const { RefCell::new(None) };
}

/// Unwinds a call that the host has ended.
pub struct Stop(pub Error);

pub struct State {
    pub store: BTreeMap<Vec<u8>, Vec<u8>>,
    pub members: BTreeMap<PublicKey, String>,
    pub enrollers: BTreeMap<PublicKey, String>,
    pub caller: PublicKey,
    pub index: u64,
    pub time: u64,
    pub fuel: u64,
    pub name_bytes: usize,
    pub arguments: String,
    pub result: String,
    pub logs: Vec<String>,
    pub call: Option<Call>,
}

#[derive(Default)]
pub struct Call {
    burnt: u64,
    written: usize,
    /// What each key that it has written held before.
    earlier: BTreeMap<Vec<u8>, Option<Vec<u8>>>,
}

pub fn with_state<T>(work: impl FnOnce(&mut State) -> T) -> T {
    STATE.with_borrow_mut(|state| {
        work(state.as_mut().expect("a test needs `let host = TestHost::new();` first"))
    })
}

impl State {
    pub fn open() {
        assert!(STATE.with_borrow(Option::is_none), "a thread has one TestHost at a time");
        STATE.set(Some(State {
            store: BTreeMap::new(),
            members: BTreeMap::new(),
            enrollers: BTreeMap::new(),
            caller: PublicKey([0; 32]),
            index: 0,
            time: 0,
            fuel: DEFAULT_FUEL,
            name_bytes: LONGEST_NAME_BYTES,
            arguments: String::new(),
            result: String::new(),
            logs: Vec::new(),
            call: None,
        }));
    }

    pub fn close() {
        STATE.set(None);
    }

    pub fn begin(&mut self, arguments: String) {
        assert!(self.call.is_none(), "calls do not nest");
        (self.call, self.arguments) = (Some(Call::default()), arguments);
        self.index += 1;
        self.logs.clear();
    }

    pub fn end(&mut self, keep: bool) {
        let undone = self.call.take().filter(|_| !keep).unwrap_or_default();
        for (key, value) in undone.earlier {
            self.set(key, value);
        }
    }

    pub fn burn(&mut self, price: u64, bytes: usize) -> Result<()> {
        let Some(call) = &mut self.call else { return Ok(()) };
        call.burnt += price + bytes as u64;
        let fuel = self.fuel;
        ensure!(call.burnt <= fuel, "the module stopped after {fuel} fuel: it ran out of fuel");
        Ok(())
    }

    pub fn write(&mut self, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        let earlier = self.set(key.to_vec(), value.map(<[u8]>::to_vec));
        let Some(call) = &mut self.call else { return Ok(()) };
        call.earlier.entry(key.to_vec()).or_insert(earlier);
        call.written += self.name_bytes + 1 + key.len() + value.map_or(0, <[u8]>::len);
        ensure!(
            call.written <= WRITE_BYTES,
            "a transaction may write {WRITE_BYTES} bytes at most; this one has reached {}",
            call.written
        );
        Ok(())
    }

    fn set(&mut self, key: Vec<u8>, value: Option<Vec<u8>>) -> Option<Vec<u8>> {
        match value {
            Some(value) => self.store.insert(key, value),
            None => self.store.remove(&key),
        }
    }
}
