//! A replica with two decorated mailboxes: what execution is sent is printed, and what the ledger
//! writer is sent is delayed, as by a slow disk. Either decorator fits any mailbox.
//!
//! `cargo run --example traced_replica -- replica.toml 20` delays by 20 ms.

use iaccf::actors::execution::ToExecution;
use iaccf::actors::ledger_writer::ToLedger;
use iaccf::actors::{Addressed, Mailbox, ReplicaBuilder, ReplicaSettings};
use std::error::Error;
use std::fmt::Debug;
use std::path::Path;
use std::time::{Duration, Instant};

/// Senders wait once this many messages are being delayed.
const MAX_DELAYED: usize = 1 << 16;

/// Shows the start of each message to `print`, and passes the message on.
pub fn traced<M: Addressed + Debug>(
    mailbox: Mailbox<M>,
    print: impl Fn(String) + Send + Sync + 'static,
) -> Mailbox<M> {
    Mailbox::new(move |message: M| {
        print(format!("{} <- {:.120}", M::ACTOR, format!("{message:?}")));
        mailbox.send(message);
    })
}

/// Passes each message on after `delay`. Their order is kept, as actors expect.
pub fn delayed<M: Addressed>(mailbox: Mailbox<M>, delay: Duration) -> Mailbox<M> {
    let (sender, receiver) = crossbeam::channel::bounded::<(Instant, M)>(MAX_DELAYED);
    std::thread::spawn(move || {
        for (due, message) in receiver {
            std::thread::sleep(due.saturating_duration_since(Instant::now()));
            mailbox.send(message);
        }
    });
    Mailbox::new(move |message| {
        sender.send((Instant::now() + delay, message)).expect("the thread outlives its senders")
    })
}

/// The replica of the settings file `config`, with both decorators.
pub fn build(
    config: &Path,
    delay: Duration,
    print: impl Fn(String) + Send + Sync + 'static,
) -> Result<ReplicaBuilder, Box<dyn Error>> {
    Ok(ReplicaBuilder::open(ReplicaSettings::load(config)?)?
        .decorate::<ToExecution>(move |mailbox| traced(mailbox, print))
        .decorate::<ToLedger>(move |mailbox| delayed(mailbox, delay)))
}

fn main() -> Result<(), Box<dyn Error>> {
    let config = std::env::args_os().nth(1).ok_or("give the path of a replica.toml")?;
    let delay = std::env::args().nth(2).map_or(Ok(0), |milliseconds| milliseconds.parse())?;
    let builder = build(config.as_ref(), Duration::from_millis(delay), |line| eprintln!("{line}"))?;
    actix::System::new()
        .block_on(async { Err(iaccf::admin::start(builder)?.halted().await.into()) })
}
