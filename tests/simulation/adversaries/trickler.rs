//! Serves only the oldest request, just often enough that none is the oldest for a whole timeout.

use crate::world::{Adversary, Conduct};
use iaccf::net::PeerMessage;
use iaccf::protocol::{Request, RequestId};
use std::cell::{Cell, RefCell};

/// Of the five in a timeout.
const HEARTBEATS_FOR_EACH_REQUEST: u32 = 3;

#[derive(Default)]
pub struct Trickler {
    seen: RefCell<Vec<RequestId>>,
    served: Cell<usize>,
    heartbeats: Cell<u32>,
}

impl Adversary for Trickler {
    fn send(&mut self, to: usize, message: PeerMessage, _: &mut Conduct) -> Vec<PeerMessage> {
        if to == 1 && matches!(message, PeerMessage::Heartbeat(_)) {
            self.heartbeats.update(|count| count + 1);
        }
        vec![message]
    }

    fn admits(&self, request: &Request) -> bool {
        let mut seen = self.seen.borrow_mut();
        if !seen.contains(request.id()) {
            seen.push(*request.id());
        }
        let is_due = self.heartbeats.get() >= HEARTBEATS_FOR_EACH_REQUEST
            && seen.get(self.served.get()) == Some(request.id());
        if is_due {
            self.heartbeats.set(0);
            self.served.update(|count| count + 1);
        }
        is_due
    }
}
