//! Replicas that vote as they should, but whose answers to queries cannot be trusted.

use crate::swaps::traced_replica::delayed;
use iaccf::actors::execution::ToExecution;
use iaccf::actors::network::{ToNetwork, Transmit};
use iaccf::actors::{
    BoxedMachine, Envelope, Halt, Machine, Now, Outbox, ReplicaBuilder, ReplicaSettings, Work,
};
use iaccf::net::{QueryAnswer, ServerMessage};
use iaccf::protocol::{Refusal, Reply};
use std::path::Path;
use std::time::Duration;

pub const STALE: usize = 2;
pub const LIAR: usize = 3;

/// The ordinary network, and the last true answer that it gave.
struct Liar(BoxedMachine<ToNetwork>, Option<Box<QueryAnswer>>);

impl Liar {
    fn distort(&mut self, mut answer: Box<QueryAnswer>) -> Result<Box<QueryAnswer>, Refusal> {
        let earlier = self.1.replace(answer.clone());
        match fastrand::u8(..5) {
            0 => return earlier.ok_or(Refusal::Unlisted),
            1 => return Err(Refusal::Unlisted),
            2 => answer.batch.seq = answer.batch.seq + fastrand::u64(1..1000),
            3 => answer.reply = Reply::Result(r#"{"value":"false"}"#.into()),
            // Now and then it is of use, so that the other three need not all be within reach.
            _ => {}
        }
        Ok(answer)
    }
}

impl Machine for Liar {
    type Message = ToNetwork;

    fn handle(&mut self, message: ToNetwork, now: Now, out: &mut Outbox) -> Result<(), Halt> {
        let mut honest = Outbox::default();
        self.0.handle(message, now, &mut honest)?;
        for mut envelope in honest.drain() {
            if let Envelope::Transmit(Transmit::Client(_, ServerMessage::Query(.., said))) =
                &mut envelope
            {
                *said = said.clone().and_then(|answer| self.distort(answer));
            }
            out.send(envelope);
        }
        Ok(())
    }

    fn settle(&mut self, now: Now, out: &mut Outbox) -> Result<Work, Halt> {
        self.0.settle(now, out)
    }

    fn tick(&mut self, now: Now, out: &mut Outbox) -> Result<(), Halt> {
        self.0.tick(now, out)
    }
}

/// Runs [`STALE`] or [`LIAR`] in this process, until that is killed.
pub fn run(number: usize, config: &Path) {
    let builder = ReplicaBuilder::open(ReplicaSettings::load(config).unwrap()).unwrap();
    let builder = match number {
        LIAR => builder.replace(|honest| Liar(honest, None)),
        _ => builder.decorate::<ToExecution>(|mailbox| delayed(mailbox, Duration::from_millis(10))),
    };
    let halt = actix::System::new().block_on(async { builder.start().halted().await });
    panic!("{halt}");
}
