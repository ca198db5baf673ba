//! The gateway against the client library: bundles at the peak, and a lone call.

#[allow(dead_code, reason = "the tests use the rest")]
#[path = "../../tests/common/gateway.rs"]
mod harness;

use crate::cluster::Cluster;
use crate::common::founders::client_key;
use crate::page::Section;
use crate::service::{ACCOUNTS, Run, bench, compare, in_turns, running_bank, seconds, setting};
use harness::{Compact, Connection, Gateway, file_of, fresh_salt};
use iaccf::client::load::{Load, Workload};
use iaccf::protocol::{Index, Lineage, Receipt, Request, RequestBody};
use std::time::{Duration, Instant};

const BUNDLE: usize = 256;

/// One connection, whose requests are signed as they are sent and whose answers are verified.
struct Caller {
    connection: Connection,
    lineage: Lineage,
    min_index: Index,
}

#[derive(serde::Deserialize)]
struct Called {
    receipt: Receipt,
}

fn picker() -> impl FnMut() -> (String, String) {
    let workload = Workload::SmallBank { module: "smallbank".into(), accounts: ACCOUNTS };
    move || workload.pick([0; 4].map(|_| fastrand::u32(..)))
}

impl Caller {
    fn new(cluster: &Cluster, gateway: &Gateway) -> Caller {
        let mut connection = gateway.connect();
        let service = connection.ask("GET /v1/service", &[], b"").unwrap().json();
        let min_index = Index(service["min_index"].as_u64().unwrap());
        Caller { connection, lineage: cluster.genesis(), min_index }
    }

    /// Gives how many of `calls` ran.
    fn submit(&mut self, calls: &[(String, String)]) -> usize {
        let (service, key, salt) = (*self.lineage.service(), client_key(0), fresh_salt());
        let (client, min_index) = (key.public(), self.min_index);
        let request = match calls {
            [call] => {
                let (procedure, arguments) = call.clone();
                RequestBody { service, client, procedure, arguments, min_index, salt }.sign(key)
            }
            _ => Request::bundle(service, key, min_index, salt, calls).unwrap(),
        };
        let answer = self.connection.ask("POST /v1/requests?form=compact", &[], &file_of(&request));
        let Compact { index, outcomes, .. } =
            Compact::verified(&answer.unwrap(), &request, &self.lineage);
        self.min_index = index + outcomes.len() as u64;
        outcomes.len()
    }

    fn call(&mut self, (procedure, arguments): (String, String), headers: &[&str]) -> usize {
        let target = format!("POST /v1/call/{procedure}");
        let answer = self.connection.ask(&target, headers, arguments.as_bytes()).unwrap();
        let Called { receipt } = serde_json::from_str(&answer.body).unwrap();
        receipt.verify(&self.lineage).unwrap();
        assert_eq!(receipt.transaction.request.arguments(), arguments);
        1
    }
}

/// Repeats each of `steps` on a thread of its own. A step gives how many transactions it made.
fn repeat(steps: Vec<impl FnMut() -> usize + Send>) -> Run {
    let (start, length) = (Instant::now(), Duration::from_secs(seconds() as u64));
    let latencies = std::thread::scope(|scope| {
        let threads = steps.into_iter().map(|mut step| {
            scope.spawn(move || {
                let mut latencies = Vec::new();
                while start.elapsed() < length {
                    let (sent, ran) = (Instant::now(), step());
                    latencies.extend(std::iter::repeat_n(sent.elapsed(), ran));
                }
                latencies
            })
        });
        threads.collect::<Vec<_>>().into_iter().flat_map(|thread| thread.join().unwrap()).collect()
    });
    Run::of(latencies, start.elapsed().as_secs_f64())
}

fn bundles(section: &mut Section, cluster: &Cluster, gateway: &Gateway) {
    let caller = |_| {
        let (mut caller, mut pick) = (Caller::new(cluster, gateway), picker());
        move || caller.submit(&(0..BUNDLE).map(|_| pick()).collect::<Vec<_>>())
    };
    let callers = Load::PEAK_IN_BUNDLES as usize / BUNDLE;
    let rows = in_turns([
        setting("The client library", || bench(cluster, &format!("--bundle {BUNDLE}"))),
        setting(format!("The gateway, over {callers} connections"), || {
            repeat((0..callers).map(caller).collect())
        }),
    ]);
    let heading = format!("Bundles of {BUNDLE}, signed live");
    compare(section, &heading, &rows, "the first", rows[0].median.rate);
}

fn lone_calls(section: &mut Section, cluster: &Cluster, gateway: &Gateway) {
    let through = |step: fn(&mut Caller, (String, String)) -> usize| {
        let (mut caller, mut pick) = (Caller::new(cluster, gateway), picker());
        repeat(vec![move || step(&mut caller, pick())])
    };
    let with_a_key = |caller: &mut Caller, call| {
        caller.call(call, &[&format!("Idempotency-Key: {}", fresh_salt())])
    };
    let rows = in_turns([
        setting("The client library", || bench(cluster, "--in-flight 1")),
        setting("The gateway, signed by the caller", || {
            through(|caller, call| caller.submit(&[call]))
        }),
        setting("The gateway, with `--sign`", || through(|caller, call| caller.call(call, &[]))),
        setting("The same, with an `Idempotency-Key`", || through(with_a_key)),
    ]);
    let direct = rows[0].median.p50;
    let lines = rows.iter().map(|row| {
        let Run { p50, p99, .. } = row.median;
        format!("{} | {p50:.2} | {p99:.2} | {:.2} | {:.2}", row.name, p50 - direct, p50 / direct)
    });
    section.table(
        "One call at a time | p50, ms | p99, ms | More than the first, ms | Of the first",
        lines,
    );
}

pub fn against_the_library(section: &mut Section) {
    let cluster = running_bank("");
    let gateway = Gateway::start(&cluster, "--sign").ready();
    // First, while no replica still has a peak's writes to store.
    lone_calls(section, &cluster, &gateway);
    bundles(section, &cluster, &gateway);
}
