// The guest library for iaccf procedures.
//
// Each call gets a fresh instance, so nothing is ever freed. `fail`, `throw` and a false `assert`
// all end the call with an error outcome, and undo its writes. Where a key or a value is a type
// parameter, it may be a string, which is stored as UTF-8, or an ArrayBuffer.

namespace host {
  @external("iaccf_v1", "arguments")
  export declare function readArguments(to: usize, room: i32): i32;
  @external("iaccf_v1", "result")
  export declare function result(at: usize, length: i32): void;
  @external("iaccf_v1", "fail")
  export declare function fail(at: usize, length: i32): void;
  @external("iaccf_v1", "get")
  export declare function get(key: usize, length: i32, to: usize, room: i32): i32;
  @external("iaccf_v1", "put")
  export declare function put(key: usize, length: i32, value: usize, size: i32): void;
  @external("iaccf_v1", "delete")
  export declare function remove(key: usize, length: i32): void;
  @external("iaccf_v1", "seek")
  export declare function seek(key: usize, length: i32, to: usize, room: i32): i32;
  @external("iaccf_v1", "caller")
  export declare function caller(to: usize): void;
  @external("iaccf_v1", "index")
  export declare function index(): i64;
  @external("iaccf_v1", "time")
  export declare function time(): i64;
  @external("iaccf_v1", "member")
  export declare function member(key: usize, to: usize, room: i32): i32;
  @external("iaccf_v1", "enroller")
  export declare function enroller(key: usize, to: usize, room: i32): i32;
  @external("iaccf_v1", "log")
  export declare function log(at: usize, length: i32): void;
}

/** Holds any key, and most values, so that only a long value needs a second call to the host. */
const SCRATCH_BYTES = 256;
const SCRATCH = memory.data(SCRATCH_BYTES, 8);
const HEX = "0123456789abcdef";

const enum Char {
  Space = 0x20,
  Quote = 0x22,
  Comma = 0x2c,
  Minus = 0x2d,
  Zero = 0x30,
  Colon = 0x3a,
  OpenBracket = 0x5b,
  Backslash = 0x5c,
  CloseBracket = 0x5d,
  A = 0x61,
  F = 0x66,
  N = 0x6e,
  T = 0x74,
  U = 0x75,
  OpenBrace = 0x7b,
  CloseBrace = 0x7d,
}

/** Ends the call with `message` as its error outcome. */
export function fail(message: string): void {
  const encoded = bytes(message);
  host.fail(address(encoded), encoded.byteLength);
  unreachable();
}

/** build.sh makes this the runtime's `abort`, which `throw` and `assert` call. */
export function abort(message: string | null, file: string | null, line: u32, column: u32): void {
  const place = file === null ? "" : ` at ${file}:${decimal(line)}:${decimal(column)}`;
  fail("the module aborted" + place + (message === null ? "" : ": " + message));
}

/** Smaller than the runtime's `toString`, and every call pays for the module's size. */
function decimal(number: u32): string {
  const last = String.fromCharCode(Char.Zero + (number % 10));
  return number < 10 ? last : decimal(number / 10) + last;
}

/**
 * build.sh makes this the runtime's `trace`: `trace("paid", 1, amount)` writes a line that
 * `iaccf module run` shows, and a replica drops. A module that uses it needs rules 2.
 */
export function trace(
  message: string, count: i32 = 0, a: f64 = 0, b: f64 = 0, c: f64 = 0, d: f64 = 0, e: f64 = 0,
): void {
  const numbers: StaticArray<f64> = [a, b, c, d, e];
  for (let at = 0; at < min(count, numbers.length); at++) {
    message += (at == 0 ? " " : ", ") + numbers[at].toString();
  }
  const line = bytes(message);
  host.log(address(line), line.byteLength);
}

// Bytes and text

/** A string as UTF-8, or an ArrayBuffer as it is. */
export function bytes<T>(data: T): ArrayBuffer {
  if (isString<T>()) {
    return String.UTF8.encode(changetype<string>(data));
  } else {
    return data;
  }
}

/** UTF-8 as a string. */
export function text(data: ArrayBuffer): string {
  return String.UTF8.decode(data);
}

function address(data: ArrayBuffer): usize {
  return changetype<usize>(data);
}

function copied(at: usize, length: i32): ArrayBuffer {
  const copy = new ArrayBuffer(length);
  memory.copy(address(copy), at, length);
  return copy;
}

/** `first`, `second`, and then that many zero bytes. */
function joined(first: ArrayBuffer, second: ArrayBuffer, zeros: i32): ArrayBuffer {
  const both = new ArrayBuffer(first.byteLength + second.byteLength + zeros);
  memory.copy(address(both), address(first), first.byteLength);
  memory.copy(address(both) + first.byteLength, address(second), second.byteLength);
  return both;
}

/** The digit's value, or -1. */
function hexDigit(code: i32): i32 {
  if (<u32>(code - Char.Zero) < 10) return code - Char.Zero;
  const letter = (code | 0x20) - Char.A;
  return <u32>letter < 6 ? letter + 10 : -1;
}

// The transaction

/** The key that signed the request, as 64 lower-case hexadecimal digits. */
export function caller(): string {
  host.caller(SCRATCH);
  for (let at = 0; at < 32; at++) {
    const byte = load<u8>(SCRATCH + at);
    store<u8>(SCRATCH + 2 * at, HEX.charCodeAt(byte >> 4), 32);
    store<u8>(SCRATCH + 2 * at, HEX.charCodeAt(byte & 15), 33);
  }
  return String.UTF8.decodeUnsafe(SCRATCH + 32, 64);
}

/** The transaction's index, which no other transaction has. */
export function index(): i64 {
  return host.index();
}

/** The batch's agreed time, in milliseconds since 1970. It never decreases, and may lag. */
export function time(): i64 {
  return host.time();
}

/** The name of the member with this hexadecimal key, or null. A module that uses it needs rules 2. */
export function member(key: string): string | null {
  return nameInScratch(host.member(keyInScratch(key), SCRATCH, SCRATCH_BYTES));
}

/** The name of the member that has enrolled this key, or null. A module that uses it needs rules 2. */
export function enroller(key: string): string | null {
  return nameInScratch(host.enroller(keyInScratch(key), SCRATCH, SCRATCH_BYTES));
}

function keyInScratch(key: string): usize {
  for (let at = 0; at < 32; at++) {
    const byte = (hexDigit(key.charCodeAt(2 * at)) << 4) | hexDigit(key.charCodeAt(2 * at + 1));
    if (byte < 0 || key.length != 64) fail("a public key has 64 hexadecimal digits");
    store<u8>(SCRATCH + at, byte);
  }
  return SCRATCH;
}

function nameInScratch(length: i32): string | null {
  return length < 0 ? null : String.UTF8.decodeUnsafe(SCRATCH, min(length, SCRATCH_BYTES));
}

// The store

/** The value under `key`, or null. */
export function get<K>(key: K): ArrayBuffer | null {
  const name = bytes(key);
  const length = host.get(address(name), name.byteLength, SCRATCH, SCRATCH_BYTES);
  if (length < 0) return null;
  if (length <= SCRATCH_BYTES) return copied(SCRATCH, length);
  const value = new ArrayBuffer(length);
  host.get(address(name), name.byteLength, address(value), length);
  return value;
}

/** The string under `key`, or null. */
export function getString<K>(key: K): string | null {
  const value = get(key);
  return value === null ? null : text(value);
}

/** The number that `putInteger` stored under `key`, or `otherwise`. */
export function getInteger<K>(key: K, otherwise: i64): i64 {
  const name = bytes(key);
  const length = host.get(address(name), name.byteLength, SCRATCH, 8);
  if (length < 0) return otherwise;
  if (length != 8) fail("a stored value has an unexpected size");
  return load<i64>(SCRATCH);
}

/** Stores `value` under `key`. */
export function put<K, V>(key: K, value: V): void {
  const name = bytes(key);
  const data = bytes(value);
  host.put(address(name), name.byteLength, address(data), data.byteLength);
}

/** Stores `value` under `key`, as 8 little-endian bytes. */
export function putInteger<K>(key: K, value: i64): void {
  const name = bytes(key);
  store<i64>(SCRATCH, value);
  host.put(address(name), name.byteLength, SCRATCH, 8);
}

/** Removes `key`, if it is there. */
export function remove<K>(key: K): void {
  const name = bytes(key);
  host.remove(address(name), name.byteLength);
}

/** The first key at or after `start`, in byte order, or null. */
export function seek<K>(start: K): ArrayBuffer | null {
  const from = bytes(start);
  const length = host.seek(address(from), from.byteLength, SCRATCH, SCRATCH_BYTES);
  return length < 0 ? null : copied(SCRATCH, length);
}

/**
 * The entries whose keys begin with `prefix`, in byte order: `while (entries.next()) { ... }`.
 * The scan sees this call's writes, including those made between its steps.
 */
export function scan<K>(prefix: K): Scan {
  return new Scan(bytes(prefix));
}

/** See `scan`. Its bounds, like its `key`, leave out the prefix. */
export class Scan {
  /** The current entry, once `next` has returned true. */
  key: ArrayBuffer = new ArrayBuffer(0);
  value: ArrayBuffer = new ArrayBuffer(0);
  private start: ArrayBuffer;
  private end: ArrayBuffer | null = null;

  constructor(private prefix: ArrayBuffer) {
    this.start = prefix;
  }

  /** Starts at `key`. */
  from<K>(key: K): Scan {
    this.start = joined(this.prefix, bytes(key), 0);
    return this;
  }

  /** Starts just past `key`, as the next page of a listing does. */
  after<K>(key: K): Scan {
    this.start = joined(this.prefix, bytes(key), 1);
    return this;
  }

  /** Stops short of `key`. */
  before<K>(key: K): Scan {
    this.end = bytes(key);
    return this;
  }

  /** Moves to the next entry, if there is one. */
  next(): bool {
    const found = seek(this.start);
    const skipped = this.prefix.byteLength;
    if (found === null || found.byteLength < skipped) return false;
    if (memory.compare(address(found), address(this.prefix), skipped) != 0) return false;
    const key = copied(address(found) + skipped, found.byteLength - skipped);
    const end = this.end;
    if (end !== null) {
      const order = memory.compare(address(key), address(end), min(key.byteLength, end.byteLength));
      if (order > 0 || (order == 0 && key.byteLength >= end.byteLength)) return false;
    }
    this.key = key;
    this.value = get<ArrayBuffer>(found)!;
    this.after(key);
    return true;
  }
}

// Arguments

/** The call's arguments. Any that is not in `names` is refused, so that a misspelt one is not ignored. */
export function readArguments(names: StaticArray<string>): Fields {
  return new Fields(address(rawArguments()), names);
}

/** The call's arguments, as UTF-8. The host has checked that they are one JSON object. */
export function rawArguments(): ArrayBuffer {
  const length = host.readArguments(SCRATCH, SCRATCH_BYTES);
  if (length <= SCRATCH_BYTES) return copied(SCRATCH, length);
  const json = new ArrayBuffer(length);
  host.readArguments(address(json), length);
  return json;
}

/** The fields of a JSON object. */
export class Fields {
  private values: StaticArray<Argument | null>;

  /** `at` is in valid JSON, at an object or the space before it, so no scan can run off the end. */
  constructor(at: usize, private names: StaticArray<string>) {
    const values = new StaticArray<Argument | null>(names.length);
    this.values = values;
    at = pastSeparators(pastSeparators(at) + 1);
    while (load<u8>(at) == Char.Quote) {
      const end = pastString(at);
      const decoded = unescape(at, end);
      const name = decoded === null ? "?" : decoded;
      const position = names.indexOf(name);
      if (position < 0) {
        fail('unknown argument "' + shortened(name) + '"; this procedure takes: ' + listed(names));
      }
      // The host looks for repeats at the top level only.
      if (values[position] !== null) fail('argument "' + name + '" is given twice');
      const start = pastSeparators(end);
      at = pastValue(start);
      values[position] = new Argument(name, start, at);
      at = pastSeparators(at);
    }
  }

  /** The field `name`, perhaps absent. */
  get(name: string): Argument {
    const position = this.names.indexOf(name);
    if (position < 0) fail('the procedure reads "' + name + '", which it does not list');
    const value = this.values[position];
    return value === null ? new Argument(name, 0, 0) : value;
  }
}

/** One argument, perhaps absent. Reading it as what it is not fails, with a message that names it. */
export class Argument {
  constructor(private name: string, private start: usize, private end: usize) {}

  /** False if it is absent or null. */
  get given(): bool {
    return this.first != Char.N;
  }

  /** A signed 64-bit integer, read exactly. `1.0` and `1e3` are refused. */
  integer(): i64 {
    const negative = this.first == Char.Minus;
    let at = this.start + usize(negative);
    // JSON has no leading zeros, and 19 digits cannot overflow a u64.
    let exact = at < this.end && this.end - at <= 19;
    let magnitude: u64 = 0;
    for (; exact && at < this.end; at++) {
      const digit = <u32>load<u8>(at) - Char.Zero;
      exact = digit < 10;
      magnitude = magnitude * 10 + digit;
    }
    if (!exact || magnitude > <u64>i64.MAX_VALUE + u64(negative)) {
      this.refuse("a whole number that fits in 64 bits");
    }
    return <i64>(negative ? 0 - magnitude : magnitude);
  }

  /** A string, with its escapes resolved. */
  string(): string {
    const value = this.first == Char.Quote ? unescape(this.start, this.end) : null;
    if (value === null) this.refuse("a string");
    return changetype<string>(value);
  }

  /** `true` or `false`. */
  boolean(): bool {
    if (this.first != Char.T && this.first != Char.F) this.refuse("true or false");
    return this.first == Char.T;
  }

  /** A public key, in lower case as `caller` gives it. */
  key(): string {
    let valid = this.first == Char.Quote && this.end - this.start == 66;
    for (let at = 0; valid && at < 64; at++) {
      const digit = hexDigit(load<u8>(this.start + at, 1));
      valid = digit >= 0;
      store<u8>(SCRATCH + at, HEX.charCodeAt(digit));
    }
    if (!valid) this.refuse("a public key of 64 hexadecimal digits");
    return String.UTF8.decodeUnsafe(SCRATCH, 64);
  }

  /** The items of an array. */
  items(): Argument[] {
    if (this.first != Char.OpenBracket) this.refuse("an array");
    const items = new Array<Argument>();
    for (let at = pastSeparators(this.start + 1); at < this.end - 1; ) {
      const end = pastValue(at);
      items.push(new Argument(this.name, at, end));
      at = pastSeparators(end);
    }
    return items;
  }

  /** The fields of an object, as `readArguments` gives them. */
  fields(names: StaticArray<string>): Fields {
    if (this.first != Char.OpenBrace) this.refuse("an object");
    return new Fields(this.start, names);
  }

  /** Its JSON text, which is empty if it is absent. */
  raw(): string {
    return String.UTF8.decodeUnsafe(this.start, this.end - this.start);
  }

  /** Fails, saying that the argument must be `kind`. */
  refuse(kind: string): void {
    fail('argument "' + this.name + (this.given ? '" must be ' : '" is missing; it must be ') + kind);
  }

  /** An absent argument reads as null. */
  private get first(): i32 {
    return this.start == this.end ? Char.N : <i32>load<u8>(this.start);
  }
}

function pastSeparators(at: usize): usize {
  let byte = <i32>load<u8>(at);
  while (byte <= Char.Space || byte == Char.Comma || byte == Char.Colon) byte = load<u8>(++at);
  return at;
}

/** `at` is at the opening quote. */
function pastString(at: usize): usize {
  for (at++; load<u8>(at) != Char.Quote; at++) {
    if (load<u8>(at) == Char.Backslash) at++;
  }
  return at + 1;
}

function pastValue(at: usize): usize {
  let depth = 0;
  while (true) {
    const byte = <i32>load<u8>(at);
    const closes = byte == Char.CloseBrace || byte == Char.CloseBracket;
    if (depth == 0 && (closes || byte == Char.Comma || byte <= Char.Space)) return at;
    depth += i32(byte == Char.OpenBrace || byte == Char.OpenBracket) - i32(closes);
    at = byte == Char.Quote ? pastString(at) : at + 1;
  }
}

/** The JSON string from `start` to `end`, quotes included; or null if it has half a surrogate pair. */
function unescape(start: usize, end: usize): string | null {
  const quoted = String.UTF8.decodeUnsafe(start + 1, end - start - 2);
  const length = quoted.length;
  const units = new ArrayBuffer(2 * length);
  let size = 0;
  let lowIsDue = false;
  for (let at = 0; at < length; size += 2) {
    let unit = quoted.charCodeAt(at++);
    if (unit == Char.Backslash) {
      unit = quoted.charCodeAt(at++);
      if (unit == Char.U) {
        unit = 0;
        for (let digit = 0; digit < 4; digit++) unit = (unit << 4) | hexDigit(quoted.charCodeAt(at++));
      } else {
        for (let letter = 0; letter < 5; letter++) {
          if (unit == "bfnrt".charCodeAt(letter)) unit = "\b\f\n\r\t".charCodeAt(letter);
        }
      }
    }
    if (((unit & 0xfc00) == 0xdc00) != lowIsDue) return null;
    lowIsDue = (unit & 0xfc00) == 0xd800;
    store<u16>(address(units) + size, unit);
  }
  return lowIsDue ? null : String.UTF16.decodeUnsafe(address(units), size);
}

/** The first 64 characters, without splitting a surrogate pair. */
function shortened(name: string): string {
  let end = 0;
  for (let count = 0; count < 64; count++) end += (name.charCodeAt(end) & 0xfc00) == 0xd800 ? 2 : 1;
  return name.substring(0, end);
}

function listed(names: StaticArray<string>): string {
  let list = "";
  for (let at = 0; at < names.length; at++) list += (at == 0 ? "" : ", ") + names[at];
  return list;
}

// Results

/** Makes `json` the call's result. Without this it is `{}`. */
export function result(json: Json): void {
  host.result(address(json.data), json.length);
}

/** JSON text, which is complete after each step. A value is an integer, a bool, a string or Json. */
export abstract class Json {
  data: ArrayBuffer = new ArrayBuffer(64);
  length: i32 = 0;

  protected constructor(open: i32, close: i32) {
    this.byte(open);
    this.byte(close);
  }

  /** Takes back the closing bracket, to add an item. */
  protected reopen(): void {
    if (--this.length > 1) this.byte(Char.Comma);
  }

  protected value<T>(value: T): void {
    if (isBoolean<T>()) {
      this.ascii(value ? "true" : "false");
    } else if (isInteger<T>()) {
      const negative = isSigned<T>() && <i64>value < 0;
      if (negative) this.byte(Char.Minus);
      this.digits(negative ? 0 - <u64>value : <u64>value);
    } else if (!isReference<T>()) {
      ERROR("floats are not exact; give a result as an integer or a string");
    } else if (changetype<usize>(value) == 0) {
      this.ascii("null");
    } else if (isString<T>()) {
      this.string(changetype<string>(value));
    } else {
      const json: Json = value;
      memory.copy(this.reserve(json.length), address(json.data), json.length);
    }
  }

  protected byte(byte: i32): void {
    store<u8>(this.reserve(1), byte);
  }

  private reserve(size: i32): usize {
    const start = this.length;
    this.length += size;
    if (this.length > this.data.byteLength) {
      const larger = new ArrayBuffer(2 * this.length);
      memory.copy(address(larger), address(this.data), start);
      this.data = larger;
    }
    return address(this.data) + start;
  }

  private ascii(letters: string): void {
    for (let at = 0; at < letters.length; at++) this.byte(letters.charCodeAt(at));
  }

  /** `toString` would bring in tables for every radix, which every call pays for. */
  private digits(magnitude: u64): void {
    if (magnitude >= 10) this.digits(magnitude / 10);
    this.byte(Char.Zero + <i32>(magnitude % 10));
  }

  private string(value: string): void {
    const encoded = bytes(value);
    this.byte(Char.Quote);
    for (let at = 0; at < encoded.byteLength; at++) {
      const byte = <i32>load<u8>(address(encoded) + at);
      if (byte < Char.Space) {
        this.ascii("\\u00");
        this.byte(HEX.charCodeAt(byte >> 4));
        this.byte(HEX.charCodeAt(byte & 15));
      } else {
        if (byte == Char.Quote || byte == Char.Backslash) this.byte(Char.Backslash);
        this.byte(byte);
      }
    }
    this.byte(Char.Quote);
  }
}

/** `new JsonObject().set("count", 3).set("owner", caller())` */
export class JsonObject extends Json {
  constructor() {
    super(Char.OpenBrace, Char.CloseBrace);
  }

  set<T>(name: string, value: T): JsonObject {
    this.reopen();
    this.value(name);
    this.byte(Char.Colon);
    this.value(value);
    this.byte(Char.CloseBrace);
    return this;
  }
}

/** `new JsonArray().push(1).push("two")` */
export class JsonArray extends Json {
  constructor() {
    super(Char.OpenBracket, Char.CloseBracket);
  }

  push<T>(value: T): JsonArray {
    this.reopen();
    this.value(value);
    this.byte(Char.CloseBracket);
    return this;
  }
}
