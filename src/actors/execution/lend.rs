//! Lending the state to queries. That costs execution the same however many there are: a message
//! and a copy of the writes for each batch, and nothing at all once they have stopped.

use crate::actors::messages::{LOAN_PERIOD, LentState, Loan, Millis, ToNetwork};
use crate::actors::runtime::Outbox;
use crate::execution::Executor;
use crate::protocol::BatchId;

/// What keeping a batch takes beyond its writes.
const BATCH_OVERHEAD: usize = 1024;

#[derive(Default)]
pub(super) struct Lender {
    /// Bytes of writes lent since the loan began, while there is one.
    lent: Option<usize>,
    wanted_until: Millis,
}

impl Lender {
    pub fn on_wanted(&mut self, executor: &mut Executor, now: Millis, out: &mut Outbox) {
        self.wanted_until = now + LOAN_PERIOD;
        if self.lent.is_none() {
            self.begin(executor, out);
        }
    }

    /// Lends the batch that has just run.
    pub fn on_ran(&mut self, executor: &mut Executor, out: &mut Outbox) {
        self.lend_from(executor.uncommitted().len() - 1, executor, out);
    }

    pub fn on_committed(&self, batch: BatchId, out: &mut Outbox) {
        if self.lent.is_some() {
            out.send(ToNetwork::Loan(Loan::Committed(batch)));
        }
    }

    /// The committed state is about to be flushed, which will put earlier ones out of reach. Starts
    /// afresh from it, and says until when queries would like the flush to wait.
    pub fn before_flush(
        &mut self,
        executor: &mut Executor,
        now: Millis,
        out: &mut Outbox,
    ) -> Millis {
        if self.lent.is_none() || now >= self.wanted_until {
            self.end(out);
            return now;
        }
        self.begin(executor, out);
        self.wanted_until
    }

    /// The memory that the loan keeps in use. Unlike the overlay's, it grows with each write of a key.
    pub fn bytes(&self) -> usize {
        self.lent.unwrap_or(0)
    }

    pub fn end(&mut self, out: &mut Outbox) {
        if self.lent.take().is_some() {
            out.send(ToNetwork::Loan(Loan::Ended));
        }
    }

    fn begin(&mut self, executor: &mut Executor, out: &mut Outbox) {
        let (header, layers) = (executor.committed().clone(), executor.overlay().freeze());
        let (store, application) = executor.parts();
        let state = LentState { header, layers, store, application };
        out.send(ToNetwork::Loan(Loan::Begun(Box::new(state))));
        self.lent = Some(0);
        self.lend_from(0, executor, out);
    }

    /// Lends the uncommitted batches, but for the `first` ones.
    fn lend_from(&mut self, first: usize, executor: &mut Executor, out: &mut Outbox) {
        let Some(lent) = &mut self.lent else { return };
        for place in first..executor.uncommitted().len() {
            let writes = executor.overlay().uncommitted()[place].clone();
            *lent += BATCH_OVERHEAD + writes.bytes();
            out.send(ToNetwork::Loan(Loan::Ran(executor.uncommitted()[place].clone(), writes)));
        }
    }
}
