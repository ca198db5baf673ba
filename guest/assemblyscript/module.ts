// Named counters: a module to start from. `sh build.sh` makes module.wasm.
// Each exported function is a procedure, and takes and returns nothing.

import * as iaccf from "./iaccf";
import { fail, JsonArray, JsonObject, readArguments, result } from "./iaccf";

const PAGE = 100;

/** `{"name": "visits", "amount": 2}` gives `{"count": n}`. The amount is 1 if it is left out. */
export function add(): void {
  const args = readArguments(["name", "amount"]);
  const key = "count/" + args.get("name").string();
  const amount: i64 = args.get("amount").given ? args.get("amount").integer() : 1;
  const before = iaccf.getInteger(key, 0);
  const count = before + amount;
  // AssemblyScript's arithmetic wraps without a word.
  if (amount < 0 ? count > before : count < before) fail("the count would overflow");
  iaccf.putInteger(key, count);
  result(new JsonObject().set("count", count));
}

/** Gives a page of `{"names": [...]}`. For the next one, pass the last name as `"after"`. */
export function list(): void {
  const after = readArguments(["after"]).get("after");
  const counters = iaccf.scan("count/");
  if (after.given) counters.after(after.string());
  const names = new JsonArray();
  for (let listed = 0; listed < PAGE && counters.next(); listed++) {
    names.push(iaccf.text(counters.key));
  }
  result(new JsonObject().set("names", names));
}
