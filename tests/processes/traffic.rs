//! Steady SmallBank payments in the background, and the check that none was lost or ran twice.

use crate::cluster::{Cluster, eventually};
use iaccf::client::Answer;
use serde_json::{Value, json};
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

pub const BANK: &str = "--app smallbank --accounts 20";
const CALLERS: u64 = 8;

pub struct Traffic {
    answers: Arc<Mutex<Vec<(Instant, Answer)>>>,
    stopping: Arc<AtomicBool>,
    callers: Vec<tokio::task::JoinHandle<()>>,
}

impl Traffic {
    pub fn start(cluster: &Cluster) -> Traffic {
        let (client, answers, stopping) =
            (cluster.client(), Arc::new(Mutex::new(Vec::new())), Arc::new(AtomicBool::new(false)));
        let caller = |_| {
            let (client, answers, stopping) = (client.clone(), answers.clone(), stopping.clone());
            cluster.runtime.spawn(async move {
                while !stopping.load(Ordering::Relaxed) {
                    let payment = json!({ "from": fastrand::u8(..20), "to": fastrand::u8(..20), "amount": fastrand::u8(..) });
                    let answer = client.call("smallbank.send_payment", &payment.to_string()).await.unwrap();
                    answers.lock().unwrap().push((Instant::now(), answer));
                }
            })
        };
        let traffic = Traffic { callers: (0..CALLERS).map(caller).collect(), answers, stopping };
        traffic.await_more(1);
        traffic
    }

    /// Waits for `count` further answers.
    #[track_caller]
    pub fn await_more(&self, count: usize) {
        let target = self.answers.lock().unwrap().len() + count;
        eventually("more answers", || (self.answers.lock().unwrap().len() >= target).then_some(()));
    }

    /// Stops, and checks every answer against the ledger of replica `keeper`. Returns the answers,
    /// and the longest time between two of them.
    pub fn finish(self, cluster: &Cluster, keeper: usize) -> (Vec<Answer>, Duration) {
        self.stopping.store(true, Ordering::Relaxed);
        self.callers.into_iter().for_each(|caller| cluster.runtime.block_on(caller).unwrap());
        let (times, answers): (Vec<Instant>, Vec<Answer>) =
            std::mem::take(&mut *self.answers.lock().unwrap()).into_iter().unzip();
        let client = cluster.client();
        let balance = |account| {
            cluster
                .runtime
                .block_on(
                    client.call("smallbank.balance", &json!({ "account": account }).to_string()),
                )
                .unwrap()
        };
        let balances: Vec<Answer> = (0..20).map(balance).collect();
        assert_eq!(
            balances
                .iter()
                .map(|answer| {
                    serde_json::from_str::<Value>(answer.reply().text()).unwrap()["balance"]
                        .as_i64()
                        .unwrap()
                })
                .sum::<i64>(),
            20 * 2000
        );

        let data = format!("--data replica-{keeper}/data");
        eventually("the keeper has it all on disk", || {
            (!cluster
                .run(&format!("ledger show {data} --from {}", balances[19].index()))
                .stdout
                .is_empty())
            .then_some(())
        });
        let (shown, mut ledger) =
            (cluster.run(&format!("ledger show {data}")).stdout, BTreeMap::new());
        for transaction in shown
            .lines()
            .map(|line| serde_json::from_str::<Value>(line).unwrap())
            .filter(|transaction| transaction["procedure"] == "smallbank.send_payment")
        {
            assert!(
                ledger
                    .insert(
                        transaction["request"].as_str().unwrap().to_owned(),
                        transaction["index"].as_u64().unwrap()
                    )
                    .is_none(),
                "a request ran twice"
            );
        }
        assert_eq!(
            ledger,
            answers
                .iter()
                .map(|answer| (answer.transaction().request.id().to_string(), answer.index().0))
                .collect()
        );
        assert_eq!(
            cluster.run(&format!("audit --genesis genesis.json {data}")).json(0)["verdict"],
            "consistent"
        );
        (
            answers,
            times
                .windows(2)
                .map(|pair| pair[1].saturating_duration_since(pair[0]))
                .max()
                .unwrap_or_default(),
        )
    }
}
