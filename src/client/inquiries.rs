//! The client's side of queries, as a synchronous state machine: no clock, no sockets.
//!
//! Each replica first answers at a batch of its own choice, its **floor**, which is no earlier than its
//! lock was. Any quorum's floors include one that is past every transaction that had a receipt. So an
//! answer is taken once a quorum has given it at one batch, and none of them below its own floor.

use crate::crypto::{Digest, PublicKey};
use crate::net::{ClientMessage, Query, QueryAnswer, ServerMessage};
use crate::protocol::{Epoch, Refusal, SeqNo};
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

/// On a clock that never goes back.
type Millis = u64;

/// Queries that are out at once. The others wait their turn here.
const MAX_ACTIVE: usize = 128;
/// A query is sent again after this long, and then after twice as long each time, up to the latest.
const SOONEST_RETRY: Millis = 300;
const LATEST_RETRY: Millis = 2000;
/// Of each replica's answers to one query, so many of the newest are remembered.
const MAX_CLAIMS: usize = 64;

/// What [`Inquiries`] wants done.
#[derive(Debug)]
pub enum InquiryOutput {
    /// Send this to the holders of these keys.
    Send(Vec<PublicKey>, ClientMessage),
    /// The query with this number has ended.
    Finished(u64, Result<QueryAnswer, Refusal>),
}

/// One client's queries in flight.
#[derive(Default)]
pub struct Inquiries {
    last_id: u64,
    unsent: VecDeque<Query>,
    active: BTreeMap<u64, Inquiry>,
    outputs: Vec<InquiryOutput>,
}

struct Inquiry {
    query: Arc<Query>,
    witnesses: BTreeMap<PublicKey, Witness>,
    retry_at: Millis,
    patience: Millis,
}

/// What one replica has said to one query.
#[derive(Default)]
struct Witness {
    /// The lowest batch that it has chosen.
    floor: Option<SeqNo>,
    /// The first batch that it chose since all were last asked. Later ones are ignored, so that a liar
    /// cannot have the others asked without end.
    latest: Option<SeqNo>,
    /// The batches that it has been asked at since then.
    asked: BTreeSet<SeqNo>,
    /// The hashes of its answers.
    claims: VecDeque<Digest>,
    refusal: Option<Refusal>,
}

impl Inquiries {
    /// Queues a query, and returns its number.
    pub fn begin(&mut self, caller: PublicKey, procedure: String, arguments: String) -> u64 {
        self.last_id += 1;
        let query = Query { id: self.last_id, epoch: 0, at: None, caller, procedure, arguments };
        if query.is_too_large() {
            self.outputs.push(InquiryOutput::Finished(query.id, Err(Refusal::TooLarge)));
        } else {
            self.unsent.push_back(query);
        }
        self.last_id
    }

    /// Gives up every query but those for which `keep` holds.
    pub fn retain(&mut self, keep: impl Fn(u64) -> bool) {
        self.unsent.retain(|query| keep(query.id));
        self.active.retain(|id, _| keep(*id));
    }

    /// A connection to the holder of `key` is up.
    pub fn on_connected(&mut self, key: PublicKey) {
        self.outputs.extend(self.active.values().map(|inquiry| inquiry.ask(vec![key], None)));
    }

    /// Takes a message from the holder of `from`. `epoch` is the newest configuration that is known.
    pub fn on_message(&mut self, from: PublicKey, message: ServerMessage, epoch: &Epoch) {
        let ServerMessage::Query(id, at, said) = message else { return };
        let Some(inquiry) = self.active.get_mut(&id) else { return };
        if inquiry.query.epoch != epoch.number || epoch.configuration.replica_id(&from).is_none() {
            return;
        }
        let ending = match said {
            Ok(answer) => inquiry.on_answer(from, at.is_none(), *answer, epoch).map(Ok),
            Err(refusal) => inquiry.on_refusal(from, refusal, epoch).map(Err),
        };
        match ending {
            Some(ending) => {
                self.active.remove(&id);
                self.outputs.push(InquiryOutput::Finished(id, ending));
            }
            None => inquiry.ask_at_named_batches(epoch, &mut self.outputs),
        }
    }

    /// Sends what is queued or overdue, and returns all that is to be done.
    pub fn settle(&mut self, epoch: &Epoch, now: Millis) -> Vec<InquiryOutput> {
        while self.active.len() < MAX_ACTIVE
            && let Some(query) = self.unsent.pop_front()
        {
            self.active.insert(query.id, Inquiry::new(query, epoch));
        }
        for inquiry in self.active.values_mut() {
            if inquiry.query.epoch != epoch.number {
                *inquiry = Inquiry::new(Query::clone(&inquiry.query), epoch);
            }
            if now >= inquiry.retry_at {
                self.outputs.push(inquiry.try_again(epoch, now));
            }
        }
        std::mem::take(&mut self.outputs)
    }
}

impl Inquiry {
    fn new(query: Query, epoch: &Epoch) -> Inquiry {
        let query = Arc::new(Query { epoch: epoch.number, ..query });
        Inquiry { query, witnesses: BTreeMap::new(), retry_at: 0, patience: SOONEST_RETRY }
    }

    fn ask(&self, replicas: Vec<PublicKey>, at: Option<SeqNo>) -> InquiryOutput {
        let query = match at {
            None => self.query.clone(),
            Some(_) => Arc::new(Query { at, ..Query::clone(&self.query) }),
        };
        InquiryOutput::Send(replicas, ClientMessage::Query(query))
    }

    /// Asks the replicas that have yet to choose a batch, or all anew if a quorum's choices led nowhere.
    /// Floors and claims stay true, so a slow answer to an earlier try still counts.
    fn try_again(&mut self, epoch: &Epoch, now: Millis) -> InquiryOutput {
        (self.retry_at, self.patience) = (now + self.patience, LATEST_RETRY.min(2 * self.patience));
        let chosen = self.witnesses.values().filter(|witness| witness.latest.is_some()).count();
        for witness in self.witnesses.values_mut() {
            witness.refusal = None;
            if chosen >= epoch.configuration.quorum() {
                (witness.latest, witness.asked) = (None, BTreeSet::new());
            }
        }
        let replicas = epoch.configuration.replicas.iter().map(|replica| replica.key);
        let silent = replicas
            .filter(|key| self.witnesses.get(key).is_none_or(|witness| witness.latest.is_none()));
        self.ask(silent.collect(), None)
    }

    /// Returns the answer if it now has a quorum.
    fn on_answer(
        &mut self,
        from: PublicKey,
        is_own_choice: bool,
        answer: QueryAnswer,
        epoch: &Epoch,
    ) -> Option<QueryAnswer> {
        let (witness, seq) = (self.witnesses.entry(from).or_default(), answer.batch.seq);
        if answer.batch.configuration != epoch.id {
            return None;
        }
        if is_own_choice {
            witness.floor = Some(witness.floor.map_or(seq, |floor| floor.min(seq)));
            witness.latest.get_or_insert(seq);
        }
        witness.floor.filter(|floor| *floor <= seq)?;
        let claim = Digest::of_encoded(&answer);
        witness.claims.truncate(MAX_CLAIMS - 1);
        witness.claims.push_front(claim);
        let agreeing = self.witnesses.values().filter(|witness| witness.claims.contains(&claim));
        (agreeing.count() >= epoch.configuration.quorum()).then_some(answer)
    }

    /// Returns the refusal if it is final, and a correct replica is among those that gave it.
    fn on_refusal(&mut self, from: PublicKey, refusal: Refusal, epoch: &Epoch) -> Option<Refusal> {
        if refusal != Refusal::Unlisted {
            return None;
        }
        self.witnesses.entry(from).or_default().refusal = Some(refusal);
        let agreeing = self.witnesses.values().filter(|witness| witness.refusal == Some(refusal));
        (agreeing.count() >= refusal.witnesses(&epoch.configuration)).then_some(refusal)
    }

    /// Asks again at each chosen batch that a quorum has not passed. The highest that a correct
    /// replica chose is one of those, and every correct replica reaches it.
    fn ask_at_named_batches(&mut self, epoch: &Epoch, outputs: &mut Vec<InquiryOutput>) {
        let mut chosen: Vec<SeqNo> =
            self.witnesses.values().filter_map(|witness| witness.latest).collect();
        chosen.sort();
        for seq in chosen.into_iter().skip(epoch.configuration.quorum() - 1) {
            let behind = self.witnesses.iter_mut().filter_map(|(key, witness)| {
                (witness.latest? < seq && witness.asked.insert(seq)).then_some(*key)
            });
            let behind: Vec<PublicKey> = behind.collect();
            if !behind.is_empty() {
                outputs.push(self.ask(behind, Some(seq)));
            }
        }
    }
}
