//! Good receipts in other text. A lenient reader makes a good receipt of each, or fails badly.

use super::case::{Cases, ReceiptCase, escaped, json, replaced};
use super::draft::{Draft, Signed};
use super::handovers::solo;
use super::service::{Service, descendant};
use iaccf::protocol::Request;

pub fn add(cases: &mut Cases<ReceiptCase>, plain: &Draft) {
    good(cases, plain);
    keys(cases, plain);
    values(cases, plain);

    let text = json(plain);
    for (name, text) in [
        ("no text", String::new()),
        ("cut short", text[..text.len() - 1].into()),
        ("two documents", text.repeat(2)),
        ("a comment", format!("{text} // good")),
        ("a space that JSON lacks", format!("\u{a0}{text}")),
        ("a comma to spare", replaced(&text, "[]}", "[],}")),
        ("a leading zero", replaced(&text, r#""index":12"#, r#""index":012"#)),
    ] {
        cases.bad("json-syntax", name, plain.spelt(text));
    }
    let tab = plain.calling("kv.get", "\t");
    cases.bad("json-syntax", "a bare tab in a string", tab.respelt(r"\t", "\t"));
    // Some encoders of UTF-8 turn half a pair into U+FFFD.
    let lossy = plain.calling("kv.get", "\u{fffd}");
    cases.bad("json-syntax", "a first surrogate alone", lossy.respelt("\u{fffd}", r"\ud800"));
    cases.bad("json-syntax", "a second surrogate alone", lossy.respelt("\u{fffd}", r"\udc00"));
    for version in [0, 2] {
        let receipt = plain.respelt(r#""version":1"#, &format!(r#""version":{version}"#));
        cases.bad("version", &version.to_string(), receipt);
    }
    let rounded = plain.edit(|it| it.header.time = 1 << 53);
    let receipt = rounded.respelt("9007199254740992", "9007199254740993");
    cases.bad("vote-signature", "a time that rounds to the true one", receipt);
}

fn good(cases: &mut Cases<ReceiptCase>, plain: &Draft) {
    let spaced = serde_json::to_string_pretty(plain).unwrap().replace('\n', "\r\n\t");
    cases.good("white space", plain.spelt(format!(" \n{spaced}\n")));
    let text = replaced(&json(plain), r#""version":1,"index":12,"#, "");
    let moved = replaced(&text, "[]}", r#"[],"index":12,"version":1}"#);
    cases.good("keys in another order", plain.spelt(moved));
    let upper = |part: &str| {
        let is_hex = part.len() >= 32 && part.bytes().all(|byte| byte.is_ascii_hexdigit());
        if is_hex { part.to_uppercase() } else { part.into() }
    };
    let shouted = |it: &Draft| json(it).split('"').map(upper).collect::<Vec<_>>().join("\"");
    let later = solo().at(1).receipt();
    cases.good("hex in upper case", ReceiptCase { receipt: shouted(&later), ..later.knowing(1) });
    let bare = ["descendant", "new_checkpoint", "next_configuration"]
        .iter()
        .fold(json(plain), |text, key| replaced(&text, &format!(r#""{key}":null,"#), ""));
    cases.good("no keys for what is null", plain.spelt(bare));
    let wide = plain.calling("kv.get", "\"/\u{e9}\u{1f980}\"");
    let text = replaced(&escaped(&json(&wide)), "/", r"\/");
    cases.good("escapes in keys and values", wide.spelt(replaced(&text, "salt", r"s\u0061lt")));
}

fn keys(cases: &mut Cases<ReceiptCase>, plain: &Draft) {
    let rule = "json-keys";
    let later = Service::of(1).commit_through(descendant(&plain.header, 1));
    let (call, through, handed) = (plain.bundled(1, 3), plain.proved_by(later), solo().at(1));
    let handed = handed.receipt();
    for (receipt, object, start) in [
        (plain, "the receipt", "{"),
        (plain, "the transaction", r#""transaction":{"#),
        (plain, "the request", r#""request":{"#),
        (plain, "the body", r#""body":{"#),
        (plain, "the outcome", r#""outcome":{"#),
        (plain, "the header", r#""header":{"#),
        (plain, "the commit proof", r#""commit":{"#),
        (plain, "an opening", r#""openings":[{"#),
        (&call, "a call's authenticator", r#""bundled":{"#),
        (&through, "a descendant", r#""descendant":{"#),
        (&handed, "a handover", r#""handovers":[{"#),
        (&handed, "a configuration", r#""configuration":{"#),
        (&handed, "a member", r#""members":[{"#),
        (&handed, "a replica", r#""replicas":[{"#),
        (&handed, "an endorsement", r#""endorsement":{"#),
    ] {
        let receipt = receipt.respelt(start, &format!(r#"{start}"note":"paid","#));
        cases.bad(rule, &format!("an unknown one in {object}"), receipt);
    }
    let index = r#""index":12,"#;
    for (name, old, new) in [
        ("__proto__", index, r#""index":12,"__proto__":null,"#),
        ("constructor", index, r#""index":12,"constructor":null,"#),
        ("repeated, with the true value last", index, r#""index":13,"index":12,"#),
        ("repeated, with the true value first", index, r#""index":12,"index":13,"#),
        ("repeated, with the same value", index, r#""index":12,"index":12,"#),
        ("repeated by an escape", index, r#""\u0069ndex":13,"index":12,"#),
        ("repeated, and null", r#""descendant":null,"#, r#""descendant":null,"descendant":null,"#),
        ("no version", r#""version":1,"#, ""),
        ("no view, which is 0", r#""view":0,"#, ""),
        ("no first, which is false", r#""first":false,"#, ""),
        ("no handovers", r#","handovers":[]"#, ""),
    ] {
        cases.bad(rule, name, plain.respelt(old, new));
    }
    let openings = format!(r#","openings":{}"#, json(&plain.commit.openings));
    cases.bad(rule, "no openings", plain.respelt(&openings, ""));
    let commit = format!(r#","commit":{}"#, json(&plain.commit));
    cases.bad(rule, "no commit proof", plain.respelt(&commit, ""));
}

fn values(cases: &mut Cases<ReceiptCase>, plain: &Draft) {
    let call = plain.bundled(1, 3);
    let mut respell = |rule, receipt: &Draft, key: &str, old: &str, spellings: &[&str]| {
        for new in spellings {
            let receipt =
                receipt.respelt(&format!(r#""{key}":{old}"#), &format!(r#""{key}":{new}"#));
            cases.bad(rule, &format!("{key} as {new:.48}"), receipt);
        }
    };
    let rule = "json-integer";
    respell(rule, plain, "index", "12", &["12.0", "12e0", r#""12""#, "18446744073709551628"]);
    respell(rule, plain, "view", "0", &["-0", "null", "false", "-18446744073709551616"]);
    respell(rule, plain, "version", "1", &["1.0", "true"]);
    respell(rule, plain, "count", "5", &["4294967301"]);
    respell(rule, plain, "replica", "0", &["256"]);
    respell(rule, &call, "position", "1", &["65537"]);
    respell(rule, &plain.edit(|it| it.header.time = u64::MAX), "time", &json(&u64::MAX), &["-1"]);

    let zeros = |count| "0".repeat(count);
    let salts = [
        zeros(30),
        zeros(33),
        zeros(34),
        format!("0x{}", zeros(32)),
        format!("zz{}", zeros(30)),
        format!("+0{}", zeros(30)),
        format!("00 {}", zeros(30)),
        format!("{}\n", zeros(32)),
    ];
    for salt in salts {
        respell("json-hex", plain, "salt", &json(&zeros(32)), &[&json(&salt)]);
    }
    respell("json-hex", plain, "new_checkpoint", "null", &[r#""""#]);

    let (rule, reply) = ("json-variant", json(&plain.transaction.outcome.reply));
    let result = &reply[1..reply.len() - 1];
    let replies = [
        "{}".into(),
        format!(r#"{{{result},"error":"no"}}"#),
        format!(r#"{{{result},"error":null}}"#),
        format!("{{{result},{result}}}"),
        reply.replace("result", "Result"),
    ];
    respell(rule, plain, "reply", &reply, &replies.each_ref().map(String::as_str));
    let authenticator = json(&plain.transaction.request.authenticator);
    let others = [authenticator.replace("ed25519", "none"), r#""ed25519""#.into()];
    respell(rule, plain, "authenticator", &authenticator, &[&others[0], &others[1]]);

    let rule = "json-type";
    respell(rule, plain, "first", "false", &["0", "null", r#""""#]);
    respell(rule, plain, "handovers", "[]", &["null", "{}", r#""""#]);
    respell(rule, plain, "descendant", "null", &["false"]);
    respell(rule, plain, "openings", &json(&plain.commit.openings), &["null", r#"{"length":1}"#]);
    respell(rule, plain, "arguments", r#""{\"key\":\"a\"}""#, &[r#"{"key":"a"}"#]);
    respell(rule, plain, "result", r#""{\"value\":null}""#, &[r#"{"value":null}"#]);
    cases.bad(rule, "null for the receipt", plain.spelt("null".into()));

    let announcing = plain.calling(Request::ANNOUNCE, "{}");
    let announcing = announcing.request(|body| Signed::announcement(body, 2));
    cases.bad("json-variant", "an announcement of three", announcing.respelt("\"]}", "\",2]}"));
}
