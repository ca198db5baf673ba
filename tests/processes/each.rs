//! `iaccf call --each`: every line runs once and in order, whatever interrupts it.

use crate::cluster::{Cluster, Process, Said, eventually, restrict};
use serde_json::{Value, json};
use std::fs::{self, File, Permissions};
use std::io::{BufRead as _, BufReader, Read as _, Write as _};
use std::ops::Range;
use std::os::unix::fs::PermissionsExt as _;
use std::process::{ChildStdout, Command, Stdio};

const LOAD: &str = "call kv.put --each in.jsonl";
const JOURNAL: &str = ".in.jsonl.iaccf-journal";
/// A pipe holds the output of under 3,000 lines, so a load that nobody reads stops short of this.
pub const MANY: usize = 6000;

pub fn puts(keys: Range<usize>) -> String {
    keys.map(|key| format!("{{\"key\": \"{key}\", \"value\": \"é\"}}\n")).collect()
}

fn command(cluster: &Cluster, words: &str) -> Command {
    let mut command = cluster.command(words);
    command.env("XDG_STATE_HOME", cluster.path("state"));
    if !words.contains("--timeout") {
        command.args(["--timeout", "90"]);
    }
    command
}

pub fn run(cluster: &Cluster, words: &str) -> Said {
    Cluster::finish(&mut command(cluster, words))
}

/// Runs with `input` on a pipe, which is read to its end before anything is printed.
fn piped(mut command: Command, stdout: Stdio, input: &str) -> Said {
    let stdio = command.stdin(Stdio::piped()).stdout(stdout).stderr(Stdio::piped());
    let mut child = stdio.spawn().unwrap();
    child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
    let output = child.wait_with_output().unwrap();
    let [stdout, stderr] = [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap());
    Said { code: output.status.code(), stdout, stderr }
}

/// A stream whose reader has gone. Closing a pipe would not do, since another test's child may hold it.
fn closed() -> Stdio {
    let stream = std::os::unix::net::UnixStream::pair().unwrap().0;
    stream.shutdown(std::net::Shutdown::Write).unwrap();
    std::os::fd::OwnedFd::from(stream).into()
}

/// A load that has begun to print.
pub struct Running(pub Process, BufReader<ChildStdout>);

impl Running {
    pub fn start(cluster: &Cluster, words: &str) -> Running {
        let mut process = Process::spawn(command(cluster, words).stdout(Stdio::piped()));
        let mut stdout = BufReader::new(process.0.stdout.take().unwrap());
        assert!(!stdout.fill_buf().unwrap().is_empty());
        Running(process, stdout)
    }

    /// Its exit code, and the index of each whole line that it printed.
    pub fn finish(mut self) -> (Option<i32>, Vec<u64>) {
        let mut text = String::new();
        self.1.read_to_string(&mut text).unwrap();
        let lines: Vec<Value> = text.lines().flat_map(serde_json::from_str).collect();
        (self.0.exit_code(), indices(&lines))
    }
}

pub fn indices(printed: &[Value]) -> Vec<u64> {
    printed.iter().map(|line| line["index"].as_u64().unwrap()).collect()
}

/// Every `kv.put` that has committed, from the ledger of replica `keeper`.
pub fn ledger(cluster: &Cluster, keeper: usize) -> Vec<Value> {
    let last = run(cluster, "call kv.scan").json(0)["index"].clone();
    let show = format!("ledger show --data replica-{keeper}/data");
    eventually("it is all on disk", || {
        (!cluster.run(&format!("{show} --from {last}")).stdout.is_empty()).then_some(())
    });
    let mut shown = cluster.run(&show).lines(0);
    shown.retain(|transaction| transaction["procedure"] == "kv.put");
    shown
}

#[track_caller]
pub fn assert_ran(ledger: &[Value], keys: impl IntoIterator<Item = usize>) {
    let key = |put: &Value| put["arguments"]["key"].as_str().unwrap().parse::<usize>().unwrap();
    assert!(ledger.iter().map(key).eq(keys), "{} calls ran, or not in order", ledger.len());
    assert!(ledger.iter().all(|put| put["arguments"]["value"] == "é"));
}

#[test]
fn files_load_however_they_were_saved_and_a_finished_load_runs_anew() {
    let cluster = Cluster::running("--replicas 1");
    let plain = puts(0..3);
    let windows = plain.replace('\n', "\r\n");
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
    let forms: [Vec<u8>; 9] = [
        plain.clone().into(),
        plain.clone().into(),
        plain.trim_end().into(),
        plain.replace('\n', "\r").into(),
        plain.replace('\n', " \n\n\t\n").into(),
        windows.replace('{', "\u{feff}{").into(),
        utf16(&format!("\u{feff}{windows}"), u16::to_le_bytes),
        utf16(&format!("\u{feff}{}", plain.trim_end()), u16::to_be_bytes),
        utf16(&windows, u16::to_le_bytes),
    ];
    for (form, first) in forms.iter().zip((1..).step_by(3)) {
        cluster.write("in.jsonl", form);
        let expected = [0, 1, 2].map(|line| json!({ "index": first + line, "result": {} }));
        assert_eq!(run(&cluster, LOAD).lines(0), expected);
    }
    let from_stdin = command(&cluster, "call kv.put --each -");
    assert_eq!(piped(from_stdin, Stdio::piped(), &windows).lines(0).len(), 3);
    cluster.write("in.jsonl", "\n");
    assert_eq!(run(&cluster, LOAD).lines(0).len(), 0);

    let ledger = ledger(&cluster, 0);
    assert_ran(&ledger, (0..3).cycle().take(30));
    assert!(ledger.iter().zip((0..3).cycle()).all(|(put, position)| put["position"] == position));
    assert!(!cluster.path(JOURNAL).exists());
    assert_eq!(fs::read_dir(cluster.path("state/iaccf")).unwrap().count(), 0);
}

#[test]
fn a_bad_line_is_named_and_nothing_is_sent() {
    let cluster = Cluster::running("--replicas 1");
    let good = puts(0..1500).replace('\n', "\r\n") + "\r\n";
    let long = json!({ "key": "k".repeat(128 << 10) }).to_string();
    for (line, words) in [
        (&b"{\"key\": a}"[..], "not JSON: expected value at column 9"),
        (b"{", "not JSON: EOF while parsing an object at column 1; `jq -c .`"),
        (b"[{}, {}]", "the arguments must be one JSON object; `jq -c '.[]'`"),
        (b"{} {}", "not JSON: trailing characters"),
        (b"{\"key\": \"caf\xe9\"}", "not UTF-8"),
        (long.as_bytes(), "over the limit of 131072 bytes"),
    ] {
        cluster.write("in.jsonl", [good.as_bytes(), line, b"\n{}"].concat());
        run(&cluster, LOAD).failed(1, &format!("in.jsonl: line 1502: {words}"));
    }
    piped(command(&cluster, "call kv.put --each -"), Stdio::piped(), &(good + "x"))
        .failed(1, "stdin: line 1502");
    run(&cluster, "call kv.put --each /dev/zero").failed(1, "line 1: over the limit");
    run(&cluster, "call kv.put --each absent").failed(1, "cannot read absent");
    cluster.write("in.jsonl", puts(0..3));
    run(&cluster, &format!("{LOAD} --receipts genesis.json")).failed(1, "cannot write");
    for usage in ["{}", "--receipt r.json", "--sign-only r.json"] {
        run(&cluster, &format!("{LOAD} {usage}")).failed(2, "cannot be used with");
    }
    run(&cluster, "call kv.put --receipts out").failed(2, "--each");
    assert_ran(&ledger(&cluster, 0), 0..0);
    assert!(!cluster.path(JOURNAL).exists());
}

#[test]
fn it_goes_on_after_any_interruption_but_only_as_the_same_load() {
    let (cluster, lines) = (Cluster::running("--replicas 1"), 2 * MANY);
    cluster.write("in.jsonl", puts(0..lines));
    let killed = Running::start(&cluster, LOAD);
    run(&cluster, LOAD).failed(1, "another run of these lines");
    killed.0.signal(libc::SIGKILL);
    let (_, before) = killed.finish();

    let other = Cluster::init("--replicas 1");
    let mut elsewhere = command(&cluster, LOAD);
    Cluster::finish(elsewhere.env("IACCF_PROFILE", other.path("client.toml")))
        .failed(1, "another service");
    run(&cluster, &format!("{LOAD} --key member-0.key")).failed(1, "another key");
    run(&cluster, "call kv.get --each in.jsonl").failed(1, "another procedure");
    cluster.write("in.jsonl", puts(1..lines));
    run(&cluster, LOAD).failed(1, "the input has changed");
    cluster.write("in.jsonl", puts(0..lines).replace('\n', "\r\n"));
    let record = format!("{JOURNAL}/journal.json");
    let sound = cluster.read(&record);
    for damaged in [&sound[..100], &sound.replace("\"done\":", "\"done\":1")[..], ""] {
        cluster.write(&record, damaged);
        run(&cluster, LOAD).failed(1, "is damaged");
    }
    cluster.write(&record, sound);

    Cluster::finish(command(&cluster, LOAD).stdout(closed())).failed(1, "cannot write the output");
    let full = File::options().write(true).open("/dev/full").unwrap();
    Cluster::finish(command(&cluster, LOAD).stdout(full)).failed(1, "the same command again");

    // Nobody reads its output, and that must not keep it from stopping.
    let mut stopped = Running::start(&cluster, LOAD);
    stopped.0.signal(libc::SIGINT);
    assert_eq!(stopped.0.exit_code(), Some(5));
    let (_, between) = stopped.finish();

    // What is sent is what was checked.
    let last = Running::start(&cluster, LOAD);
    cluster.write("in.jsonl", "x");
    let (code, after) = last.finish();
    assert_eq!(code, Some(0));
    let ledger = ledger(&cluster, 0);
    assert_ran(&ledger, 0..lines);
    let printed = std::collections::BTreeSet::from_iter([before, between, after].concat());
    assert!(printed.into_iter().eq(indices(&ledger)));
    assert!(!cluster.path(JOURNAL).exists());
}

#[test]
fn nothing_is_sent_before_it_is_in_the_journal() {
    let cluster = Cluster::running("--replicas 1");
    cluster.write("in.jsonl", puts(0..1000));
    // The copy of the input fits, but the journal's bundle does not.
    assert!(cluster.read("in.jsonl").len() < 40_000);
    let mut cramped = command(&cluster, LOAD);
    restrict(&mut cramped, libc::RLIMIT_FSIZE as i32, 40_000);
    assert_ne!(Cluster::finish(&mut cramped).code, Some(0));
    assert_ran(&ledger(&cluster, 0), 0..0);
    run(&cluster, LOAD).lines(0);
    assert_ran(&ledger(&cluster, 0), 0..1000);
}

/// Leaves a bundle in the journal that waits for index 3.
fn time_out(cluster: &Cluster, words: &str) {
    eventually("the bundle is sent", || {
        let said = run(cluster, &format!("{words} --min-index 3 --timeout 0.5"));
        assert_eq!(said.lines(5).len(), 0);
        said.stderr.contains("line 1 has no outcome yet. Run the same").then_some(())
    });
}

#[test]
fn after_a_timeout_the_same_bundle_is_sent_even_from_a_read_only_folder() {
    let cluster = Cluster::running("--replicas 1");
    let (folder, load) = (cluster.path("fixed"), "call kv.put --each fixed/in.jsonl");
    fs::create_dir(&folder).unwrap();
    cluster.write("fixed/in.jsonl", puts(0..5));
    fs::set_permissions(&folder, Permissions::from_mode(0o555)).unwrap();
    time_out(&cluster, load);
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 1);
    fs::set_permissions(&folder, Permissions::from_mode(0o755)).unwrap();
    (0..2).for_each(|_| drop(run(&cluster, "call kv.scan").json(0)));
    let printed = run(&cluster, load).lines(0);
    let ledger = ledger(&cluster, 0);
    assert_ran(&ledger, 0..5);
    assert_eq!(indices(&printed), indices(&ledger));
    assert!(indices(&printed)[0] >= 3);
}

#[test]
fn an_expired_bundle_is_signed_again() {
    let mut cluster = Cluster::running("--replicas 1 --request-window 4");
    cluster.write("in.jsonl", puts(0..10));
    time_out(&cluster, LOAD);
    // The replica forgets the bundle, and passes its window.
    cluster.kill(0);
    cluster.start_all();
    cluster.write("other.jsonl", "{}\n".repeat(8));
    run(&cluster, "call kv.scan --each other.jsonl").lines(0);
    assert_eq!(indices(&run(&cluster, LOAD).lines(0)), Vec::from_iter(9..19));
    assert_ran(&ledger(&cluster, 0), 0..10);
}

#[test]
fn a_pipe_goes_on_by_its_content_and_a_named_journal_outlasts_the_load() {
    let cluster = Cluster::running("--replicas 1");
    let load = |options: &str, stdout: Stdio, keys| {
        piped(command(&cluster, &format!("call kv.put --each - {options}")), stdout, &puts(keys))
    };
    load("", closed(), 0..3).failed(1, "stopped after 0 of 3 calls");
    assert_eq!(indices(&load("", Stdio::piped(), 0..3).lines(0)), [1, 2, 3]);

    assert_eq!(indices(&load("--journal kept", Stdio::piped(), 3..5).lines(0)), [4, 5]);
    let again = load("--journal kept", Stdio::piped(), 3..5);
    assert!(again.lines(0).is_empty() && again.stderr.contains("every line has run"));
    load("--journal kept", Stdio::piped(), 3..6).failed(1, "the input has changed");
    assert_ran(&ledger(&cluster, 0), 0..5);
}

#[test]
fn an_error_outcome_stops_nothing_and_receipts_destroy_nothing() {
    let cluster = Cluster::running("--replicas 1");
    fs::create_dir(cluster.path("out")).unwrap();
    run(&cluster, "call kv.scan --receipt out/2.json").json(0);
    let earlier = cluster.read("out/2.json");
    cluster.write("out/4.json", "a letter");
    cluster.write("in.jsonl", puts(0..1) + "\n{}\n" + &puts(1..2));
    let load = format!("{LOAD} --receipts out");
    run(&cluster, &load).failed(1, "4.json holds something else");
    fs::rename(cluster.path("out/4.json"), cluster.path("letter")).unwrap();
    assert_eq!(cluster.read("letter"), "a letter");

    let printed = run(&cluster, &load).lines(4);
    assert_eq!(indices(&printed), [2, 3, 4]);
    assert!(printed[1]["error"].is_string() && printed[2]["result"] == json!({}));
    assert_eq!(cluster.read("out/2.json.1"), earlier);
    assert_eq!(fs::read_dir(cluster.path("out")).unwrap().count(), 4);
    for index in 2..5 {
        let verify = format!("receipt verify out/{index}.json --genesis genesis.json");
        assert_eq!(cluster.run(&verify).json(0)["index"], index);
    }
}

#[test]
fn under_rules_1_each_line_goes_by_itself() {
    let cluster = Cluster::running("--replicas 1 --rules 1");
    cluster.write("in.jsonl", puts(0..5));
    let said = run(&cluster, LOAD);
    assert_eq!(indices(&said.lines(0)), [1, 2, 3, 4, 5]);
    let ledger = ledger(&cluster, 0);
    assert_ran(&ledger, 0..5);
    assert!(ledger.iter().all(|put| put["bundle"].is_null()));
    assert_eq!(said.stderr.matches("does not report rules 2").count(), 1, "{}", said.stderr);
}

#[test]
#[cfg(target_os = "linux")]
fn a_million_lines_take_no_more_memory_than_a_few() {
    let cluster = Cluster::running("--replicas 1");
    let [few, million] = [MANY, 1_000_000].map(|lines| {
        cluster.write(&format!("{lines}.jsonl"), puts(0..lines));
        Running::start(&cluster, &format!("call kv.put --each {lines}.jsonl")).0.memory()
    });
    // The file has 33 MB.
    assert!(million < few + (16 << 20), "{few} and {million} bytes");
}
