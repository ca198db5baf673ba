//! Gives each machine a mailbox, a shell and a thread.

use crate::actors::messages::Millis;
use crate::actors::runtime::{
    Addressed, Alarm, BoxedMachine, Chores, Clock, Gauges, Halt, Mailbox, Mailboxes, Pulse, Queue,
    Shell,
};
use actix::Actor as _;
use std::sync::Arc;
use std::time::Duration;

/// How often each thread's actors get a tick. Every wake-up costs, and some have no close deadlines.
pub(super) const TICKS: [Millis; 4] = [10, 100, 10, 100];
/// After how many seconds each thread's actors count as stuck. A snapshot is one long step.
const STUCK_AFTER: [u64; 4] = [10, 10, 10, 3600];

/// One of the seven places, and what fills it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Place {
    /// The place's name.
    pub actor: &'static str,
    /// What [`Machine::name`](crate::actors::Machine::name) gave.
    pub implementation: &'static str,
    /// Actors with the same number share a thread.
    pub thread: usize,
    /// Its mailbox's running totals.
    pub gauges: Arc<Gauges>,
    pub(super) pulse: Arc<Pulse>,
}

type Launch = Box<dyn FnOnce(Arc<Mailboxes>) + Send>;

pub(super) struct Wiring {
    pub alarm: Alarm,
    pub chores: Chores,
    pub clock: Clock,
    pub places: Vec<Place>,
    pub launches: Vec<(usize, Launch)>,
}

impl Wiring {
    pub fn place<M: Addressed>(&mut self, thread: usize, machine: BoxedMachine<M>) -> Mailbox<M> {
        let (alarm, overflow, clock) = (self.alarm.clone(), self.alarm.clone(), self.clock);
        let queue = Queue::new(move || {
            overflow
                .raise(Halt::Failed(format!("the {} actor has stopped taking messages", M::ACTOR)))
        });
        let (mailbox, chores, tick) = (queue.mailbox(), self.chores.clone(), TICKS[thread]);
        let patience = Duration::from_secs(STUCK_AFTER[thread]);
        let pulse = Arc::new(Pulse { patience, ..Pulse::default() });
        self.places.push(Place {
            actor: M::ACTOR,
            implementation: machine.name(),
            thread,
            pulse: pulse.clone(),
            gauges: queue.gauges.clone(),
        });
        self.launches.push((
            thread,
            Box::new(move |mailboxes| {
                drop(
                    Shell {
                        machine,
                        queue,
                        mailboxes,
                        chores,
                        pulse,
                        clock,
                        alarm,
                        tick,
                        next_tick: 0,
                    }
                    .start(),
                )
            }),
        ));
        mailbox
    }
}
