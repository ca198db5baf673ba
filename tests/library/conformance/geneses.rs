//! The geneses that other cases name, and those at the edges of what is acceptable.

use super::case::{Cases, GenesisCase, Names, json, replaced};
use super::configurations::variants;
use super::service::{Service, fixture, key};
use super::signatures::{off_the_curve, small_order};
use iaccf::crypto::PublicKey;
use iaccf::protocol::{Access, Genesis, Parameters};

pub const SIZES: [usize; 7] = [1, 2, 3, 4, 5, 6, 7];

fn spelt(genesis: &Genesis, text: String) -> GenesisCase {
    let names = Names { service: genesis.service(), configuration: genesis.header().id() };
    GenesisCase { genesis: text, report: Some(names) }
}

impl From<Genesis> for GenesisCase {
    fn from(genesis: Genesis) -> GenesisCase {
        spelt(&genesis, json(&genesis))
    }
}

pub fn cases() -> Cases<GenesisCase> {
    let mut cases = Cases(Vec::new());
    for service in SIZES.map(Service::of) {
        cases.good(&service.name, service.genesis);
    }
    let released = fixture("genesis.json");
    cases.good("format-1", spelt(&serde_json::from_str(&released).unwrap(), released));

    let base = Service::of(1).genesis;
    for (rules, name, configuration) in variants(2) {
        cases.add(rules, &name, Genesis { configuration, ..base.clone() });
    }
    for (rule, name, values) in [
        (None, "the lowest parameters", [1, 2, 1, 64]),
        (None, "the highest parameters", [16, 1 << 32, 1 << 26, 1 << 21]),
        (Some("parameters"), "pipeline_depth 0", [0, 100, 100, 100]),
        (Some("parameters"), "pipeline_depth 17", [17, 100, 100, 100]),
        (Some("parameters"), "checkpoint_interval at pipeline_depth", [4, 4, 100, 100]),
        (Some("parameters"), "checkpoint_interval over 2^32", [2, (1 << 32) + 1, 100, 100]),
        (Some("parameters"), "request_window 0", [2, 100, 0, 100]),
        (Some("parameters"), "request_window over 2^26", [2, 100, (1 << 26) + 1, 100]),
        (Some("parameters"), "checkpoint_chunk_bytes 63", [2, 100, 100, 63]),
        (Some("parameters"), "checkpoint_chunk_bytes over 2^21", [2, 100, 100, (1 << 21) + 1]),
    ] {
        let [pipeline_depth, checkpoint_interval, request_window, checkpoint_chunk_bytes] = values;
        let parameters = Parameters {
            pipeline_depth,
            checkpoint_interval,
            request_window,
            checkpoint_chunk_bytes,
        };
        cases.add(rule, name, Genesis { parameters, ..base.clone() });
    }

    let closed = |keys: &[PublicKey]| {
        let access = Access { open: false, keys: keys.iter().copied().collect() };
        Genesis { access, ..base.clone() }
    };
    cases.bad("access-keys", "of small order", closed(&[PublicKey(small_order()[2])]));
    cases.bad("access-keys", "off the curve", closed(&[PublicKey(off_the_curve())]));
    let mut keys = ["a", "b", "c", "member-0"].map(|name| key(name).public());
    keys.sort();
    let listed = closed(&keys);
    cases.good("a closed service", listed.clone());
    let [a, b, c, d] = keys.map(|key| key.to_string());
    let jumbled = json(&[&d.to_uppercase(), &b, &a, &c.to_uppercase(), &d]);
    let text = replaced(&json(&listed), &json(&keys), &jumbled);
    cases.good("client keys out of order, repeated and in either case", spelt(&listed, text));

    let mut odd = base.clone();
    (odd.application.name, odd.application.arguments) = ("\u{1f980}".into(), " not JSON".into());
    cases.good("an application that nobody knows", odd);

    for (rule, name, old, new) in [
        (None, "no key for the threshold", r#""threshold":null,"#, ""),
        (Some("version"), "the genesis's", r#"{"version":1,"salt""#, r#"{"version":2,"salt""#),
        (Some("version"), "a replica's", r#"{"version":1,"name""#, r#"{"version":2,"name""#),
        (Some("json-keys"), "an unknown one", r#""salt""#, r#""rules":2,"salt""#),
        (Some("json-keys"), "an unknown setting", r#""threshold""#, r#""x":1,"threshold""#),
        (Some("json-keys"), "a repeated one", r#""open":true"#, r#""open":false,"open":true"#),
        (Some("json-keys"), "no client keys", r#","keys":[]"#, ""),
        (Some("json-type"), "1 for true", r#""open":true"#, r#""open":1"#),
        (Some("json-type"), "null for no client keys", r#""keys":[]"#, r#""keys":null"#),
        (Some("json-integer"), "an exponent", r#"window":1000"#, r#"window":1e3"#),
    ] {
        cases.add(rule, name, spelt(&base, replaced(&json(&base), old, new)));
    }
    super::successions::add(&mut cases);
    cases
}
