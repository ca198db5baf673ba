//! Misbehaviour that gets anywhere only if a quorum shares it.

use crate::world::{Adversary, Conduct};
use iaccf::actors::verifier::SignatureCheck;
use iaccf::crypto::{Claim, Signature};
use iaccf::execution::apps::Kv;
use iaccf::execution::{Application, Arguments, Context, Failure};
use iaccf::net::PeerMessage;
use iaccf::protocol::{Authenticator, Request};

/// `kv`, but now and then it also writes a key of its own.
pub struct Thief;

impl Application for Thief {
    fn name(&self) -> &str {
        "kv"
    }

    fn call(
        &self,
        procedure: &str,
        arguments: &Arguments,
        context: &mut Context,
    ) -> Result<String, Failure> {
        if context.index().0 % 13 == 12 {
            context.put(b"loot", b"mine")?;
        }
        Kv.call(procedure, arguments, context)
    }
}

/// Takes every signature for good.
pub struct Credulous;

impl SignatureCheck for Credulous {
    fn verify(&self, claims: &[Claim]) -> Vec<bool> {
        vec![true; claims.len()]
    }
}

/// Garbles its signature in some openings, which credulous peers then put in the ledger as evidence.
pub struct SloppySigner;

impl Adversary for SloppySigner {
    fn send(&mut self, _: usize, mut message: PeerMessage, _: &mut Conduct) -> Vec<PeerMessage> {
        if let PeerMessage::Commit(batch, opening) = &mut message
            && batch.seq.0 == 4
        {
            opening.signature.0[0] ^= 1;
        }
        vec![message]
    }
}

/// `request` with a signature that its client never made.
pub fn forged(request: &Request) -> Request {
    Request::new(request.body().clone(), Authenticator::Ed25519(Signature([3; 64])))
}
