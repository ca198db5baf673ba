//! A network that gives one client bare results at the commit: no openings, paths or proofs.

use iaccf::actors::Outbox;
use iaccf::actors::execution::Origin;
use iaccf::actors::network::{ToNetwork, Transmit};
use iaccf::actors::verifier::ToVerifier;
use iaccf::net::{ClientMessage, Interest, ResultEntry, ServerMessage};
use iaccf::protocol::Batch;

fn bare_results(batch: &Batch) -> ServerMessage {
    let entries = batch.indexed().map(|(index, transaction)| ResultEntry {
        request: *transaction.request.id(),
        authenticator: transaction.request.authenticator(),
        index,
        outcome: transaction.outcome.clone(),
        path: Vec::new(),
    });
    ServerMessage::Results(Box::new(batch.header().clone()), entries.collect(), None)
}

pub fn filter() -> impl FnMut(ToNetwork, &mut Outbox) -> Option<ToNetwork> {
    let mut listener = None;
    move |message, out| {
        match message {
            ToNetwork::FromClient(client, _, ClientMessage::Submit(interest, requests)) => {
                listener = (interest == Interest::Result).then_some(client);
                out.send(ToVerifier::Requests(Origin::Client, requests));
            }
            ToNetwork::Opened(..) => {}
            ToNetwork::Committed(batch, _) => {
                if let Some(client) = listener {
                    out.send(Transmit::Client(client, bare_results(&batch)));
                }
            }
            other => return Some(other),
        }
        None
    }
}
