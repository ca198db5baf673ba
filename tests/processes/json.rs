//! Whatever a client sends, the JSON that we print can be read.

use crate::cluster::Cluster;
use serde_json::{Value, json};
use std::process::Command;

/// How some arguments are to be shown.
#[derive(Clone, Copy, PartialEq)]
enum Shown {
    Json,
    JsonAndText,
    Text,
}

fn samples() -> Vec<(String, Shown)> {
    let nested = |depth| format!("{}1{}", r#"{"a":"#.repeat(depth), "}".repeat(depth));
    let value = |text: &str| format!(r#"{{"key":{text}}}"#);
    vec![
        (
            "{\n\t\"key\": [1.50, -0, 1e3, 9007199254740992, null, {\"key\":1}]\r\n}".into(),
            Shown::Json,
        ),
        (value("\"\u{2028}\u{2029}\u{85}\u{7f}\u{ffff}\\u0000\\ud83d\\ude00\""), Shown::Json),
        (
            value(&format!(r#""\\ud800 \\\" {} {}""#, "[".repeat(200), "9".repeat(5000))),
            Shown::Json,
        ),
        (nested(64), Shown::Json),
        (value("9007199254740993"), Shown::JsonAndText),
        (value("0.12345678901234567890123"), Shown::JsonAndText),
        (r#"{"key":1,"k\u0065y":2}"#.into(), Shown::JsonAndText),
        (nested(65), Shown::Text),
        (value(&("[".repeat(20_000) + &"]".repeat(20_000))), Shown::Text),
        (value(r#""\ud800""#), Shown::Text),
        (r#"{"\udc00":1}"#.into(), Shown::Text),
        (value(&"9".repeat(5000)), Shown::Text),
        (value("1e400"), Shown::Text),
        (value("-1e-400"), Shown::Text),
        ("{\"key\":NaN}\n{".into(), Shown::Text),
        (String::new(), Shown::Text),
    ]
}

/// Commits the samples, and gives what `ledger show` then prints.
fn show_samples(cluster: &Cluster) -> String {
    let client = cluster.client();
    for (arguments, _) in samples() {
        cluster.runtime.block_on(client.call("kv.get", &arguments)).unwrap();
    }
    crate::cluster::eventually("all are on disk", || {
        Some(cluster.run("ledger show --data replica-0/data").stdout)
            .filter(|shown| shown.lines().count() == samples().len())
    })
}

#[test]
fn arguments_that_a_reader_would_refuse_or_change_are_shown_as_text() {
    let cluster = Cluster::running("--replicas 1");
    for (line, (arguments, shown)) in show_samples(&cluster).lines().zip(samples()) {
        let line: Value = serde_json::from_str(line).unwrap();
        let expected = match shown {
            Shown::Text => json!(arguments),
            _ => serde_json::from_str(&arguments).unwrap(),
        };
        assert_eq!(line["arguments"], expected);
        assert_eq!(line["arguments_text"].as_str(), (shown != Shown::Json).then_some(&*arguments));
        let fetched = cluster.run(&format!("receipt fetch {} --out r.json", line["index"])).json(0);
        assert_eq!((&fetched["arguments"], &fetched["time"]), (&expected, &line["time"]));
    }
    let mut in_words = Command::new(crate::cluster::binary());
    in_words.args(["ledger", "show", "--to", "1", "--data"]).arg(cluster.path("replica-0/data"));
    let line = Cluster::finish(&mut in_words).stdout;
    let time = line.trim_end().rsplit_once(" at ").unwrap().1;
    assert_eq!(time.replace(char::is_numeric, "0"), "0000-00-00T00:00:00.000Z");
}

#[test]
fn a_result_of_64_bits_stays_a_number() {
    let cluster = Cluster::running("--replicas 1 --app smallbank --accounts 1");
    cluster
        .run(r#"call smallbank.deposit_checking {"account":0,"amount":9007199254740993}"#)
        .json(0);
    assert_eq!(
        cluster.run(r#"call smallbank.balance {"account":0}"#).json(0),
        json!({ "index": 2, "result": { "balance": 9007199254742993u64 }, "result_text": r#"{"balance":9007199254742993}"# })
    );
}

#[test]
#[ignore = "needs jq, python3 and node"]
fn jq_python_and_node_read_every_line_alike() {
    const PYTHON: &str = "import json\nfor line in open('shown', encoding='utf-8').read().splitlines():\n row = json.loads(line); print(json.dumps(row.get('arguments_text', row['arguments']), allow_nan=False))";
    const NODE: &str = r"for (const line of fs.readFileSync('shown', 'utf8').trim().split(/[\n\u2028\u2029]/)) { const row = JSON.parse(line); console.log(JSON.stringify(row.arguments_text ?? row.arguments)); }";
    /// With every number as a double, since readers differ in how they write one.
    fn doubles(value: Value) -> Value {
        match value {
            Value::Number(number) => json!(number.as_f64()),
            Value::Array(items) => items.into_iter().map(doubles).collect(),
            Value::Object(fields) => fields.into_iter().map(|(k, v)| (k, doubles(v))).collect(),
            other => other,
        }
    }
    let cluster = Cluster::running("--replicas 1");
    cluster.write("shown", show_samples(&cluster));
    let expected = samples().into_iter().map(|(arguments, shown)| match shown {
        Shown::Json => doubles(serde_json::from_str(&arguments).unwrap()),
        _ => json!(arguments),
    });
    let expected: Vec<Value> = expected.collect();
    for words in [
        &["jq", "-c", ".arguments_text // .arguments", "shown"][..],
        &["python3", "-c", PYTHON],
        &["node", "-e", NODE],
    ] {
        let said =
            Cluster::finish(Command::new(words[0]).args(&words[1..]).current_dir(cluster.path("")));
        assert_eq!(said.code, Some(0), "{}: {}", words[0], said.stderr);
        let read = said.stdout.lines().map(|line| doubles(serde_json::from_str(line).unwrap()));
        assert!(read.eq(expected.iter().cloned()), "{} misreads", words[0]);
    }
}
