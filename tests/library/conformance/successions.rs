//! Successors' geneses: how to make one, and those at the edges of what is acceptable.

use super::case::{Cases, GenesisCase, Names, json, replaced};
use super::handovers::solo;
use super::proofs;
use super::service::{Service, configuration, descendant, hash, key, member};
use iaccf::crypto::{Digest, Tag, merkle};
use iaccf::protocol::{
    Ancestry, Configuration, Consent, Cut, Fork, Genesis, Header, Index, Parameters, Salt,
    SecondVersion, SeqNo, Succession,
};

/// A succession under construction.
#[derive(Clone)]
pub struct Plan {
    from: Service,
    succession: Succession,
}

impl Service {
    /// The ids of the batches before its cut. One is that of its `receipt`.
    pub fn history(&self) -> Vec<Digest> {
        let kept = self.receipt().header;
        let id = |seq| if seq == kept.seq.0 { kept.id() } else { hash(&format!("batch {seq}")) };
        (0..self.start().seq.0 + 8).map(id).collect()
    }

    fn history_tree(&self) -> merkle::Tree {
        merkle::Tree::new(self.history().iter().map(|id| merkle::leaf_hash(&id.0)).collect())
    }

    /// A receipt of its last batch, which lies between its `receipt` and its `ending`.
    pub fn cut(&self) -> super::draft::Draft {
        self.receipt().edit(|it| {
            (it.header.seq, it.header.history_root) =
                (it.header.seq + 3, self.history_tree().root());
            (it.header.first_index, it.index) = (it.header.first_index + 10, it.index + 10);
        })
    }

    /// A successor from its `cut`, with this one replica and a shorter request window.
    pub fn plan(&self, replica: usize) -> Plan {
        let genesis = Genesis {
            salt: Salt([9; 16]),
            parameters: Parameters { request_window: 500, ..self.genesis.parameters },
            configuration: configuration([replica]),
            state_digest: hash("inherited state"),
            ..self.genesis.clone()
        };
        let (handovers, signatures) = (self.handovers.clone(), Vec::new());
        let succession = Succession { handovers, cut: None, fork: None, genesis, signatures };
        Plan { from: self.clone(), succession }.cut(|_| {})
    }

    /// Gives up another batch in the place of that of its `receipt`.
    pub fn fork(&self) -> Fork {
        let kept = self.receipt().header;
        let other = Header { time: 1, ..kept.clone() };
        let path = self.history_tree().path(kept.seq.0 as usize);
        Fork { batch: other.reference(), commit: self.commit(&other), kept: kept.id(), path }
    }

    /// Gives up `other`, which stands in the place of the last batch that is kept of its configuration.
    pub fn fork_at(&self, kept: &Header, other: &Header) -> Fork {
        let (batch, commit) = (other.reference(), self.commit(other));
        Fork { batch, commit, kept: kept.id(), path: Vec::new() }
    }
}

impl Plan {
    pub fn with(&self, edit: impl FnOnce(&mut Succession)) -> Plan {
        let mut plan = self.clone();
        edit(&mut plan.succession);
        plan
    }

    pub fn cut(&self, edit: impl FnOnce(&mut Header)) -> Plan {
        let mut header = self.from.cut().header;
        edit(&mut header);
        self.with(|it| it.cut = Some(Cut { commit: self.from.commit(&header), header }))
    }

    pub fn uncut(&self) -> Plan {
        self.with(|it| it.cut = None)
    }

    pub fn giving_up(&self, fork: Fork) -> Plan {
        self.with(|it| it.fork = Some(fork))
    }

    /// The successor, as the members with these numbers sign it.
    pub fn signed_by(&self, members: &[usize]) -> Service {
        let Plan { from, mut succession } = self.clone();
        let cut = succession.cut.as_ref().map_or_else(|| from.start(), |cut| cut.header.clone());
        let (predecessor, genesis) = (from.origin().parent, succession.genesis.clone());
        let given_up = succession.fork.as_ref().map(|fork| fork.batch);
        let name = Digest::of(Tag::Successor, &(predecessor, cut.id(), given_up, &genesis));
        let consent = |number: &usize| {
            let key = key(&member(*number).name);
            let signature = key.sign(&Digest::of(Tag::Consent, &(predecessor, name)));
            Consent { member: key.public(), signature }
        };
        succession.signatures = members.iter().map(consent).collect();
        let mut ancestry = from.descent.map_or(
            Ancestry { version: SecondVersion, genesis: from.genesis, successions: Vec::new() },
            |(ancestry, _)| ancestry,
        );
        ancestry.successions.push(succession);
        let first_index = cut.next_index() - 1;
        let origin = Header { parent: name, first_index, time: cut.time, ..genesis.header() };
        let descent = Some((ancestry, origin));
        Service { name: String::new(), genesis, handovers: Vec::new(), descent }
    }

    pub fn signed(&self) -> Service {
        self.signed_by(&[0, 1])
    }
}

impl From<Service> for GenesisCase {
    fn from(successor: Service) -> GenesisCase {
        let (ancestry, origin) = successor.descent.unwrap();
        let names = Names { service: origin.parent, configuration: origin.id() };
        GenesisCase { genesis: json(&ancestry), report: Some(names) }
    }
}

impl From<Plan> for GenesisCase {
    fn from(plan: Plan) -> GenesisCase {
        plan.signed().into()
    }
}

/// With a change to its last succession, after the members signed.
fn tampered(mut successor: Service, edit: impl FnOnce(&mut Succession)) -> Service {
    edit(successor.descent.as_mut().unwrap().0.successions.last_mut().unwrap());
    successor
}

pub fn add(cases: &mut Cases<GenesisCase>) {
    for successor in super::successors::all() {
        cases.good(&successor.name.clone(), successor);
    }
    for add in [documents, cuts, forks, terms, consents] {
        add(cases);
    }
}

fn documents(cases: &mut Cases<GenesisCase>) {
    let bare = Service::of(1).plan(20).uncut().signed();
    let spelt = |old: &str, new: &str| {
        let case = GenesisCase::from(bare.clone());
        GenesisCase { genesis: replaced(&case.genesis, old, new), ..case }
    };
    for (rule, name, old, new) in [
        (None, "no keys for a cut or a fork", r#""cut":null,"fork":null,"#, ""),
        (Some("version"), "a successor's", r#"{"version":2"#, r#"{"version":3"#),
        (Some("version"), "an ancestor's", r#"{"version":1"#, r#"{"version":2"#),
        (Some("json-keys version"), "successions in version 1", ":2,", ":1,"),
        (Some("json-keys"), "an unknown one in a succession", r#""cut""#, r#""x":1,"cut""#),
        (Some("json-keys"), "an unknown one beside them", r#""genesis""#, r#""x":1,"genesis""#),
    ] {
        cases.add(rule, name, spelt(old, new));
    }

    let mut none = bare.clone();
    none.descent.as_mut().unwrap().0.successions.clear();
    cases.bad("succession-count", "none", none);
    let next = |from: Service, replica| from.plan(replica).uncut().signed();
    let most = (21..84).fold(bare, next);
    cases.good("64 successions", most.clone());
    cases.bad("succession-count", "65", next(most, 84));
}

fn cuts(cases: &mut Cases<GenesisCase>) {
    let four = Service::of(4);
    let (plan, header) = (four.plan(20), four.cut().header);
    for (rules, name, commit) in proofs::samples(&four, &header) {
        let cut = Some(Cut { header: header.clone(), commit });
        cases.add(rules, &format!("in a cut, {name}"), plan.with(|it| it.cut = cut));
    }

    let (old, start) = (solo().at(1), solo().at(1).start());
    let plan = old.plan(20);
    let unproved = plan.with(|it| it.handovers[0].commit = old.commit(&start));
    cases.bad("vote-signature", "a succession's handover", unproved);
    let early = Service::of(1).then_with(configuration([1]), |it| it.seq = SeqNo(0));
    cases.bad("premature", "a succession's handover", early.plan(20));
    let bare = plan.with(|it| it.handovers.clear());
    cases.bad("configuration vote-signature", "a cut without its handover", bare);
    cases.bad("premature", "a cut with its handover's seq", plan.cut(|it| it.seq = start.seq));
    let ending = plan.cut(|it| it.next_configuration = Some(hash("next")));
    cases.bad("cut-open", "a cut that ends its configuration", ending);
    cases.good("a cut at an empty batch", plan.cut(|it| it.count = 0));
    let from = |first_index: u64| plan.cut(|it| it.first_index = Index(first_index));
    cases.good("a successor that starts at 2^62", from((1 << 62) - 5));
    cases.bad("cut-room", "past 2^62", from((1 << 62) - 4));
    cases.bad("cut-room", "indices that would wrap around", from(u64::MAX - 1));
}

fn forks(cases: &mut Cases<GenesisCase>) {
    let old = solo().at(1);
    let (plan, cut, kept) = (old.plan(20), old.cut().header, old.receipt().header);
    let edited = |edit: &dyn Fn(&mut Fork)| {
        let mut fork = old.fork();
        edit(&mut fork);
        plan.giving_up(fork)
    };
    let other = Header { time: 1, ..kept.clone() };
    let later = old.commit_through(descendant(&other, 2));
    cases.good("a fork shown by a descendant", edited(&|it| it.commit = later.clone()));
    let wrong = old.commit_through(descendant(&kept, 2));
    cases.bad("descendant", "of a fork's kept batch", edited(&|it| it.commit = wrong.clone()));
    cases.bad("vote-signature", "a fork's", edited(&|it| it.commit = old.commit(&kept)));
    cases.bad("quorum", "a fork that nobody signed", edited(&|it| it.commit.openings.0.clear()));
    let alien = Header { configuration: hash("other"), ..other.clone() };
    let giving = |header: &Header| {
        edited(&|it| (it.batch, it.commit) = (header.reference(), old.commit(header)))
    };
    cases.bad("configuration", "a fork of another configuration", giving(&alien));

    let rule = "fork";
    cases.bad(rule, "the kept batch itself", giving(&kept));
    cases.bad(rule, "another place", giving(&Header { seq: other.seq + 1, ..other.clone() }));
    cases.bad(rule, "a kept batch that is not there", edited(&|it| it.kept = hash("other")));
    cases.bad(rule, "no path", edited(&|it| it.path.clear()));
    let beside = old.fork_at(&cut, &Header { time: 1, ..cut.clone() });
    cases.good("a fork in the place of the cut", plan.giving_up(beside.clone()));
    let with_path = Fork { path: vec![hash("spare")], ..beside.clone() };
    cases.bad(rule, "a path in the place of the cut", plan.giving_up(with_path));
    cases.bad(rule, "not the cut", plan.giving_up(Fork { kept: hash("other"), ..beside }));
    cases.bad(rule, "the cut itself", plan.giving_up(old.fork_at(&cut, &cut)));
    let beyond = old.fork_at(&cut, &Header { seq: cut.seq + 1, ..cut.clone() });
    cases.bad(rule, "a batch after the cut", plan.giving_up(beyond));
    let at_start = old.fork_at(&old.start(), &Header { seq: old.start().seq, ..other });
    cases.bad(rule, "before its configuration began", plan.uncut().giving_up(at_start));
}

fn terms(cases: &mut Cases<GenesisCase>) {
    let plan = solo().at(1).plan(20);
    let renamed = plan.with(|it| it.genesis.application.name = "smallbank".into());
    cases.bad("same-application", "another name", renamed);
    let argued = plan.with(|it| it.genesis.application.arguments = "{}".into());
    cases.good("a successor with other arguments", argued);
    cases.bad(
        "parameters",
        "a successor's",
        plan.with(|it| it.genesis.parameters.pipeline_depth = 0),
    );
    let empty = plan.with(|it| it.genesis.configuration.replicas.clear());
    cases.bad("replica-count", "a successor's", empty);

    let mut keys = ["a", "b"].map(|name| key(name).public());
    keys.sort();
    let listed = GenesisCase::from(plan.with(|it| it.genesis.access.keys = keys.into()));
    let genesis = replaced(&listed.genesis, &json(&keys), &json(&[keys[1], keys[0], keys[1]]));
    cases.good("a successor's client keys out of order", GenesisCase { genesis, ..listed });

    cases.bad("fresh-keys", "one in office at the cut", solo().at(1).plan(1));
    cases.bad("fresh-keys", "a retired one", solo().at(1).plan(0));
    cases.bad("fresh-keys", "one of an earlier service", plan.signed().plan(1));
}

fn consents(cases: &mut Cases<GenesisCase>) {
    let council = |members: &[usize], threshold| {
        let members = members.iter().copied().map(member).collect();
        let mut next = Configuration { members, ..configuration([1]) };
        next.settings.threshold = threshold;
        Service::of(1).then(next)
    };
    let (count, order) = (Some("consent-count"), Some("consent-order"));
    for (rule, name, threshold, signers) in [
        (None, "three of four members", None, &[0, 2, 3][..]),
        (None, "more members than are needed", None, &[0, 1, 2, 3]),
        (count, "nobody", None, &[]),
        (count, "half", None, &[0, 1]),
        (count, "the threshold, but no majority", Some(2), &[0, 1]),
        (count, "a majority, but not the threshold", Some(4), &[0, 1, 2]),
        (order, "a member twice", None, &[0, 1, 1]),
        (order, "out of order", None, &[0, 2, 1]),
        (order, "a stranger besides", None, &[0, 1, 2, 9]),
    ] {
        cases.add(rule, name, council(&[0, 1, 2, 3], threshold).plan(20).signed_by(signers));
    }

    let changed = council(&[0, 2], None);
    let rival = Service::of(1).fork_at(&changed.start(), &solo().at(1).start());
    let (plain, forked) = (changed.plan(20), changed.plan(20).giving_up(rival));
    cases.good("the members at the cut", plain.signed_by(&[0, 2]));
    cases.add(order, "a member who was removed", plain.signed_by(&[0, 1]));
    cases.good("the members whom both branches share", forked.signed_by(&[0, 1]));
    cases.add(order, "the members of one branch", forked.signed_by(&[0, 2]));

    let (old, rule) = (solo().at(1), "consent-signature");
    let signed = old.plan(20).signed();
    let flipped = tampered(signed.clone(), |it| it.signatures[1].signature.0[0] ^= 1);
    cases.bad(rule, "a changed bit", flipped.clone());
    cases.bad(rule, "in an earlier succession", flipped.plan(21));
    cases.bad(rule, "another cut", tampered(signed.clone(), |it| it.cut = None));
    cases.bad(rule, "a fork added", tampered(signed.clone(), |it| it.fork = Some(old.fork())));
    cases.bad(
        rule,
        "another state",
        tampered(signed, |it| it.genesis.state_digest = hash("other")),
    );
    let all = council(&[0, 1, 2], None).plan(20).signed_by(&[0, 1, 2]);
    cases.bad(
        rule,
        "one that is not needed",
        tampered(all, |it| it.signatures[2].signature.0[0] ^= 1),
    );
}
