//! The recent committed states, out of what execution lends.

use crate::actors::messages::{LOAN_PERIOD, LentState, Loan, Millis};
use crate::actors::runtime::{Chore, Outbox};
use crate::execution::Application;
use crate::kv::{Store, Timeline, WriteMap};
use crate::protocol::{Batch, BatchId, Header, SeqNo};
use parking_lot::Mutex;
use std::collections::VecDeque;
use std::sync::Arc;

#[derive(Default)]
pub(super) struct States {
    current: Option<Span>,
    /// The loan before, and when to let go of it.
    previous: Option<(Span, Millis)>,
    /// The batches that have run after `current`, oldest first.
    uncommitted: VecDeque<(Arc<Batch>, Arc<WriteMap>)>,
    /// The last batch that consensus has committed. Execution hears of it only after a sync.
    announced: Option<(SeqNo, BatchId)>,
}

/// The states of one loan.
struct Span {
    source: Arc<Source>,
    /// Never empty.
    headers: Vec<Header>,
    /// The writes that the timeline has yet to be given.
    unseen: Vec<Arc<WriteMap>>,
}

/// What a chore reads. Only the one chore that is under way takes the lock.
pub(super) struct Source {
    pub store: Arc<dyn Store>,
    pub application: Arc<dyn Application>,
    pub timeline: Mutex<Timeline>,
}

/// The state after `header`, which is `batches` into the timeline of `source`.
pub(super) struct Place {
    pub source: Arc<Source>,
    pub batches: usize,
    pub header: Header,
}

impl States {
    pub fn on_loan(&mut self, loan: Loan, now: Millis, out: &mut Outbox) {
        match loan {
            Loan::Begun(state) => self.replace(Some(Span::new(*state)), now, out),
            Loan::Ended => self.replace(None, now, out),
            Loan::Committed(id) => self.commit_through(&id),
            Loan::Ran(batch, writes) => {
                self.uncommitted.retain(|(other, _)| other.header().seq < batch.header().seq);
                let last = self.uncommitted.back().map(|(last, _)| last.id());
                if last.or_else(|| self.newest().map(Header::id)) == Some(batch.header().parent) {
                    self.uncommitted.push_back((batch, writes));
                    self.announced.inspect(|(_, id)| self.commit_through(id));
                }
            }
        }
    }

    /// Consensus has committed `batch`.
    pub fn on_committed(&mut self, batch: &Batch) {
        self.announced = self.announced.max(Some((batch.header().seq, batch.id())));
        self.commit_through(&batch.id());
    }

    pub fn tick(&mut self, now: Millis, out: &mut Outbox) {
        release(self.previous.take_if(|(_, until)| now >= *until), out);
    }

    /// The last batch whose state is at hand, while there is a loan.
    pub fn newest(&self) -> Option<&Header> {
        self.current.as_ref()?.headers.last()
    }

    pub fn find(&self, seq: SeqNo) -> Option<Place> {
        let mut spans = self.current.iter().chain(self.previous.iter().map(|(span, _)| span));
        spans.find_map(|span| {
            let batches = usize::try_from(seq.0.checked_sub(span.headers[0].seq.0)?).ok()?;
            let header = span.headers.get(batches)?.clone();
            Some(Place { source: span.source.clone(), batches, header })
        })
    }

    /// The writes that the next chore must add to each timeline before it reads.
    pub fn take_unseen(&mut self) -> Vec<(Arc<Source>, Vec<Arc<WriteMap>>)> {
        let spans = self.current.iter_mut().chain(self.previous.iter_mut().map(|(span, _)| span));
        spans.map(|span| (span.source.clone(), std::mem::take(&mut span.unseen))).collect()
    }

    fn replace(&mut self, next: Option<Span>, now: Millis, out: &mut Outbox) {
        self.uncommitted.clear();
        if let Some(ended) = std::mem::replace(&mut self.current, next) {
            release(self.previous.replace((ended, now + LOAN_PERIOD)), out);
        }
    }

    fn commit_through(&mut self, id: &BatchId) {
        let last = self.uncommitted.iter().position(|(batch, _)| batch.id() == *id);
        let (Some(last), Some(span)) = (last, &mut self.current) else { return };
        for (batch, writes) in self.uncommitted.drain(..=last) {
            span.headers.push(batch.header().clone());
            span.unseen.push(writes);
        }
    }
}

impl Span {
    fn new(LentState { header, layers, store, application }: LentState) -> Span {
        let source = Source { store, application, timeline: Mutex::new(Timeline::new(layers)) };
        Span { source: Arc::new(source), headers: vec![header], unseen: Vec::new() }
    }
}

/// Freeing so much would hold up the thread that votes.
fn release(span: Option<(Span, Millis)>, out: &mut Outbox) {
    if span.is_some() {
        out.send(Chore::new(move |_| drop(span)));
    }
}
