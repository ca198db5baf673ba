//! Exercises the guest crate. It is the `src/lib.rs` of a project from `iaccf module new`, and its tests
//! hold the in-memory host to what `iaccf module run` makes of the module.wasm beside it.

use iaccf_guest::{Map, Page, PublicKey, Result, bail, log, procedure, raw};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

const INVOICES: Map<(String, u32), Invoice> = Map::new("invoice");

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Invoice {
    memo: String,
    lines: Vec<Line>,
}

#[derive(Serialize, Deserialize)]
struct Line {
    text: String,
    quantity: u32,
    price: f64,
}

#[procedure]
fn save(customer: &str, number: u32, invoice: Invoice) -> Result<()> {
    INVOICES.insert((customer, number), &invoice)
}

#[procedure]
fn save_many(customer: &str, invoices: &[Invoice]) -> Result<usize> {
    for (number, invoice) in (0..).zip(invoices) {
        INVOICES.insert((customer, number), invoice)?;
    }
    Ok(invoices.len())
}

#[procedure]
fn list(customer: &str, after: Option<u32>, limit: usize) -> Result<Page<(u32, Invoice), u32>> {
    INVOICES.prefix(customer).page(after, limit)
}

#[procedure]
fn context(key: Option<PublicKey>) -> Result<Value> {
    let key = key.unwrap_or_else(iaccf_guest::caller);
    let (index, time) = (iaccf_guest::index(), iaccf_guest::time());
    log!("asked about {key:.8}");
    Ok(json!([key, index, time, iaccf_guest::member(&key), iaccf_guest::enroller(&key)]))
}

#[procedure]
fn r#type(r#in: Value) -> Result<Value, std::convert::Infallible> {
    Ok(r#in)
}

#[procedure]
fn parse(text: &str) -> Result<i8> {
    raw::put(b"parsed", text.as_bytes());
    Ok(text.parse()?)
}

#[procedure]
fn get(key: usize) -> Result<Option<usize>> {
    Ok(raw::get(&b"parsed".repeat(key)[..key]).map(|value| value.len()))
}

#[procedure]
fn write(key: usize, value: usize, times: usize) -> Result<()> {
    (0..times).for_each(|_| raw::put(&vec![b'k'; key], &vec![b'v'; value]));
    Ok(())
}

#[procedure]
fn give(bytes: usize, depth: usize) -> Result<Value> {
    Ok((0..depth).fold(json!("[".repeat(bytes)), |inner, _| json!([inner])))
}

#[procedure]
fn complain(characters: usize) -> Result<()> {
    bail!("{}", "é".repeat(characters))
}

#[procedure]
fn crash(place: usize) -> Result<u8> {
    raw::delete(b"parsed");
    Ok([1, 2][place])
}

#[procedure]
fn spin() -> Result<()> {
    while raw::seek(b"").is_some() || !raw::contains(b"never") {}
    Ok(())
}

#[procedure]
fn overflow(depth: u64) -> Result<u64> {
    Ok(descend(depth))
}

#[inline(never)]
fn descend(depth: u64) -> u64 {
    if depth == 0 { 1 } else { descend(depth - 1) % (iaccf_guest::index() + depth) }
}

#[cfg(test)]
mod tests {
    use super::*;
    use iaccf_guest::limits::DEFAULT_FUEL;
    use iaccf_guest::testing::TestHost;
    use std::fmt::Display;
    use std::process::Command;

    const CALLER: PublicKey = PublicKey([0; 32]);

    /// The two hosts, which get the same calls.
    struct Both {
        native: TestHost,
        state: String,
        fuel: u64,
    }

    impl Both {
        fn new(name: &str) -> Both {
            let native = TestHost::new();
            native.set_name("trial").set_time(77).add_member("bank", CALLER).enrol("shop", CALLER);
            let _ = std::fs::remove_dir_all(format!("state/{name}"));
            std::fs::create_dir_all(format!("state/{name}")).unwrap();
            Both { native, state: format!("state/{name}"), fuel: DEFAULT_FUEL }
        }

        fn real(&self, name: &str, arguments: &str) -> Value {
            let file = format!("{}/arguments.json", self.state);
            std::fs::write(&file, arguments).unwrap();
            let mut run = Command::new("iaccf");
            run.args(["module", "run", "module.wasm", name, &format!("@{file}"), "--json"]);
            run.args(["--time=77", "--member=bank", "--enrolled-by=shop", "--state", &self.state]);
            run.arg(format!("--fuel={}", self.fuel));
            serde_json::from_slice(&run.output().unwrap().stdout).unwrap()
        }

        #[track_caller]
        fn agreed(
            &self,
            name: &str,
            procedure: fn(&str) -> Result<String>,
            arguments: impl Display,
        ) -> Result<Value, String> {
            let real = self.real(name, &arguments.to_string());
            let native = self.native.call_json(procedure, arguments).map_err(|it| it.to_string());
            let error = real["error"].as_str().map(String::from);
            assert_eq!(native, error.map_or(Ok(real["result"].clone()), Err));
            assert_eq!(json!(self.native.logs()), real["logs"]);
            native
        }
    }

    #[track_caller]
    fn assert_ends(outcome: Result<Value, String>, ending: &str) {
        let error = outcome.unwrap_err();
        assert!(error.ends_with(ending), "{error}");
    }

    fn invoice(memo: &str) -> Value {
        let line = json!({ "text": "Blue widget", "quantity": 3, "price": 19.99 });
        json!({ "memo": memo, "lines": [line, line, line] })
    }

    #[test]
    fn typed_values_come_back_in_pages() {
        let (both, long) = (Both::new("pages"), "m".repeat(34_000));
        for (customer, number, memo) in [("a", 256, &*long), ("a", 2, "\"é\n"), ("ab", 1, "")] {
            let call = json!({ "customer": customer, "number": number, "invoice": invoice(memo) });
            assert_eq!(both.agreed("save", save_json, call), Ok(json!({})));
        }
        let page = |after| {
            both.agreed("list", list_json, json!({ "customer": "a", "after": after, "limit": 1 }))
        };
        assert_eq!(page(None), Ok(json!({ "items": [[2, invoice("\"é\n")]], "next": 2 })));
        assert_eq!(page(Some(2)), Ok(json!({ "items": [[256, invoice(&long)]], "next": null })));
    }

    #[test]
    fn a_procedure_knows_its_transaction_and_the_members() {
        let (both, other) = (Both::new("context"), PublicKey([0xab; 32]));
        let own = both.agreed("context", context_json, "{}");
        assert_eq!(own, Ok(json!([CALLER, 1, 77, "bank", "shop"])));
        let asked = both.agreed("context", context_json, json!({ "key": "AB".repeat(32) }));
        assert_eq!(asked, Ok(json!([other, 2, 77, null, null])));
        assert_eq!(both.native.logs(), ["asked about abababab"]);
    }

    #[test]
    fn a_wrong_argument_is_named() {
        let both = Both::new("arguments");
        let many: Value = (0..65).map(|name| (name.to_string(), 0)).collect();
        let deep = format!(r#"{{"text":{}{}}}"#, "[".repeat(32), "]".repeat(32));
        for (arguments, ending) in [
            ("{}", r#"argument "text" is missing"#),
            (r#"{"text":5}"#, r#"argument "text": invalid type: integer `5`, expected a string"#),
            (r#"{"txet":"5"}"#, r#"unknown argument "txet"; this procedure takes: text"#),
            (r#"{"text":"5","te\u0078t":"6"}"#, r#"argument "text" is given twice"#),
            ("[]", "the arguments must be one JSON object"),
            (&many.to_string(), "64 arguments at most"),
            (&deep, "32 levels deep at most"),
        ] {
            assert_ends(both.agreed("parse", parse_json, arguments), ending);
        }
        assert_ends(both.agreed("context", context_json, r#"{"key":"a"}"#), "hexadecimal digits");
        assert_eq!(both.agreed("type", type_json, r#"{"\u0069n":null}"#), Ok(Value::Null));
    }

    #[test]
    fn an_error_or_a_panic_undoes_the_writes() {
        let both = Both::new("undo");
        assert_eq!(both.agreed("parse", parse_json, r#"{"text":"-12"}"#), Ok(json!(-12)));
        assert_ends(both.agreed("parse", parse_json, r#"{"text":"1000"}"#), "fit in target type");

        let message = "index out of bounds: the len is 2 but the index is 5";
        let native = both.native.call(|| crash(5)).unwrap_err();
        assert_eq!(native.message(), format!("the module panicked: {message}"));
        let line =
            include_str!("lib.rs").lines().position(|line| line.contains("[place]")).unwrap();
        let real = format!("the module panicked at src/lib.rs:{}:8: {message}", line + 1);
        assert_eq!(both.real("crash", r#"{"place":5}"#)["error"], real);
        assert_eq!(both.agreed("get", get_json, r#"{"key":6}"#), Ok(json!(3)));
    }

    #[test]
    fn both_hosts_have_the_same_limits() {
        // Serde needs more than the default to write the longest result.
        let both = Both { fuel: 6 * DEFAULT_FUEL, ..Both::new("limits") };
        let write = |key, value, times| {
            both.agreed("write", write_json, json!({ "key": key, "value": value, "times": times }))
        };
        assert!(write(256, 65_536, 1).is_ok() && write(2, 65_528, 16).is_ok());
        assert_ends(write(257, 0, 1), "this one has 257");
        assert_ends(write(300, 65_537, 1), "this one has 65537");
        assert_ends(write(2, 65_529, 16), "this one has reached 1048592");
        assert_ends(both.agreed("get", get_json, r#"{"key":257}"#), "this one has 257");

        let give = |bytes, depth| {
            both.agreed("give", give_json, json!({ "bytes": bytes, "depth": depth }))
        };
        assert!(give(50, 32).is_ok());
        assert_ends(give(0, 33), "the result has 33");
        assert_ends(give(2_097_151, 0), "this one has 2097153");
        let long = both.agreed("complain", complain_json, r#"{"characters":1025}"#);
        assert_eq!(long, Err("é".repeat(1024)));
    }

    #[test]
    fn an_endless_walk_over_the_store_runs_out_of_fuel() {
        let both = Both::new("fuel");
        assert!(both.native.call(spin).unwrap_err().message().ends_with("it ran out of fuel"));
        assert!(both.real("spin", "{}")["error"].as_str().unwrap().ends_with("ran out of fuel"));
    }

    #[test]
    fn a_trap_in_the_stripped_module_is_named() {
        let real = Both::new("trap").real("overflow", r#"{"depth":100000}"#);
        assert_eq!(real["trapped_in"], "typed::descend", "{real}");
    }

    #[test]
    fn two_hundred_invoices_fit_in_the_default_fuel() {
        let call = json!({ "customer": "a", "invoices": vec![invoice("Thank you"); 200] });
        let real = Both::new("invoices").real("save_many", &call.to_string());
        assert_eq!(real["result"], 200, "{}", real["error"]);
    }
}
