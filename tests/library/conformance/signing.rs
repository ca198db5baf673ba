//! The exact bytes that a signer must make.

use super::case::{Call, Cases, Input};
use super::receipts::TEXTS;
use super::service::{Service, hash, key, request_file};
use iaccf::crypto::{Digest, PublicKey, Signature, encode};
use iaccf::protocol::{Index, Request, RequestBody, Salt};
use serde::Serialize;

#[derive(Serialize)]
pub struct SigningCase {
    seed: Digest,
    client: PublicKey,
    private_pem: String,
    public_pem: String,
    service: Digest,
    min_index: String,
    salt: Salt,
    #[serde(flatten)]
    content: Content,
    id: Digest,
    signature: Signature,
    digest: Digest,
    encoded: String,
    file: String,
}

#[derive(Serialize)]
#[serde(untagged)]
enum Content {
    Single(Call),
    Bundle { calls: Vec<Call>, call_ids: Vec<Digest> },
}

impl Input for SigningCase {}

pub fn call_of(request: &Request) -> Call {
    Call { procedure: request.procedure().into(), arguments: request.arguments().into() }
}

pub fn calls_of(bundle: &Request) -> Vec<Request> {
    (0..bundle.calls()).map(|position| bundle.call(position).unwrap()).collect()
}

fn case(signer: &str, request: Request) -> SigningCase {
    let RequestBody { service, client, min_index, salt, .. } = *request.body();
    let content = if request.is_bundled() {
        let calls = calls_of(&request);
        let call_ids = calls.iter().map(|call| *call.id()).collect();
        Content::Bundle { calls: calls.iter().map(call_of).collect(), call_ids }
    } else {
        Content::Single(call_of(&request))
    };
    SigningCase {
        seed: hash(signer),
        client,
        private_pem: key(signer).to_pem(),
        public_pem: client.to_pem(),
        service,
        min_index: min_index.to_string(),
        salt,
        content,
        id: *request.id(),
        signature: request.claim().signature,
        digest: *request.digest(),
        encoded: hex::encode(encode(&request)),
        file: request_file(&request),
    }
}

/// Each case has a key of its own, which has the case's name.
pub fn cases() -> Cases<SigningCase> {
    let (mut cases, service) = (Cases(Vec::new()), Service::of(1).genesis.service());
    let salt = Salt(std::array::from_fn(|at| at as u8));
    let mut single = |name: &str, min_index, arguments: &str| {
        let (client, min_index) = (key(name).public(), Index(min_index));
        let (procedure, arguments) = ("kv.put".into(), arguments.into());
        let body = RequestBody { service, client, procedure, arguments, min_index, salt };
        cases.good(name, case(name, body.sign(&key(name))));
    };
    for min_index in [0, 7, (1 << 53) + 1, u64::MAX] {
        single(&format!("min_index {min_index}"), min_index, "{}");
    }
    for length in [127, 128, 300] {
        single(&format!("{length} bytes"), 7, &format!("\"{}\"", "a".repeat(length - 2)));
    }
    TEXTS.iter().for_each(|(name, text)| single(name, 7, text));

    let mut bundle = |name: &str, min_index, calls: Vec<(&str, String)>| {
        let request = Request::bundle(service, &key(name), Index(min_index), salt, &calls);
        cases.good(name, case(name, request.unwrap()));
    };
    for count in [1, 2, 3, 7, 8, 129] {
        let call = |at: usize| (["kv.put", "kv.get", "kv.delete"][at % 3], at.to_string());
        bundle(&format!("a bundle of {count}"), 7, (0..count).map(call).collect());
    }
    bundle("a bundle of equal calls", (1 << 53) + 1, vec![("kv.get", "{}".into()); 4]);
    bundle("a bundle of odd texts", 7, TEXTS.map(|(_, text)| ("kv.put", text.into())).into());
    // UTF-16 puts the first two the other way round, and a locale the last two.
    let names = ["\u{1f980}", "\u{ff5e}", "a", "B"];
    bundle("procedures in byte order", 7, names.map(|name| (name, "{}".into())).into());
    cases
}
