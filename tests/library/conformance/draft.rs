//! Receipts under construction. They have types of their own, which can hold what the library's cannot.

use super::case::{Call, FILL, Fill, ReceiptCase, Report, json, replaced};
use super::service::{Service, hash, key, tree};
use iaccf::crypto::{Digest, Signature, Tag, encode, merkle};
use iaccf::protocol::{
    CommitProof, Configuration, Handover, Header, Index, Outcome, Reply, RequestBody, Salt,
};
use serde::Serialize;

#[derive(Clone, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Authenticator {
    Ed25519(Signature),
    Announcement(u32, Signature),
    Bundle { signature: Signature, calls: Vec<Call> },
    Bundled { signature: Signature, count: u16, position: u16, path: Vec<Digest> },
}

#[derive(Clone, Serialize)]
pub struct Signed {
    pub body: RequestBody,
    pub authenticator: Authenticator,
    /// What was signed: the request's id, or its bundle's.
    #[serde(skip)]
    pub id: Digest,
}

impl Signed {
    pub fn single(body: RequestBody) -> Signed {
        let id = Digest::of(Tag::Request, &body);
        Signed { body, authenticator: Authenticator::Ed25519(key("client").sign(&id)), id }
    }

    pub fn announcement(body: RequestBody, rules: u32) -> Signed {
        let id = Digest::of(Tag::Request, &body);
        let signature = key("client").sign(&Digest::of(Tag::Announcement, &(id, rules)));
        Signed { body, authenticator: Authenticator::Announcement(rules, signature), id }
    }

    /// Claims to be at `position` of `count` calls, and has the path and root of the place `shape`.
    pub fn bundled(body: RequestBody, (position, count): (u16, u16), shape: (u64, u64)) -> Signed {
        let RequestBody { service, client, procedure, arguments, min_index, salt } = &body;
        let leaf = merkle::leaf_hash(&encode(&(Tag::Call.text(), procedure, arguments)));
        let (path, root) = tree(leaf, shape.0, shape.1);
        let id = Digest::of(Tag::Bundle, &(service, client, min_index, salt, count, root));
        let signature = key("client").sign(&id);
        let authenticator = Authenticator::Bundled { signature, count, position, path };
        Signed { body, authenticator, id }
    }

    pub fn signature(&mut self) -> &mut Signature {
        let (Authenticator::Ed25519(signature)
        | Authenticator::Announcement(_, signature)
        | Authenticator::Bundle { signature, .. }
        | Authenticator::Bundled { signature, .. }) = &mut self.authenticator;
        signature
    }

    fn call_id(&self) -> Digest {
        match self.authenticator {
            Authenticator::Bundled { position: position @ 1.., .. } => {
                Digest::of(Tag::CallId, &(self.id, position))
            }
            _ => self.id,
        }
    }

    fn leaf(&self, index: Index, outcome: &Outcome) -> Digest {
        let digest = |signature| Digest::of(Tag::SignedBundle, &(self.id, signature));
        merkle::leaf_hash(&match &self.authenticator {
            Authenticator::Bundled { signature, position, .. } => {
                let tag = Tag::BundledTransaction.text();
                encode(&(tag, digest(signature), position, index, outcome))
            }
            Authenticator::Bundle { signature, .. } => {
                encode(&(Tag::Transaction.text(), digest(signature), index, outcome))
            }
            single => {
                let digest = Digest::of(Tag::SignedRequest, &(self.id, single));
                encode(&(Tag::Transaction.text(), digest, index, outcome))
            }
        })
    }
}

#[derive(Clone, Serialize)]
pub struct Transaction {
    pub request: Signed,
    pub outcome: Outcome,
}

/// Serialises as a receipt. Each method leaves it hashed and signed throughout; a change to a field does not.
#[derive(Clone, Serialize)]
pub struct Draft {
    version: u32,
    pub index: Index,
    pub transaction: Transaction,
    pub path: Vec<Digest>,
    pub header: Header,
    pub commit: CommitProof,
    pub handovers: Vec<Handover>,
    #[serde(skip)]
    service: Service,
}

impl Service {
    /// A good receipt of its newest configuration.
    pub fn receipt(&self) -> Draft {
        let header = self.header();
        let body = RequestBody {
            service: self.origin().parent,
            client: key("client").public(),
            procedure: "kv.get".into(),
            arguments: r#"{"key":"a"}"#.into(),
            min_index: Index(1),
            salt: Salt([0; 16]),
        };
        let reply = Reply::Result(r#"{"value":null}"#.into());
        let outcome = Outcome { reply, write_set: hash("writes") };
        let draft = Draft {
            version: 1,
            index: header.first_index + 2,
            transaction: Transaction { request: Signed::single(body), outcome },
            path: Vec::new(),
            commit: self.commit(&header),
            header,
            handovers: self.handovers.clone(),
            service: self.clone(),
        };
        draft.edit(|_| {})
    }

    /// The receipt of the vote that ends its newest configuration.
    pub fn ending(&self, next: &Configuration) -> Draft {
        self.receipt().body(|body| body.procedure = "gov.vote".into()).edit(|draft| {
            let header = &mut draft.header;
            (header.seq, header.first_index) = (header.seq + 5, header.first_index + 20);
            header.next_configuration = Some(next.digest());
            draft.index = header.next_index() - 1;
        })
    }

    /// Hands over to `next`, with a header that has this `edit`.
    pub fn then_with(&self, next: Configuration, edit: impl FnOnce(&mut Header)) -> Service {
        let mut header = self.ending(&next).header;
        edit(&mut header);
        self.with(Handover { commit: self.commit(&header), header, configuration: next })
    }

    pub fn then(&self, next: Configuration) -> Service {
        self.then_with(next, |_| {})
    }
}

impl Draft {
    /// Makes a change, and then the path, the root and the commit proof.
    pub fn edit(&self, edit: impl FnOnce(&mut Draft)) -> Draft {
        let draft = self.tampered(edit);
        draft.shaped(draft.index.0 - draft.header.first_index.0, draft.header.count.into())
    }

    /// Makes a change, and nothing else.
    pub fn tampered(&self, edit: impl FnOnce(&mut Draft)) -> Draft {
        let mut draft = self.clone();
        edit(&mut draft);
        draft
    }

    /// Takes the path and root of a tree of `size` with it at `position`, whatever the header says.
    pub fn shaped(&self, position: u64, size: u64) -> Draft {
        self.tampered(|draft| {
            let leaf = self.transaction.request.leaf(self.index, &self.transaction.outcome);
            (draft.path, draft.header.transactions_root) = tree(leaf, position, size);
            draft.commit = self.service.commit(&draft.header);
        })
    }

    /// At `index`, in a batch of `count` that starts at `first_index`.
    pub fn placed(&self, index: u64, first_index: u64, count: u32) -> Draft {
        self.edit(|draft| {
            (draft.index, draft.header.first_index) = (Index(index), Index(first_index));
            draft.header.count = count;
        })
    }

    pub fn request(&self, sign: impl FnOnce(RequestBody) -> Signed) -> Draft {
        self.edit(|draft| draft.transaction.request = sign(self.transaction.request.body.clone()))
    }

    /// Has the client sign another body.
    pub fn body(&self, edit: impl FnOnce(&mut RequestBody)) -> Draft {
        self.request(|mut body| {
            edit(&mut body);
            Signed::single(body)
        })
    }

    pub fn calling(&self, procedure: &str, arguments: &str) -> Draft {
        self.body(|body| (body.procedure, body.arguments) = (procedure.into(), arguments.into()))
    }

    pub fn replying(&self, reply: Reply) -> Draft {
        self.edit(|draft| draft.transaction.outcome.reply = reply)
    }

    /// As the call at `position` in a bundle of `count`.
    pub fn bundled(&self, position: u16, count: u16) -> Draft {
        let shape = (position.into(), count.into());
        self.request(|body| Signed::bundled(body, (position, count), shape))
    }

    pub fn proved_by(&self, commit: CommitProof) -> Draft {
        self.tampered(|draft| draft.commit = commit)
    }

    /// For a verifier that knows so many handovers.
    pub fn knowing(&self, count: usize) -> ReceiptCase {
        let Transaction { request, outcome } = &self.transaction;
        let (call, epoch) = ((request.call_id(), &request.body), self.handovers.len() as u64);
        ReceiptCase {
            trust: self.service.trust(count),
            receipt: json(self),
            sent: None,
            fill: None,
            history: None,
            signers: None,
            report: Some(Report::new(call, &outcome.reply, self.index, &self.header, epoch)),
        }
    }

    /// With arguments that are `text` so many times.
    pub fn filled(&self, text: &str, times: usize, finish: fn(Draft) -> Draft) -> ReceiptCase {
        let arguments = text.repeat(times);
        let draft = finish(self.body(|body| body.arguments = arguments.clone()));
        let mut case = draft.respelt(&arguments, FILL);
        case.report.as_mut().unwrap().arguments = FILL.into();
        ReceiptCase { fill: Some(Fill { text: text.into(), times }), ..case }
    }

    /// With the first `old` in its text replaced.
    pub fn respelt(&self, old: &str, new: &str) -> ReceiptCase {
        self.spelt(replaced(&json(self), old, new))
    }

    pub fn spelt(&self, receipt: String) -> ReceiptCase {
        ReceiptCase { receipt, ..self.knowing(0) }
    }
}

impl From<Draft> for ReceiptCase {
    fn from(draft: Draft) -> ReceiptCase {
        draft.knowing(0)
    }
}
