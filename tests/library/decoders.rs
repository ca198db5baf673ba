//! The fuzzer's targets, on seeded changes to good inputs.

use crate::audit::{bytes, convict};
use crate::common::bundles::{PUT, entry, pick, runs, sent};
use crate::common::decoders::{self, SEGMENT, frame, history, service};
use crate::common::forge::Forge;
use crate::common::founders::client_key;
use crate::common::memory::MemoryDisk;
use iaccf::audit::Rule;
use iaccf::crypto::{Digest, encode};
use iaccf::disk::Disk as _;
use iaccf::ledger::{Chain, Ledger};
use iaccf::net::{
    ChainPiece, ClientMessage, Heartbeat, Interest, PeerMessage, PrePrepare, PushedPiece, Query,
    QueryAnswer, ResultEntry, ServerMessage,
};
use iaccf::protocol::{Ballot as _, CommitProof, Index, Reply, RequestFile, SeqNo, Version, View};
use proptest::prelude::*;
use std::sync::{Arc, LazyLock};

/// A name, the decoder, and good inputs for it.
type Target = (&'static str, fn(&[u8]), Vec<Vec<u8>>);

static TARGETS: LazyLock<[Target; 7]> = LazyLock::new(|| {
    let (forge, log) = (history(), Arc::new(MemoryDisk::default()));
    let ledger = forge.write_ledger(log.clone(), u64::MAX);
    let snapshots = forge.checkpoints.list().unwrap();
    let receipts = [Index(1), Index(4), Index(7), forge.tip.header().first_index]
        .map(|index| forge.receipt(index));
    let files = forge.batches.iter().flat_map(|batch| sent(batch)).take(4);
    let files = files
        .map(|request| serde_json::to_vec(&RequestFile { version: Version, request }).unwrap());
    [
        ("wire", decoders::wire, conversations(&forge)),
        ("ledger", decoders::ledger, vec![log.bytes(SEGMENT)]),
        ("cold", decoders::cold, decoders::cold_seeds()),
        (
            "snapshot",
            decoders::snapshot,
            snapshots.iter().map(|name| forge.checkpoints.bytes(name)).collect(),
        ),
        (
            "receipt",
            decoders::receipt,
            receipts
                .iter()
                .flat_map(|receipt| [encode(receipt), serde_json::to_vec(receipt).unwrap()])
                .chain(files)
                .collect(),
        ),
        ("proof", decoders::proof, proofs()),
        ("feed", decoders::feed, pushes(&forge, &ledger)),
    ]
});

fn conversations(forge: &Forge) -> Vec<Vec<u8>> {
    let mut ordering = Vec::new();
    for batch in &forge.batches[..3] {
        let (name, openings) = (batch.reference(), forge.certificate(&batch.id()).0);
        ordering.extend(frame(4, &ClientMessage::Submit(Interest::Result, sent(batch))));
        ordering.extend(frame(
            0,
            &PeerMessage::PrePrepare(Arc::new(PrePrepare::of(batch, openings[0].vote()))),
        ));
        ordering.extend(frame(2, &PeerMessage::Prepare(name, openings[2].vote())));
        ordering.extend(
            [0, 2]
                .map(|peer| frame(peer, &PeerMessage::Commit(name, openings[usize::from(peer)])))
                .concat(),
        );
    }
    let (receipt, batch) = (forge.receipt(Index(2)), &forge.batches[2]);
    let queries = [
        frame(4, &ClientMessage::FetchReceipt(Index(1))),
        frame(4, &ClientMessage::FetchReceipt(Index(7))),
        frame(4, &ClientMessage::Submit(Interest::Lookup, sent(batch))),
        frame(2, &PeerMessage::Requests(sent(batch))),
        frame(4, &ClientMessage::FetchChain(SeqNo(0))),
        frame(4, &ClientMessage::Watch(SeqNo(0))),
        frame(4, &ClientMessage::Took),
        frame(4, &ClientMessage::FetchTail(SeqNo(3), batch.id())),
        frame(2, &PeerMessage::FetchRequests(batch.id(), vec![0])),
        frame(2, &PeerMessage::Prepared(forge.tail(SeqNo(3)))),
        frame(2, &PeerMessage::Forward(sent(batch))),
    ];
    let heartbeat =
        Heartbeat { epoch: 0, view: View(0), committed: SeqNo(3), clock: 0, stalled: true };
    let piece = ChainPiece { batches: forge.batches[..3].to_vec(), proof: receipt.commit.clone() };
    let catching_up =
        [0, 2, 0, 2, 0].map(|peer| frame(peer, &PeerMessage::Heartbeat(heartbeat))).concat();
    let result = ResultEntry {
        request: *receipt.transaction.request.id(),
        authenticator: receipt.transaction.request.authenticator(),
        index: receipt.index,
        outcome: receipt.transaction.outcome,
        path: receipt.path,
    };
    let bundles = runs(batch).map(|run| entry(batch, run)).collect();
    let answers = [
        frame(5, &ServerMessage::BundleResults(Box::new(batch.header().clone()), bundles)),
        frame(
            5,
            &ServerMessage::Results(
                Box::new(receipt.header),
                vec![result],
                Some(Box::new(receipt.commit)),
            ),
        ),
        frame(5, &ServerMessage::Handovers(forge.lineage.handovers_to(1))),
    ];
    let ask = |at: Option<SeqNo>| {
        let (caller, arguments) = (batch.transactions()[0].request.body().client, "{}".into());
        let query = Query { id: 1, epoch: 0, at, caller, procedure: "kv.scan".into(), arguments };
        frame(4, &ClientMessage::Query(Arc::new(query)))
    };
    let tell = |(sender, at): (u8, usize)| {
        let (batch, reply) = (forge.batches[at].reference(), Reply::Result("{}".into()));
        let answer = Box::new(QueryAnswer { batch, index: Index(1), reply });
        frame(sender, &ServerMessage::Query(1, None, Ok(answer)))
    };
    let told = [(5, 1), (11, 2), (17, 2), (23, 2)].map(tell).concat();
    vec![
        [&catching_up[..], &ask(None), &ordering, &ask(Some(SeqNo(2))), &ask(None), &told].concat(),
        [ordering, queries.concat()].concat(),
        [
            catching_up,
            frame(0, &PeerMessage::Chain(Arc::new(piece))),
            frame(0, &PeerMessage::Batch(forge.batches[3].clone())),
        ]
        .concat(),
        answers.concat(),
    ]
}

/// The first batches with their anchor, and the whole chain with its handover.
fn pushes(forge: &Forge, ledger: &Ledger) -> Vec<Vec<u8>> {
    let end = &forge.handovers[0].handover.header;
    let chain = Chain::to(ledger, end.seq, end.id()).unwrap().unwrap();
    let push = |(length, anchor): (usize, _)| {
        let batches = forge.batches[..length].to_vec();
        let proof = CommitProof::direct(forge.certificate(&batches[length - 1].id()));
        encode(&PushedPiece { piece: Arc::new(ChainPiece { batches, proof }), anchor })
    };
    let anchor = chain.history_path(ledger, SeqNo(3), end.seq).unwrap();
    [(3, Some(anchor)), (forge.batches.len(), None)].map(push).into()
}

fn proofs() -> Vec<Vec<u8>> {
    let [mut one, mut other, mut malformed, mut wrong] = [0; 4].map(|_| service());
    other.put("other");
    let request = malformed.put_request("value");
    malformed.add_altered(&[request], |header, _, _| header.history_root = Digest::ZERO);
    wrong.pad(9);
    let request = wrong.put_request("value");
    wrong.add_altered(&[request], |_, _, transactions| {
        transactions[0].outcome.write_set = Digest::ZERO
    });
    let proofs = [
        convict(&[one.put("one")], &[&other], Rule::R1),
        convict(&[], &[&malformed], Rule::R3),
        convict(&[], &[&wrong], Rule::R4),
    ];
    // A repeat, a call outside its window, and a dropped tail.
    let broken = [&[0, 1, 1, 2][..], &[2], &[0, 1]].map(|order| {
        let mut forge = service();
        let bundle = forge.bundle(client_key(0), &[PUT; 3]);
        forge.add_arranged(&pick(&bundle, order.iter().copied()));
        convict(&[], &[&forge], Rule::R4)
    });
    proofs.iter().chain(&broken).map(bytes).collect()
}

proptest! {
    #![proptest_config(crate::seeded(2000))]

    #[test]
    fn no_change_to_a_good_input_panics_or_passes_for_true(
        (target, seed) in any::<(prop::sample::Index, prop::sample::Index)>(),
        edits in crate::edits(),
    ) {
        let (_, decoder, seeds) = target.get(&*TARGETS);
        decoder(&crate::edited(&seeds[seed.index(seeds.len())], edits));
    }
}

#[test]
#[ignore = "writes the fuzzer's first inputs to the folder IACCF_CORPUS"]
fn write_the_corpus() {
    let corpus = std::path::PathBuf::from(std::env::var_os("IACCF_CORPUS").unwrap());
    for (name, _, seeds) in &*TARGETS {
        assert!(!seeds.is_empty());
        std::fs::create_dir_all(corpus.join(name)).unwrap();
        for (number, seed) in seeds.iter().enumerate() {
            std::fs::write(corpus.join(name).join(format!("seed-{number}")), seed).unwrap();
        }
    }
}
