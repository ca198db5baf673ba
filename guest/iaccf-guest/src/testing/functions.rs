//! The host interface, in memory.

use super::checks;
use super::state::{State, Stop, with_state};
use crate::limits::{KEY_BYTES, RESULT_BYTES, VALUE_BYTES};
use crate::{Error, PublicKey, Result};
use alloc::boxed::Box;
use alloc::string::String;
use alloc::vec::Vec;
use core::ops::Bound;

const CALL_FUEL: u64 = 20;
const STORE_FUEL: u64 = 500;
const SEEK_FUEL: u64 = 2000;

fn stop(error: Error) -> ! {
    assert!(with_state(|state| state.call.is_some()), "{error}");
    // Unlike a panic, this prints nothing.
    std::panic::resume_unwind(Box::new(Stop(error)))
}

/// Does `work`, and charges for it and for the `bytes` that go in. A procedure cannot handle a failure.
fn cross<T>(price: u64, bytes: usize, work: impl FnOnce(&mut State) -> Result<T>) -> T {
    let answer = with_state(|state| {
        let answer = work(state)?;
        state.burn(price, bytes).map(|()| answer)
    });
    answer.unwrap_or_else(|error| stop(error))
}

/// Charges for the bytes that come out.
fn give<T: AsRef<[u8]>>(answer: Option<T>) -> Option<T> {
    let bytes = answer.as_ref().map_or(0, |answer| answer.as_ref().len());
    cross(0, bytes, |_| Ok(answer))
}

fn look_up<T>(key: &[u8], read: impl FnOnce(&Vec<u8>) -> T) -> Option<T> {
    cross(STORE_FUEL, key.len(), |state| {
        checks::size("a key", key.len(), KEY_BYTES)?;
        Ok(state.store.get(key).map(read))
    })
}

fn write(key: &[u8], value: Option<&[u8]>) {
    let size = value.map_or(0, <[u8]>::len);
    cross(STORE_FUEL, key.len() + size, |state| {
        checks::size("a value", size, VALUE_BYTES)?;
        checks::size("a key", key.len(), KEY_BYTES)?;
        state.write(key, value)
    });
}

pub fn arguments() -> String {
    give(cross(CALL_FUEL, 0, |state| Ok(Some(state.arguments.clone())))).unwrap_or_default()
}

pub fn result(json: &str) {
    cross(CALL_FUEL, json.len(), |state| {
        checks::size("a result", json.len(), RESULT_BYTES)?;
        state.result = json.into();
        checks::result_nesting(json)
    });
}

pub fn fail(message: &str) -> ! {
    stop(Error::new(message))
}

pub fn get(key: &[u8]) -> Option<Vec<u8>> {
    give(look_up(key, Vec::clone))
}

pub fn contains(key: &[u8]) -> bool {
    look_up(key, |_| ()).is_some()
}

pub fn put(key: &[u8], value: &[u8]) {
    write(key, Some(value));
}

pub fn delete(key: &[u8]) {
    write(key, None);
}

pub fn seek(start: &[u8]) -> Option<Vec<u8>> {
    give(cross(SEEK_FUEL, start.len(), |state| {
        let mut later = state.store.range::<[u8], _>((Bound::Included(start), Bound::Unbounded));
        Ok(later.next().map(|(key, _)| key.clone()))
    }))
}

pub fn caller() -> [u8; 32] {
    cross(CALL_FUEL, 32, |state| Ok(state.caller.0))
}

pub fn index() -> u64 {
    cross(CALL_FUEL, 0, |state| Ok(state.index))
}

pub fn time() -> u64 {
    cross(CALL_FUEL, 0, |state| Ok(state.time))
}

pub fn member(key: &[u8; 32]) -> Option<String> {
    give(cross(STORE_FUEL, 32, |state| Ok(state.members.get(&PublicKey(*key)).cloned())))
}

pub fn enroller(key: &[u8; 32]) -> Option<String> {
    give(cross(STORE_FUEL, 32, |state| Ok(state.enrollers.get(&PublicKey(*key)).cloned())))
}

pub fn log(line: &str) {
    cross(CALL_FUEL, 0, |state| {
        std::eprintln!("log: {line}");
        state.logs.push(line.into());
        Ok(())
    });
}
