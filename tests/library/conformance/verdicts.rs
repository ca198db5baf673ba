//! What the library makes of a case: its report, or the name of the rule that its error stands for.

use super::bundles::Compact;
use super::case::{Names, Report};
use iaccf::client::{Answer, Output, Session};
use iaccf::crypto::merkle::Span;
use iaccf::files::{self, FileError};
use iaccf::net::{BundleEntry, ResultEntry, ServerMessage};
use iaccf::protocol::{
    Ancestry, CommitProof, Descent, Handover, Header, Lineage, Malformed, Receipt, Request,
    Transaction,
};
use serde::de::DeserializeOwned;
use std::io::Write as _;

/// An error that stands for no rule is passed on as it is.
pub type Verdict<T> = Result<T, String>;

/// How the reader's errors tell the rules apart. The first that fits counts.
const UNREADABLE: [(&str, &[&str]); 9] = [
    ("version", &["format version"]),
    ("one-call", &["not a whole bundle"]),
    ("call-path", &["path does not fit"]),
    ("json-keys", &["unknown field", "missing field", "duplicate field"]),
    ("json-integer", &["expected u8", "expected u16", "expected u32", "expected u64"]),
    ("json-hex", &["hexadecimal digits"]),
    ("json-variant", &["unknown variant", "unit variant"]),
    ("json-type", &["invalid type"]),
    (
        "json-syntax",
        &["it is empty", "EOF", "trailing", "invalid number", "control char", "escape"],
    ),
];

const UNSOUND: [(&str, &[&str]); 15] = [
    ("succession-count", &["the number of successions"]),
    ("parameters", &["pipeline_depth is", "checkpoint_", "request_window is"]),
    ("access-keys", &["client key"]),
    ("replica-count", &["the number of replicas"]),
    ("member-count", &["the number of members"]),
    ("threshold", &["the threshold"]),
    ("settings", &["view_timeout_ms is", "clock_tolerance_ms is", "max_batch_"]),
    ("name", &["a name needs"]),
    ("distinct-names", &["are named"]),
    ("usable-keys", &["not a safe Ed25519 key"]),
    ("address", &["is not an address"]),
    ("distinct-addresses", &["the address"]),
    ("distinct-keys", &["already in use"]),
    ("endorser", &["no member's"]),
    ("endorsement", &["the endorsement"]),
];

fn look_up(table: &[(&str, &[&str])], error: String) -> String {
    let found = table.iter().find(|(_, marks)| marks.iter().any(|mark| error.contains(mark)));
    found.map_or(error.clone(), |(rule, _)| (*rule).into())
}

fn rule_of(error: Malformed) -> String {
    let rule = match error {
        Malformed::SignerCount { .. } => "quorum",
        Malformed::SignerOrder => "signer-order",
        Malformed::UnknownSigner(_) => "signer-known",
        Malformed::Signature => "vote-signature",
        Malformed::UnknownConfiguration => "configuration",
        Malformed::TransactionPath => "transaction-path",
        Malformed::HistoryPath => "descendant",
        Malformed::Handover("its header does not name its configuration") => "next-configuration",
        Malformed::Request("is for another service") => "service",
        Malformed::Request("may not be in a bundle") => "bundled-governance",
        Malformed::Request("is too large") => "request-size",
        Malformed::Request("does not allow that index") => "window",
        Malformed::Request("was not signed by its client") => "client-signature",
        Malformed::Superseded(_) => "superseded",
        Malformed::Premature(_) => "premature",
        Malformed::Succession("its cut lacks the handover that it makes") => "cut-open",
        Malformed::Succession("its cut leaves no indices") => "cut-room",
        Malformed::Succession("its fork does not conflict with its cut") => "fork",
        Malformed::Succession("it names another application") => "same-application",
        Malformed::Succession("a replica's key has served before") => "fresh-keys",
        Malformed::Succession("a signer is no member, repeated or out of order") => "consent-order",
        Malformed::Unsigned { .. } => "consent-count",
        Malformed::IgnoredHandover(_) => "ignored-handover",
        Malformed::Contested => "contested",
        Malformed::Lost { signers, .. } => return format!("lost {signers:?}"),
        Malformed::Configuration(reason) => return look_up(&UNSOUND, reason),
        other => return other.to_string(),
    };
    rule.into()
}

/// The bare rule, if the error names the members that the case expects.
pub fn without_signers(rule: String, signers: Option<Vec<String>>) -> String {
    let Some(signers) = signers else { return rule };
    let bare = rule.strip_suffix(&format!(" {signers:?}"));
    bare.map_or_else(|| format!("{rule}, and not {signers:?}"), String::from)
}

/// Reads `text` from a file, as a program would.
pub fn read<T: DeserializeOwned>(text: &str) -> Verdict<T> {
    let mut file = tempfile::NamedTempFile::new().unwrap();
    file.write_all(text.as_bytes()).unwrap();
    files::read_json(file.path()).map_err(|error| {
        let FileError::Content(_, problem) = error else { panic!("{error}") };
        let is_json = serde_json::from_str::<serde_json::Value>(text).is_ok();
        match look_up(&UNREADABLE, problem) {
            // serde_json reports a variant with too few or too many parts as bad syntax.
            rule if rule == "json-syntax" || rule.starts_with("expected value") => {
                if is_json { "json-variant" } else { "json-syntax" }.into()
            }
            rule => rule,
        }
    })
}

pub fn lineage(genesis: &str) -> Verdict<Lineage> {
    let document: serde_json::Value = serde_json::from_str(genesis).unwrap();
    let verdict = if document["version"] == 2 && document.get("successions").is_some() {
        serde_json::from_str(genesis)
            .map_err(|error| look_up(&UNREADABLE, error.to_string()))
            .and_then(successor)
    } else {
        Lineage::new(read(genesis)?).map_err(rule_of)
    };
    // A program reads it this way, which gives its reasons only as text.
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, genesis).unwrap();
    let origin = |lineage: &Lineage| lineage.origin().clone();
    let as_read = files::read_genesis(file.path());
    assert_eq!(as_read.as_ref().ok().map(origin), verdict.as_ref().ok().map(origin));
    verdict
}

/// The library has one error for any bad signature. It is a member's if all else verifies.
fn successor(ancestry: Ancestry) -> Verdict<Lineage> {
    ancestry.clone().verify().map_err(|error| {
        let mut lineage = Lineage::new(ancestry.genesis);
        for succession in ancestry.successions {
            let Ok(draft) = lineage.and_then(|it| Descent::drafted(&it, succession)) else { break };
            lineage = draft.ancestry().verify();
            if matches!(lineage, Err(Malformed::Signature)) {
                return "consent-signature".into();
            }
        }
        rule_of(error)
    })
}

pub fn moving(known: &Lineage, successor: &Lineage) -> Verdict<()> {
    if let Some(schism) = known.schism_with(successor) {
        let signers: Vec<&String> = schism.members.iter().map(|member| &member.name).collect();
        return Err(format!("rival {signers:?}"));
    }
    if known.service() == successor.service() {
        return Ok(());
    }
    successor.descent_from(known.service()).ok_or("descent")?.check_against(known).map_err(rule_of)
}

pub fn genesis(text: &str) -> Verdict<Names> {
    lineage(text).map(|it| Names { service: *it.service(), configuration: it.current().id })
}

fn report(receipt: &Receipt, known: &Lineage) -> Verdict<Report> {
    let epoch = files::verify_receipt(receipt, known).map_err(rule_of)?.number;
    let Transaction { request, outcome } = &receipt.transaction;
    let call = (*request.id(), request.body());
    Ok(Report::new(call, &outcome.reply, receipt.index, &receipt.header, epoch))
}

/// What a client that sent `sent` believes, once every replica has told it the same.
fn believed(
    known: &Lineage,
    sent: &Request,
    results: ServerMessage,
    (header, commit, handovers): (&Header, &CommitProof, &[Handover]),
) -> Option<Answer> {
    let mut session = Session::new(known.clone(), false);
    session.submit(sent.clone(), false);
    session.learn(handovers);
    let proof = ServerMessage::Results(header.clone().into(), vec![], Some(commit.clone().into()));
    for replica in session.lineage().current().configuration.replicas.clone() {
        session.on_message(replica.key, results.clone(), 0);
        session.on_message(replica.key, proof.clone(), 0);
    }
    session.settle(0).into_iter().find_map(|output| match output {
        Output::Finished(_, answer) => Some(answer.unwrap()),
        Output::Send(..) => None,
    })
}

pub fn receipt(text: &str, known: &Lineage, sent: Option<Request>) -> Verdict<Report> {
    let receipt: Receipt = read(text)?;
    let report = report(&receipt, known)?;
    let Some(sent) = sent else { return Ok(report) };
    let Receipt { index, transaction, path, header, commit, handovers, .. } = receipt;
    let (authenticator, outcome) = (transaction.request.authenticator(), transaction.outcome);
    let entry = ResultEntry { request: *sent.id(), authenticator, index, outcome, path };
    let results = ServerMessage::Results(header.clone().into(), vec![entry], None);
    let answer = believed(known, &sent, results, (&header, &commit, &handovers));
    answer.map(|_| report).ok_or("own-request".into())
}

/// The client decides. It drops bad results without a word, so the reason is found apart from it.
pub fn bundle(text: &str, known: &Lineage, sent: &Request) -> Verdict<Vec<Report>> {
    let compact: Compact = read(text)?;
    let Compact { index, authenticator, outcomes, flanks, header, commit, handovers, .. } =
        compact.clone();
    let entry = BundleEntry { bundle: *sent.id(), authenticator, index, outcomes, flanks };
    let results = ServerMessage::BundleResults(header.clone().into(), vec![entry]);
    let Some(answer) = believed(known, sent, results, (&header, &commit, &handovers)) else {
        return Err(why_dropped(compact, known, sent).err().unwrap_or("no reason".into()));
    };
    let receipts = answer.each().map(|answer| answer.receipt());
    let reports =
        receipts.map(|it| Ok(Report { path: Some(it.path.clone()), ..report(&it, known)? }));
    reports.collect::<Verdict<_>>().map_err(|rule| format!("believed, in spite of {rule}"))
}

fn why_dropped(compact: Compact, known: &Lineage, sent: &Request) -> Verdict<()> {
    let Compact { version, index, authenticator, outcomes, flanks, header, commit, handovers } =
        compact;
    let ran = outcomes.len();
    if !(1..=sent.calls()).contains(&ran) || index.0.checked_add(ran as u64).is_none() {
        return Err("outcome-count".into());
    }
    let ordered = sent.with_authenticator(authenticator).ok_or("client-signature")?;
    let call = |(at, outcome)| Transaction { request: ordered.call(at).unwrap(), outcome };
    let mut calls: Vec<Transaction> = outcomes.into_iter().enumerate().map(call).collect();
    let leaves = calls.iter().zip(0..).map(|(call, at)| call.leaf(index + at)).collect();
    let first = index.0.checked_sub(header.first_index.0).ok_or("span")?;
    let span = Span::new(first, leaves, header.count.into(), &flanks);
    let path = span.filter(|it| it.root() == header.transactions_root).ok_or("span")?.path(first);
    let ends_batch = first + ran as u64 == u64::from(header.count);
    let transaction = calls.remove(0);
    report(&Receipt { version, index, transaction, path, header, commit, handovers }, known)?;
    if ran == sent.calls() || ends_batch { Ok(()) } else { Err("cut".into()) }
}
