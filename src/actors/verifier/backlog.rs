//! The clients' requests that wait for a round. A flood can neither fill this by repeating itself,
//! nor keep a client with only a few requests waiting behind it.

use crate::actors::messages::Origin;
use crate::crypto::Digest;
use crate::protocol::Request;
use hashbrown::HashSet;
use std::collections::VecDeque;

/// Requests that may wait, and their bytes. Further ones are answered "busy".
const ROOM: (usize, usize) = (1 << 15, 64 << 20);
/// A group of so few requests may overtake larger ones, while it finds room among those that do.
const FEW: usize = 16;
const ROOM_TO_OVERTAKE: (usize, usize) = (1024, 4 << 20);

#[derive(Default)]
pub(super) struct Backlog {
    overtaking: Lane,
    ordinary: Lane,
    /// All that waits. The verdict on one copy of a request reaches everyone who has sent it.
    held: HashSet<(Origin, Digest)>,
}

#[derive(Default)]
struct Lane {
    requests: VecDeque<(Origin, Request)>,
    bytes: usize,
}

impl Lane {
    fn has_room(&self, (count, bytes): (usize, usize)) -> bool {
        self.requests.len() < count && self.bytes < bytes
    }

    /// Moves the oldest requests to `round`, until that has `size`.
    fn fill(&mut self, round: &mut Vec<(Origin, Request)>, size: usize) {
        let count = self.requests.len().min(size - round.len());
        let taken = self.requests.drain(..count);
        round.extend(taken.inspect(|(_, request)| self.bytes -= request.size()));
    }
}

impl Backlog {
    /// Takes all of `requests`, or gives them back.
    pub fn add(&mut self, origin: Origin, requests: Vec<Request>) -> Result<(), Vec<Request>> {
        let lane = if requests.len() <= FEW && self.overtaking.has_room(ROOM_TO_OVERTAKE) {
            &mut self.overtaking
        } else if self.ordinary.has_room(ROOM) {
            &mut self.ordinary
        } else {
            return Err(requests);
        };
        for request in requests {
            if self.held.insert((origin, *request.digest())) {
                lane.bytes += request.size();
                lane.requests.push_back((origin, request));
            }
        }
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.held.is_empty()
    }

    /// Up to `size` requests. Each lane is sure of half.
    pub fn take_round(&mut self, size: usize) -> Vec<(Origin, Request)> {
        let mut round = Vec::with_capacity(size.min(self.held.len()));
        self.overtaking.fill(&mut round, size - self.ordinary.requests.len().min(size / 2));
        self.ordinary.fill(&mut round, size);
        for (origin, request) in &round {
            self.held.remove(&(*origin, *request.digest()));
        }
        round
    }
}
