//! Good and forged commit proofs, for wherever one is checked.

use super::service::{Service, descendant, hash, key, tree};
use iaccf::crypto::{Digest, Nonce, merkle};
use iaccf::protocol::{
    Ballot as _, BatchRef, CommitProof, Descendant, Header, Opening, ReplicaId, Vote,
};
use std::collections::BTreeSet;

/// With the rules that it breaks, and its name.
pub type Variant = (Option<&'static str>, &'static str, CommitProof);

/// Proofs of `header` by a configuration of four.
pub fn variants(service: &Service, header: &Header) -> Vec<Variant> {
    let by = |signers: &[u8]| service.signed_by(signers.iter().copied(), header);
    let with = |at: usize, edit: &dyn Fn(&mut Opening)| {
        let mut proof = service.commit(header);
        edit(&mut proof.openings.0[at]);
        proof
    };
    let vote_of = |signer: &str, batch: BatchRef| {
        with(2, &|it| *it = Vote::sign(&key(signer), it.replica, &batch).open(&key(signer), &batch))
    };
    let (batch, third) = (header.reference(), &service.configuration().replicas[2].name);

    let through = |edit: &dyn Fn(&mut Descendant)| {
        let mut later = descendant(header, 3);
        edit(&mut later);
        service.commit_through(later)
    };
    let history = |leaf: Digest, position: u64, size: u64, seq: u64| {
        through(&|later| {
            (later.path, later.header.history_root) = tree(leaf, position, size);
            later.header.seq.0 = seq;
        })
    };
    let (leaf, seq) = (merkle::leaf_hash(&header.id().0), header.seq.0);
    let unsigned = |openings| CommitProof { descendant: Some(descendant(header, 3)), openings };

    let [quorum, order, known, signature, descends] =
        ["quorum", "signer-order", "signer-known", "vote-signature", "descendant"].map(Some);
    vec![
        (None, "a quorum without the primary", by(&[1, 2, 3])),
        (None, "a quorum with a gap", by(&[0, 1, 3])),
        (None, "the next batch as descendant", service.commit_through(descendant(header, 1))),
        (None, "a far descendant", service.commit_through(descendant(header, 1000))),
        (quorum, "no openings", by(&[])),
        (quorum, "f+1 openings", by(&[0, 1])),
        (quorum, "one opening too many", by(&[0, 1, 2, 3])),
        (quorum, "a descendant with no openings", unsigned(by(&[]).openings)),
        (order, "one signer three times", by(&[0, 0, 0])),
        (order, "the last signer twice", by(&[0, 1, 1])),
        (order, "out of order", by(&[0, 2, 1])),
        (known, "signer N with the first one's key", {
            let mut proof = by(&[0, 1, 0]);
            proof.openings.0[2].replica = ReplicaId(4);
            proof
        }),
        (known, "signer 255 with the last one's key", {
            let mut proof = by(&[0, 1, 3]);
            proof.openings.0[2].replica = ReplicaId(255);
            proof
        }),
        (signature, "a wrong first nonce", with(0, &|it| it.nonce.0[0] ^= 1)),
        (signature, "a vote never opened", with(1, &|it| it.nonce = Nonce(it.vote().commitment.0))),
        (signature, "a signature of zeros", with(1, &|it| it.signature.0 = [0; 64])),
        (signature, "under another replica's number", with(2, &|it| it.replica = ReplicaId(3))),
        (signature, "a stranger's vote", vote_of("stranger", batch)),
        (signature, "another view", vote_of(third, BatchRef { view: batch.view + 1, ..batch })),
        (signature, "another batch", vote_of(third, BatchRef { id: hash("other"), ..batch })),
        (signature, "a descendant that nobody signed", unsigned(service.commit(header).openings)),
        (descends, "of another batch", history(hash("other"), seq, seq + 3, seq + 3)),
        (descends, "with the id as its leaf", history(header.id(), seq, seq + 3, seq + 3)),
        (descends, "with the batch in another place", history(leaf, seq - 1, seq + 3, seq + 3)),
        (descends, "with the same seq", history(leaf, seq, seq + 1, seq)),
        (descends, "with seq 0 and no path", history(leaf, 0, 1, 0)),
        (descends, "with no path", through(&|later| later.path.clear())),
        (descends, "with a hash to spare", through(&|later| later.path.push(hash("spare")))),
    ]
}

/// The good ones, and the first that breaks each rule.
pub fn samples(service: &Service, header: &Header) -> impl Iterator<Item = Variant> {
    let mut seen = BTreeSet::new();
    let all = variants(service, header).into_iter();
    all.filter(move |(rules, ..)| rules.is_none() || seen.insert(*rules))
}
