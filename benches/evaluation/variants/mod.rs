//! Weakened replicas, each made by swapping actors through the public builder.

mod ledgerless;
mod peer_review;
mod receiptless;

use iaccf::actors::checkpoint::ToCheckpoint;
use iaccf::actors::execution::{Execution, ToExecution};
use iaccf::actors::verifier::{SignatureCheck, ToVerifier, Verifier};
use iaccf::actors::{
    BoxedMachine, Halt, Letter, Machine, Now, Outbox, ReplicaBuilder, ReplicaSettings, Work,
};
use iaccf::crypto::{Claim, Digest};
use iaccf::execution::{Application, Arguments, Context, Failure};
use iaccf::protocol::Lineage;
use std::path::Path;
use std::sync::Arc;

/// The first argument that makes this program a replica.
pub const COMMAND: &str = "variant-replica";
pub const PEER_REVIEW: &str = "peer-review";

/// The standard machine behind a filter, which deals with a message itself or passes it on.
struct Filtered<M, F>(BoxedMachine<M>, F);

impl<M: Letter, F: FnMut(M, &mut Outbox) -> Option<M> + Send> Machine for Filtered<M, F> {
    type Message = M;

    fn handle(&mut self, message: M, now: Now, out: &mut Outbox) -> Result<(), Halt> {
        self.1(message, out).map_or(Ok(()), |message| self.0.handle(message, now, out))
    }

    fn settle(&mut self, now: Now, out: &mut Outbox) -> Result<Work, Halt> {
        self.0.settle(now, out)
    }

    fn tick(&mut self, now: Now, out: &mut Outbox) -> Result<(), Halt> {
        self.0.tick(now, out)
    }
}

fn skip_snapshots(message: ToCheckpoint, out: &mut Outbox) -> Option<ToCheckpoint> {
    let ToCheckpoint::Snapshot { batch, .. } = message else { return Some(message) };
    out.send(ToExecution::Digested(batch, Digest::ZERO));
    None
}

/// Believes clients. It checks replicas' signatures only if it has the means.
struct Trusting(Lineage, Option<Arc<dyn SignatureCheck>>);

impl SignatureCheck for Trusting {
    fn verify(&self, claims: &[Claim]) -> Vec<bool> {
        let from_replicas =
            claims.first().is_some_and(|claim| self.0.replica(&claim.key).is_some());
        match &self.1 {
            Some(check) if from_replicas => check.verify(claims),
            _ => vec![true; claims.len()],
        }
    }

    fn round_size(&self) -> usize {
        4096
    }
}

struct Idle;

impl Application for Idle {
    fn name(&self) -> &str {
        "smallbank"
    }

    fn call(&self, _: &str, _: &Arguments, _: &mut Context) -> Result<String, Failure> {
        Ok("{}".into())
    }
}

/// Applies every step of the breakdown up to `letter`.
fn weaken(builder: ReplicaBuilder, letter: &str) -> ReplicaBuilder {
    let (parts, committed) = (builder.parts().clone(), builder.committed().clone());
    let mut builder = builder.replace(|network| Filtered(network, receiptless::filter()));
    if letter >= "c" {
        builder = builder.replace(|checkpoint| Filtered(checkpoint, skip_snapshots));
    }
    if letter >= "e" {
        let check = Trusting(parts.lineage.clone(), (letter == "e").then_some(parts.signatures));
        let verifier =
            Verifier::new(parts.lineage.clone(), Arc::new(check), builder.verifier_token());
        builder = builder.replace(|_: BoxedMachine<ToVerifier>| verifier);
    }
    if letter >= "g" {
        builder = builder.replace(|writer| Filtered(writer, ledgerless::filter()));
    }
    if letter >= "h" {
        let idle = Execution::new(&parts.lineage, Arc::new(Idle), parts.store, committed).unwrap();
        builder = builder.replace(|_: BoxedMachine<ToExecution>| idle);
    }
    builder
}

/// Runs one replica of `variant` until it is killed.
pub fn run(variant: &str, config: &Path) {
    let builder = ReplicaBuilder::open(ReplicaSettings::load(config).unwrap()).unwrap();
    let builder = if variant == PEER_REVIEW {
        let key = builder.parts().key.clone();
        builder.replace(|network| Filtered(network, peer_review::filter(key)))
    } else {
        weaken(builder, variant)
    };
    let halt = actix::System::new()
        .block_on(async { iaccf::admin::start(builder).unwrap().halted().await });
    panic!("{halt}");
}
