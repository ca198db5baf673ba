//! The lean guest library for iaccf procedures. Include it with `mod iaccf;` at the root of a
//! `#![no_std]` module. It needs no allocator, and shares no memory with one.
//!
//! Each call gets a fresh instance, so nothing is ever freed and all that is read is `'static`.
//! There is no `Result` either: [`fail!`] ends the call with an error outcome, and undoes its writes.

// Each module uses a part of the library, and the linker drops the rest.
#![allow(dead_code, unused_imports, unused_macros)]

use core::mem::MaybeUninit;
use core::ops::Deref;

mod host {
    #[link(wasm_import_module = "iaccf_v1")]
    extern "C" {
        pub fn arguments(to: *mut u8, room: usize) -> isize;
        pub fn result(at: *const u8, length: usize);
        pub fn fail(at: *const u8, length: usize) -> !;
        pub fn get(key: *const u8, length: usize, to: *mut u8, room: usize) -> isize;
        pub fn put(key: *const u8, length: usize, value: *const u8, size: usize);
        pub fn delete(key: *const u8, length: usize);
        pub fn seek(key: *const u8, length: usize, to: *mut u8, room: usize) -> isize;
        pub fn caller(to: *mut u8);
        pub fn index() -> u64;
        pub fn time() -> u64;
        pub fn member(key: *const u8, to: *mut u8, room: usize) -> isize;
        pub fn enroller(key: *const u8, to: *mut u8, room: usize) -> isize;
        // Natively, `log` is the logarithm.
        #[cfg_attr(target_arch = "wasm32", link_name = "log")]
        pub fn log_line(at: *const u8, length: usize);
    }
}

/// Exports functions as procedures. Each takes nothing, and returns [`Json`], or `()` for `{}`.
macro_rules! procedures {
    ($($name:ident),+ $(,)?) => {$(
        const _: () = {
            #[export_name = stringify!($name)]
            extern "C" fn __export() {
                $crate::iaccf::Reply::send($name());
            }
        };
    )+};
}

/// Joins [`Part`]s in a [`Buffer`]: `join!("holding/", asset, "/", owner)`.
macro_rules! join {
    ($($part:expr),+ $(,)?) => {{
        let mut buffer = $crate::iaccf::Buffer::new();
        $($crate::iaccf::Part::append_to(&$part, &mut buffer);)+
        buffer
    }};
}

/// Ends the call with an error outcome, joined from [`Part`]s: `fail!("no account ", number)`.
macro_rules! fail {
    ($message:literal $(,)?) => {
        $crate::iaccf::fail_with($message.as_bytes())
    };
    ($($part:expr),+ $(,)?) => {
        $crate::iaccf::fail_with(&$crate::iaccf::join!($($part),+))
    };
}

/// Makes a [`Json`] object: `object! { "count": 3, "owner": caller() }`. Names are not escaped.
macro_rules! object {
    ($first:literal: $first_value:expr $(, $name:literal: $value:expr)* $(,)?) => {
        $crate::iaccf::Json::raw($crate::iaccf::join!(
            concat!("{\"", $first, "\":"),
            $crate::iaccf::AsJson(&$first_value),
            $(concat!(",\"", $name, "\":"), $crate::iaccf::AsJson(&$value),)*
            "}"
        ))
    };
}

/// [`arguments`] for a procedure that takes only integers: `let [a, b] = integers!["a", "b"];`.
/// It takes a fraction of the fuel when they come in this order, with no spaces and no signs.
macro_rules! integers {
    ($($name:literal),+ $(,)?) => {{
        let mut reader = $crate::iaccf::PlainReader::start();
        let values = [$(reader.integer(concat!("\"", $name, "\":"))),+];
        reader.finish(values, &[$($name),+])
    }};
}

pub(crate) use {fail, integers, join, object, procedures};

/// Ends the call with `message` as its error outcome.
pub fn fail_with(message: &[u8]) -> ! {
    // SAFETY: the host only reads the slice, and never returns.
    unsafe { host::fail(message.as_ptr(), message.len()) }
}

/// Writes a line that `iaccf module run` shows, and a replica drops: `log(&join!("paid ", amount))`.
/// A module that uses this needs rules 2.
pub fn log(line: &[u8]) {
    // SAFETY: the host only reads the slice.
    unsafe { host::log_line(line.as_ptr(), line.len()) }
}

// Formatting the panic's message adds kilobytes of code, which every call pays for. So only
// `DEBUG=1 sh build.sh` does.
#[panic_handler]
fn panic(panic: &core::panic::PanicInfo) -> ! {
    if !cfg!(debug_assertions) {
        fail!("the module panicked");
    }
    struct Text(Buffer);
    impl core::fmt::Write for Text {
        fn write_str(&mut self, text: &str) -> core::fmt::Result {
            self.0.extend(text.as_bytes());
            Ok(())
        }
    }
    let mut text = Text(Buffer::new());
    let _ = core::fmt::write(&mut text, format_args!("the module {}", panic));
    // Newer compilers start the message on a line of its own.
    text.0.room.iter_mut().filter(|byte| **byte == b'\n').for_each(|byte| *byte = b' ');
    fail_with(&text.0)
}

// The transaction

/// A client's key. As text and in JSON, it is 64 hexadecimal digits.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct PublicKey(pub [u8; 32]);

impl PublicKey {
    /// Reads 64 hexadecimal digits.
    pub fn from_hex(text: &[u8]) -> Option<PublicKey> {
        if text.len() != 64 {
            return None;
        }
        let mut key = [0; 32];
        for (byte, pair) in key.iter_mut().zip(text.chunks_exact(2)) {
            *byte = read_hex(pair)? as u8;
        }
        Some(PublicKey(key))
    }
}

/// The key that signed the request.
pub fn caller() -> PublicKey {
    let mut key = [0; 32];
    // SAFETY: the host writes 32 bytes.
    unsafe { host::caller(key.as_mut_ptr()) };
    PublicKey(key)
}

/// The transaction's index, which no other transaction has.
pub fn index() -> i64 {
    // SAFETY: it touches no memory.
    unsafe { host::index() as i64 }
}

/// The batch's agreed time, in milliseconds since 1970. It never decreases, and may lag.
pub fn time() -> i64 {
    // SAFETY: it touches no memory.
    unsafe { host::time() as i64 }
}

/// The name of the member whose key this is. A module that uses this needs rules 2.
pub fn member(key: &PublicKey) -> Option<&'static [u8]> {
    // SAFETY: `member` reads 32 bytes, and answers as `receive` requires.
    unsafe { heap::receive(|to, room| host::member(key.0.as_ptr(), to, room)) }
}

/// The name of the member that has enrolled this client key. A module that uses this needs rules 2.
pub fn enroller(key: &PublicKey) -> Option<&'static [u8]> {
    // SAFETY: `enroller` reads 32 bytes, and answers as `receive` requires.
    unsafe { heap::receive(|to, room| host::enroller(key.0.as_ptr(), to, room)) }
}

// The store

/// The value under `key`.
pub fn get(key: &[u8]) -> Option<&'static [u8]> {
    // SAFETY: `get` reads the key, and answers as `receive` requires.
    unsafe { heap::receive(|to, room| host::get(key.as_ptr(), key.len(), to, room)) }
}

/// The value under `key`. Fails unless it has `N` bytes.
#[inline]
pub fn get_array<const N: usize>(key: &[u8]) -> Option<[u8; N]> {
    let mut value = MaybeUninit::<[u8; N]>::uninit();
    // SAFETY: the host reads the key, and writes `N` bytes at most.
    match unsafe { host::get(key.as_ptr(), key.len(), value.as_mut_ptr().cast(), N) } {
        -1 => None,
        // SAFETY: the host wrote all `N` bytes.
        length if length as usize == N => Some(unsafe { value.assume_init() }),
        _ => fail!("a stored value has an unexpected size"),
    }
}

/// The number that [`put_integer`] stored under `key`.
pub fn get_integer(key: &[u8]) -> Option<i64> {
    get_array(key).map(i64::from_le_bytes)
}

/// Stores `value` under `key`.
pub fn put(key: &[u8], value: &[u8]) {
    // SAFETY: the host only reads the two slices.
    unsafe { host::put(key.as_ptr(), key.len(), value.as_ptr(), value.len()) }
}

/// Stores `value` under `key`, as 8 little-endian bytes.
pub fn put_integer(key: &[u8], value: i64) {
    put(key, &value.to_le_bytes());
}

/// Removes `key`, if it is there.
pub fn delete(key: &[u8]) {
    // SAFETY: the host only reads the slice.
    unsafe { host::delete(key.as_ptr(), key.len()) }
}

/// The first key at or after `start`, in byte order.
pub fn seek(start: &[u8]) -> Option<&'static [u8]> {
    // SAFETY: `seek` reads the key, and answers as `receive` requires.
    unsafe { heap::receive(|to, room| host::seek(start.as_ptr(), start.len(), to, room)) }
}

/// The entries whose keys begin with `prefix`, in byte order, as the rest of the key and the value.
/// The scan sees this call's writes, including those made between its steps.
pub fn scan(prefix: &[u8]) -> Scan {
    Scan { next: join!(prefix), prefix: prefix.len(), end: None }
}

/// See [`scan`]. Its bounds, like the keys that it gives, leave out the prefix.
pub struct Scan {
    /// The prefix, and then the least key not yet given.
    next: Buffer,
    prefix: usize,
    end: Option<Buffer>,
}

impl Scan {
    /// Starts at `key`.
    pub fn from(mut self, key: impl Part) -> Scan {
        self.next.length = self.prefix;
        key.append_to(&mut self.next);
        self
    }

    /// Starts just past `key`, as the next page of a listing does.
    pub fn after(self, key: impl Part) -> Scan {
        let mut scan = self.from(key);
        scan.next.push(0);
        scan
    }

    /// Stops short of `key`.
    pub fn before(self, key: impl Part) -> Scan {
        Scan { end: Some(join!(key)), ..self }
    }
}

impl Iterator for Scan {
    type Item = (&'static [u8], &'static [u8]);

    fn next(&mut self) -> Option<Self::Item> {
        let key = seek(&self.next)?;
        let rest = key.strip_prefix(&self.next[..self.prefix])?;
        if matches!(&self.end, Some(end) if rest >= &end[..]) {
            return None;
        }
        self.next.length = self.prefix;
        self.next.extend(rest);
        self.next.push(0);
        Some((rest, get(key)?))
    }
}

// Arguments

/// The call's arguments, in the order of `names`. Any other argument is refused, so that a misspelt
/// one is not ignored: `let [to, amount] = arguments(["to", "amount"]);`.
#[inline(always)]
pub fn arguments<const N: usize>(names: [&'static str; N]) -> [Argument; N] {
    fields_of(raw_arguments(), names)
}

/// The text of the call's arguments. The host has checked that it is one JSON object.
#[inline(never)]
pub fn raw_arguments() -> &'static [u8] {
    // SAFETY: `arguments` answers as `receive` requires.
    unsafe { heap::receive(|to, room| host::arguments(to, room)) }.unwrap_or_default()
}

/// One argument, perhaps absent. Reading it as what it is not fails, with a message that names it.
#[derive(Clone, Copy)]
pub struct Argument {
    name: &'static str,
    /// One valid JSON value, or nothing.
    json: &'static [u8],
}

impl Argument {
    /// `None` if it is absent or null: `limit.optional().map_or(20, Argument::integer)`.
    pub fn optional(self) -> Option<Argument> {
        match self.json {
            [] | [b'n', ..] => None,
            _ => Some(self),
        }
    }

    /// A signed 64-bit integer, read exactly. `1.0` and `1e3` are refused.
    #[inline(always)]
    pub fn integer(self) -> i64 {
        read_integer(&self)
    }

    /// A string, with its escapes resolved.
    pub fn string(self) -> &'static str {
        let text = match self.json {
            [b'"', quoted @ .., _] => unescape(quoted),
            _ => None,
        };
        text.unwrap_or_else(|| self.refuse("a string"))
    }

    /// `true` or `false`.
    pub fn boolean(self) -> bool {
        match self.json {
            [b't', ..] => true,
            [b'f', ..] => false,
            _ => self.refuse("true or false"),
        }
    }

    /// A public key.
    pub fn key(self) -> PublicKey {
        let key = match self.json {
            [b'"', digits @ .., _] => PublicKey::from_hex(digits),
            _ => None,
        };
        key.unwrap_or_else(|| self.refuse("a public key of 64 hexadecimal digits"))
    }

    /// The items of an array.
    pub fn items(self) -> impl Iterator<Item = Argument> {
        let mut rest = match self.json {
            [b'[', items @ .., _] => items,
            _ => self.refuse("an array"),
        };
        core::iter::from_fn(move || {
            let (json, after) = split_value(skip_separators(rest));
            rest = after;
            (!json.is_empty()).then_some(Argument { json, ..self })
        })
    }

    /// The fields of an object, as [`arguments`] gives them.
    pub fn fields<const N: usize>(self, names: [&'static str; N]) -> [Argument; N] {
        match self.json {
            [b'{', ..] => fields_of(self.json, names),
            _ => self.refuse("an object"),
        }
    }

    /// Its JSON text, which is empty if it is absent.
    pub fn raw(self) -> &'static [u8] {
        self.json
    }

    /// Fails, saying that the argument must be `kind`.
    #[cold]
    #[inline(never)]
    pub fn refuse(&self, kind: &str) -> ! {
        let verb = if self.optional().is_some() { "\" " } else { "\" is missing; it " };
        fail!("argument \"", self.name, verb, "must be ", kind)
    }
}

/// An argument from [`integers!`].
#[derive(Clone, Copy)]
pub struct Integer {
    value: i64,
    /// Set if the arguments were not plain, and then `value` means nothing.
    unread: Option<&'static Argument>,
}

impl Integer {
    /// As [`Argument::integer`].
    #[inline(always)]
    pub fn get(self) -> i64 {
        self.unread.map_or(self.value, read_integer)
    }
}

/// Reads `{"a":1,"b":2}` for [`integers!`], and gives up on any other spelling.
#[doc(hidden)]
pub struct PlainReader {
    text: &'static [u8],
    /// From the `{` or `,` before the next name. Empty once it has given up.
    rest: &'static [u8],
}

impl PlainReader {
    #[inline(always)]
    pub fn start() -> PlainReader {
        let text = raw_arguments();
        PlainReader { text, rest: text }
    }

    /// Inlined, so that comparing `label` becomes comparing a few constants.
    #[inline(always)]
    pub fn integer(&mut self, label: &str) -> i64 {
        let digits = match core::mem::take(&mut self.rest) {
            [_, name @ ..] if name.len() > label.len() && same_start(name, label.as_bytes()) => {
                &name[label.len()..]
            }
            _ => return 0,
        };
        let (mut value, mut at) = (0i64, digits.as_ptr());
        loop {
            // SAFETY: `digits` ends where the arguments do, and their last byte is not a digit.
            let digit = i64::from(unsafe { *at }).wrapping_sub(b'0'.into());
            if digit as u64 > 9 {
                break;
            }
            (value, at) = (value.wrapping_mul(10).wrapping_add(digit), at.wrapping_add(1));
        }
        let length = (at as usize).wrapping_sub(digits.as_ptr() as usize);
        // 18 digits cannot overflow.
        if let 1..=18 = length {
            // SAFETY: `at` stopped inside `digits`.
            self.rest = unsafe { digits.get_unchecked(length..) };
        }
        value
    }

    #[inline(always)]
    pub fn finish<const N: usize>(
        self,
        values: [i64; N],
        names: &[&'static str; N],
    ) -> [Integer; N] {
        // Only the closing brace is left, if all went well.
        let unread = (self.rest.len() != 1).then(|| kept_fields(self.text, names));
        let mut integers = [Integer { value: 0, unread: None }; N];
        for (at, integer) in integers.iter_mut().enumerate() {
            *integer = Integer { value: values[at], unread: unread.map(|fields| &fields[at]) };
        }
        integers
    }
}

#[cold]
#[inline(never)]
fn kept_fields<const N: usize>(
    object: &'static [u8],
    names: &[&'static str; N],
) -> &'static [Argument; N] {
    heap::keep(fields_of(object, *names))
}

#[inline(always)]
fn fields_of<const N: usize>(object: &'static [u8], names: [&'static str; N]) -> [Argument; N] {
    let mut fields = [Argument { name: "", json: &[] }; N];
    for (field, name) in fields.iter_mut().zip(names) {
        field.name = name;
    }
    bind(object, &mut fields);
    fields
}

/// Gives each of `fields` its value, in one pass over a valid JSON object.
#[inline(never)]
fn bind(mut rest: &'static [u8], fields: &mut [Argument]) {
    // Between one value and the next name, valid JSON has no quote.
    while let [byte, tail @ ..] = rest {
        rest = tail;
        if *byte != b'"' {
            continue;
        }
        let plain = fields.iter_mut().find_map(|field| Some((past_name(tail, field.name)?, field)));
        let (after, field) = match plain {
            Some(found) => found,
            None => escaped_field(tail, fields),
        };
        // The host looks for repeats at the top level only.
        if !field.json.is_empty() {
            repeated(field.name);
        }
        (field.json, rest) = split_value(skip_separators(after));
    }
}

/// What follows `name` and its closing quote, if `text` starts with them.
#[inline(always)]
fn past_name<'a>(text: &'a [u8], name: &str) -> Option<&'a [u8]> {
    // Checking the quote first rules out most other names at once.
    match text.get(name.len()..)? {
        [b'"', after @ ..] if text.starts_with(name.as_bytes()) => Some(after),
        _ => None,
    }
}

/// Whether `text`, which is no shorter, starts with `start`. `starts_with` goes byte by byte.
#[inline(always)]
fn same_start(text: &[u8], start: &[u8]) -> bool {
    #[inline(always)]
    fn same<const N: usize>(text: &[u8], start: &[u8], at: usize) -> bool {
        let word = |bytes: &[u8]| {
            let mut word = [0; 8];
            word[..N].copy_from_slice(&bytes[at..][..N]);
            u64::from_le_bytes(word)
        };
        word(text) == word(start)
    }
    // The two words may overlap.
    match start.len() {
        length @ 4..=7 => same::<4>(text, start, 0) && same::<4>(text, start, length - 4),
        length @ 8..=16 => same::<8>(text, start, 0) && same::<8>(text, start, length - 8),
        _ => text.starts_with(start),
    }
}

/// The field for a name that is written with escapes. Refuses a name that is no field's.
#[cold]
#[inline(never)]
fn escaped_field<'a>(
    text: &'static [u8],
    fields: &'a mut [Argument],
) -> (&'static [u8], &'a mut Argument) {
    let after = past_string(text);
    let name = unescape(&text[..text.len() - after.len() - 1]).unwrap_or("?");
    if let Some(position) = fields.iter().position(|field| field.name == name) {
        return (after, &mut fields[position]);
    }
    let mut message = join!("unknown argument \"");
    let mut characters = 0;
    for byte in name.bytes() {
        characters += u32::from(byte & 0xc0 != 0x80);
        if characters > 64 {
            break;
        }
        message.push(byte);
    }
    message.extend(b"\"; this procedure takes: ");
    for (position, field) in fields.iter().enumerate() {
        message.extend(if position == 0 { b"" } else { b", " });
        message.extend(field.name.as_bytes());
    }
    fail_with(&message)
}

#[cold]
#[inline(never)]
fn repeated(name: &str) -> ! {
    fail!("argument \"", name, "\" is given twice")
}

#[inline(always)]
fn skip_separators(mut text: &[u8]) -> &[u8] {
    while let [b':' | b',' | 0..=b' ', rest @ ..] = text {
        text = rest;
    }
    text
}

/// The JSON value that `text` starts with, and what follows it.
#[inline(always)]
fn split_value(text: &[u8]) -> (&[u8], &[u8]) {
    let mut rest = text;
    // Most values are plain numbers, and end here.
    while let [b'0'..=b'9', tail @ ..] = rest {
        rest = tail;
    }
    if !matches!(rest, [b',' | b'}', ..]) {
        rest = past_value(rest);
    }
    (&text[..text.len().wrapping_sub(rest.len())], rest)
}

#[inline(never)]
fn past_value(mut text: &[u8]) -> &[u8] {
    let mut depth = 0u32;
    while let [byte, rest @ ..] = text {
        match byte {
            b',' | b'}' | b']' | 0..=b' ' if depth == 0 => break,
            b'"' => {
                text = past_string(rest);
                continue;
            }
            b'{' | b'[' => depth += 1,
            b'}' | b']' => depth -= 1,
            _ => {}
        }
        text = rest;
    }
    text
}

/// What follows the closing quote of the string that `text` is inside.
#[inline(never)]
fn past_string(mut text: &[u8]) -> &[u8] {
    loop {
        match text {
            [b'"', rest @ ..] => return rest,
            [b'\\', _, rest @ ..] | [_, rest @ ..] => text = rest,
            [] => return text,
        }
    }
}

#[inline(never)]
fn read_integer(argument: &Argument) -> i64 {
    let (negative, digits) = match argument.json {
        [b'-', digits @ ..] => (true, digits),
        digits => (false, digits),
    };
    // JSON has no leading zeros, and 19 digits cannot overflow a u64.
    let magnitude = digits.iter().try_fold(0u64, |sum, byte| {
        let digit = u64::from(*byte).wrapping_sub(b'0'.into());
        (digit < 10).then_some(sum.wrapping_mul(10).wrapping_add(digit))
    });
    match magnitude.filter(|_| matches!(digits.len(), 1..=19)) {
        Some(magnitude) if !negative && magnitude < 1 << 63 => magnitude as i64,
        Some(magnitude) if negative && magnitude <= 1 << 63 => magnitude.wrapping_neg() as i64,
        _ => argument.refuse("a whole number that fits in 64 bits"),
    }
}

/// The string that was between two quotes in the arguments, or `None` for half a surrogate pair.
#[inline(never)]
fn unescape(quoted: &'static [u8]) -> Option<&'static str> {
    let mut text = quoted;
    if quoted.iter().copied().any(|byte| byte == b'\\') {
        let (mut buffer, mut rest) = (Buffer::new(), quoted);
        while let [byte, tail @ ..] = rest {
            rest = tail;
            if *byte == b'\\' {
                buffer.extend(read_escape(&mut rest)?.encode_utf8(&mut [0; 4]).as_bytes());
            } else {
                buffer.push(*byte);
            }
        }
        text = buffer.leak();
    }
    // SAFETY: the arguments are UTF-8, and were cut at ASCII quotes. Each escape, which is ASCII
    // too, was replaced by a whole character.
    Some(unsafe { core::str::from_utf8_unchecked(text) })
}

/// Takes what follows a backslash from `text`.
fn read_escape(text: &mut &[u8]) -> Option<char> {
    let (letter, rest) = text.split_first()?;
    *text = rest;
    Some(match letter {
        b'b' => '\x08',
        b'f' => '\x0c',
        b'n' => '\n',
        b'r' => '\r',
        b't' => '\t',
        b'u' => {
            let mut code = read_hex(rest.get(..4)?)?;
            *text = rest.get(4..)?;
            if let (0xd800..=0xdbff, [b'\\', b'u', second @ ..]) = (code, *text) {
                let low = read_hex(second.get(..4)?).filter(|low| low >> 10 == 0xdc00 >> 10)?;
                code = 0x10000 + ((code & 0x3ff) << 10 | low & 0x3ff);
                *text = second.get(4..)?;
            }
            char::from_u32(code)?
        }
        other => char::from(*other),
    })
}

#[inline(never)]
fn read_hex(digits: &[u8]) -> Option<u32> {
    digits.iter().try_fold(0, |sum, digit| Some(sum << 4 | char::from(*digit).to_digit(16)?))
}

// Bytes and text

/// Bytes that can grow, for keys, values and messages.
#[derive(Default)]
pub struct Buffer {
    room: &'static mut [u8],
    length: usize,
}

impl Buffer {
    /// An empty one.
    pub fn new() -> Buffer {
        Buffer::default()
    }

    /// Appends one byte.
    #[inline(never)]
    pub fn push(&mut self, byte: u8) {
        match self.room.get_mut(self.length) {
            Some(slot) => (*slot, self.length) = (byte, self.length.wrapping_add(1)),
            None => self.extend(&[byte]),
        }
    }

    /// Appends `bytes`.
    #[inline(never)]
    pub fn extend(&mut self, bytes: &[u8]) {
        let end = self.length + bytes.len();
        if end > self.room.len() {
            let room = heap::allocate(end + end.max(64));
            room[..self.length].copy_from_slice(self);
            self.room = room;
        }
        self.room[self.length..end].copy_from_slice(bytes);
        self.length = end;
    }

    /// The bytes, for the rest of the call.
    pub fn leak(self) -> &'static [u8] {
        &self.room[..self.length]
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.room[..self.length]
    }
}

/// What [`join!`] and [`fail!`] take: bytes and strings as they are, numbers in decimal, and public
/// keys in hexadecimal.
pub trait Part {
    /// Appends this to `buffer`.
    fn append_to(&self, buffer: &mut Buffer);
}

impl<T: Part + ?Sized> Part for &T {
    fn append_to(&self, buffer: &mut Buffer) {
        T::append_to(self, buffer);
    }
}

impl Part for [u8] {
    fn append_to(&self, buffer: &mut Buffer) {
        buffer.extend(self);
    }
}

impl<const N: usize> Part for [u8; N] {
    fn append_to(&self, buffer: &mut Buffer) {
        buffer.extend(self);
    }
}

impl Part for Buffer {
    fn append_to(&self, buffer: &mut Buffer) {
        buffer.extend(self);
    }
}

impl Part for str {
    fn append_to(&self, buffer: &mut Buffer) {
        buffer.extend(self.as_bytes());
    }
}

impl Part for i64 {
    #[inline(never)]
    fn append_to(&self, buffer: &mut Buffer) {
        // Filled from the end, over minus signs, so that a negative number takes one byte more.
        let (mut text, mut start, mut rest) = ([b'-'; 20], 20usize, self.unsigned_abs());
        loop {
            start = start.wrapping_sub(1);
            text[start] = b'0' | (rest % 10) as u8;
            rest /= 10;
            if rest == 0 {
                break;
            }
        }
        buffer.extend(&text[start.wrapping_sub(usize::from(*self < 0))..]);
    }
}

impl Part for PublicKey {
    #[inline(never)]
    fn append_to(&self, buffer: &mut Buffer) {
        let mut text = [0; 64];
        for (pair, byte) in text.chunks_exact_mut(2).zip(&self.0) {
            pair.copy_from_slice(&hex_pair(*byte));
        }
        buffer.extend(&text);
    }
}

fn hex_pair(byte: u8) -> [u8; 2] {
    let digits = b"0123456789abcdef";
    [digits[usize::from(byte >> 4)], digits[usize::from(byte & 15)]]
}

// Results

/// JSON text, from [`object!`] or [`array`].
pub struct Json(Buffer);

impl Json {
    /// Text that is JSON already. The host refuses a result that is not.
    pub fn raw(text: Buffer) -> Json {
        Json(text)
    }
}

/// A JSON array of `items`.
pub fn array<T: ToJson>(items: impl IntoIterator<Item = T>) -> Json {
    let mut text = join!("[");
    for item in items {
        if text.len() > 1 {
            text.push(b',');
        }
        item.write_json(&mut text);
    }
    text.push(b']');
    Json(text)
}

/// What [`object!`] and [`array`] take.
pub trait ToJson {
    /// Appends this to `buffer`, as one JSON value.
    fn write_json(&self, buffer: &mut Buffer);
}

/// A value's JSON text, as a [`Part`].
pub struct AsJson<'a, T: ?Sized>(pub &'a T);

impl<T: ToJson + ?Sized> Part for AsJson<'_, T> {
    fn append_to(&self, buffer: &mut Buffer) {
        self.0.write_json(buffer);
    }
}

impl<T: ToJson + ?Sized> ToJson for &T {
    fn write_json(&self, buffer: &mut Buffer) {
        T::write_json(self, buffer);
    }
}

impl<T: ToJson> ToJson for Option<T> {
    fn write_json(&self, buffer: &mut Buffer) {
        match self {
            Some(value) => value.write_json(buffer),
            None => buffer.extend(b"null"),
        }
    }
}

impl ToJson for Json {
    fn write_json(&self, buffer: &mut Buffer) {
        buffer.extend(&self.0);
    }
}

impl ToJson for bool {
    fn write_json(&self, buffer: &mut Buffer) {
        buffer.extend(if *self { b"true" } else { b"false" });
    }
}

impl ToJson for i64 {
    fn write_json(&self, buffer: &mut Buffer) {
        self.append_to(buffer);
    }
}

impl ToJson for PublicKey {
    fn write_json(&self, buffer: &mut Buffer) {
        buffer.push(b'"');
        self.append_to(buffer);
        buffer.push(b'"');
    }
}

impl ToJson for str {
    fn write_json(&self, buffer: &mut Buffer) {
        self.as_bytes().write_json(buffer);
    }
}

/// A string, as read from the store. The host refuses a result that is not UTF-8.
impl ToJson for [u8] {
    #[inline(never)]
    fn write_json(&self, buffer: &mut Buffer) {
        buffer.push(b'"');
        let mut rest = self;
        while let Some(at) = rest.iter().position(|byte| matches!(byte, b'"' | b'\\' | 0..=0x1f)) {
            buffer.extend(&rest[..at]);
            match rest[at] {
                byte @ (b'"' | b'\\') => buffer.extend(&[b'\\', byte]),
                byte => {
                    buffer.extend(b"\\u00");
                    buffer.extend(&hex_pair(byte));
                }
            }
            rest = &rest[at + 1..];
        }
        buffer.extend(rest);
        buffer.push(b'"');
    }
}

/// What a procedure may return.
pub trait Reply {
    /// Makes this the call's result.
    fn send(self);
}

impl Reply for () {
    // The host's own result is `{}`.
    fn send(self) {}
}

impl Reply for Json {
    fn send(self) {
        // SAFETY: the host only reads the slice.
        unsafe { host::result(self.0.as_ptr(), self.0.len()) }
    }
}

/// Hands out memory in order, and never takes any back. It starts with a static block. Further blocks
/// come from the module's allocator if it has one, and are otherwise fresh pages.
mod heap {
    use core::alloc::Layout;
    use core::cell::UnsafeCell;
    use core::ptr::addr_of;

    const PAGE_BYTES: usize = 64 << 10;
    /// With the stack and a small module's data, this fits in one page.
    const FIRST_BYTES: usize = 16 << 10;

    static mut FIRST: UnsafeCell<[u8; FIRST_BYTES]> = UnsafeCell::new([0; FIRST_BYTES]);
    /// The end of the current block, and the bytes that are free before it.
    #[allow(unused_unsafe)] // Newer compilers take a static's address without `unsafe`.
                            // SAFETY: it only takes an address.
    static mut END: *mut u8 = unsafe { (addr_of!(FIRST) as *mut u8).wrapping_add(FIRST_BYTES) };
    static mut ROOM: usize = FIRST_BYTES;

    /// The first free byte, and how many there are in its block.
    #[inline(always)]
    fn free() -> (*mut u8, usize) {
        // SAFETY: a module has one thread, and no reference to either is ever made.
        unsafe { (END.wrapping_sub(ROOM), ROOM) }
    }

    /// Takes the next `length` free bytes.
    ///
    /// # Safety
    /// That many must be free.
    #[inline(always)]
    unsafe fn claim(start: *mut u8, length: usize) -> &'static mut [u8] {
        ROOM = ROOM.wrapping_sub(length);
        core::slice::from_raw_parts_mut(start, length)
    }

    #[inline(never)]
    pub fn allocate(length: usize) -> &'static mut [u8] {
        if length > free().1 {
            start_block(length);
        }
        // SAFETY: the block has that much room, and is all initialised.
        unsafe { claim(free().0, length) }
    }

    /// Stands in for the crate of this name, in a module that has no `extern crate alloc;`.
    #[allow(clippy::module_inception)]
    mod alloc {
        pub mod alloc {
            pub unsafe fn alloc_zeroed(_: core::alloc::Layout) -> *mut u8 {
                core::ptr::null_mut()
            }
        }
    }

    #[cold]
    #[inline(never)]
    fn start_block(least: usize) {
        // With room for a few more of this size, so that little is left unused at a block's end.
        let pages = (least / PAGE_BYTES).wrapping_add((least / (PAGE_BYTES / 4)).min(3) + 1);
        let bytes = pages.saturating_mul(PAGE_BYTES);
        let allocate_zeroed = {
            // If the root names the real `alloc`, this hides the stand-in. Some allocators take all
            // memory for their own, even pages that others have grown.
            use crate::*;
            alloc::alloc::alloc_zeroed
        };
        let layout = Layout::from_size_align(bytes, 1).ok();
        // SAFETY: the layout has at least one page.
        let allocated = layout.map(|layout| unsafe { allocate_zeroed(layout) });
        match allocated.filter(|start| !start.is_null()).or_else(|| grow(pages)) {
            // SAFETY: a module has one thread, and no reference to either is ever made.
            Some(start) => unsafe { (END, ROOM) = (start.wrapping_add(bytes), bytes) },
            None => super::fail!("the module is out of memory"),
        }
    }

    /// Moves `value` to where it lasts for the rest of the call.
    pub fn keep<T>(value: T) -> &'static T {
        let alignment = core::mem::align_of::<T>();
        let start = allocate(core::mem::size_of::<T>() + alignment).as_mut_ptr();
        let padding = (start as usize).wrapping_neg() % alignment;
        let place = start.wrapping_add(padding).cast::<T>();
        // SAFETY: `place` is aligned, and lies with all of `T` in memory that nothing else has.
        unsafe {
            place.write(value);
            &*place
        }
    }

    /// Has the host write into free memory, so that only a long answer needs a second call.
    ///
    /// # Safety
    /// `ask(to, room)` must write no more than `room` bytes, and return the answer's full length,
    /// or -1 if there is none.
    #[inline(always)]
    pub unsafe fn receive(ask: impl Fn(*mut u8, usize) -> isize) -> Option<&'static [u8]> {
        let (start, room) = free();
        let length = usize::try_from(ask(start, room)).ok()?;
        if length <= room {
            return Some(claim(start, length));
        }
        let answer = allocate(length);
        ask(answer.as_mut_ptr(), length);
        Some(answer)
    }

    /// The start of that many fresh pages.
    #[cfg(target_arch = "wasm32")]
    fn grow(pages: usize) -> Option<*mut u8> {
        let first = core::arch::wasm32::memory_grow(0, pages);
        first.checked_mul(PAGE_BYTES).map(|start| start as *mut u8)
    }

    // Editors and linters check a module for their own machine, where it can never be linked.
    #[cfg(not(target_arch = "wasm32"))]
    fn grow(_: usize) -> Option<*mut u8> {
        None
    }
}
