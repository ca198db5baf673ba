//! The results of bundles, in the compact form.

use super::case::{BundleCase, Cases, Report, json, replaced};
use super::handovers::{four, solo};
use super::proofs;
use super::service::{Service, WINDOW, configuration, hash, key, request_file};
use super::signatures::resigned;
use super::signing::{call_of, calls_of};
use iaccf::crypto::merkle::{Tree, leaf_hash};
use iaccf::crypto::{Digest, Tag, encode};
use iaccf::protocol::{
    Authenticator, CommitProof, Handover, Header, Index, Outcome, Reply, Request, Rules, Salt,
    Version,
};
use serde::{Deserialize, Serialize};

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Compact {
    pub version: Version,
    pub index: Index,
    pub authenticator: Authenticator,
    pub outcomes: Vec<Outcome>,
    pub flanks: Vec<Digest>,
    pub header: Header,
    pub commit: CommitProof,
    pub handovers: Vec<Handover>,
}

/// A batch in which `ran` of a bundle's `calls` lie between `before` and `after` other transactions.
#[derive(Clone)]
struct Run {
    service: Service,
    known: usize,
    header: Header,
    min_index: u64,
    calls: usize,
    ran: usize,
    before: usize,
    after: usize,
    /// Gives the authenticator that the ledger has.
    ordered_as: fn(&Request) -> Authenticator,
}

impl Run {
    fn of(service: Service) -> Run {
        let (header, ordered_as) = (service.header(), Request::authenticator);
        Run {
            service,
            known: 0,
            header,
            min_index: 1,
            calls: 3,
            ran: 3,
            before: 3,
            after: 3,
            ordered_as,
        }
    }

    fn starting(&self, first_index: u64, min_index: u64) -> Run {
        let header = Header { first_index: Index(first_index), ..self.header.clone() };
        Run { header, min_index, ..self.clone() }
    }

    /// The case, once the honest answer has had this `edit`.
    fn told(&self, edit: impl FnOnce(&mut Compact)) -> BundleCase {
        let Run { service, before, ran, .. } = self;
        let call = |at: usize| (["kv.put", "kv.get"][at % 2], format!(r#"{{"key":"{at}"}}"#));
        let calls: Vec<_> = (0..self.calls).map(call).collect();
        let (name, min_index, salt) =
            (service.genesis.service(), Index(self.min_index), Salt([3; 16]));
        let sent = Request::bundle(name, &key("client"), min_index, salt, &calls).unwrap();

        let authenticator = (self.ordered_as)(&sent);
        let (Authenticator::Ed25519(signature) | Authenticator::Announcement(_, signature)) =
            authenticator
        else {
            unreachable!()
        };
        let digest = Digest::of(Tag::SignedBundle, &(sent.id(), signature));
        let outcome = |at: usize| Outcome {
            reply: if at == 1 {
                Reply::Error("no such key".into())
            } else {
                Reply::Result(json(&at))
            },
            write_set: hash("writes"),
        };
        let (index, places) = (self.header.first_index + *before as u64, *before..before + ran);
        let leaf = |place: usize| {
            if !places.contains(&place) {
                return hash(&place.to_string());
            }
            let (tag, at) = (Tag::BundledTransaction.text(), place - before);
            leaf_hash(&encode(&(tag, digest, at as u16, index + at as u64, outcome(at))))
        };
        let count = places.end + self.after;
        let tree = Tree::new((0..count).map(leaf).collect());
        let header =
            Header { count: count as u32, transactions_root: tree.root(), ..self.header.clone() };

        let report = |(at, call): (usize, &Request)| {
            let (call, epoch) = ((*call.id(), call.body()), service.handovers.len() as u64);
            let report = Report::new(call, &outcome(at).reply, index + at as u64, &header, epoch);
            Report { path: Some(tree.path(before + at)), ..report }
        };
        let reports = Some(calls_of(&sent).iter().take(*ran).enumerate().map(report).collect());
        let mut results = Compact {
            version: Version,
            index,
            authenticator,
            outcomes: (0..*ran).map(outcome).collect(),
            flanks: if *ran == 0 { vec![tree.root()] } else { tree.flanks(places) },
            commit: service.commit(&header),
            header,
            handovers: service.handovers.clone(),
        };
        edit(&mut results);
        BundleCase {
            trust: service.trust(self.known),
            seed: hash("client"),
            min_index: min_index.to_string(),
            salt,
            calls: calls_of(&sent).iter().map(call_of).collect(),
            sent: request_file(&sent),
            results: json(&results),
            reports,
        }
    }

    /// Has a quorum sign the header after `edit`.
    fn signed(&self, edit: impl FnOnce(&mut Compact)) -> BundleCase {
        self.told(|it| {
            edit(it);
            it.commit = self.service.commit(&it.header);
        })
    }
}

impl From<Run> for BundleCase {
    fn from(run: Run) -> BundleCase {
        run.told(|_| {})
    }
}

pub fn cases() -> Cases<BundleCase> {
    let (mut cases, plain) = (Cases(Vec::new()), Run::of(Service::of(1)));
    for add in [shapes, spans, requests, spellings] {
        add(&mut cases, &plain);
    }
    certificates(&mut cases);
    cases
}

fn shapes(cases: &mut Cases<BundleCase>, plain: &Run) {
    let (cut, count) = (Some("cut"), Some("outcome-count"));
    for (rule, calls, ran, before, after) in [
        (None, 1, 1, 0, 0),
        (None, 1, 1, 5, 1),
        (None, 2, 2, 1, 1),
        (None, 4, 4, 0, 0),
        (None, 4, 4, 4, 5),
        (None, 5, 5, 0, 6),
        (None, 3, 3, 6, 0),
        (None, 7, 7, 101, 200),
        (None, 5, 1, 0, 0),
        (None, 5, 4, 3, 0),
        (cut, 5, 4, 3, 1),
        (cut, 5, 1, 0, 4),
        (count, 3, 4, 1, 1),
        (Some("outcome-count span"), 3, 0, 4, 0),
    ] {
        let name = format!("{ran} of {calls} calls, with {before} before and {after} after");
        cases.add(rule, &name, Run { calls, ran, before, after, ..plain.clone() });
    }
    let high = (1 << 53) + 1;
    cases.good("indices above 2^53", plain.starting(high, high));
    let top = plain.starting(u64::MAX - 6, u64::MAX - 10);
    cases.good("the highest indices", top.clone());
    cases.add(count, "calls past the highest index", Run { calls: 6, ran: 6, ..top.clone() });
    cases.add(cut, "where the batch's indices overflow", Run { calls: 6, ..top });
}

fn spans(cases: &mut Cases<BundleCase>, plain: &Run) {
    let mut bad = |name, case: BundleCase| cases.bad("span", name, case);
    bad("another result", plain.told(|it| it.outcomes[2].reply = Reply::Result("9".into())));
    bad("other writes", plain.told(|it| it.outcomes[0].write_set = hash("other")));
    bad("outcomes out of order", plain.told(|it| it.outcomes.swap(0, 2)));
    bad("another index", plain.told(|it| it.index.0 += 1));
    bad("no flanks", plain.told(|it| it.flanks.clear()));
    bad("flanks out of order", plain.told(|it| it.flanks.swap(0, 1)));
    bad("a flank to spare", plain.told(|it| it.flanks.push(hash("spare"))));
    let [ours, theirs] = [1, 2].map(|min_index| Run { min_index, ..plain.clone() }.told(|_| {}));
    bad("another bundle's results", BundleCase { results: theirs.results, ..ours });

    // A quorum signed each of these roots, and hashing the leaves does reach it.
    let whole = Run { calls: 4, ran: 4, before: 0, after: 0, ..plain.clone() };
    bad("past the batch", whole.signed(|it| it.header.count = 3));
    bad("before the batch", whole.signed(|it| it.header.first_index.0 += 1));
    bad("a flank too few", whole.signed(|it| it.header.count = 5));
}

fn requests(cases: &mut Cases<BundleCase>, plain: &Run) {
    let (outside, end) = (Some("window"), 50 + WINDOW);
    for (rule, name, start) in [
        (outside, "before its window", 49),
        (None, "at the start of its window", 50),
        (None, "at the end of its window", end - 1),
        (outside, "after its window", end),
    ] {
        cases.add(rule, name, plain.starting(start - plain.before as u64, 50));
    }
    let ordered = |ordered_as| Run { ordered_as, ..plain.clone() };
    let otherwise = ordered(|sent| Authenticator::Ed25519(resigned("client", sent.id())));
    cases.good("signed otherwise", otherwise);
    let rule = "client-signature";
    cases.bad(
        rule,
        "a stranger's",
        ordered(|it| Authenticator::Ed25519(key("other").sign(it.id()))),
    );
    let announced = ordered(|sent| Authenticator::Announcement(Rules(2), sent.claim().signature));
    cases.bad(rule, "as an announcement", announced);
}

fn spellings(cases: &mut Cases<BundleCase>, plain: &Run) {
    for (rule, name, old, new) in [
        ("version", "2", r#""version":1"#, r#""version":2"#),
        ("json-keys", "an unknown one", r#""index""#, r#""cut":true,"index""#),
        ("json-keys", "a repeated one", r#""outcomes""#, r#""outcomes":[],"outcomes""#),
        ("json-integer", "a point", r#""index":13"#, r#""index":13.0"#),
    ] {
        let case = plain.told(|_| {});
        cases.bad(rule, name, BundleCase { results: replaced(&case.results, old, new), ..case });
    }
}

fn certificates(cases: &mut Cases<BundleCase>) {
    let run = Run { calls: 2, ran: 2, before: 0, after: 0, ..Run::of(Service::of(4)) };
    let header = serde_json::from_str::<Compact>(&run.told(|_| {}).results).unwrap().header;
    for (rules, name, commit) in proofs::samples(&run.service, &header) {
        cases.add(rules, name, run.told(|it| it.commit = commit));
    }

    let (founding, later) = (Run::of(solo().at(0)), Run::of(solo()));
    cases.good("after a handover", Run::of(four().at(1)));
    cases.good("after handovers, one of them known", Run { known: 1, ..later.clone() });
    cases.good("before a known handover", Run { known: 2, ..founding.clone() });
    cases.bad(
        "configuration vote-signature",
        "no handovers",
        later.told(|it| it.handovers.clear()),
    );
    let unsigned = later.told(|it| it.handovers[1].commit.openings.0.clear());
    cases.bad("quorum", "a handover with no openings", unsigned);
    let early = later.signed(|it| it.header.seq = solo().start().seq);
    cases.bad("premature", "with the seq of a handover", early);
    let hasty = Service::of(1).then_with(configuration([9]), |it| it.first_index = Index(0));
    cases.bad("premature", "after a handover with the index of the genesis", Run::of(hasty));
    let past = Run { known: 1, ..founding }.signed(|it| it.header.seq = solo().start().seq);
    cases.bad("superseded", "past a known handover", past);
    let rival = Run::of(Service::of(1).then(configuration([9])));
    cases.bad("superseded", "after a rival handover", Run { known: 1, ..rival });
}
