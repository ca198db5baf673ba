//! Lies in answer to queries, and does all else as it should.

use crate::world::Adversary;
use iaccf::net::{QueryAnswer, ServerMessage};
use iaccf::protocol::{Refusal, Reply};

pub enum FalseReader {
    /// Repeats its first answer for good, as a stale replica could truthfully do.
    Frozen(Option<Box<QueryAnswer>>),
    /// Gives a false value, a batch that is past or to come, a refusal, or nothing.
    Fickle,
}

impl Adversary for FalseReader {
    fn reply(
        &mut self,
        message: ServerMessage,
        random: &mut fastrand::Rng,
    ) -> Option<ServerMessage> {
        let ServerMessage::Query(id, at, Ok(mut answer)) = message else { return Some(message) };
        match (self, random.u8(..6)) {
            (FalseReader::Frozen(first), _) => answer = first.get_or_insert(answer).clone(),
            (_, 0) => answer.reply = Reply::Result(r#"{"value":"false"}"#.into()),
            (_, 1) => answer.batch.seq = answer.batch.seq - random.u64(1..10),
            (_, 2) => answer.batch.seq = answer.batch.seq + random.choice([1, u64::MAX]).unwrap(),
            (_, 3) => answer.index = answer.index + 1,
            (_, 4) => return Some(ServerMessage::Query(id, at, Err(Refusal::Unlisted))),
            _ => return None,
        }
        Some(ServerMessage::Query(id, at, Ok(answer)))
    }
}
