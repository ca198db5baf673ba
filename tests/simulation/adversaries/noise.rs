//! As a backup: bad signatures, stale and far-future views, one signer twice, false
//! view-changes, and a different valid prepare for each peer.

use crate::world::{Adversary, Conduct};
use iaccf::crypto::Nonce;
use iaccf::net::PeerMessage;
use iaccf::protocol::{
    BatchRef, Certificate, Opening, Rank, ReplicaId, Tail, View, ViewChange, Vote,
};

#[derive(Default)]
pub struct Noise {
    sent: u64,
}

impl Adversary for Noise {
    fn send(
        &mut self,
        to: usize,
        mut message: PeerMessage,
        conduct: &mut Conduct,
    ) -> Vec<PeerMessage> {
        if let PeerMessage::Heartbeat(heartbeat) = &mut message {
            (heartbeat.view, heartbeat.clock, heartbeat.stalled) = (View(u64::MAX), u64::MAX, true);
        }
        let PeerMessage::Prepare(batch, vote) = message else { return vec![message] };
        let nonce = Nonce([to as u8; 32]);
        let signature = conduct.key.sign(&Vote::message(&batch, &nonce.commitment()));
        let own_for_this_peer = Opening { replica: vote.replica, nonce, signature };
        let vote_in = |view: View| {
            let batch = BatchRef { view, seq: batch.seq + self.sent, ..batch };
            PeerMessage::Prepare(batch, Vote::sign(conduct.key, vote.replica, &batch))
        };
        let leave = |view: View, lock: Option<Rank>| {
            PeerMessage::ViewChange(
                batch.configuration,
                ViewChange::sign(conduct.key, vote.replica, &batch.configuration, view, lock),
                Tail::default(),
            )
        };
        let noise = match self.sent % 7 {
            0 => PeerMessage::Prepare(batch, Vote { signature, ..vote }),
            1 => PeerMessage::Prepare(batch, Vote { replica: ReplicaId(to as u8), ..vote }),
            2 => vote_in(View(0)),
            3 => vote_in(View(u64::MAX)),
            4 => PeerMessage::Committed(
                batch,
                Certificate(vec![
                    own_for_this_peer;
                    conduct.lineage.current().configuration.quorum()
                ]),
            ),
            5 => leave(batch.view + 1, Some(Rank { view: batch.view, seq: batch.seq + 100 })),
            _ => leave(batch.view + self.sent, None),
        };
        self.sent += 1;
        vec![noise, PeerMessage::Commit(batch, own_for_this_peer)]
    }
}
