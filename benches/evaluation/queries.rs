//! Queries: one at a time against calls, and what a flood of costly ones takes from the service.

use crate::cluster::Cluster;
use crate::page::Section;
use crate::service::{Run, bench, compare, in_turns, median, running_bank, seconds, setting};
use iaccf::client::Client;
use serde_json::json;
use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};
use tokio::task::JoinSet;

const BALANCE: (&str, &str) = ("smallbank.balance", r#"{"account":0}"#);
/// As many as one client sends at once.
const FLOOD: usize = 128;

/// Times `step` again and again, each time after `prepare`.
fn one_at_a_time(cluster: &Cluster, prepare: impl AsyncFn(), step: impl AsyncFn()) -> Run {
    let (length, mut latencies) = (Duration::from_secs(seconds() as u64), Vec::new());
    cluster.runtime.block_on(async {
        let end = Instant::now() + length;
        while Instant::now() < end {
            prepare().await;
            let start = Instant::now();
            step().await;
            latencies.push(start.elapsed());
        }
    });
    Run::of(latencies, length.as_secs_f64())
}

fn alone(section: &mut Section, cluster: &Cluster) {
    let client = cluster.client();
    let call = async || drop(client.call(BALANCE.0, BALANCE.1).await.unwrap());
    let query = async || drop(client.query(BALANCE.0, BALANCE.1).await.unwrap());
    let rows = in_turns([
        setting("A call", || one_at_a_time(cluster, async || {}, call)),
        setting("A query", || one_at_a_time(cluster, async || {}, query)),
        setting("A query just after a call", || one_at_a_time(cluster, call, query)),
    ]);
    let lines = rows.iter().map(|row| {
        let Run { p50, p99, .. } = row.median;
        format!("{} | {p50:.2} | {p99:.2} | {:.2}", row.name, p50 / rows[0].median.p50)
    });
    section.table("One balance at a time | p50, ms | p99, ms | Of a call's p50", lines);
}

/// Keeps asking for a procedure that burns all its fuel, until the set is dropped.
fn flood(cluster: &Cluster, client: &Client, answered: &Arc<AtomicU64>) -> JoinSet<()> {
    let mut tasks = JoinSet::new();
    for (client, answered) in std::iter::repeat_n((client.clone(), answered.clone()), FLOOD) {
        let ask = async move {
            loop {
                if let Ok(answer) = client.query("counter.spin", "{}").await {
                    assert!(answer.reply.text().contains("ran out of fuel"));
                    answered.fetch_add(1, Relaxed);
                }
            }
        };
        tasks.spawn_on(ask, cluster.runtime.handle());
    }
    tasks
}

fn flooded(section: &mut Section, cluster: &Cluster) {
    cluster.write("counter.wat", include_str!("../../examples/procedures/counter.wat"));
    cluster.pass(json!([{ "install_module": { "name": "counter", "path": "counter.wat" } }]));
    let rates = RefCell::new(Vec::new());
    let in_a_flood = || {
        // Its own connections, so that what it leaves waiting goes when they close.
        let (client, answered, start) = (cluster.client(), Arc::default(), Instant::now());
        let mut tasks = flood(cluster, &client, &answered);
        let run = bench(cluster, "--presign");
        assert!(tasks.try_join_next().is_none(), "the flood has failed");
        rates.borrow_mut().push(answered.load(Relaxed) as f64 / start.elapsed().as_secs_f64());
        run
    };
    let rows = in_turns([
        setting("None", || bench(cluster, "--presign")),
        setting(format!("{FLOOD} at once from one key, each burning all its fuel"), in_a_flood),
    ]);
    compare(section, "Queries", &rows, "the first", rows[0].median.rate);
    section.text(format!("That key got {:.1} answers a second.", median(rates.take())));
}

pub fn alone_and_in_a_flood(section: &mut Section) {
    let cluster = running_bank("");
    alone(section, &cluster);
    flooded(section, &cluster);
}
