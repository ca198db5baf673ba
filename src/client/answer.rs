//! A committed transaction whose receipt has verified.

use crate::crypto::Digest;
use crate::crypto::merkle::{PathChecker, Span};
use crate::net::{BundleEntry, ResultEntry};
use crate::protocol::{
    Authenticator, BatchId, CommitProof, Handover, Header, Index, Receipt, Reply, Request,
    Transaction, Version,
};
use std::sync::Arc;

/// What came of a call. Answers from one batch share its header and certificate.
#[derive(Clone, Debug)]
pub struct Answer {
    pub(super) included: Included,
    pub(super) batch: Arc<Certified>,
}

/// A transaction that some header commits to.
#[derive(Clone, Debug)]
pub(super) enum Included {
    Single(Index, Transaction, Vec<Digest>),
    /// With the call's position.
    Bundled(Arc<Ran>, usize),
}

/// The calls of a bundle that ran. Their paths are made only for receipts.
#[derive(Debug)]
pub(super) struct Ran {
    first: Index,
    transactions: Vec<Transaction>,
    span: Span,
    flanks: Vec<Digest>,
}

/// A header whose commit proof has verified.
#[derive(Debug)]
pub(super) struct Certified {
    pub id: BatchId,
    pub header: Header,
    pub commit: CommitProof,
    pub handovers: Vec<Handover>,
}

/// Our request as the ledger has it. Only we can have signed it in another way.
fn as_ordered(ours: &Request, authenticator: Authenticator) -> Option<Request> {
    if ours.authenticator() == authenticator {
        return Some(ours.clone());
    }
    ours.with_authenticator(authenticator).filter(|resigned| resigned.claim().holds())
}

impl Included {
    /// The result of the request `ours`, if the header that `paths` checks commits to it.
    pub fn single(
        ours: &Request,
        ResultEntry { authenticator, index, outcome, path, .. }: ResultEntry,
        header: &Header,
        paths: &mut PathChecker,
    ) -> Option<Included> {
        let request = as_ordered(ours, authenticator).filter(|request| !request.is_bundled())?;
        let transaction = Transaction { request, outcome };
        let position = index.0.checked_sub(header.first_index.0)?;
        let holds = paths.includes(&transaction.leaf(index), position, &path);
        holds.then_some(Included::Single(index, transaction, path))
    }

    /// The results of the bundle `ours`, if `header` commits to them and they are all that it has.
    pub fn bundle(
        ours: &Request,
        BundleEntry { authenticator, index, outcomes, flanks, .. }: BundleEntry,
        header: &Header,
    ) -> Option<Included> {
        let bundle = as_ordered(ours, authenticator)?;
        // A bundle that is cut short ends its batch. So no replica can pass off a part as the whole,
        // which would have us sign the rest again.
        let is_cut = outcomes.len() < bundle.calls();
        let end = index.0.checked_add(outcomes.len() as u64)?.checked_sub(header.first_index.0)?;
        if is_cut && end != u64::from(header.count) {
            return None;
        }
        let room = outcomes.len().min(bundle.calls());
        let (mut transactions, mut leaves) = (Vec::with_capacity(room), Vec::new());
        for (position, outcome) in outcomes.into_iter().enumerate() {
            let transaction = Transaction { request: bundle.call(position)?, outcome };
            leaves.push(transaction.leaf(index + position as u64));
            transactions.push(transaction);
        }
        let start = index.0.checked_sub(header.first_index.0)?;
        let span = Span::new(start, leaves, header.count.into(), &flanks)?;
        let holds = span.root() == header.transactions_root;
        holds.then(|| {
            Included::Bundled(Arc::new(Ran { first: index, transactions, span, flanks }), 0)
        })
    }

    pub fn index(&self) -> Index {
        match self {
            Included::Single(index, ..) => *index,
            Included::Bundled(ran, position) => ran.first + *position as u64,
        }
    }

    pub fn transaction(&self) -> &Transaction {
        match self {
            Included::Single(_, transaction, _) => transaction,
            Included::Bundled(ran, position) => &ran.transactions[*position],
        }
    }
}

impl Answer {
    /// The answer to each call that ran under the same signature, in order. If they are fewer than a
    /// bundle's calls, it used up a batch's limits, and the rest never run: they can safely be signed again.
    pub fn each(&self) -> impl ExactSizeIterator<Item = Answer> + use<> {
        let Answer { included, batch } = self.clone();
        (0..self.ran().len()).map(move |position| {
            let included = match &included {
                Included::Bundled(ran, _) => Included::Bundled(ran.clone(), position),
                single => single.clone(),
            };
            Answer { included, batch: batch.clone() }
        })
    }

    /// The transactions of [`each`](Self::each).
    pub(crate) fn ran(&self) -> &[Transaction] {
        match &self.included {
            Included::Single(_, transaction, _) => std::slice::from_ref(transaction),
            Included::Bundled(ran, _) => &ran.transactions,
        }
    }

    /// What leads from the leaves of those transactions to the header's root.
    pub(crate) fn flanks(&self) -> &[Digest] {
        match &self.included {
            Included::Single(.., path) => path,
            Included::Bundled(ran, _) => &ran.flanks,
        }
    }

    /// Where the request ran.
    pub fn index(&self) -> Index {
        self.included.index()
    }

    /// The procedure's result or error.
    pub fn reply(&self) -> &Reply {
        &self.transaction().outcome.reply
    }

    /// The request and its outcome.
    pub fn transaction(&self) -> &Transaction {
        self.included.transaction()
    }

    /// The header of the transaction's batch.
    pub fn header(&self) -> &Header {
        &self.batch.header
    }

    /// The self-contained receipt.
    pub fn receipt(&self) -> Receipt {
        let Certified { header, commit, handovers, .. } = &*self.batch;
        let (index, transaction) = (self.index(), self.transaction().clone());
        let path = match &self.included {
            Included::Single(.., path) => path.clone(),
            Included::Bundled(ran, _) => ran.span.path(index.0 - header.first_index.0),
        };
        Receipt {
            version: Version,
            index,
            transaction,
            path,
            header: header.clone(),
            commit: commit.clone(),
            handovers: handovers.clone(),
        }
    }
}
