//! Clients that read and write a few keys at once, and Porcupine's verdict on what they saw.

use crate::cluster::{Cluster, eventually};
use iaccf::client::{Answer, Client};
use iaccf::protocol::Reply;
use porcupine_rs::{CheckResult, Model, Operation, check_operations_timeout};
use serde_json::{Value, json};
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

const CLIENTS: u32 = 5;
/// The keys change after this many calls, since checking one key takes quadratic memory.
const CALLS_PER_ERA: usize = 2000;

/// One key of `kv`.
#[derive(Clone, Debug)]
struct Register;

#[derive(Clone, Debug)]
enum Step {
    Get(Option<String>),
    Put(String),
    Swap { expected: Option<String>, value: String, swapped: bool },
}

impl Model for Register {
    type State = Option<String>;
    type Op = Step;
    type Metadata = ();

    fn init() -> Option<String> {
        None
    }

    fn step(held: &Option<String>, step: &Step) -> (bool, Option<String>) {
        match step {
            Step::Get(seen) => (seen == held, held.clone()),
            Step::Put(value) => (true, Some(value.clone())),
            Step::Swap { expected, value, swapped: true } => {
                (expected == held, Some(value.clone()))
            }
            Step::Swap { expected, .. } => (expected != held, held.clone()),
        }
    }
}

#[derive(Default)]
pub struct History {
    by_key: BTreeMap<String, Vec<Operation<Register>>>,
    pub answers: Vec<Answer>,
    pub queries: usize,
}

pub struct Callers {
    history: Arc<Mutex<History>>,
    stopping: Arc<AtomicBool>,
    tasks: Vec<tokio::task::JoinHandle<()>>,
}

/// One random call or query. `seen` is what this client last knew the key to hold.
async fn call(client: &Client, key: &str, seen: &mut Option<String>) -> (Step, Option<Answer>) {
    let value = format!("{:x}", fastrand::u64(..));
    let (procedure, arguments) = match fastrand::u8(..3) {
        0 => ("kv.get", json!({ "key": key })),
        1 => ("kv.put", json!({ "key": key, "value": value })),
        _ => ("kv.cas", json!({ "key": key, "expected": seen, "value": value })),
    };
    let (reply, answer) = if procedure == "kv.get" && fastrand::u8(..4) > 0 {
        (client.query(procedure, &arguments.to_string()).await.unwrap().reply, None)
    } else {
        let answer = client.call(procedure, &arguments.to_string()).await.unwrap();
        (answer.reply().clone(), Some(answer))
    };
    let step = match (procedure, &reply) {
        ("kv.get", Reply::Result(text)) => Step::Get(
            serde_json::from_str::<Value>(text).unwrap()["value"].as_str().map(Into::into),
        ),
        ("kv.put", Reply::Result(_)) => Step::Put(value),
        ("kv.cas", reply) => {
            Step::Swap { expected: seen.clone(), value, swapped: matches!(reply, Reply::Result(_)) }
        }
        (_, reply) => panic!("{procedure} gave {reply:?}"),
    };
    *seen = Register::step(seen, &step).1;
    if let Step::Get(value) = &step {
        seen.clone_from(value);
    }
    (step, answer)
}

impl Callers {
    pub fn start(cluster: &Cluster) -> Callers {
        let (history, stopping) =
            (Arc::<Mutex<History>>::default(), Arc::new(AtomicBool::new(false)));
        let start = Instant::now();
        let caller = |number: u32| {
            let (client, history, stopping) = (cluster.client(), history.clone(), stopping.clone());
            cluster.runtime.spawn(async move {
                let (mut seen, clock) = ([None, None], || start.elapsed().as_nanos() as i64);
                while !stopping.load(Ordering::Relaxed) {
                    let (era, which) = (
                        history.lock().unwrap().answers.len() / CALLS_PER_ERA,
                        fastrand::usize(..2),
                    );
                    let (key, call_time) = (format!("{era}-{which}"), clock());
                    let (op, answer) = call(&client, &key, &mut seen[which]).await;
                    let operation = Operation {
                        client_id: Some(number),
                        call_time,
                        return_time: clock(),
                        op,
                        metadata: None,
                    };
                    let mut history = history.lock().unwrap();
                    history.by_key.entry(key).or_default().push(operation);
                    history.queries += usize::from(answer.is_none());
                    history.answers.extend(answer);
                }
            })
        };
        Callers { tasks: (0..CLIENTS).map(caller).collect(), history, stopping }
    }

    #[track_caller]
    pub fn await_more(&self, count: usize) {
        let answered = || self.history.lock().unwrap().answers.len();
        let target = answered() + count;
        eventually("more answers", || (answered() >= target).then_some(()));
    }

    /// Every call must have been answered.
    pub fn finish(self, cluster: &Cluster) -> History {
        self.stopping.store(true, Ordering::Relaxed);
        self.tasks.into_iter().for_each(|task| cluster.runtime.block_on(task).unwrap());
        std::mem::take(&mut self.history.lock().unwrap())
    }
}

impl History {
    pub fn assert_linearizable(&self) {
        let verdict = |operations: &[Operation<Register>]| {
            check_operations_timeout(operations, Duration::from_secs(60))
        };
        for (key, operations) in &self.by_key {
            assert_eq!(verdict(operations), CheckResult::Ok, "key {key}");
        }
        // The checker must notice a lost write: a last read that finds nothing.
        let mut stale = self.by_key["0-0"].clone();
        let (call_time, return_time) = (i64::MAX - 1, i64::MAX);
        stale.push(Operation {
            client_id: None,
            call_time,
            return_time,
            op: Step::Get(None),
            metadata: None,
        });
        assert_eq!(verdict(&stale), CheckResult::Illegal);
    }
}
