//! Services whose keys we hold, and which sign whatever they are given.

use super::case::{Trust, json};
use iaccf::crypto::{Digest, SecretKey, merkle};
use iaccf::protocol::{
    Access, Ancestry, ApplicationChoice, Certificate, CommitProof, Configuration, Descendant,
    Genesis, Handover, Header, Member, Parameters, Replica, ReplicaId, Salt, Settings, Version,
    View, Vote,
};

pub const WINDOW: u64 = 1000;

/// Stands for a hash that no verifier looks into, or is the seed of the key with this name.
pub fn hash(name: &str) -> Digest {
    Digest::of_parts(&[name.as_bytes()])
}

pub fn key(name: &str) -> SecretKey {
    SecretKey::from_seed(hash(name).0)
}

pub fn member(number: usize) -> Member {
    let name = format!("member-{number}");
    Member { key: key(&name).public(), name }
}

/// The replicas with these numbers, all endorsed by the first of two members.
pub fn configuration(numbers: impl IntoIterator<Item = usize>) -> Configuration {
    let replica = |number| {
        let name = format!("replica-{number}");
        let [peers, clients] = [1, 2].map(|port| format!("{name}:{port}"));
        Replica::endorsed(&key("member-0"), &name, key(&name).public(), &peers, &clients)
    };
    let settings = Settings {
        threshold: None,
        view_timeout_ms: 1000,
        clock_tolerance_ms: 10_000,
        max_batch_transactions: 4096,
        max_batch_bytes: 1 << 20,
    };
    let replicas = numbers.into_iter().map(replica).collect();
    Configuration { members: vec![member(0), member(1)], replicas, settings }
}

/// The path and the root of a tree of any size that has `leaf` at `position`.
pub fn tree(leaf: Digest, position: u64, size: u64) -> (Vec<Digest>, Digest) {
    let (mut path, mut root) = (Vec::new(), leaf);
    for range in merkle::path_ranges(position, size) {
        let sibling = hash(&format!("{range:?}"));
        let (left, right) = if range.start < position { (sibling, root) } else { (root, sibling) };
        root = merkle::node_hash(&left, &right);
        path.push(sibling);
    }
    (path, root)
}

/// A header `gap` batches after `header`, with the path to it.
pub fn descendant(header: &Header, gap: u64) -> Descendant {
    let seq = header.seq + gap;
    let (path, history_root) = tree(merkle::leaf_hash(&header.id().0), header.seq.0, seq.0);
    let (view, first_index) = (header.view + 1, header.next_index());
    let later = Header { view, seq, history_root, first_index, ..header.clone() };
    Descendant { header: Header { first: true, count: 0, next_configuration: None, ..later }, path }
}

/// A genesis and handovers, none of them checked.
#[derive(Clone)]
pub struct Service {
    pub name: String,
    pub genesis: Genesis,
    pub handovers: Vec<Handover>,
    /// If it is a successor: its document, and its batch 0.
    pub descent: Option<(Ancestry, Header)>,
}

impl Service {
    pub fn of(replicas: usize) -> Service {
        let genesis = Genesis {
            version: Version,
            salt: Salt([7; 16]),
            parameters: Parameters {
                pipeline_depth: 2,
                checkpoint_interval: 100,
                request_window: WINDOW,
                checkpoint_chunk_bytes: 4096,
            },
            application: ApplicationChoice {
                name: "kv".into(),
                arguments: r#"{"iaccf.rules":2}"#.into(),
            },
            configuration: configuration(0..replicas),
            access: Access { open: true, keys: [].into() },
            state_digest: hash("state"),
        };
        Service {
            name: format!("replicas-{replicas}"),
            genesis,
            handovers: Vec::new(),
            descent: None,
        }
    }

    /// Another service of the same replicas.
    pub fn twin(&self) -> Service {
        Service { genesis: Genesis { salt: Salt([8; 16]), ..self.genesis.clone() }, ..self.clone() }
    }

    pub fn with(&self, handover: Handover) -> Service {
        Service { handovers: [&self.handovers[..], &[handover]].concat(), ..self.clone() }
    }

    /// As it was after so many handovers.
    pub fn at(&self, epoch: usize) -> Service {
        Service { handovers: self.handovers[..epoch].into(), ..self.clone() }
    }

    pub fn configuration(&self) -> &Configuration {
        self.handovers.last().map_or(&self.genesis.configuration, |last| &last.configuration)
    }

    pub fn origin(&self) -> Header {
        self.descent.as_ref().map_or_else(|| self.genesis.header(), |(_, origin)| origin.clone())
    }

    /// The batch that created its newest configuration.
    pub fn start(&self) -> Header {
        self.handovers.last().map_or_else(|| self.origin(), |last| last.header.clone())
    }

    /// A batch of five, some way into the newest configuration, that still needs its root.
    pub fn header(&self) -> Header {
        let start = self.start();
        Header {
            configuration: start.id(),
            view: View(0),
            seq: start.seq + 5,
            first: false,
            parent: hash("parent"),
            history_root: hash("history"),
            transactions_root: hash("transactions"),
            first_index: start.next_index() + 9,
            count: 5,
            time: 1_800_000_000_000,
            evidence_hash: hash("evidence"),
            checkpoint: self.genesis.state_digest,
            new_checkpoint: None,
            next_configuration: None,
            last_governance: start.next_index() - 1,
        }
    }

    /// The openings of the replicas at these positions.
    pub fn signed_by(&self, signers: impl IntoIterator<Item = u8>, header: &Header) -> CommitProof {
        let open = |position: u8| {
            let key = key(&self.configuration().replicas[usize::from(position)].name);
            Vote::sign(&key, ReplicaId(position), &header.reference())
                .open(&key, &header.reference())
        };
        CommitProof::direct(Certificate(signers.into_iter().map(open).collect()))
    }

    /// The openings of the first quorum.
    pub fn commit(&self, header: &Header) -> CommitProof {
        self.signed_by(0..self.configuration().quorum() as u8, header)
    }

    pub fn commit_through(&self, later: Descendant) -> CommitProof {
        CommitProof { openings: self.commit(&later.header).openings, descendant: Some(later) }
    }

    /// A verifier that knows the first `count` handovers of this service's true history.
    pub fn trust(&self, count: usize) -> Trust {
        let known = (1..=count).map(|number| self.handover_name(number)).collect();
        Trust { genesis: self.name.clone(), known }
    }

    pub fn handover_name(&self, number: usize) -> String {
        format!("{} handover {number}", self.name)
    }
}

/// A file of the release that made format 1.
pub fn fixture(name: &str) -> String {
    std::fs::read_to_string(format!("{}/tests/fixtures/v1/{name}", env!("CARGO_MANIFEST_DIR")))
        .unwrap()
}

/// The text of a signed request.
pub fn request_file(request: &iaccf::protocol::Request) -> String {
    json(&iaccf::protocol::RequestFile { version: Version, request: request.clone() })
}
