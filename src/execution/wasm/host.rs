//! Version 1 of the host interface: all that a module can see or do.

use super::limiter::{Figures, Limiter};
use super::probe::Probe;
use super::roster::Roster;
use crate::crypto::PublicKey;
use crate::execution::{Context, Failure};
use crate::protocol::limits::{MAX_KEY_BYTES, MAX_REPLY_BYTES, MAX_VALUE_BYTES};
use wasmi::{Caller, Error, Extern, Func, FuncType, Memory, Store, TrapCode, ValType};

/// The name that modules import from.
pub(super) const HOST_MODULE: &str = "iaccf_v1";

/// Fuel for a call to the host, for touching the store, and for seeking in it. Each byte that
/// crosses costs one more.
const CALL_FUEL: u64 = 20;
const STORE_FUEL: u64 = 500;
const SEEK_FUEL: u64 = 2000;

/// One call's side of the boundary.
pub(super) struct Host<'a, 'draft, 'store> {
    pub context: &'a mut Context<'draft, 'store>,
    pub arguments: &'a str,
    pub roster: &'a dyn Roster,
    pub figures: Figures,
    pub probe: Option<&'a mut Probe>,
    pub result: Option<Vec<u8>>,
    /// Why the host stopped the module.
    pub failure: Option<Failure>,
    pub memory: Option<Memory>,
    pub limiter: Limiter,
}

impl Host<'_, '_, '_> {
    /// `failure`, which came of a key and a value of these sizes, with the figure behind it.
    fn over_limit(&self, failure: Failure, key: u32, value: u32) -> Failure {
        let (verb, figure) = match (key as usize, value as usize) {
            (_, value) if value > MAX_VALUE_BYTES => ("has", value),
            (key, _) if key > MAX_KEY_BYTES => ("has", key),
            _ => ("has reached", self.context.written),
        };
        self.figures.add(failure, format_args!("this one {verb} {figure}"))
    }
}

#[derive(Clone, Copy)]
pub(super) enum HostFunction {
    Arguments,
    Result,
    Fail,
    Get,
    Put,
    Delete,
    Seek,
    Caller,
    Index,
    Time,
    Member,
    Enroller,
    Log,
}

impl HostFunction {
    pub fn named(name: &str, extended: bool) -> Option<HostFunction> {
        Some(match name {
            "arguments" => HostFunction::Arguments,
            "result" => HostFunction::Result,
            "fail" => HostFunction::Fail,
            "get" => HostFunction::Get,
            "put" => HostFunction::Put,
            "delete" => HostFunction::Delete,
            "seek" => HostFunction::Seek,
            "caller" => HostFunction::Caller,
            "index" => HostFunction::Index,
            "time" => HostFunction::Time,
            "member" if extended => HostFunction::Member,
            "enroller" if extended => HostFunction::Enroller,
            "log" if extended => HostFunction::Log,
            _ => return None,
        })
    }

    pub fn signature(self) -> FuncType {
        let (words, result) = match self {
            HostFunction::Arguments => (2, Some(ValType::I32)),
            HostFunction::Result
            | HostFunction::Fail
            | HostFunction::Delete
            | HostFunction::Log => (2, None),
            HostFunction::Member | HostFunction::Enroller => (3, Some(ValType::I32)),
            HostFunction::Get | HostFunction::Seek => (4, Some(ValType::I32)),
            HostFunction::Put => (4, None),
            HostFunction::Caller => (1, None),
            HostFunction::Index | HostFunction::Time => (0, Some(ValType::I64)),
        };
        FuncType::new(vec![ValType::I32; words], result)
    }

    pub fn instantiate(self, store: &mut Store<Host>) -> Func {
        match self {
            HostFunction::Arguments => {
                Func::wrap(store, |caller: Caller<Host>, to: u32, room: u32| {
                    cross(caller, CALL_FUEL, |guest, host| {
                        guest.give(Some(host.arguments.as_bytes()), to, room)
                    })
                })
            }
            HostFunction::Result => {
                Func::wrap(store, |caller: Caller<Host>, at: u32, length: u32| {
                    cross(caller, CALL_FUEL, |guest, host| {
                        if length as usize > MAX_REPLY_BYTES {
                            let limit =
                                format!("a result may have {MAX_REPLY_BYTES} bytes at most");
                            let figure = format_args!("this one has {length}");
                            return Err(host.figures.add(Failure::new(limit), figure));
                        }
                        host.result = Some(guest.take(at, length)?.to_vec());
                        Ok(())
                    })
                })
            }
            HostFunction::Fail => {
                Func::wrap(store, |caller: Caller<Host>, at: u32, length: u32| {
                    cross::<()>(caller, CALL_FUEL, |guest, _| {
                        Err(Failure::new(String::from_utf8_lossy(
                            guest.take(at, length.min(4096))?,
                        )))
                    })
                })
            }
            HostFunction::Get => Func::wrap(
                store,
                |caller: Caller<Host>, key: u32, length: u32, to: u32, room: u32| {
                    cross(caller, STORE_FUEL, |guest, host| {
                        let value = host.context.get(guest.take(key, length)?);
                        guest.give(
                            value.map_err(|limit| host.over_limit(limit, length, 0))?,
                            to,
                            room,
                        )
                    })
                },
            ),
            HostFunction::Put => Func::wrap(
                store,
                |caller: Caller<Host>, key: u32, length: u32, value: u32, size: u32| {
                    cross(caller, STORE_FUEL, |guest, host| {
                        let stored =
                            host.context.put(guest.take(key, length)?, guest.take(value, size)?);
                        stored.map_err(|limit| host.over_limit(limit, length, size))
                    })
                },
            ),
            HostFunction::Delete => {
                Func::wrap(store, |caller: Caller<Host>, key: u32, length: u32| {
                    cross(caller, STORE_FUEL, |guest, host| {
                        let deleted = host.context.delete(guest.take(key, length)?);
                        deleted.map_err(|limit| host.over_limit(limit, length, 0))
                    })
                })
            }
            HostFunction::Seek => Func::wrap(
                store,
                |caller: Caller<Host>, key: u32, length: u32, to: u32, room: u32| {
                    cross(caller, SEEK_FUEL, |guest, host| {
                        let found = host.context.seek(guest.take(key, length)?)?;
                        guest.give(found, to, room)
                    })
                },
            ),
            HostFunction::Caller => Func::wrap(store, |caller: Caller<Host>, to: u32| {
                cross(caller, CALL_FUEL, |guest, host| {
                    guest.give(Some(&host.context.caller().0), to, 32).map(drop)
                })
            }),
            HostFunction::Index => Func::wrap(store, |caller: Caller<Host>| {
                cross(caller, CALL_FUEL, |_, host| Ok(host.context.index().0))
            }),
            HostFunction::Time => Func::wrap(store, |caller: Caller<Host>| {
                cross(caller, CALL_FUEL, |_, host| Ok(host.context.time()))
            }),
            HostFunction::Member => {
                Func::wrap(store, |caller: Caller<Host>, key: u32, to: u32, room: u32| {
                    cross(caller, STORE_FUEL, |guest, host| {
                        let name = host.roster.member(&guest.take_key(key)?);
                        guest.give(name.map(str::as_bytes), to, room)
                    })
                })
            }
            HostFunction::Enroller => {
                Func::wrap(store, |caller: Caller<Host>, key: u32, to: u32, room: u32| {
                    cross(caller, STORE_FUEL, |guest, host| {
                        let name =
                            host.roster.enroller(&guest.take_key(key)?, host.context.draft)?;
                        guest.give(name.map(str::as_bytes), to, room)
                    })
                })
            }
            HostFunction::Log => Func::wrap(store, |caller: Caller<Host>, at: u32, length: u32| {
                cross(caller, CALL_FUEL, |guest, host| {
                    if let Some(probe) = &mut host.probe {
                        probe.log(guest.memory, at, length);
                    }
                    Ok(())
                })
            }),
        }
    }
}

/// The module's memory, and a count of the bytes that have crossed.
struct Guest<'a> {
    memory: &'a mut [u8],
    crossed: std::cell::Cell<u64>,
}

fn outside() -> Failure {
    Failure::new("the module gave the host a pointer outside its memory")
}

impl Guest<'_> {
    fn take(&self, at: u32, length: u32) -> Result<&[u8], Failure> {
        let bytes = self
            .memory
            .get(at as usize..)
            .and_then(|rest| rest.get(..length as usize))
            .ok_or_else(outside)?;
        self.crossed.update(|crossed| crossed + u64::from(length));
        Ok(bytes)
    }

    fn take_key(&self, at: u32) -> Result<PublicKey, Failure> {
        self.take(at, 32)?.try_into().map(PublicKey).map_err(|_| outside())
    }

    /// Copies as much of `bytes` as there is room for. Returns their full length, or -1 for none.
    fn give(&mut self, bytes: Option<&[u8]>, at: u32, room: u32) -> Result<i32, Failure> {
        let target = self
            .memory
            .get_mut(at as usize..)
            .and_then(|rest| rest.get_mut(..room as usize))
            .ok_or_else(outside)?;
        let Some(bytes) = bytes else { return Ok(-1) };
        let length = bytes.len().min(target.len());
        target[..length].copy_from_slice(&bytes[..length]);
        self.crossed.update(|crossed| crossed + length as u64);
        Ok(bytes.len() as i32)
    }
}

/// Does `work` for the module, and charges for it. A failure ends the call; the module cannot catch it.
fn cross<T>(
    mut caller: Caller<Host>,
    price: u64,
    work: impl FnOnce(&mut Guest, &mut Host) -> Result<T, Failure>,
) -> Result<T, Error> {
    let memory = caller
        .data()
        .memory
        .or_else(|| caller.get_export("memory").and_then(Extern::into_memory))
        .ok_or(TrapCode::MemoryOutOfBounds)?;
    let (memory_bytes, host) = memory.data_and_store_mut(&mut caller);
    host.memory = Some(memory);
    let mut guest = Guest { memory: memory_bytes, crossed: 0.into() };
    let answer = work(&mut guest, host).map_err(|failure| host.failure = Some(failure));
    let cost = price + guest.crossed.get();
    let left = caller.get_fuel()?.checked_sub(cost);
    caller.set_fuel(left.unwrap_or(0))?;
    answer
        .map_err(|()| Error::i32_exit(1))
        .and_then(|answer| left.map(|_| answer).ok_or_else(|| TrapCode::OutOfFuel.into()))
}
