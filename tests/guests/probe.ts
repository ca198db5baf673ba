// Shows library.sh what the guest library does. probe.rs has the same procedures.

import * as iaccf from "./iaccf";
import { Argument, fail, JsonArray, JsonObject, readArguments, result } from "./iaccf";

function value(): Argument {
  return readArguments(["value"]).get("value");
}

function give<T>(value: T): void {
  result(new JsonObject().set("value", value));
}

function storedKey(): string {
  return readArguments(["key"]).get("key").string();
}

export function integer(): void {
  give(value().integer());
}

export function pair(): void {
  const args = readArguments(["a", "second"]);
  result(new JsonArray().push(args.get("a").integer()).push(args.get("second").integer()));
}

function echoString(): void {
  const argument = value();
  give(argument.given ? argument.string() : null);
}

function echoBoolean(): void {
  give(value().boolean());
}

export function key(): void {
  give(value().key());
}

export function raw(): void {
  give(value().raw());
}

export function nested(): void {
  const items = value().items();
  const echoed = new JsonArray();
  for (let at = 0; at < items.length; at++) {
    const item = items[at].fields(["name", "numbers"]);
    const copy = new JsonObject().set("name", item.get("name").string());
    const numbers = item.get("numbers").items();
    const read = new JsonArray();
    for (let number = 0; number < numbers.length; number++) read.push(numbers[number].integer());
    echoed.push(copy.set("numbers", read));
  }
  result(echoed);
}

export function context(): void {
  const json = new JsonObject().set("caller", iaccf.caller());
  result(json.set("index", iaccf.index()).set("time", iaccf.time()));
}

export function put(): void {
  const args = readArguments(["key", "value"]);
  iaccf.put(args.get("key").string(), args.get("value").string());
}

export function get(): void {
  give(iaccf.getString(storedKey()));
}

export function get_integer(): void {
  give(iaccf.getInteger(storedKey(), -1));
}

function remove(): void {
  iaccf.remove(storedKey());
}

export function scan(): void {
  const args = readArguments(["prefix", "from", "after", "before"]);
  const entries = iaccf.scan(args.get("prefix").string());
  if (args.get("from").given) entries.from(args.get("from").string());
  if (args.get("after").given) entries.after(args.get("after").string());
  if (args.get("before").given) entries.before(args.get("before").string());
  const found = new JsonArray();
  while (entries.next()) {
    found.push(new JsonArray().push(iaccf.text(entries.key)).push(iaccf.text(entries.value)));
  }
  result(found);
}

export function drain(): void {
  let count = 0;
  for (const entries = iaccf.scan(""); entries.next(); count++) iaccf.remove(entries.key);
  give(count);
}

export function put_and_fail(): void {
  iaccf.put("undone", "");
  fail("refused " + value().string());
}

export function crash(): void {
  give([1][<i32>value().integer()]);
}

export function roster(): void {
  const key = value().key();
  result(new JsonArray().push(iaccf.member(key)).push(iaccf.enroller(key)));
}

export function chatter(): void {
  trace("é", 2, <f64>value().integer(), 2.5);
}

export function overflow(): void {
  give(descend(value().integer()));
}

function descend(depth: i64): i64 {
  return depth == 0 ? iaccf.index() : descend(depth - 1) % (iaccf.index() + depth);
}

// These names are the language's own.
export { echoString as string, echoBoolean as boolean, remove as delete };
