//! Typed, bounded mailboxes. actix's own have no real limit, so they only carry a wake-up call.

use crate::actors::messages::Letter;
use crossbeam::queue::SegQueue;
use std::sync::atomic::Ordering::{AcqRel, Relaxed};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};

/// Past this many bytes of droppable messages, further ones are dropped and counted.
const MAX_DROPPABLE_BYTES: usize = 64 << 20;
/// Past this many messages of any kind an actor is taken for dead, which ends the replica.
const MAX_MESSAGES: usize = 1 << 20;

/// Where messages for one actor go. Sending never blocks.
pub struct Mailbox<M>(Arc<dyn Fn(M) + Send + Sync>);

/// Running totals for one mailbox and its actor.
#[derive(Debug, Default)]
pub struct Gauges {
    /// Messages waiting.
    pub depth: AtomicUsize,
    /// Messages handled.
    pub handled: AtomicU64,
    /// Messages dropped because the mailbox was full.
    pub dropped: AtomicU64,
    /// Time spent working.
    pub busy_microseconds: AtomicU64,
}

/// The queue behind a mailbox.
pub(in crate::actors) struct Queue<M> {
    letters: SegQueue<(M, usize)>,
    droppable_bytes: AtomicUsize,
    /// Whether a wake-up call is on its way, so that a burst needs only one.
    woken: AtomicBool,
    wake: OnceLock<Box<dyn Fn() + Send + Sync>>,
    overflow: Box<dyn Fn() + Send + Sync>,
    pub gauges: Arc<Gauges>,
}

impl Gauges {
    pub(in crate::actors) fn add_work_since(&self, start: std::time::Instant) {
        self.busy_microseconds.fetch_add(start.elapsed().as_micros() as u64, Relaxed);
    }
}

impl<M> Mailbox<M> {
    /// A mailbox that hands each message to `deliver`, which must not block.
    pub fn new(deliver: impl Fn(M) + Send + Sync + 'static) -> Mailbox<M> {
        Mailbox(Arc::new(deliver))
    }

    /// Delivers `message`.
    pub fn send(&self, message: M) {
        (self.0)(message);
    }
}

impl<M> Clone for Mailbox<M> {
    fn clone(&self) -> Mailbox<M> {
        Mailbox(self.0.clone())
    }
}

impl<M: Letter> Queue<M> {
    pub fn new(overflow: impl Fn() + Send + Sync + 'static) -> Arc<Queue<M>> {
        Arc::new(Queue {
            letters: SegQueue::new(),
            droppable_bytes: AtomicUsize::new(0),
            woken: AtomicBool::new(false),
            wake: OnceLock::new(),
            overflow: Box::new(overflow),
            gauges: Arc::default(),
        })
    }

    pub fn mailbox(self: &Arc<Self>) -> Mailbox<M> {
        let queue = self.clone();
        Mailbox::new(move |message| queue.push(message))
    }

    /// Says how to wake the actor. It must drain the queue once after this.
    pub fn connect(&self, wake: impl Fn() + Send + Sync + 'static) {
        self.wake.get_or_init(|| Box::new(wake));
    }

    /// Called before draining, so that whatever arrives later wakes the actor again.
    pub fn rearm(&self) {
        self.woken.swap(false, AcqRel);
    }

    pub fn wake(&self) {
        if !self.woken.swap(true, AcqRel)
            && let Some(wake) = self.wake.get()
        {
            wake();
        }
    }

    pub fn pop(&self) -> Option<M> {
        let (message, size) = self.letters.pop()?;
        self.droppable_bytes.fetch_sub(size, Relaxed);
        self.gauges.depth.fetch_sub(1, Relaxed);
        self.gauges.handled.fetch_add(1, Relaxed);
        Some(message)
    }

    fn push(&self, message: M) {
        // The floor keeps droppable messages alone from ever reaching `MAX_MESSAGES`.
        let size = message.droppable_size().map(|size| size.max(256));
        if size.is_some() && self.droppable_bytes.load(Relaxed) >= MAX_DROPPABLE_BYTES {
            self.gauges.dropped.fetch_add(1, Relaxed);
            return;
        }
        if self.gauges.depth.load(Relaxed) >= MAX_MESSAGES {
            return (self.overflow)();
        }
        self.droppable_bytes.fetch_add(size.unwrap_or(0), Relaxed);
        self.gauges.depth.fetch_add(1, Relaxed);
        let can_wait = message.can_wait();
        self.letters.push((message, size.unwrap_or(0)));
        if !can_wait {
            self.wake();
        }
    }
}
