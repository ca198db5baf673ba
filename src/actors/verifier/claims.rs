//! What must hold of each peer message, whatever state consensus is in.

use crate::crypto::{Claim, PublicKey};
use crate::net::{
    ChainPiece, MAX_FORWARDED_REQUESTS, MAX_PIECE_BATCHES, PeerMessage, PrePrepare, Reminder,
};
use crate::protocol::limits::{MAX_BATCH_TRANSACTIONS, MAX_BUNDLE_CALLS, MAX_STORED_BATCH_BYTES};
use crate::protocol::{Ballot, Batch, BatchRef, Header, Lineage, Malformed, Tail};

/// Checks the form of a message from `from`, and returns it with the signatures that it rests on.
/// Handovers are verified at once, since the next message may be from the new configuration; only
/// the new ones are passed on. Clients' signatures are checked apart.
pub(super) fn collect(
    from: &PublicKey,
    mut message: PeerMessage,
    lineage: &mut Lineage,
) -> Result<(PeerMessage, Vec<Claim>), Malformed> {
    let mut claims = Vec::new();
    match &mut message {
        PeerMessage::PrePrepare(proposal) => pre_prepare(from, proposal, lineage, &mut claims)?,
        PeerMessage::Prepare(batch, vote) => claims.push(own_ballot(from, batch, vote, lineage)?),
        PeerMessage::Commit(batch, opening) => {
            claims.push(own_ballot(from, batch, opening, lineage)?)
        }
        PeerMessage::Prepared(prepared) => tail(prepared, lineage, &mut claims)?,
        PeerMessage::Committed(batch, openings) => {
            openings.claims(batch, lineage.epoch(&batch.configuration)?, &mut claims)?
        }
        PeerMessage::ViewChange(configuration, change, attached) => {
            let lock = attached.head().map(Header::reference);
            let fits = lock.map(|lock| lock.rank()) == change.lock
                && lock.is_none_or(|lock| {
                    lock.configuration == *configuration && lock.view < change.view
                });
            if !fits {
                return Err(Malformed::Evidence(
                    "a view-change's tail is not that of an earlier lock",
                ));
            }
            claims.push(signed_by(from, change.claim(lineage.epoch(configuration)?)?)?);
            tail(attached, lineage, &mut claims)?;
        }
        PeerMessage::Handovers(notices) => {
            let mut failed = false;
            notices.retain(|notice| {
                let is_next =
                    !failed && notice.handover.header.configuration == lineage.current().id;
                failed |= is_next && lineage.push_notice(notice).is_err();
                is_next && !failed
            });
            if notices.is_empty() {
                return Err(Malformed::Handover("none is both new and good"));
            }
        }
        PeerMessage::Reminder(shown) => reminder(shown, lineage, &mut claims)?,
        PeerMessage::Batch(whole) => batch(whole, lineage, &mut claims)?,
        PeerMessage::Chain(piece) => chain(piece, lineage, &mut claims)?,
        PeerMessage::Forward(requests) if requests.len() > MAX_FORWARDED_REQUESTS => {
            return Err(Malformed::Body);
        }
        PeerMessage::Requests(requests) if requests.len() > MAX_BATCH_TRANSACTIONS as usize => {
            return Err(Malformed::Body);
        }
        // One call has its bundle's digest, and could pass for it.
        PeerMessage::Forward(requests) | PeerMessage::Requests(requests)
            if requests.iter().any(|request| request.position().is_some()) =>
        {
            return Err(Malformed::Body);
        }
        PeerMessage::Heartbeat(_) | PeerMessage::Forward(_) | PeerMessage::Requests(_) => {}
        PeerMessage::FetchRequests(..)
        | PeerMessage::FetchBatch(..)
        | PeerMessage::FetchChain(_)
        | PeerMessage::Abstaining { .. }
        | PeerMessage::Release(_)
        | PeerMessage::Anchor(..)
        | PeerMessage::Checkpoint(_) => {}
    }
    Ok((message, claims))
}

/// Each replica has only so much room in the tallies, so nobody may speak in another's name.
fn signed_by(from: &PublicKey, claim: Claim) -> Result<Claim, Malformed> {
    if claim.key == *from { Ok(claim) } else { Err(Malformed::Signature) }
}

fn own_ballot(
    from: &PublicKey,
    batch: &BatchRef,
    ballot: &impl Ballot,
    lineage: &Lineage,
) -> Result<Claim, Malformed> {
    signed_by(from, ballot.claim(batch, &lineage.epoch(&batch.configuration)?.configuration)?)
}

fn pre_prepare(
    from: &PublicKey,
    proposal: &PrePrepare,
    lineage: &Lineage,
    claims: &mut Vec<Claim>,
) -> Result<(), Malformed> {
    let header = &proposal.header;
    if proposal.vote.replica
        != lineage.epoch(&header.configuration)?.configuration.primary(header.view)
    {
        return Err(Malformed::Header("view"));
    }
    let named = proposal.requests.len();
    if named > MAX_BATCH_TRANSACTIONS as usize
        || !(named..=named * MAX_BUNDLE_CALLS).contains(&(header.count as usize))
    {
        return Err(Malformed::Body);
    }
    claims.push(own_ballot(from, &header.reference(), &proposal.vote, lineage)?);
    proposal.evidence.claims(header, lineage, claims)
}

fn tail(tail: &Tail, lineage: &Lineage, claims: &mut Vec<Claim>) -> Result<(), Malformed> {
    tail.check_shape(lineage.genesis().parameters.pipeline_depth)?;
    tail.head().map_or(Ok(()), |head| tail.claims(lineage.epoch(&head.configuration)?, claims))
}

fn reminder(shown: &Reminder, lineage: &Lineage, claims: &mut Vec<Claim>) -> Result<(), Malformed> {
    let opened = shown.opening.map(|(batch, opening)| (batch, opening.vote()));
    for (batch, vote) in shown.vote.iter().chain(&opened) {
        claims.push(vote.claim(batch, &lineage.epoch(&batch.configuration)?.configuration)?);
    }
    if let Some((configuration, change)) = &shown.view_change {
        claims.push(change.claim(lineage.epoch(configuration)?)?);
    }
    tail(&shown.lock, lineage, claims)
}

fn batch(batch: &Batch, lineage: &Lineage, claims: &mut Vec<Claim>) -> Result<(), Malformed> {
    batch.check_body()?;
    batch.evidence().claims(batch.header(), lineage, claims)?;
    // What we store we may have to hand over, even if we skip it by way of a checkpoint.
    if batch.fits_in(MAX_STORED_BATCH_BYTES) { Ok(()) } else { Err(Malformed::Body) }
}

fn chain(piece: &ChainPiece, lineage: &Lineage, claims: &mut Vec<Claim>) -> Result<(), Malformed> {
    let last = piece
        .batches
        .last()
        .filter(|_| piece.batches.len() <= MAX_PIECE_BATCHES)
        .ok_or(Malformed::Body)?
        .header();
    let follows = |parent: &Batch, child: &Header| {
        child.parent == parent.id() && child.seq.0.checked_sub(1) == Some(parent.header().seq.0)
    };
    if !piece.batches.windows(2).all(|pair| follows(&pair[0], pair[1].header())) {
        return Err(Malformed::Header("parent"));
    }
    piece.proof.claims(last, lineage.epoch(&last.configuration)?, claims)?;
    piece.batches.iter().try_for_each(|whole| batch(whole, lineage, claims))
}
