//! The paper's breakdown, in which each row gives up one thing more, and its PeerReview baseline.

use crate::cluster::Cluster;
use crate::page::Section;
use crate::plain_client::{self, Requests};
use crate::service::{ACCOUNTS, Service, bank, compare, in_turns, setting};
use crate::variants::{COMMAND, PEER_REVIEW};
use std::process::Command;

/// Short enough that every run takes a checkpoint, or (c) would show nothing.
const INTERVAL: &str = "--checkpoint-interval 50";
const FEW_ACCOUNTS: u32 = 1000;

/// Each variant's letter, what it gives up, and the paper's throughput.
const STEPS: [(char, &str, &str); 7] = [
    ('b', "No receipts", "51,209"),
    ('c', "And no checkpoints", "51,288"),
    ('d', "And 1,000 accounts", "53,759"),
    ('e', "And no client signatures", "111,926"),
    ('f', "And no replica signatures checked", "128,921"),
    ('g', "And no ledger", "131,959"),
    ('h', "And empty requests", "299,321"),
];

/// Four processes of this program, each a replica with the actors of `variant`.
fn start(variant: &str, accounts: u32) -> Cluster {
    let mut cluster = bank(&format!("{INTERVAL} --accounts {accounts}"));
    for number in 0..cluster.size {
        let mut command = Command::new(std::env::current_exe().unwrap());
        cluster.start_as(number, command.args([COMMAND, variant]).arg(cluster.config(number)));
    }
    cluster.await_index(0..cluster.size, 0);
    cluster
}

pub fn variants(section: &mut Section) {
    let (full, reviewed) = (Service::new(INTERVAL), Service::frozen(start(PEER_REVIEW, ACCOUNTS)));
    let steps = STEPS.map(|(letter, name, paper)| {
        let accounts = if letter >= 'd' { FEW_ACCOUNTS } else { ACCOUNTS };
        let requests = Requests::new(accounts, letter < 'e', letter == 'h');
        let service = Service(start(&letter.to_string(), accounts));
        service.awake(|cluster| plain_client::warm_up(cluster, &requests));
        (format!("({letter}) {name} ({paper})"), service, requests)
    });
    let mut settings = vec![full.setting("(a) All of it (47,841)", "--presign")];
    settings.extend(steps.iter().map(|(name, service, requests)| {
        setting(name, || service.awake(|cluster| plain_client::run(cluster, requests)))
    }));
    settings
        .push(reviewed.setting("PeerReview (about a tenth of (a))", "--presign --in-flight 1024"));
    let rows = in_turns(settings);
    compare(section, "Variant (the paper's tx/s)", &rows, "(a)", rows[0].median.rate);
}
