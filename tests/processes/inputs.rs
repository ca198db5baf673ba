//! Standard input and pipes.

use crate::cluster::{Cluster, Said, eventually};
use serde_json::json;
use std::io::Write as _;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::Stdio;

fn with_stdin(cluster: &Cluster, words: &str, stdin: impl Into<Stdio>) -> Said {
    let mut command = cluster.command(words);
    let mut child =
        command.stdin(stdin).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    eventually("the command ends", || child.try_wait().unwrap());
    let output = child.wait_with_output().unwrap();
    let [stdout, stderr] =
        [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    Said { code: output.status.code(), stdout, stderr }
}

/// Runs a command with `input`, which must fit into a pipe, on its stdin.
fn piped(cluster: &Cluster, words: &str, input: &str) -> Said {
    let (reader, mut writer) = std::io::pipe().unwrap();
    writer.write_all(input.as_bytes()).unwrap();
    drop(writer);
    with_stdin(cluster, words, reader)
}

#[test]
fn an_empty_call_is_never_signed_while_input_is_waiting() {
    let cluster = Cluster::running("--replicas 1");
    let arguments = r#"{"prefix":"a"}"#;
    cluster.write("counter.wat", include_str!("../../examples/procedures/counter.wat"));
    cluster.write("arguments.json", arguments);
    for words in ["call kv.scan", "call kv.scan --sign-only r.json", "module run counter.wat spin"]
    {
        piped(&cluster, words, arguments).failed(1, "input is waiting");
        let file = std::fs::File::open(cluster.path("arguments.json")).unwrap();
        with_stdin(&cluster, words, file).failed(1, "input is waiting");
    }
    piped(&cluster, "call kv.scan -", "").failed(1, "on stdin are not JSON");
    assert_eq!(piped(&cluster, "call kv.scan {}", "for the loop around it").json(0)["index"], 1);
    assert_eq!(piped(&cluster, "call kv.scan", "").json(0)["index"], 2);

    let (reader, _silent_writer) = std::io::pipe().unwrap();
    with_stdin(&cluster, "call kv.scan", reader).failed(0, "open but silent");

    // Node gives its children sockets.
    let (mut ours, theirs) = UnixStream::pair().unwrap();
    ours.write_all(arguments.as_bytes()).unwrap();
    ours.shutdown(std::net::Shutdown::Write).unwrap();
    with_stdin(&cluster, "call kv.scan - --receipt r.json", OwnedFd::from(theirs)).json(0);
    let verified = cluster.run("receipt verify r.json --genesis genesis.json").json(0);
    assert_eq!(verified["arguments"], json!({ "prefix": "a" }));
}

#[test]
fn every_file_that_is_read_may_come_from_a_pipe() {
    let cluster = Cluster::running("--replicas 1 --app smallbank --accounts 10");
    cluster.write("arguments.json", r#"{"account":1}"#);
    cluster.write("counter.wat", include_str!("../../examples/procedures/counter.wat"));
    cluster.write("proposal.json", r#"{"actions":[{"set_threshold":{"votes":1}}]}"#);
    let call = "call smallbank.balance @arguments.json";
    let answer = "--data replica-0/data --out package.json";
    for (words, file) in [
        ("call smallbank.balance @% --sign-only request.json", "arguments.json"),
        ("submit % --receipt receipt.json", "request.json"),
        (&format!("{call} --key %"), "member-0.key"),
        ("call smallbank.balance --sign-only empty.json --key %", "member-0.key"),
        ("key show %", "client.key"),
        ("key show %", "client.pub"),
        ("genesis show %", "genesis.json"),
        ("genesis new --member a=% --replica replica-0/endorsement.json --out g#", "member-0.pub"),
        ("module check %", "counter.wat"),
        ("module run counter.wat increment --key %", "client.key"),
        ("gov propose % --key member-0.key", "proposal.json"),
        ("gov propose proposal.json --key %", "member-0.key"),
        ("bench --seconds 0.1 --in-flight 4 --connections 2 --key %", "client.key"),
        ("receipt verify % --genesis genesis.json", "receipt.json"),
        ("receipt fetch --request % --out again.json", "request.json"),
        ("ledger verify --data replica-0/data --genesis %", "genesis.json"),
        ("audit % --genesis genesis.json --data replica-0/data", "receipt.json"),
        ("audit --genesis genesis.json --profile client.toml --key %", "client.key"),
        ("enforcer demand receipt.json --key client.key --genesis % --dir e#", "genesis.json"),
        (
            &format!("enforcer answer % --genesis genesis.json --key member-0.key {answer}"),
            "demand.json",
        ),
        ("audit receipt.json --genesis genesis.json --package %", "package.json"),
    ] {
        for (round, path) in ["-", "/dev/stdin"].iter().enumerate() {
            let words = words.replace('%', path).replace('#', &round.to_string());
            let said = piped(&cluster, &words, &cluster.read(file));
            assert_eq!(said.code, Some(0), "{words}: {}", said.stderr);
        }
    }
    piped(&cluster, "enforcer accept - --dir e1", &cluster.read("package.json")).json(0);
    piped(&cluster, "status --profile -", &cluster.read("client.toml")).json(0);
    piped(&cluster, "receipt verify - --genesis -", &cluster.read("genesis.json"))
        .failed(1, "only once");
}

#[test]
fn a_request_from_stdin_is_saved_if_no_answer_comes() {
    let mut cluster = Cluster::init("--replicas 1");
    cluster.run("call kv.scan --min-index 1 --sign-only request.json").json(0);
    let said = piped(&cluster, "submit - --timeout 0.2", &cluster.read("request.json"));
    let advice = said.json(5)["error"].as_str().unwrap().to_owned();
    let saved = advice.split("`iaccf submit ").nth(1).unwrap().split('`').next().unwrap();
    cluster.start_all();
    assert_eq!(Cluster::finish(cluster.command("submit").arg(saved)).json(0)["index"], 1);
}
