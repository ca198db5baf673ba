//! `iaccf bench`

use super::connect::{self, seconds};
use super::output::{Exit, Failure, Printer};
use crate::client::load::{Load, Workload};
use crate::client::{Client, ClientOptions};
use crate::crypto::SecretKey;
use crate::execution::Arguments;
use crate::protocol::limits::MAX_BUNDLE_CALLS;
use std::time::Duration;

#[derive(clap::Args)]
pub(super) struct Options {
    /// How long to measure
    #[arg(long, value_name = "S", default_value = "10", value_parser = seconds)]
    seconds: Duration,
    /// Client keys; on a closed service, the profile's key is the only one
    #[arg(long, value_name = "K", default_value_t = 16, value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    clients: u32,
    /// Offer this many calls a second, answered or not [default: seek the peak]
    #[arg(long, value_name = "R", value_parser = clap::value_parser!(u32).range(1..))]
    rate: Option<u32>,
    /// Sign the requests beforehand
    #[arg(long)]
    presign: bool,
    /// Calls to a signature
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..=MAX_BUNDLE_CALLS as i64))]
    bundle: u32,
    /// Calls in flight when seeking the peak [default: 8192, or 12288 in bundles]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=16_384))]
    in_flight: Option<u32>,
    /// Connections to each replica; it takes several to overload a service
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..=64))]
    connections: u8,
    /// Call this installed module's SmallBank, not the built-in one
    #[arg(long, value_name = "NAME", default_value = "smallbank")]
    module: String,
    #[command(flatten)]
    connection: connect::Options,
}

pub(super) async fn run(options: Options, printer: &Printer) -> Result<Exit, Failure> {
    let mut settings =
        ClientOptions { give_up_when_busy: options.rate.is_some(), ..ClientOptions::default() };
    let client = options.connection.connect_with(settings.clone())?;
    let (lineage, mut clients) = (client.overview().lineage, vec![Client::clone(&client)]);
    settings.addresses.clone_from(&client.profile.addresses);
    for _ in 1..options.connections {
        clients.push(Client::connect_as(lineage.clone(), client.key().clone(), settings.clone()));
    }
    let genesis = lineage.genesis();
    let accounts = Arguments::parse(&genesis.application.arguments)
        .and_then(|arguments| arguments.required("accounts", "a number"))
        .ok();
    let accounts = accounts.filter(|_| genesis.application.name == "smallbank").ok_or_else(|| Failure::error("this service does not run SmallBank; set one up with `iaccf local init --app smallbank`"))?;
    let keys = if genesis.access.open {
        (0..options.clients).map(|_| SecretKey::generate()).collect()
    } else {
        let remedy = "on a closed service the load is signed with this key, and an agent would be all that is measured; give a private key file as --key";
        vec![client.key().secret().ok_or_else(|| Failure::error(remedy))?.clone()]
    };
    let peak = if options.bundle > 1 { Load::PEAK_IN_BUNDLES } else { Load::PEAK_IN_FLIGHT };
    let load = Load {
        workload: Workload::SmallBank { module: options.module, accounts },
        keys,
        duration: options.seconds,
        rate: options.rate,
        in_flight: options.in_flight.unwrap_or(peak),
        presign: options.presign,
        bundle: options.bundle,
    };
    let report = load.run(&clients).await?;
    let mut lines = vec![
        format!(
            "{} transactions in {:.1} s: {:.0} tx/s, each with a verified receipt",
            report.transactions, report.seconds, report.tx_per_second
        ),
        format!(
            "Latency: p50 {:.2} ms, p99 {:.2} ms",
            report.latency_ms.p50, report.latency_ms.p99
        ),
    ];
    lines.extend(
        (report.errors > 0).then(|| format!("{} of them had an error outcome", report.errors)),
    );
    lines.extend(
        (report.busy > 0).then(|| format!("{} calls were turned away as busy", report.busy)),
    );
    lines.extend(
        (report.unsent > 0).then(|| {
            format!("{} calls were not sent, since too many were unanswered", report.unsent)
        }),
    );
    printer.show(&report, lines)
}
