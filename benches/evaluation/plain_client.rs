//! A load generator for the variants that give no receipts. It takes one backup's word that a
//! request has committed, and never retries.

use crate::cluster::{Cluster, PATIENCE, eventually};
use crate::common::founders::client_key;
use crate::service::{Run, highest, seconds};
use iaccf::client::load::{Load, Workload};
use iaccf::crypto::Signature;
use iaccf::net::{ClientMessage, Endpoint, Frame, Interest, MAX_FRAME_BYTES, ServerMessage};
use iaccf::protocol::{Authenticator, Index, Request, RequestBody, Salt};
use rayon::prelude::*;
use std::cell::Cell;
use std::collections::VecDeque;
use std::time::{Duration, Instant};

const GROUP: usize = 256;

/// What to send, and how fast the service took it last time.
pub struct Requests {
    workload: Workload,
    signed: bool,
    rate: Cell<f64>,
}

impl Requests {
    pub fn new(accounts: u32, signed: bool, empty: bool) -> Requests {
        let workload = if empty {
            Workload::Fixed { procedure: "smallbank.nothing".into(), arguments: "{}".into() }
        } else {
            Workload::SmallBank { module: "smallbank".into(), accounts }
        };
        Requests { workload, signed, rate: Cell::new(0.0) }
    }

    /// Each group as two frames: for the replica that answers, and for the others.
    fn frames(&self, cluster: &Cluster, groups: usize) -> Vec<[Frame; 2]> {
        let (service, next) =
            (*cluster.genesis().service(), highest(cluster, "committed_index") + 1);
        let (workload, signed) = (&self.workload, self.signed);
        let request = |number: usize| {
            let (procedure, arguments) = workload.pick([0; 4].map(|_| fastrand::u32(..)));
            let (key, salt) = (client_key(number % 16), Salt(fastrand::u128(..).to_le_bytes()));
            let min_index = Index(next + number.saturating_sub(500_000) as u64);
            let body = RequestBody {
                service,
                client: key.public(),
                procedure,
                arguments,
                min_index,
                salt,
            };
            if signed {
                body.sign(key)
            } else {
                Request::new(body, Authenticator::Ed25519(Signature([0; 64])))
            }
        };
        let frames = |group: usize| {
            let requests: Vec<Request> =
                (group * GROUP..(group + 1) * GROUP).map(request).collect();
            [Interest::Result, Interest::Opening]
                .map(|interest| Frame::of(&ClientMessage::Submit(interest, requests.clone())))
        };
        (0..groups).into_par_iter().map(frames).collect()
    }
}

/// Learns roughly how many requests a run needs.
pub fn warm_up(cluster: &Cluster, requests: &Requests) {
    send(cluster, requests, 64);
}

pub fn run(cluster: &Cluster, requests: &Requests) -> Run {
    send(cluster, requests, (requests.rate.get() * seconds() as f64) as usize / GROUP)
}

fn send(cluster: &Cluster, requests: &Requests, groups: usize) -> Run {
    let frames = requests.frames(cluster, groups);
    eventually("all four serve", || {
        cluster.status().iter().all(|replica| replica["state"] == "active").then_some(())
    });
    let (endpoint, answering) = (
        Endpoint::new(client_key(0), *cluster.genesis().service()),
        (cluster.primary() + 1) % cluster.size,
    );
    let run = cluster.runtime.block_on(async {
        let mut connections = Vec::new();
        for number in 0..cluster.size {
            connections.push(endpoint.connect(&cluster.address(number, 1), None).await.unwrap());
        }
        let (start, mut unsent) = (Instant::now(), frames.iter());
        // Requests commit in much the order that they were sent in, so times are matched by count.
        let (mut flying, mut latencies) = (VecDeque::<Instant>::new(), Vec::<Duration>::new());
        while latencies.len() < groups * GROUP {
            while flying.len() < Load::PEAK_IN_FLIGHT as usize
                && let Some(frames) = unsent.next()
            {
                flying.extend([Instant::now(); GROUP]);
                for (number, connection) in connections.iter_mut().enumerate() {
                    connection
                        .writer
                        .send(&frames[usize::from(number != answering)])
                        .await
                        .unwrap();
                }
            }
            let answer = tokio::time::timeout(
                PATIENCE,
                connections[answering].reader.receive(MAX_FRAME_BYTES, PATIENCE),
            );
            if let ServerMessage::Results(_, results, _) = answer.await.unwrap().unwrap() {
                let now = Instant::now();
                latencies.extend(flying.drain(..results.len()).map(|sent| now - sent));
            }
        }
        Run::of(latencies, start.elapsed().as_secs_f64())
    });
    requests.rate.set(run.rate);
    run
}
