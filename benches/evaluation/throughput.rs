//! The peak, and latency below it.

use crate::service::{bench, in_turns, smallbank};
use crate::table::{self, median};
use iaccf::crypto::SecretKey;
use ring::signature::{ED25519, UnparsedPublicKey};
use std::time::Instant;

/// What `replicas` on this machine could reach if they did nothing but check signatures singly.
fn one_at_a_time_limit(replicas: usize) -> f64 {
    const CHECKS: u32 = 2000;
    let (key, message) = (SecretKey::generate(), [7; 32]);
    let (public, signature) =
        (UnparsedPublicKey::new(&ED25519, key.public().0), key.sign_bytes(&message));
    let seconds_each = median((0..5).map(|_| {
        let start = Instant::now();
        (0..CHECKS).for_each(|_| public.verify(&message, &signature.0).unwrap());
        start.elapsed().as_secs_f64() / f64::from(CHECKS)
    }));
    std::thread::available_parallelism().unwrap().get() as f64 / (replicas as f64 * seconds_each)
}

pub fn peak() {
    let cluster = smallbank();
    let limit = one_at_a_time_limit(cluster.size);
    let settings = [
        ("Signed beforehand", "--presign"),
        ("Signed live", ""),
        ("10,000 client keys", "--presign --clients 10000"),
    ];
    table::print(&in_turns(&settings, |options| bench(&cluster, options)), "the limit", limit);
    println!("\nThe limit of checking signatures one at a time with ring: {limit:.0} tx/s.");

    let transactions = cluster
        .status()
        .iter()
        .filter_map(|replica| replica["committed_index"].as_u64())
        .max()
        .unwrap();
    let segments = std::fs::read_dir(cluster.path("replica-0/data/ledger")).unwrap();
    let bytes: u64 = segments.map(|file| file.unwrap().metadata().unwrap().len()).sum();
    let memory = cluster.replicas.values().map(|replica| replica.memory()).max().unwrap();
    println!(
        "After {transactions} transactions: {} bytes each in the ledger folder, and at most {} MB of memory in a replica.",
        bytes / transactions,
        memory / 1_000_000
    );
}

pub fn latency() {
    let cluster = smallbank();
    let peak = bench(&cluster, "--presign").tx_per_second;
    let offered = |share: f64| format!("--presign --rate {:.0}", share * peak);
    let settings = [
        ("One request at a time", "--in-flight 1".to_owned()),
        ("50% of the peak offered", offered(0.5)),
        ("80% of the peak offered", offered(0.8)),
    ];
    table::print(&in_turns(&settings, |options| bench(&cluster, options)), "the peak", peak);
}
