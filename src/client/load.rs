//! The load generator behind `iaccf bench` and the benchmarks. It counts a transaction when its
//! receipt has verified.

use super::{Answer, Client, ClientError};
use crate::crypto::{SecretKey, random_bytes};
use crate::protocol::{Index, Refusal, Reply, Request, Salt, Transaction};
use hdrhistogram::Histogram;
use rayon::prelude::*;
use serde::{Deserialize, Serialize};
use std::time::Duration;
use tokio::task::JoinSet;
use tokio::time::Instant;

/// Runs before the measurement, to fill caches and to learn how many requests to sign beforehand.
const WARM_UP: Duration = Duration::from_millis(500);
/// Bounds the memory that signing beforehand takes; the run ends when they are used up.
const MAX_PRESIGNED: f64 = 4e6;
/// Requests made between two turns of the client's own task, and the most calls in them.
const BURST: usize = 256;
const BURST_CALLS: usize = 2048;
/// An open-loop run sends what is due this often at most. The wait counts as latency.
const PACE: Duration = Duration::from_millis(2);
/// Past this many unanswered calls for each client, an open-loop run leaves further ones unsent.
const MAX_OPEN_LOOP: usize = 16_000;

/// What to call.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Workload {
    /// SmallBank's first five procedures in equal shares, on accounts chosen uniformly.
    SmallBank { module: String, accounts: u32 },
    /// The same call every time.
    Fixed { procedure: String, arguments: String },
}

/// One run. All keys share the clients' connections.
pub struct Load {
    pub workload: Workload,
    pub keys: Vec<SecretKey>,
    pub duration: Duration,
    /// Calls offered each second, whether or not earlier ones were answered. Latency then counts
    /// from when a request was due. Without it, `in_flight` calls are kept outstanding.
    pub rate: Option<u32>,
    pub in_flight: u32,
    pub presign: bool,
    /// Calls to a signature.
    pub bundle: u32,
}

/// What a run measured.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Report {
    pub transactions: u64,
    /// Until the last answer.
    pub seconds: f64,
    pub tx_per_second: f64,
    /// Leaves out the wait for the last answers, which is long after an overload.
    pub tx_per_second_under_load: f64,
    pub latency_ms: Latency,
    /// Transactions whose outcome was an error.
    #[serde(default)]
    pub errors: u64,
    /// Calls that the service turned away.
    pub busy: u64,
    /// Calls that were due while the client had as many unanswered as it can hold.
    pub unsent: u64,
}

/// Percentiles.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Latency {
    pub p50: f64,
    pub p99: f64,
    pub max: f64,
}

impl Workload {
    /// A procedure and its arguments, chosen by four random words.
    pub fn pick(&self, [kind, first, second, amount]: [u32; 4]) -> (String, String) {
        let (module, accounts) = match self {
            Workload::Fixed { procedure, arguments } => {
                return (procedure.clone(), arguments.clone());
            }
            Workload::SmallBank { module, accounts } => (module, *accounts),
        };
        let (account, amount) = (first % accounts, 1 + amount % 50);
        let change = || format!(r#"{{"account":{account},"amount":{amount}}}"#);
        let (procedure, arguments) = match kind % 5 {
            0 => ("balance", format!(r#"{{"account":{account}}}"#)),
            1 => ("deposit_checking", change()),
            2 => ("transact_savings", change()),
            3 => ("write_check", change()),
            _ => ("amalgamate", format!(r#"{{"from":{account},"to":{}}}"#, second % accounts)),
        };
        ([module, ".", procedure].concat(), arguments)
    }
}

impl Load {
    /// Enough to keep the pipeline and the verifier's batches full.
    pub const PEAK_IN_FLIGHT: u32 = 8192;
    /// The same for bundles, whose calls are so cheap that it takes larger batches to repay the votes.
    pub const PEAK_IN_BUNDLES: u32 = 12_288;

    /// Warms up, then measures. `clients` take turns, and must not be empty.
    pub async fn run(&self, clients: &[Client]) -> Result<Report, ClientError> {
        let client = &clients[0];
        // A service that is still starting would make the warm-up look slow.
        let first = self.request(client, 0, client.min_index().await?);
        if first.is_bundled() && !client.has_bundles().await {
            return Err(ClientError::Refused(Refusal::NoBundles));
        }
        client.submit(first).await.map(drop).or_else(busy_is_fine)?;
        let live = || (0..).map(|number| self.request(client, number, client.known_min_index()));
        let warm_up = self.offer(&clients[..1], WARM_UP.min(self.duration), live()).await?;
        if !self.presign {
            return self.offer(clients, self.duration, live()).await;
        }
        let expected = self.rate.map_or(2.0 * warm_up.tx_per_second, f64::from);
        let count = (expected * self.duration.as_secs_f64()).min(MAX_PRESIGNED) as usize
            / self.bundle as usize
            + 1;
        let (start, window) = (
            client.min_index().await?,
            client.overview().lineage.genesis().parameters.request_window,
        );
        // Each must still be inside its window when its turn comes.
        let sign = |number: usize| {
            self.request(
                client,
                number,
                start + (number as u64 * u64::from(self.bundle)).saturating_sub(window / 4 * 3),
            )
        };
        let mut requests = Vec::with_capacity(count);
        while requests.len() < count {
            requests.par_extend(
                (requests.len()..count.min(requests.len() + 16 * BURST)).into_par_iter().map(sign),
            );
            tokio::task::yield_now().await;
        }
        self.offer(clients, self.duration, requests.into_iter()).await
    }

    fn request(&self, client: &Client, number: usize, min_index: Index) -> Request {
        let (key, mut random) = (&self.keys[number % self.keys.len()], fastrand::Rng::new());
        let mut pick = || self.workload.pick(std::array::from_fn(|_| random.u32(..)));
        if self.bundle == 1 {
            let (procedure, arguments) = pick();
            return client.sign_with(key, &procedure, &arguments, min_index);
        }
        let calls: Vec<_> = (0..self.bundle).map(|_| pick()).collect();
        Request::bundle(client.service(), key, min_index, Salt(random_bytes()), &calls)
            .expect("the workload's calls are small")
    }

    async fn offer(
        &self,
        clients: &[Client],
        duration: Duration,
        mut requests: impl Iterator<Item = Request>,
    ) -> Result<Report, ClientError> {
        let (latencies, calls) =
            (Histogram::new(3).expect("a valid precision"), self.bundle as usize);
        let mut tally = Tally { latencies, calls: calls as u64, errors: 0, busy: 0, unsent: 0 };
        let (start, mut flying, mut offered) = (Instant::now(), JoinSet::new(), 0u64);
        'run: for client in clients.iter().cycle().take_while(|_| start.elapsed() < duration) {
            let woke = Instant::now();
            for _ in 0..BURST.min(BURST_CALLS / calls) {
                let due = self
                    .rate
                    .map(|rate| start + Duration::from_secs_f64(offered as f64 / f64::from(rate)));
                if due.map_or(flying.len() * calls >= self.in_flight as usize, |due| {
                    due > Instant::now()
                }) {
                    match due {
                        Some(due) => tokio::time::sleep_until(due.max(woke + PACE)).await,
                        None => flying
                            .join_next()
                            .await
                            .into_iter()
                            .try_for_each(|ended| tally.record(ended))?,
                    }
                    break;
                }
                let Some(request) = requests.next() else { break 'run };
                offered += tally.calls;
                if flying.len() * calls >= MAX_OPEN_LOOP * clients.len() {
                    tally.unsent += tally.calls;
                    continue;
                }
                let (since, submitted) =
                    (due.unwrap_or_else(Instant::now), client.send(request).await?);
                flying.spawn(async move {
                    submitted.answer().await.map(|answer| (answer, since.elapsed()))
                });
            }
            tokio::task::yield_now().await;
            std::iter::from_fn(|| flying.try_join_next())
                .try_for_each(|ended| tally.record(ended))?;
        }
        let tx_per_second_under_load = tally.latencies.len() as f64 / start.elapsed().as_secs_f64();
        while let Some(ended) = flying.join_next().await {
            tally.record(ended)?;
        }
        let (transactions, seconds) = (tally.latencies.len(), start.elapsed().as_secs_f64());
        let [p50, p99, max] = [0.5, 0.99, 1.0]
            .map(|quantile| tally.latencies.value_at_quantile(quantile) as f64 / 1000.0);
        Ok(Report {
            transactions,
            seconds,
            tx_per_second: transactions as f64 / seconds,
            tx_per_second_under_load,
            latency_ms: Latency { p50, p99, max },
            errors: tally.errors,
            busy: tally.busy,
            unsent: tally.unsent,
        })
    }
}

fn busy_is_fine(error: ClientError) -> Result<(), ClientError> {
    if matches!(error, ClientError::Refused(Refusal::Busy)) { Ok(()) } else { Err(error) }
}

struct Tally {
    /// In microseconds.
    latencies: Histogram<u64>,
    /// In each request.
    calls: u64,
    errors: u64,
    busy: u64,
    unsent: u64,
}

impl Tally {
    fn record(
        &mut self,
        ended: Result<Result<(Answer, Duration), ClientError>, tokio::task::JoinError>,
    ) -> Result<(), ClientError> {
        match ended.map_err(|_| ClientError::Stopped)? {
            Ok((answer, latency)) => {
                let is_error = |call: &&Transaction| matches!(call.outcome.reply, Reply::Error(_));
                self.errors += answer.ran().iter().filter(is_error).count() as u64;
                self.latencies
                    .record_n(latency.as_micros() as u64, answer.ran().len() as u64)
                    .expect("the histogram grows as needed")
            }
            Err(error) => busy_is_fine(error).map(|()| self.busy += self.calls)?,
        }
        Ok(())
    }
}
