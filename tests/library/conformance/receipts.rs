//! Receipts of each form, and those whose transaction or commit proof is forged.

use super::case::{Call, Cases, ReceiptCase, Report, Trust};
use super::draft::{Authenticator, Draft, Signed};
use super::geneses::SIZES;
use super::service::{Service, WINDOW, descendant, fixture, hash, key, request_file};
use super::signatures::{edges, resigned};
use super::{handovers, proofs, spelling};
use iaccf::protocol::{Index, Receipt, Reply, Request, SeqNo, View};

/// Text that a verifier would change if it parsed, trimmed or normalised it.
pub const TEXTS: [(&str, &str); 7] = [
    ("no text", ""),
    ("text that is not JSON", "{not JSON"),
    ("odd spacing", " {\r\n\t\"b\" : 1 ,\"a\":2, \"a\":3}\n"),
    ("numbers that no double holds", "[18446744073709551615,9007199254740993,1.10,1E400,-0]"),
    ("text beyond ASCII", "\"\u{e9} e\u{301} \u{65e5}\u{672c} \u{1f980} \u{2028} \u{ffff}\""),
    ("escapes", r#""\u00e9 \ud83e\udd80 \ud800 \/ \\ \" \n""#),
    ("a byte-order mark and control codes", "\u{feff}\0\u{1b}\u{7f}"),
];

pub fn cases() -> Cases<ReceiptCase> {
    let (mut cases, plain) = (Cases(Vec::new()), Service::of(1).receipt());
    for name in ["first", "second", "denied", "spin"] {
        cases.good(&format!("format 1's {name}.json"), released(name));
    }
    certificates(&mut cases);
    for add in [forms, paths, bundled, requests, windows, signatures, answers, spelling::add] {
        add(&mut cases, &plain);
    }
    handovers::add(&mut cases);
    super::successors::add_receipts(&mut cases);
    cases
}

fn released(name: &str) -> ReceiptCase {
    let receipt = fixture(&format!("{name}.json"));
    let Receipt { index, transaction, header, handovers, .. } =
        serde_json::from_str(&receipt).unwrap();
    let (request, reply) = (&transaction.request, &transaction.outcome.reply);
    let call = (*request.id(), request.body());
    let report = Some(Report::new(call, reply, index, &header, handovers.len() as u64));
    let trust = Trust { genesis: "format-1".into(), known: Vec::new() };
    ReceiptCase { trust, receipt, sent: None, fill: None, history: None, signers: None, report }
}

fn certificates(cases: &mut Cases<ReceiptCase>) {
    for (replicas, quorum) in SIZES.into_iter().zip([1, 2, 3, 3, 4, 5, 5]) {
        let service = Service::of(replicas);
        let (receipt, end) = (service.receipt(), replicas as u8);
        for (rule, count) in [(None, quorum), (Some("quorum"), quorum - 1)] {
            let commit = service.signed_by(end - count..end, &receipt.header);
            cases.add(rule, &format!("{count} of {replicas} replicas"), receipt.proved_by(commit));
        }
    }
    let (service, receipt) = (Service::of(4), Service::of(4).receipt());
    for (rules, name, commit) in proofs::variants(&service, &receipt.header) {
        cases.add(rules, name, receipt.proved_by(commit));
    }
    let rule = "vote-signature";
    cases.bad(rule, "another time", receipt.tampered(|it| it.header.time += 1));
    let false_result = receipt.replying(Reply::Result("1".into()));
    cases.bad(rule, "another result, with its root", false_result.proved_by(receipt.commit));
}

fn forms(cases: &mut Cases<ReceiptCase>, plain: &Draft) {
    cases.good("an error", plain.replying(Reply::Error("no such key".into())));
    let announcing = plain.calling(Request::ANNOUNCE, "{}");
    cases.good("an announcement", announcing.request(|body| Signed::announcement(body, 2)));
    cases.good("a checkpoint", plain.edit(|it| it.header.new_checkpoint = Some(hash("new"))));
    for (name, text) in TEXTS {
        cases.good(name, plain.calling("kv.get", text).replying(Reply::Result(text.into())));
    }
    for (name, base) in [("2^32", 1 << 32), ("2^53", 1 << 53), ("2^63", 1 << 63)] {
        let receipt = plain.placed(base + 3, base + 1, 5).body(|it| it.min_index.0 = base + 1);
        let receipt = receipt.edit(|Draft { header, .. }| {
            (header.view, header.seq) = (View(base + 5), SeqNo(base + 7));
            (header.time, header.last_governance) = (u64::MAX, Index(base - 1));
        });
        let commit = Service::of(1).commit_through(descendant(&receipt.header, base / 2));
        cases.good(&format!("integers above {name}"), receipt.proved_by(commit));
    }
}

fn paths(cases: &mut Cases<ReceiptCase>, plain: &Draft) {
    let most = u32::MAX;
    for (position, count) in
        [(0, 1), (0, 2), (2, 3), (4, 5), (5, 7), (6, 7), (7, 8), (most - 1, most)]
    {
        let index = 10 + u64::from(position);
        let receipt = plain.placed(index, 10, count).body(|body| body.min_index.0 = index);
        cases.good(&format!("transaction {position} of {count}"), receipt);
    }

    let mut bad = |name, receipt: Draft| cases.bad("transaction-path", name, receipt);
    let reply = |reply| plain.tampered(|it| it.transaction.outcome.reply = reply);
    bad("another result", reply(Reply::Result(r#"{"value":1}"#.into())));
    bad("the result respaced", reply(Reply::Result(r#"{"value": null}"#.into())));
    bad("the result as an error", reply(Reply::Error(r#"{"value":null}"#.into())));
    bad("other writes", plain.tampered(|it| it.transaction.outcome.write_set = hash("other")));
    bad("another index", plain.tampered(|it| it.index.0 += 1));
    let other = plain.calling("kv.delete", "{}").transaction.request;
    bad("another request", plain.tampered(|it| it.transaction.request = other));
    bad("no path", plain.tampered(|it| it.path.clear()));
    bad("a reversed path", plain.tampered(|it| it.path.reverse()));
    bad("a hash to spare", plain.tampered(|it| it.path.push(hash("spare"))));

    // A quorum signed each of these roots, and hashing along the path does reach it.
    let claiming =
        |index, count| plain.tampered(|it| (it.index, it.header.count) = (Index(index), count));
    bad("a path too long", claiming(10, 4).shaped(0, 8));
    bad("a path too short", claiming(10, 4).shaped(0, 2));
    bad("the leaf as the root", claiming(10, 4).shaped(0, 1));
    bad("the path of another position", claiming(10, 4).shaped(1, 4));
    bad("just past the batch", claiming(13, 3).shaped(3, 4));
    bad("past the batch, with the last one's path", claiming(14, 4).shaped(3, 4));
    bad("past the batch, with the first one's path", claiming(14, 4).shaped(0, 4));
    bad("past a batch of one", claiming(11, 1).shaped(0, 1));
    bad("before the batch, with the first one's path", claiming(9, 4).shaped(0, 4));
    bad("before the batch, with the last one's path", claiming(9, 4).shaped(3, 4));
    bad("in an empty batch", claiming(10, 0).shaped(0, 1));
    let far = 10 + (1 << 32);
    let beyond = plain.body(|body| body.min_index.0 = far).tampered(|it| it.index.0 = far);
    bad("2^32 places into the batch", beyond.shaped(0, 5));
}

fn bundled(cases: &mut Cases<ReceiptCase>, plain: &Draft) {
    let roomy = |position: u16| plain.placed(11 + u64::from(position), 10, 2000);
    for (position, count) in [(0, 1), (0, 2), (1, 2), (2, 3), (4, 7), (0, 1024), (1023, 1024)] {
        let receipt = roomy(position).bundled(position, count);
        cases.good(&format!("call {position} of {count}"), receipt);
    }
    let failed = plain.bundled(1, 3).replying(Reply::Error("no such key".into()));
    cases.good("a call that failed", failed);
    cases.good("a call after a handover", handovers::solo().at(1).receipt().bundled(1, 3));
    cases.good("an enrolment in a bundle", plain.calling("gov.enrol", "{}").bundled(1, 3));

    for (name, claim, shape) in [
        ("1,025 calls", (0, 1025), (0, 1025)),
        ("no calls", (0, 0), (0, 1)),
        ("a position past the count", (2, 2), (1, 2)),
        ("a position past a count of one", (1, 1), (0, 1)),
        ("a path too long", (0, 2), (0, 4)),
        ("a path too short", (0, 4), (0, 2)),
    ] {
        cases.bad("call-path", name, plain.request(|body| Signed::bundled(body, claim, shape)));
    }
    for procedure in ["gov.propose", "gov.vote", "gov.withdraw"] {
        let receipt = plain.calling(procedure, "{}").bundled(0, 2);
        cases.bad("bundled-governance", procedure, receipt);
    }
    let whole = plain.request(|body| {
        let calls = [(body.procedure.clone(), body.arguments.clone())];
        let bundle =
            Request::bundle(body.service, &key("client"), body.min_index, body.salt, &calls);
        let bundle = bundle.unwrap();
        let calls = calls.map(|(procedure, arguments)| Call { procedure, arguments }).into();
        let authenticator = Authenticator::Bundle { signature: bundle.claim().signature, calls };
        Signed { body: bundle.body().clone(), authenticator, id: *bundle.id() }
    });
    cases.bad("one-call", "a whole bundle", whole);
}

fn requests(cases: &mut Cases<ReceiptCase>, plain: &Draft) {
    let foreign = plain.body(|body| body.service = Service::of(1).twin().genesis.service());
    cases.bad("service", "a call of a bundle for another", foreign.bundled(1, 3));
    cases.bad("service", "a request for another", foreign);

    let too_large = Some("request-size");
    for (rule, bytes) in [(None, 128), (too_large, 129)] {
        let name = "\u{e9}".repeat(64) + &"a".repeat(bytes - 128);
        cases.add(rule, &format!("a procedure of {bytes} bytes"), plain.calling(&name, "{}"));
    }
    for (rule, procedure, text, times) in [
        (None, "kv.put", "a", 1 << 17),
        (too_large, "kv.put", "a", (1 << 17) + 1),
        (too_large, "kv.put", "\u{e9}", (1 << 16) + 1),
        (too_large, "gov.vote", "a", (1 << 17) + 1),
        (None, "gov.propose", "a", 1 << 20),
        (too_large, "gov.propose", "a", (1 << 20) + 1),
    ] {
        let name = format!("{procedure} with {} bytes", text.len() * times);
        cases.add(rule, &name, plain.calling(procedure, "").filled(text, times, |it| it));
    }
    cases.add(
        too_large,
        "a bundle's call",
        plain.filled("a", (1 << 17) + 1, |it| it.bundled(1, 3)),
    );
}

fn windows(cases: &mut Cases<ReceiptCase>, plain: &Draft) {
    let at = |index: u64, min_index| {
        plain.placed(index, index - 2, 3).body(|body| body.min_index.0 = min_index)
    };
    let (outside, end) = (Some("window"), 50 + WINDOW);
    for (rule, name, start, min_index) in [
        (outside, "before its window", 49, 50),
        (None, "at the start of its window", 50, 50),
        (None, "at the end of its window", end - 1, 50),
        (outside, "after its window", end, 50),
        (outside, "before its window by less than a double tells", 1 << 53, (1 << 53) + 1),
        (outside, "in a window that would wrap around", 50, u64::MAX - 5),
    ] {
        cases.add(rule, &format!("a request {name}"), at(start, min_index));
        let third = at(start + 2, min_index).bundled(2, 3);
        cases.add(rule, &format!("a bundle that starts {name}"), third);
    }
    cases.add(outside, "a bundle that starts below index 0", at(3, 0).bundled(4, 5));
    cases.good("the highest index", at(u64::MAX - 1, u64::MAX - 5));
    cases.add(outside, "index 2^64 - 1", at(u64::MAX, u64::MAX - 5));
}

/// A quorum ordered each of these, so the path and the commit proof are good.
fn signatures(cases: &mut Cases<ReceiptCase>, plain: &Draft) {
    let rule = "client-signature";
    let signed = |receipt: &Draft, signature| {
        receipt.edit(|it| *it.transaction.request.signature() = signature)
    };
    let signature_of = |mut receipt: Draft| *receipt.transaction.request.signature();
    let announcing = |rules| {
        plain.calling(Request::ANNOUNCE, "{}").request(|body| Signed::announcement(body, rules))
    };
    let (call, unannounced) = (plain.bundled(1, 3), plain.calling(Request::ANNOUNCE, "{}"));
    for (name, receipt, source) in [
        ("other arguments", plain, plain.calling("kv.get", r#"{"key": "a"}"#)),
        ("other rules", &announcing(3), announcing(2)),
        ("a request as an announcement", &announcing(2), unannounced.clone()),
        ("an announcement as a request", &unannounced, announcing(2)),
        ("a request as a bundle", &plain.bundled(0, 1), plain.clone()),
        ("a bundle as a request", plain, plain.bundled(0, 1)),
        ("a call that the bundle lacks", &call, plain.calling("kv.put", "{}").bundled(1, 3)),
        ("another count of calls", &call, plain.bundled(1, 4)),
    ] {
        cases.bad(rule, name, signed(receipt, signature_of(source)));
    }
    cases.bad(rule, "in another's name", plain.body(|body| body.client = key("other").public()));
    for edge in edges() {
        let receipt = plain.body(|body| body.client = edge.key);
        let receipt = signed(&receipt, edge.sign(&receipt.transaction.request.id));
        cases.add(edge.breaks.and(Some(rule)), &format!("a request with {}", edge.name), receipt);
    }
}

fn answers(cases: &mut Cases<ReceiptCase>, plain: &Draft) {
    let answering = |receipt: Draft, sent: &Request| ReceiptCase {
        sent: Some(request_file(sent)),
        ..receipt.into()
    };
    let sent = plain.transaction.request.body.clone().sign(&key("client"));
    cases.good("the answer to its request", answering(plain.clone(), &sent));
    let rule = "own-request";
    cases.bad(rule, "another salt", answering(plain.body(|body| body.salt.0[0] = 1), &sent));
    cases.bad(rule, "other arguments", answering(plain.calling("kv.get", "{}"), &sent));
    cases.bad(rule, "the same call in a bundle", answering(plain.bundled(0, 1), &sent));

    let resigned =
        plain.edit(|it| *it.transaction.request.signature() = resigned("client", sent.id()));
    cases.good("the answer to its request, signed otherwise", answering(resigned, &sent));
}
