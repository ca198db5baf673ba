//! The feed, from real replicas.

mod faulty;
pub mod stand_ins;

use crate::cluster::{Cluster, PATIENCE, Process, eventually};
use crate::governance::newcomer;
use crate::traffic::{BANK, Traffic};
use iaccf::client::{ClientError, Committed, Feed};
use iaccf::net::*;
use iaccf::protocol::{Index, Refusal, SeqNo};
use serde_json::{Value, json};
use std::fs::File;

/// All that a feed with an end gives.
pub fn read(cluster: &Cluster, mut feed: Feed) -> Vec<Committed> {
    let all = async {
        let mut all = Vec::new();
        while let Some(committed) = feed.next().await {
            all.push(committed.unwrap());
        }
        all
    };
    cluster.runtime.block_on(async { tokio::time::timeout(PATIENCE, all).await }).unwrap()
}

fn parse(text: &str) -> Vec<Value> {
    let whole = text.split_inclusive('\n').filter(|line| line.ends_with('\n'));
    whole.map(|line| serde_json::from_str(line).unwrap()).collect()
}

pub fn lines_of(cluster: &Cluster, name: &str) -> Vec<Value> {
    parse(&cluster.read(name))
}

/// Starts a command that prints to `NAME.out` and `NAME.log`.
pub fn background(cluster: &Cluster, name: &str, words: &str) -> Process {
    let [output, log] =
        ["out", "log"].map(|end| File::create(cluster.path(format!("{name}.{end}"))).unwrap());
    Process::spawn(cluster.command(words).stdout(output).stderr(log))
}

#[track_caller]
pub fn watched(cluster: &Cluster, options: &str) -> Vec<Value> {
    let said = cluster.run(&format!("watch --until-level {options}"));
    assert_eq!(said.code, Some(0), "{}", said.stderr);
    parse(&said.stdout)
}

pub fn indices(lines: &[Value]) -> Vec<u64> {
    lines.iter().map(|line| line["index"].as_u64().unwrap()).collect()
}

fn await_line(cluster: &Cluster, name: &str, index: u64) {
    eventually("the feed gets there", || {
        indices(&lines_of(cluster, name)).contains(&index).then_some(())
    });
}

#[test]
fn watch_prints_what_receipts_say_from_any_index_and_through_filters() {
    let cluster = Cluster::running("");
    assert_eq!(watched(&cluster, "--from 1"), [] as [Value; 0]);
    let mut later = background(&cluster, "later", "watch --from 4");
    for call in [
        r#"kv.put {"key":"a","value":"\u001b[2J"}"#,
        r#"kv.get {"key":"a"} --key member-0.key"#,
        "kv.nothing",
        r#"kv.put {"key":"b","value":"2"} --key member-0.key"#,
    ] {
        assert!(matches!(cluster.run(&format!("call {call} --timeout 90")).code, Some(0 | 4)));
    }
    let all = watched(&cluster, "--from 0");
    assert_eq!(indices(&all), [1, 2, 3, 4]);
    for line in &all {
        let mut receipt =
            cluster.run(&format!("receipt fetch {} --out r.json", line["index"])).json(0);
        let fields = receipt.as_object_mut().unwrap();
        assert_eq!(fields.remove("service").unwrap(), cluster.genesis().service().to_string());
        fields
            .retain(|name, _| !["configuration", "signers", "known_handovers"].contains(&&**name));
        assert_eq!(*line, receipt);
    }
    let member = all[1]["client"].as_str().unwrap();
    for (options, expected) in [
        ("--from 3", &[3, 4][..]),
        ("--from 9", &[]),
        ("", &[]),
        ("--from 1 --procedure kv.put", &[1, 4]),
        ("--from 1 --client client.pub", &[1, 3]),
        (&format!("--from 1 --procedure kv.put --client {member}"), &[4]),
    ] {
        assert_eq!(indices(&watched(&cluster, options)), expected, "{options}");
    }

    let mut next = background(&cluster, "next", "watch");
    eventually("it starts", || cluster.read("next.log").contains("from index 5").then_some(()));
    cluster.runtime.block_on(cluster.client().call_many(&[("kv.scan", "{}"); 3])).unwrap();
    for (watch, name, first) in [(&mut later, "later.out", 4), (&mut next, "next.out", 5)] {
        await_line(&cluster, name, 7);
        watch.signal(libc::SIGTERM);
        assert_eq!(watch.exit_code(), Some(0));
        assert!(indices(&lines_of(&cluster, name)).into_iter().eq(first..=7));
    }

    // A page that a filter leaves short still says where the next one starts.
    let mut page = cluster.client().watch(Index(1)).until(Index(6)).procedure("kv.get");
    assert_eq!(cluster.runtime.block_on(page.next()).unwrap().unwrap().index(), Index(2));
    assert_eq!(page.cursor(), Index(3));
    assert!(cluster.runtime.block_on(page.next()).is_none());
    assert_eq!(page.cursor(), Index(7));
}

#[test]
fn the_feed_has_no_gap_across_a_failover_a_handover_an_outage_and_its_own_restart() {
    let mut cluster = Cluster::running(BANK);
    let traffic = Traffic::start(&cluster);
    let first = background(&cluster, "first", "watch --from 1");
    let primary = cluster.primary();
    cluster.kill(primary);
    traffic.await_more(30);
    cluster.start(primary);
    let endorsement = newcomer(&cluster, 4, 0, 3);
    cluster.start(4);
    cluster.pass(
        json!([{ "remove_replica": { "name": "replica-0" } }, { "add_replica": endorsement }]),
    );
    traffic.await_more(30);
    let (answers, _) = traffic.finish(&cluster, 4);
    await_line(&cluster, "first.out", answers.iter().map(|answer| answer.index().0).max().unwrap());

    cluster.replicas.retain(|number, _| *number == 4);
    cluster.run("watch --from 1 --procedure none --timeout 1").failed(5, "replica-1 at");
    cluster.replicas.clear();
    cluster.run("watch --from 2 --timeout 1").failed(5, "use --from 2");
    cluster.run("mirror --db mirror.db --timeout 1").failed(5, "too few replicas");
    (1..=4).for_each(|number| cluster.start(number));
    let call = || {
        cluster.run(r#"call smallbank.balance {"account":0} --timeout 90"#).json(0)["index"]
            .as_u64()
    };
    await_line(&cluster, "first.out", call().unwrap());
    drop(first);
    let (last, mut lines) = (call().unwrap(), lines_of(&cluster, "first.out"));
    lines.extend(watched(&cluster, &format!("--from {}", lines.len() + 1)));
    assert!(indices(&lines).into_iter().eq(1..=last));
    for answer in answers {
        let request = answer.transaction().request.id().to_string();
        assert_eq!(lines[answer.index().0 as usize - 1]["request"], request);
    }
    assert_eq!(watched(&cluster, "--from 1"), lines);
}

#[test]
fn a_replica_pushes_unasked_and_a_reader_that_takes_nothing_holds_up_nobody() {
    let cluster = Cluster::running("--replicas 1");
    let key = iaccf::files::read_secret_key(&cluster.path("client.key")).unwrap();
    let (endpoint, client) = (Endpoint::new(&key, *cluster.genesis().service()), cluster.client());
    cluster.runtime.block_on(async {
        let mut slow = endpoint.connect(&cluster.address(0, 1), None).await.unwrap();
        let mut other = client.watch(Index(1));
        let mut ask = async |question: Option<ClientMessage>| {
            slow.writer
                .send(&question.map_or(Frame::of(&()), |sent| Frame::of(&sent)))
                .await
                .unwrap();
            let answer = slow.reader.receive(MAX_FRAME_BYTES, PATIENCE);
            match tokio::time::timeout(PATIENCE, answer).await.unwrap().unwrap() {
                ServerMessage::Pushed(pushed) => Some(pushed.unwrap().piece.batches.clone()),
                _ => None,
            }
        };
        let mut call = async || {
            let answer = client.call("kv.scan", "{}").await.unwrap();
            assert_eq!(other.next().await.unwrap().unwrap().index(), answer.index());
            answer.header().seq
        };
        let mut reached = call().await;
        let first = ask(Some(ClientMessage::Watch(SeqNo(0)))).await.unwrap();
        assert_eq!(first.len() as u64, reached.0);
        for _ in 1..FEED_WINDOW {
            reached = call().await;
            assert_eq!(ask(None).await.unwrap().last().unwrap().header().seq, reached);
        }
        for _ in 0..10 {
            call().await;
        }
        assert!(ask(Some(ClientMessage::Status)).await.is_none(), "it was pushed past its window");
        let rest = ask(Some(ClientMessage::Took)).await.unwrap();
        assert_eq!((rest[0].header().seq, rest.len()), (reached + 1, 10));
    });
}

#[test]
fn a_key_that_loses_the_right_to_read_is_pushed_no_more() {
    let cluster = Cluster::running("--replicas 1");
    let key = cluster.run("key show client.pub").json(0)["public_key"].clone();
    cluster.pass(json!([{ "set_open": { "open": false } }, { "admit_client": { "key": key } }]));
    let mut feed = cluster.client().watch(Index(1));
    assert!(cluster.runtime.block_on(feed.next()).unwrap().is_ok());
    cluster.pass(json!([{ "revoke_client": { "key": key } }]));
    eventually("it is refused", || {
        (cluster.run("receipt fetch 1 --out r.json").code == Some(1)).then_some(())
    });
    cluster.run("watch --from 1").failed(1, "not admitted");
    let secret = cluster.run("call kv.scan --key member-0.key").json(0)["index"].as_u64().unwrap();
    let refusal = loop {
        match cluster.runtime.block_on(feed.next()).unwrap() {
            Ok(committed) => assert!(committed.index().0 < secret),
            Err(refusal) => break refusal,
        }
    };
    assert_eq!(refusal, ClientError::Refused(Refusal::Unlisted));
}
