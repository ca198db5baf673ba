//! The well-formed batches that hang from the committed one.

use crate::actors::messages::Millis;
use crate::crypto::Digest;
use crate::net::PrePrepare;
use crate::protocol::{Batch, BatchId, ChainTip, Evidence, Malformed, Request};
use std::collections::BTreeMap;
use std::sync::Arc;

pub(super) struct Node {
    pub tip: ChainTip,
    pub body: Body,
    /// Whether its view's primary voted for it.
    pub proposed: bool,
    /// Whether our own execution reproduced it.
    pub valid: bool,
    pub signatures: Signatures,
    pub stored: bool,
    pub voted: bool,
}

pub(super) enum Body {
    /// Only execution can turn a pre-prepare's requests into transactions.
    Awaited(Awaited),
    Complete(Arc<Batch>),
}

pub(super) struct Awaited {
    pub proposal: Arc<PrePrepare>,
    /// Each was verified before it was put here.
    pub requests: Vec<Option<Request>>,
    /// When to ask the primary for the missing ones.
    pub fetch_at: Millis,
}

/// What is known about the clients' signatures in a batch.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Signatures {
    Unchecked,
    Checking,
    Good,
}

pub(super) struct Tree {
    committed: ChainTip,
    pub nodes: BTreeMap<BatchId, Node>,
    /// Fetched batches whose parent is still missing.
    pub orphans: BTreeMap<BatchId, Arc<Batch>>,
}

impl Node {
    pub fn new(tip: ChainTip, body: Body) -> Node {
        Node {
            tip,
            body,
            proposed: false,
            valid: false,
            signatures: Signatures::Unchecked,
            stored: false,
            voted: false,
        }
    }

    pub fn batch(&self) -> Option<&Arc<Batch>> {
        match &self.body {
            Body::Complete(batch) => Some(batch),
            Body::Awaited(_) => None,
        }
    }

    pub fn evidence(&self) -> &Evidence {
        match &self.body {
            Body::Complete(batch) => batch.evidence(),
            Body::Awaited(awaited) => &awaited.proposal.evidence,
        }
    }

    /// All its requests, once none is missing.
    pub fn requests(&self) -> Option<Vec<Request>> {
        match &self.body {
            Body::Complete(batch) => Some(batch.requests().cloned().collect()),
            Body::Awaited(awaited) if awaited.requests.iter().all(Option::is_some) => {
                awaited.requests.iter().cloned().collect()
            }
            Body::Awaited(_) => None,
        }
    }
}

impl Awaited {
    /// Fills the gaps that `find` can, given a request's digest.
    pub fn gather(&mut self, find: impl Fn(&Digest) -> Option<Request>) {
        self.gaps().for_each(|(place, digest)| *place = find(digest));
    }

    /// Stops at the first gap that stays, so that waiting for a large batch costs little.
    pub fn gather_leading(&mut self, find: impl Fn(&Digest) -> Option<Request>) {
        self.gaps().all(|(place, digest)| find(digest).map(|found| *place = Some(found)).is_some());
    }

    fn gaps(&mut self) -> impl Iterator<Item = (&mut Option<Request>, &Digest)> {
        self.requests.iter_mut().zip(&self.proposal.requests).filter(|(place, _)| place.is_none())
    }
}

impl Tree {
    pub fn new(committed: ChainTip) -> Tree {
        Tree { committed, nodes: BTreeMap::new(), orphans: BTreeMap::new() }
    }

    pub fn committed(&self) -> &ChainTip {
        &self.committed
    }

    /// The chain that ends with the committed batch or one of its descendants.
    pub fn tip(&self, id: &BatchId) -> Option<&ChainTip> {
        if *id == self.committed.id() {
            Some(&self.committed)
        } else {
            self.nodes.get(id).map(|node| &node.tip)
        }
    }

    /// The uncommitted ancestors of `id`, and `id` itself, oldest first.
    pub fn path(&self, id: &BatchId) -> Vec<BatchId> {
        let nodes = std::iter::successors(self.nodes.get(id), |node| {
            self.nodes.get(&node.tip.header().parent)
        });
        let mut path: Vec<BatchId> = nodes.map(|node| node.tip.id()).collect();
        path.reverse();
        path
    }

    /// The bodies still awaited.
    pub fn awaited(&mut self) -> impl Iterator<Item = (&BatchId, &mut Awaited)> {
        self.nodes.iter_mut().filter_map(|(id, node)| match &mut node.body {
            Body::Awaited(awaited) => Some((id, awaited)),
            Body::Complete(_) => None,
        })
    }

    /// Adds a whole batch. Gives `None` if its parent is unknown.
    pub fn insert(&mut self, batch: Arc<Batch>) -> Option<Result<&mut Node, Malformed>> {
        let extended = self.tip(&batch.header().parent)?.extend(batch.header(), batch.evidence());
        Some(extended.map(|tip| {
            let node = self
                .nodes
                .entry(batch.id())
                .or_insert_with(|| Node::new(tip, Body::Complete(batch.clone())));
            if node.batch().is_none() {
                // The pre-prepare may have named other requests than the header commits to.
                (node.body, node.signatures) = (Body::Complete(batch), Signatures::Unchecked);
            }
            node
        }))
    }

    /// Adds a batch that the ledger already holds.
    pub fn restore(&mut self, batch: Arc<Batch>) {
        if let Some(Ok(node)) = self.insert(batch) {
            node.stored = true;
        }
    }

    /// Moves every orphan whose parent has come into the tree.
    pub fn adopt_orphans(&mut self) {
        while let Some(batch) =
            self.orphans.values().find(|batch| self.tip(&batch.header().parent).is_some()).cloned()
        {
            self.orphans.remove(&batch.id());
            self.insert(batch);
        }
    }

    /// Makes `tip` the root, and drops what does not descend from it.
    pub fn commit(&mut self, tip: ChainTip) {
        self.committed = tip;
        self.drop_nodes(|_| false);
    }

    /// Drops the nodes that `unwanted` picks, and all that then hang from nothing.
    pub fn drop_nodes(&mut self, unwanted: impl Fn(&Node) -> bool) {
        let mut by_height: Vec<Node> = std::mem::take(&mut self.nodes).into_values().collect();
        by_height.sort_by_key(|node| node.tip.seq());
        for node in by_height {
            if !unwanted(&node) && self.tip(&node.tip.header().parent).is_some() {
                self.nodes.insert(node.tip.id(), node);
            }
        }
    }
}
