//! Shows library.sh what the guest library does. probe.ts has the same procedures.
#![no_std]

#[path = "../../guest/rust/iaccf.rs"]
mod iaccf;

use iaccf::{arguments, array, fail, integers, object, Argument, Json};

iaccf::procedures!(integer, pair, string, boolean, key, raw, nested, context);
iaccf::procedures!(put, get, get_integer, delete, scan, drain, put_and_fail, crash);
iaccf::procedures!(roster, chatter, overflow);

fn value() -> Argument {
    arguments(["value"])[0]
}

fn integer() -> Json {
    object! { "value": value().integer() }
}

fn pair() -> Json {
    let [a, second] = integers!["a", "second"];
    array([a.get(), second.get()])
}

fn string() -> Json {
    object! { "value": value().optional().map(Argument::string) }
}

fn boolean() -> Json {
    object! { "value": value().boolean() }
}

fn key() -> Json {
    object! { "value": value().key() }
}

fn raw() -> Json {
    object! { "value": value().raw() }
}

fn nested() -> Json {
    array(value().items().map(|item| {
        let [name, numbers] = item.fields(["name", "numbers"]);
        object! { "name": name.string(), "numbers": array(numbers.items().map(Argument::integer)) }
    }))
}

fn context() -> Json {
    object! { "caller": iaccf::caller(), "index": iaccf::index(), "time": iaccf::time() }
}

fn put() {
    let [key, value] = arguments(["key", "value"]);
    iaccf::put(key.string().as_bytes(), value.string().as_bytes());
}

fn stored_key() -> &'static [u8] {
    arguments(["key"])[0].string().as_bytes()
}

fn get() -> Json {
    object! { "value": iaccf::get(stored_key()) }
}

fn get_integer() -> Json {
    object! { "value": iaccf::get_integer(stored_key()).unwrap_or(-1) }
}

fn delete() {
    iaccf::delete(stored_key());
}

fn scan() -> Json {
    let [prefix, from, after, before] = arguments(["prefix", "from", "after", "before"]);
    let mut entries = iaccf::scan(prefix.string().as_bytes());
    if let Some(from) = from.optional() {
        entries = entries.from(from.string());
    }
    if let Some(after) = after.optional() {
        entries = entries.after(after.string());
    }
    if let Some(before) = before.optional() {
        entries = entries.before(before.string());
    }
    array(entries.map(|(key, value)| array([key, value])))
}

fn drain() -> Json {
    object! { "value": iaccf::scan(b"").map(|(key, _)| iaccf::delete(key)).count() as i64 }
}

fn put_and_fail() {
    iaccf::put(b"undone", b"");
    fail!("refused ", value().string());
}

fn crash() -> Json {
    object! { "value": [1i64][value().integer() as usize] }
}

fn roster() -> Json {
    let key = value().key();
    array([iaccf::member(&key), iaccf::enroller(&key)])
}

fn chatter() {
    iaccf::log(&iaccf::join!("é ", value().integer(), ".0, 2.5"));
}

fn overflow() -> Json {
    object! { "value": descend(value().integer()) }
}

#[inline(never)]
fn descend(depth: i64) -> i64 {
    if depth == 0 {
        return iaccf::index();
    }
    descend(depth - 1) % (iaccf::index() + depth)
}
