//! Named counters: a module to start from. `sh build.sh` makes module.wasm.
#![no_std]

mod iaccf;

use iaccf::{arguments, fail, join, object, Argument, Json};

const PAGE: usize = 100;

iaccf::procedures!(add, list);

/// `{"name": "visits", "amount": 2}` gives `{"count": n}`. The amount is 1 if it is left out.
fn add() -> Json {
    let [name, amount] = arguments(["name", "amount"]);
    let key = join!("count/", name.string());
    let amount = amount.optional().map_or(1, Argument::integer);
    let count = iaccf::get_integer(&key).unwrap_or(0);
    let count = count.checked_add(amount).unwrap_or_else(|| fail!("the count would overflow"));
    iaccf::put_integer(&key, count);
    object! { "count": count }
}

/// Gives a page of `{"names": [...]}`. For the next one, pass the last name as `"after"`.
fn list() -> Json {
    let [after] = arguments(["after"]);
    let mut counters = iaccf::scan(b"count/");
    if let Some(after) = after.optional() {
        counters = counters.after(after.string());
    }
    object! { "names": iaccf::array(counters.take(PAGE).map(|(name, _)| name)) }
}
