use crate::common::forge::Forge;
use crate::common::founders::replica;
use iaccf::crypto::{decode, encode};
use iaccf::execution::governance::Action;
use iaccf::net::{ChainPiece, ClientMessage, Interest, PeerMessage, PrePrepare, ServerMessage};
use iaccf::protocol::{Ballot as _, Batch, Index, Receipt};
use proptest::prelude::*;
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::sync::{Arc, LazyLock};

/// An encoded value, and a way to decode bytes as its type and encode them again.
type Sample = (Vec<u8>, fn(&[u8]) -> Option<Vec<u8>>);

static SAMPLES: LazyLock<Vec<Sample>> = LazyLock::new(|| {
    fn sample<T: Serialize + DeserializeOwned>(value: &T) -> Sample {
        (encode(value), |bytes| decode::<T>(bytes).ok().map(|value| encode(&value)))
    }
    let mut forge = Forge::kv();
    forge.pass(&[Action::AddReplica(replica(4, 0))]);
    forge.pad(3);
    let (receipt, last) = (forge.receipt(Index(6)), forge.batches.last().unwrap().clone());
    vec![
        sample::<Receipt>(&receipt),
        sample::<Batch>(&forge.batches[5]),
        sample(&PeerMessage::PrePrepare(Arc::new(PrePrepare::of(
            &last,
            receipt.commit.openings.0[0].vote(),
        )))),
        sample(&PeerMessage::Chain(Arc::new(ChainPiece {
            batches: forge.batches.clone(),
            proof: receipt.commit.clone(),
        }))),
        sample(&ClientMessage::Submit(Interest::Result, last.requests().cloned().collect())),
        sample(&ServerMessage::Handovers(receipt.handovers.clone())),
    ]
});

#[test]
fn values_decode_to_themselves() {
    SAMPLES.iter().for_each(|(bytes, again)| assert_eq!(again(bytes).as_ref(), Some(bytes)));
}

proptest! {
    #![proptest_config(crate::seeded(3000))]

    #[test]
    fn damaged_bytes_are_refused_or_have_one_spelling(which: prop::sample::Index, edits in crate::edits()) {
        let (original, again) = which.get(&SAMPLES);
        let bytes = crate::edited(original, edits);
        prop_assert!(again(&bytes).is_none_or(|spelling| spelling == bytes));
    }
}

#[test]
fn a_huge_announced_length_is_refused_without_allocating_it() {
    assert!(decode::<ClientMessage>(&[1, 0, 0xff, 0xff, 0xff, 0xff, 0x07]).is_err());
}
