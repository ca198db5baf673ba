//! Every outcome, and all fuel, must stay as format 1 has them. `format-1.txt` was recorded with the
//! release's code. If this test fails, old ledgers no longer replay: never record it again.

mod corpus;

use crate::common::forge::Forge;
use crate::common::founders::client_key;
use iaccf::crypto::Digest;
use iaccf::execution::governance::Action;
use iaccf::execution::wasm::{ModuleInfo, Runtime};
use iaccf::protocol::Blob;

fn call(forge: &mut Forge, procedure: &str, arguments: &str) -> String {
    let request = forge.request(client_key(0), procedure, arguments);
    let batch = forge.add(&[request]);
    let outcome = &batch.transactions()[0].outcome;
    format!("{:.200} [{:.12}]", outcome.reply.text().escape_debug().to_string(), outcome.write_set)
}

/// Why `code` is refused, or else what each of its procedures does.
fn observe(forge: &mut Forge, code: &[u8]) -> String {
    match ModuleInfo::of(code, &Runtime::default()) {
        Err(refusal) => format!("refused: {refusal}"),
        Ok(info) => {
            forge.pass(&[Action::InstallModule { name: "m".into(), code: Blob(code.to_vec()) }]);
            let call = |export| call(forge, &format!("m.{export}"), r#"{"a":1}"#);
            info.exports.iter().map(call).collect::<Vec<_>>().join(" | ")
        }
    }
}

/// A digest of the verdicts on 100 slightly damaged copies of `code`.
fn damaged(code: &[u8], random: &mut fastrand::Rng) -> String {
    let verdict = |_| {
        let mut code = code.to_vec();
        let (at, odd) = (random.u32(..code.len() as u32) as usize, random.u8(..));
        code[at] = [odd, code[at] ^ 1, code[at] ^ 4, 0x0b, 0x7b][usize::from(random.u8(..5))];
        ModuleInfo::of(&code, &Runtime::default()).map_or_else(|it| it.to_string(), |_| "ok".into())
    };
    format!("{:.8}", Digest::of_parts(&[(0..100).map(verdict).collect::<String>().as_bytes()]))
}

#[test]
fn outcomes_and_fuel_are_those_of_format_1() {
    let (forge, mut lines) = (&mut Forge::bank(1, 1), Vec::new());
    for (name, text) in corpus::modules() {
        let code = wat::parse_str(&text).unwrap_or_else(|error| panic!("{name}: {error}"));
        let mut line = format!("{name}: {}", observe(forge, &code));
        if code.len() < 1000 {
            line += &format!(" ~{}", damaged(&code, &mut fastrand::Rng::with_seed(1)));
        }
        lines.push(line);
    }
    for json in corpus::JSON {
        let arguments = format!(r#"{{"account":0,"amount":{json}}}"#);
        let outcome = call(forge, "smallbank.transact_savings", &arguments);
        lines.push(format!("argument {json}: {outcome}"));
    }
    let (found, recorded) = (
        std::path::Path::new(env!("CARGO_TARGET_TMPDIR")).join("outcomes.txt"),
        concat!(env!("CARGO_MANIFEST_DIR"), "/tests/library/outcomes/format-1.txt"),
    );
    std::fs::write(&found, lines.join("\n") + "\n").unwrap();
    let expected = std::fs::read_to_string(recorded).unwrap();
    for (line, expected) in lines.iter().zip(expected.lines()) {
        assert_eq!(line, expected, "compare {} with {recorded}", found.display());
    }
    assert_eq!(lines.len(), expected.lines().count());
}
