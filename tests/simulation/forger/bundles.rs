//! Bundles in the forger's history: whole ones, mistreated ones, and what clients are told of them.

use super::Forger;
use crate::common::bundles::{PUT, entry, pick, runs, unsigned};
use crate::common::founders::client_key;
use crate::world::World;
use iaccf::net::ServerMessage;
use iaccf::protocol::{Batch, Request, Rules};

impl Forger {
    fn has_bundles(&self) -> bool {
        self.forge.executor.rules().unwrap() > Rules::FIRST
    }

    /// Half the time that the rules allow it, a bundle that `client` waits for.
    pub(super) fn clients_bundle(&mut self, world: &mut World, client: usize) -> Option<Request> {
        (self.has_bundles() && world.random.bool()).then(|| {
            let bundle =
                self.forge.bundle(client_key(client), &vec![PUT; world.random.usize(1..10)]);
            world.submit(client, bundle.clone());
            bundle
        })
    }

    /// Whether the next invalid batch is to be so for a bundle's sake.
    pub(super) fn turns_to_bundles(&self, world: &mut World) -> bool {
        world.random.u8(..16) < if self.has_bundles() { 10 } else { 1 }
    }

    /// Adds a batch whose outcomes are all true, but whose bundle may not run like that.
    pub(super) fn mistreat_a_bundle(&mut self, world: &mut World) {
        let (client, count) = (world.random.usize(..world.setup.clients), world.random.usize(3..7));
        let (next, window) =
            (self.forge.tip.header().next_index(), world.setup.parameters.request_window);
        let (mut calls, mut min_index, how) = (vec![PUT; count], next, world.random.u8(..14));
        match how {
            0 => min_index = next + 1,
            1 if next.0 >= window => min_index = next - window,
            1 | 2 => calls[count.min(world.setup.max_batch as usize) - 1] = ("gov.vote", "{}"),
            _ => {}
        }
        let bundle = self.forge.bundle_from(min_index, client_key(client), &calls);
        if !calls.contains(&("gov.vote", "{}")) {
            world.submit(client, bundle.clone());
        }
        let due = pick(&bundle, 0..count.min(world.setup.max_batch as usize));
        let (mut ran, place) = (due.clone(), world.random.usize(..due.len()));
        match how {
            0..=2 => {}
            _ if !self.has_bundles() => {}
            3 => ran = pick(&unsigned(&bundle), 0..due.len()),
            4 => _ = self.forge.add(std::slice::from_ref(&bundle)),
            5 => ran.insert(place, due[place].clone()),
            6 if due.len() > 1 => ran.swap(place, (place + 1) % due.len()),
            7 if due.len() > 1 => _ = ran.remove(place),
            8..=9 if due.len() > 1 => _ = ran.pop(),
            10 if place > 0 => ran.insert(place, self.forge.put_request("x")),
            11 if place > 0 => {
                let begun = self.forge.add_arranged(&ran.drain(..place).collect::<Vec<_>>());
                world.forgeries.tainted.insert(begun.id());
            }
            12 if due.len() < count => ran = pick(&bundle, 0..=due.len()),
            _ if due.len() < count => {
                self.forge.add(std::slice::from_ref(&bundle));
                ran = pick(&bundle, due.len()..count);
            }
            _ => ran = pick(&bundle, 1..count),
        }
        self.forge.add_arranged(&ran);
    }
}

/// The results of the bundles in `batch`. Before each come true proofs of only its head and its tail.
pub(super) fn results(batch: &Batch) -> Option<ServerMessage> {
    let parts = runs(batch).flat_map(|run| [run.start..run.end - 1, run.start + 1..run.end, run]);
    let entries: Vec<_> =
        parts.filter(|part| !part.is_empty()).map(|part| entry(batch, part)).collect();
    (!entries.is_empty())
        .then(|| ServerMessage::BundleResults(Box::new(batch.header().clone()), entries))
}
