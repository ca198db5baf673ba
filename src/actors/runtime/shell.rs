//! The actix actor around a machine: it supplies messages and time, and delivers what comes out.

use super::mailbox::{Gauges, Queue};
use super::outbox::Lane;
use super::{Addressed, BoxedMachine, Envelope, Halt, Mailboxes, Now, Outbox, Work};
use crate::actors::messages::Millis;
use crate::priority::Priority;
use crate::signatures::SignaturePool;
use actix::{
    Actor, ActorContext as _, AsyncContext as _, Context, Handler, Message, WrapFuture as _,
};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant, SystemTime};
use tokio::time::{MissedTickBehavior, interval};

/// Messages handled before the machine settles and its thread's other tasks get a turn.
const MESSAGES_PER_TURN: usize = 256;

/// Reports the first reason for which the replica must stop.
#[derive(Clone)]
pub(in crate::actors) struct Alarm(pub tokio::sync::mpsc::Sender<Halt>);

impl Alarm {
    pub fn raise(&self, halt: Halt) {
        // The channel holds one reason. If it is full or closed, the replica is already stopping.
        let _ = self.0.try_send(halt);
    }
}

/// The replica's two clocks.
#[derive(Clone, Copy)]
pub(in crate::actors) struct Clock(pub Instant);

impl Clock {
    pub fn now(&self) -> Now {
        let wall = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Now { monotonic: self.0.elapsed().as_millis() as Millis, wall: wall.as_millis() as u64 }
    }
}

/// An actor's signs of life. Even an idle one takes a step at every tick.
#[derive(Debug, Default)]
pub(in crate::actors) struct Pulse {
    pub steps: AtomicU64,
    pub in_turn: AtomicBool,
    /// With no step for this long, the actor counts as stuck.
    pub patience: Duration,
}

/// The pool that does all actors' chores, and its running totals.
#[derive(Clone)]
pub(in crate::actors) struct Chores {
    pub pool: Arc<SignaturePool>,
    /// The one thread for chores that are set aside.
    pub aside: Arc<rayon::ThreadPool>,
    /// Two threads for the cold folder, so that no read waits for a segment to move. Nothing ever
    /// waits for them to end.
    pub cold: Arc<rayon::ThreadPool>,
    pub gauges: Arc<Gauges>,
}

impl Chores {
    pub fn new(pool: Arc<SignaturePool>) -> Result<Chores, rayon::ThreadPoolBuildError> {
        let aside = rayon::ThreadPoolBuilder::new()
            .num_threads(1)
            .start_handler(|_| Priority::Queries.adopt())
            .thread_name(|_| "queries".into());
        let cold = rayon::ThreadPoolBuilder::new()
            .num_threads(2)
            .start_handler(|_| Priority::ColdFolder.adopt())
            .thread_name(|_| "cold folder".into());
        let (aside, cold) = (Arc::new(aside.build()?), Arc::new(cold.build()?));
        Ok(Chores { pool, aside, cold, gauges: Arc::default() })
    }

    fn spawn(&self, chore: impl FnOnce() + Send + 'static) {
        let gauges = self.gauges.clone();
        gauges.depth.fetch_add(1, Relaxed);
        self.pool.spawn(move || {
            let started = Instant::now();
            gauges.depth.fetch_sub(1, Relaxed);
            gauges.handled.fetch_add(1, Relaxed);
            chore();
            gauges.add_work_since(started);
        });
    }
}

pub(in crate::actors) struct Shell<M: Addressed> {
    pub machine: BoxedMachine<M>,
    pub queue: Arc<Queue<M>>,
    pub mailboxes: Arc<Mailboxes>,
    pub chores: Chores,
    pub pulse: Arc<Pulse>,
    pub clock: Clock,
    pub alarm: Alarm,
    pub tick: Millis,
    pub next_tick: Millis,
}

struct Wake;

impl Message for Wake {
    type Result = ();
}

impl<M: Addressed> Shell<M> {
    fn work(&mut self, context: &mut Context<Self>) {
        let started = Instant::now();
        self.pulse.in_turn.store(true, Relaxed);
        match self.take_turn() {
            Ok(Work::Done) => {}
            Ok(Work::More) => {
                context.wait(tokio::task::yield_now().into_actor(self));
                self.queue.wake();
            }
            Err(halt) => {
                self.alarm.raise(halt);
                context.terminate();
            }
        }
        self.pulse.in_turn.store(false, Relaxed);
        self.queue.gauges.add_work_since(started);
    }

    fn take_turn(&mut self) -> Result<Work, Halt> {
        self.queue.rearm();
        let mut out = Outbox::default();
        let mut handled = 0;
        while handled < MESSAGES_PER_TURN
            && let Some(message) = self.queue.pop()
        {
            self.machine.handle(message, self.clock.now(), &mut out)?;
            self.deliver(&mut out);
            self.pulse.steps.fetch_add(1, Relaxed);
            handled += 1;
        }
        let now = self.clock.now();
        if now.monotonic >= self.next_tick {
            self.next_tick = now.monotonic + self.tick - 1;
            self.machine.tick(now, &mut out)?;
        }
        let work = self.machine.settle(now, &mut out)?;
        self.deliver(&mut out);
        self.pulse.steps.fetch_add(1, Relaxed);
        Ok(Work::more_if(work == Work::More || handled == MESSAGES_PER_TURN))
    }

    fn deliver(&self, out: &mut Outbox) {
        for envelope in out.drain() {
            let Envelope::Chore(chore) = &envelope else {
                self.mailboxes.deliver(envelope);
                continue;
            };
            let mailboxes = self.mailboxes.clone();
            let (lane, work) = (chore.lane, move || mailboxes.deliver(envelope));
            match lane {
                Lane::Pool => self.chores.spawn(work),
                Lane::Aside => self.chores.aside.spawn_fifo(work),
                Lane::Cold => self.chores.cold.spawn_fifo(work),
            }
        }
    }
}

impl<M: Addressed> Actor for Shell<M> {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        let address = context.address();
        self.queue.connect(move || address.do_send(Wake));
        // An actix timer wakes its own thread through the kernel, which a task of the runtime does not.
        let (queue, mut ticks) = (self.queue.clone(), interval(Duration::from_millis(self.tick)));
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        tokio::spawn(async move {
            loop {
                ticks.tick().await;
                queue.wake();
            }
        });
        self.work(context);
    }
}

impl<M: Addressed> Handler<Wake> for Shell<M> {
    type Result = ();

    fn handle(&mut self, _: Wake, context: &mut Context<Self>) {
        self.work(context);
    }
}

/// actix lets a panicking actor die quietly, but it is always dropped.
impl<M: Addressed> Drop for Shell<M> {
    fn drop(&mut self) {
        self.alarm.raise(Halt::Failed(format!("the {} actor died", M::ACTOR)));
    }
}
