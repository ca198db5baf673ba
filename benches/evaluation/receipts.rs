//! What accountability costs after the fact: bytes, checking a receipt, and auditing.

use crate::common::forge::Forge;
use crate::common::founders::client_key;
use crate::figures::whole;
use crate::page::Section;
use crate::service::{PEAKS, Service, highest, in_turns, ledger_bytes, median, runs};
use iaccf::crypto::{Claim, Digest, encode};
use iaccf::protocol::{Batch, Receipt};
use std::sync::Arc;
use std::time::Instant;

/// Replicas for f = 1 and f = 3, and the paper's two batch sizes.
const REPLICAS: [usize; 2] = [4, 10];
const BATCHES: [usize; 2] = [300, 800];
const ACCOUNTS: u32 = 500_000;

/// The median time of `work`.
fn seconds_for(mut work: impl FnMut()) -> f64 {
    median((0..1001).map(|_| {
        let start = Instant::now();
        work();
        start.elapsed().as_secs_f64()
    }))
}

/// The time to check one signature by itself.
pub fn signature_seconds() -> f64 {
    let (key, message) = (client_key(0), Digest::ZERO);
    let claim = Claim { key: key.public(), message, signature: key.sign(&message) };
    seconds_for(|| assert!(claim.holds()))
}

/// A batch that carries evidence, and the receipt of its first transaction.
fn sample(replicas: usize, transactions: usize) -> (Forge, Arc<Batch>, Receipt) {
    let mut forge = Forge::bank(replicas, ACCOUNTS);
    forge.add_bank_mix(1, ACCOUNTS);
    let batch = forge.add_bank_mix(transactions, ACCOUNTS);
    let receipt = forge.receipt(batch.header().first_index);
    (forge, batch, receipt)
}

pub fn sizes(section: &mut Section) {
    let samples = REPLICAS.map(|replicas| sample(replicas, BATCHES[0]));
    let row = |name: &str, paper: &str, size: fn(&Batch, &Receipt) -> usize| {
        let [small, large] =
            samples.each_ref().map(|(_, batch, receipt)| whole(size(batch, receipt) as f64));
        format!("{name} | {small} | {large} | {paper}")
    };
    let rows = [
        row("A transaction, on average", "216 to 358", |batch, _| {
            encode(batch.transactions()).len() / BATCHES[0]
        }),
        row("A header", "277", |batch, _| encode(batch.header()).len()),
        row("A batch's evidence, with nonces", "330; 958", |batch, _| {
            encode(batch.evidence()).len()
        }),
        row("A receipt, without its transaction", "623; 1,565", |_, receipt| {
            encode(receipt).len() - encode(&receipt.transaction).len()
        }),
        row("A receipt file, as compact JSON", "None", |_, receipt| {
            serde_json::to_vec(receipt).unwrap().len()
        }),
    ];
    section.table("Bytes | f = 1 | f = 3 | The paper", rows);
}

pub fn checking(section: &mut Section) {
    let row = |(replicas, transactions): (usize, usize)| {
        let (forge, _, receipt) = sample(replicas, transactions);
        let quorum = forge.lineage.current().configuration.quorum();
        let turn = |_| {
            (seconds_for(|| drop(receipt.verify(&forge.lineage).unwrap())), signature_seconds())
        };
        let (receipts, singles): (Vec<f64>, Vec<f64>) = (0..runs()).map(turn).unzip();
        let (whole, signatures) = (median(receipts) * 1e6, median(singles) * 1e6 * quorum as f64);
        format!(
            "q = {quorum}, in a batch of {transactions} | {whole:.0} | {signatures:.0} | {:.2}",
            whole / signatures
        )
    };
    let cases = REPLICAS.into_iter().flat_map(|replicas| BATCHES.map(|size| (replicas, size)));
    section
        .table("Receipt | Checking it, µs | q signatures one by one, µs | Ratio", cases.map(row));
}

pub fn audit(section: &mut Section) {
    let row = |(name, options): (&str, &str)| {
        let service = Service::new("");
        let served = in_turns([service.setting("", options)])[0].median.rate;
        let transactions = service.awake(|cluster| highest(cluster, "committed_index")) as f64;
        let audited = median((0..runs()).map(|_| {
            let start = Instant::now();
            let report =
                service.0.run("audit --genesis genesis.json --data replica-0/data").json(0);
            assert_eq!(report["verdict"], "consistent");
            transactions / start.elapsed().as_secs_f64()
        }));
        let figures = [transactions, served, audited].map(whole).join(" | ");
        format!(
            "{name} | {figures} | {:.1} | {:.0}",
            audited / served,
            ledger_bytes(&service.0) / transactions
        )
    };
    section.table(
        "Setting | Transactions | Served, tx/s | Audited, tx/s | Ratio | Ledger folder, bytes each",
        PEAKS.map(row),
    );
}
