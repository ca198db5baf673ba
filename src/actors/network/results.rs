//! One batch's results, gathered for each client that wants some.

use crate::actors::messages::{ConnectionId, Transmit};
use crate::actors::runtime::Outbox;
use crate::net::{BundleEntry, ResultEntry, ServerMessage};
use crate::protocol::{Batch, CommitProof, Index, Transaction};

#[derive(Default)]
pub(super) struct Results {
    singles: Vec<ResultEntry>,
    bundles: Vec<BundleEntry>,
}

impl Results {
    /// Adds the `stretch` of `batch` that starts at `index`.
    pub fn add(&mut self, batch: &Batch, index: Index, stretch: &[Transaction]) {
        let (Transaction { request, outcome }, tree) = (&stretch[0], batch.tree());
        let start = (index.0 - batch.header().first_index.0) as usize;
        let (id, authenticator) = (*request.signed_id(), request.authenticator());
        if request.is_bundled() {
            let outcomes = stretch.iter().map(|call| call.outcome.clone()).collect();
            let flanks = tree.flanks(start..start + stretch.len());
            self.bundles.push(BundleEntry { bundle: id, authenticator, index, outcomes, flanks });
        } else {
            let (outcome, path) = (outcome.clone(), tree.path(start));
            self.singles.push(ResultEntry { request: id, authenticator, index, outcome, path });
        }
    }

    /// Sends the results, and then `proof` if there is one.
    pub fn send(
        self,
        client: ConnectionId,
        batch: &Batch,
        proof: Option<Box<CommitProof>>,
        out: &mut Outbox,
    ) {
        let header = || Box::new(batch.header().clone());
        if !self.bundles.is_empty() {
            out.send(Transmit::Client(
                client,
                ServerMessage::BundleResults(header(), self.bundles),
            ));
        }
        if !self.singles.is_empty() || proof.is_some() {
            out.send(Transmit::Client(
                client,
                ServerMessage::Results(header(), self.singles, proof),
            ));
        }
    }
}
