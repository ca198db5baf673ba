//! The worked examples in docs/wire.md, which other implementations are checked against.

use iaccf::crypto::{Digest, SecretKey, Tag, encode, merkle};
use iaccf::net::{BundleEntry, ClientMessage, Interest, ServerMessage};
use iaccf::protocol::{
    Ballot as _, Consent, Cut, Descent, Genesis, Index, Lineage, Outcome, Receipt, Refusal,
    Replica, Reply, Request, RequestBody, Salt, Succession, Transaction, Version, Vote,
};
use serde::de::DeserializeOwned;

fn block(language: &str, name: &str) -> &'static str {
    let page = include_str!("../../docs/wire.md");
    page.split_once(&format!("```{language} {name}\n")).unwrap().1.split_once("```").unwrap().0
}

fn example(name: &str) -> Vec<u8> {
    let lines = block("hex", name).lines();
    let words = lines.flat_map(|line| line.split('#').next().unwrap().split_whitespace());
    hex::decode(words.collect::<String>()).unwrap()
}

fn frame(message: &impl serde::Serialize) -> Vec<u8> {
    let bytes = encode(message);
    [&(bytes.len() as u32).to_le_bytes()[..], &bytes].concat()
}

#[test]
fn the_examples_are_what_the_code_makes() {
    let (service, key) = (Digest([0x11; 32]), SecretKey::from_seed([0x22; 32]));
    let body = RequestBody {
        service,
        client: key.public(),
        procedure: "kv.get".into(),
        arguments: r#"{"key":"a"}"#.into(),
        min_index: Index(7),
        salt: Salt([0x33; 16]),
    };
    let request = body.sign(&key);
    let write_set = Digest::of(Tag::WriteSet, &Vec::<u8>::new());
    let outcome = Outcome { reply: Reply::Result(r#"{"value":null}"#.into()), write_set };
    let made = [
        ("greeting", frame(&(*b"iaccf", Version, service))),
        ("request-body", encode(request.body())),
        ("request-id", encode(request.id())),
        ("request-signature", encode(&request.claim().signature)),
        ("request-digest", encode(request.digest())),
        ("submit-frame", frame(&ClientMessage::Submit(Interest::Result, vec![request.clone()]))),
        ("status-frame", frame(&ClientMessage::Status)),
        ("refused-frame", frame(&ServerMessage::Refused(Refusal::Busy, vec![*request.id()]))),
        ("write-set", encode(&write_set)),
        ("leaf", encode(&Transaction { request, outcome }.leaf(Index(7)))),
    ];
    for (name, bytes) in made {
        assert_eq!(hex::encode(example(name)), hex::encode(bytes), "{name}");
    }
}

#[test]
fn the_example_of_a_bundle_is_what_the_code_makes() {
    let (service, key) = (Digest([0x11; 32]), SecretKey::from_seed([0x22; 32]));
    let calls = [("kv.get", r#"{"key":"a"}"#), ("kv.delete", "{}"), ("kv.get", r#"{"key":"b"}"#)];
    let bundle = Request::bundle(service, &key, Index(7), Salt([0x33; 16]), &calls).unwrap();
    let last = bundle.call(2).unwrap();
    let write_set = Digest::of(Tag::WriteSet, &Vec::<u8>::new());
    let outcome = Outcome { reply: Reply::Result(r#"{"value":null}"#.into()), write_set };
    let entry = BundleEntry {
        bundle: *bundle.id(),
        authenticator: bundle.authenticator(),
        index: Index(7),
        outcomes: vec![outcome.clone()],
        flanks: vec![Digest([0x44; 32])],
    };
    let made = [
        ("bundle-id", encode(bundle.id())),
        ("bundle-frame", frame(&ClientMessage::Submit(Interest::Result, vec![bundle.clone()]))),
        ("bundle-digest", encode(bundle.digest())),
        ("bundle-entry", encode(&entry)),
        ("call-request", encode(&last)),
        ("call-id", encode(last.id())),
        ("call-leaf", encode(&Transaction { request: last, outcome }.leaf(Index(9)))),
    ];
    for (name, bytes) in made {
        assert_eq!(hex::encode(example(name)), hex::encode(bytes), "{name}");
    }
    let leaves = calls.map(|(name, text)| merkle::leaf_hash(&encode(&("iaccf2 call", name, text))));
    assert_eq!(example("bundle-leaves"), encode(&leaves));
    assert_eq!(example("bundle-root"), encode(&merkle::Tree::new(leaves.into()).root()));
}

/// The document in the example `name`.
fn document<T: DeserializeOwned>(name: &str) -> T {
    serde_json::from_str(block("json", name)).unwrap()
}

#[test]
fn the_example_of_a_receipt_verifies_under_that_of_a_genesis_by_the_hashes_shown() {
    let (genesis, receipt): (Genesis, Receipt) = (document("genesis"), document("receipt"));
    receipt.verify(&Lineage::new(genesis.clone()).unwrap()).unwrap();

    let Replica { name, key, endorsement, .. } = &genesis.configuration.replicas[0];
    let request = &receipt.transaction.request;
    let signers = [request.body().client, endorsement.member, *key];
    assert_eq!(signers, [0x22, 0x55, 0x66].map(|byte| SecretKey::from_seed([byte; 32]).public()));
    let founding = [
        Digest::of(Tag::Endorsement, &(endorsement.member, name, key)),
        genesis.configuration.digest(),
        genesis.service(),
        merkle::empty_root(),
        genesis.header().evidence_hash,
        genesis.header().id(),
    ];
    let (batch, vote) = (receipt.header.reference(), receipt.commit.openings.0[0].vote());
    let verifying = [
        *request.id(),
        *request.digest(),
        receipt.transaction.leaf(receipt.index),
        merkle::node_hash(&receipt.path[0], &receipt.transaction.leaf(receipt.index)),
        batch.id,
        vote.commitment,
        Vote::message(&batch, &vote.commitment),
    ];
    for (name, bytes) in [
        ("genesis", encode(&genesis)),
        ("genesis-hashes", encode(&founding)),
        ("header", encode(&receipt.header)),
        ("receipt-hashes", encode(&verifying)),
    ] {
        assert_eq!(hex::encode(example(name)), hex::encode(bytes), "{name}");
    }
}

#[test]
fn the_example_of_a_successor_is_what_the_code_makes() {
    let (mut genesis, Receipt { header, commit, .. }): (Genesis, _) =
        (document("genesis"), document("receipt"));
    let predecessor = Lineage::new(genesis.clone()).unwrap();
    let [member, replica] = [0x55, 0xaa].map(|byte| SecretKey::from_seed([byte; 32]));
    genesis.configuration.replicas =
        vec![Replica::endorsed(&member, "r1", replica.public(), "r1:1", "r1:2")];
    let (cut, handovers, signatures) = (Some(Cut { header, commit }), Vec::new(), Vec::new());
    let succession = Succession { handovers, cut, fork: None, genesis, signatures };
    let draft = Descent::drafted(&predecessor, succession).unwrap();
    let consent = Consent { member: member.public(), signature: member.sign(&draft.message()) };
    let successor = draft.finish(&[consent]).unwrap();
    assert_eq!(successor.first_index(), Index(10));
    let made = (replica.public(), successor.service(), draft.message(), successor.origin().id());
    assert_eq!(hex::encode(example("successor-hashes")), hex::encode(encode(&made)));
}
