//! RFC 9162 Merkle trees.

use super::Digest;
use std::ops::Range;

/// The hash of a leaf with these bytes.
pub fn leaf_hash(bytes: &[u8]) -> Digest {
    Digest::of_parts(&[&[0], bytes])
}

/// The hash of a leaf that holds the canonical encoding of `value`.
pub(crate) fn leaf_hash_of(value: &impl serde::Serialize) -> Digest {
    Digest::of_encoded(&(0u8, value))
}

/// The hash of an inner node.
pub fn node_hash(left: &Digest, right: &Digest) -> Digest {
    Digest::of_parts(&[&[1], &left.0, &right.0])
}

/// The root of a tree with no leaves.
pub fn empty_root() -> Digest {
    Digest::of_parts(&[])
}

/// Where a subtree of two or more leaves divides into its children.
pub fn split(leaves: &Range<u64>) -> (Range<u64>, Range<u64>) {
    let middle = leaves.start + (1 << (leaves.end - leaves.start - 1).ilog2());
    (leaves.start..middle, middle..leaves.end)
}

/// The leaves under each hash of the path for leaf `position`, from the leaf upwards.
pub fn path_ranges(position: u64, size: u64) -> Vec<Range<u64>> {
    let mut siblings = Vec::new();
    let mut subtree = 0..size;
    while subtree.end - subtree.start > 1 {
        let (left, right) = split(&subtree);
        let (near, far) = if position < left.end { (left, right) } else { (right, left) };
        siblings.push(far);
        subtree = near;
    }
    siblings.reverse();
    siblings
}

/// Whether `path` shows `leaf` at `position` in the tree of `size` leaves with this `root`.
pub fn verify_inclusion(
    leaf: &Digest,
    position: u64,
    size: u64,
    path: &[Digest],
    root: &Digest,
) -> bool {
    PathChecker::new(size, *root).includes(leaf, position, path)
}

/// The root that `path` leads to from `leaf`, if it has the length for `position` among `size` leaves.
pub(crate) fn root_from(
    leaf: &Digest,
    position: u64,
    size: u64,
    path: &[Digest],
) -> Option<Digest> {
    Some(Span::new(position, vec![*leaf], size, path)?.root())
}

/// Checks paths in one tree. Neighbours share the upper part of theirs, which is hashed only once.
pub(crate) struct PathChecker {
    size: u64,
    root: Digest,
    /// Hashes that the last path needed, from the root down. They hold whether or not it was good.
    steps: Vec<Step>,
}

#[derive(Clone, Copy)]
struct Step {
    children: [Digest; 2],
    parent: Digest,
}

impl PathChecker {
    pub fn new(size: u64, root: Digest) -> PathChecker {
        PathChecker { size, root, steps: Vec::new() }
    }

    /// Whether `path` shows `leaf` at `position`.
    pub fn includes(&mut self, leaf: &Digest, position: u64, path: &[Digest]) -> bool {
        if position >= self.size {
            return false;
        }
        // A node at the right edge may rise several levels before it has a sibling.
        let sides = (0..u64::BITS)
            .filter(|height| (position >> height) ^ 1 <= (self.size - 1) >> height)
            .map(|height| (position >> height) & 1);
        if sides.clone().count() != path.len() {
            return false;
        }
        self.steps.truncate(path.len());
        let mut hash = *leaf;
        for ((side, sibling), depth) in sides.zip(path).zip((0..path.len()).rev()) {
            let children = if side == 0 { [hash, *sibling] } else { [*sibling, hash] };
            let known = self.steps.get(depth).filter(|step| step.children == children);
            hash = known.map_or_else(|| node_hash(&children[0], &children[1]), |step| step.parent);
            let step = Step { children, parent: hash };
            self.steps.resize(path.len(), step);
            self.steps[depth] = step;
        }
        hash == self.root
    }
}

/// Whether `proof` shows that the tree `old` (size and root) is a prefix of the tree `new`.
pub fn verify_consistency(old: (u64, &Digest), new: (u64, &Digest), proof: &[Digest]) -> bool {
    /// The old and the new hash of `subtree`, which holds the old tree's last leaf.
    fn hashes(
        subtree: Range<u64>,
        old: (u64, &Digest),
        proof: &[Digest],
    ) -> Option<(Digest, Digest)> {
        if subtree.end == old.0 {
            return match (subtree.start, proof) {
                (0, []) => Some((*old.1, *old.1)),
                (1.., [shared]) => Some((*shared, *shared)),
                _ => None,
            };
        }
        let (sibling, rest) = proof.split_last()?;
        let (left, right) = split(&subtree);
        if old.0 <= left.end {
            let (before, after) = hashes(left, old, rest)?;
            Some((before, node_hash(&after, sibling)))
        } else {
            let (before, after) = hashes(right, old, rest)?;
            Some((node_hash(sibling, &before), node_hash(sibling, &after)))
        }
    }
    (1..=new.0).contains(&old.0) && hashes(0..new.0, old, proof) == Some((*old.1, *new.1))
}

/// The level above `level`. A last node with no sibling rises as it is.
fn parents(level: &[Digest]) -> Vec<Digest> {
    let parent = |pair: &[Digest]| pair.get(1).map_or(pair[0], |right| node_hash(&pair[0], right));
    level.chunks(2).map(parent).collect()
}

/// A whole tree in memory, for a batch's transactions or a bundle's calls.
#[derive(Debug)]
pub struct Tree {
    levels: Vec<Vec<Digest>>,
}

impl Tree {
    /// The tree over these leaf hashes.
    pub fn new(leaves: Vec<Digest>) -> Tree {
        let mut levels = vec![leaves];
        while let Some(level) = levels.last().filter(|level| level.len() > 1) {
            levels.push(parents(level));
        }
        Tree { levels }
    }

    /// The root hash.
    pub fn root(&self) -> Digest {
        self.levels.last().and_then(|top| top.first()).copied().unwrap_or_else(empty_root)
    }

    /// The inclusion path of the leaf at `position`.
    pub fn path(&self, position: usize) -> Vec<Digest> {
        let mut path = Vec::with_capacity(self.levels.len());
        let levels = self.levels.iter().enumerate();
        path.extend(levels.filter_map(|(height, level)| level.get((position >> height) ^ 1)));
        path
    }

    /// What proves the consecutive `leaves` together: at each level from the bottom, the sibling on
    /// their left and then the one on their right, where these are needed. For one leaf, it is the path.
    #[doc(hidden)]
    pub fn flanks(&self, leaves: Range<usize>) -> Vec<Digest> {
        let mut flanks = Vec::new();
        for (height, level) in self.levels.iter().enumerate() {
            let (first, last) = (leaves.start >> height, (leaves.end - 1) >> height);
            flanks.extend(first.checked_sub(1).filter(|_| first % 2 == 1).map(|left| level[left]));
            flanks.extend(level.get(last + 1).filter(|_| last % 2 == 0));
        }
        flanks
    }
}

/// Consecutive leaves of a tree, with every node that their paths need.
#[derive(Debug)]
pub struct Span {
    /// From the leaves up: the position of the first node held, and the nodes.
    levels: Vec<(u64, Vec<Digest>)>,
}

impl Span {
    /// Climbs from the `leaves` that start at `first`, in a tree of `size`. `flanks` must be exactly
    /// what [`Tree::flanks`] gives.
    pub fn new(
        mut first: u64,
        leaves: Vec<Digest>,
        mut size: u64,
        flanks: &[Digest],
    ) -> Option<Span> {
        first.checked_add(leaves.len() as u64).filter(|end| first < *end && *end <= size)?;
        let (mut levels, mut level, mut flanks) = (Vec::new(), leaves, flanks.iter());
        while size > 1 {
            if first % 2 == 1 {
                level.insert(0, *flanks.next()?);
                first -= 1;
            }
            if level.len() % 2 == 1 && first + (level.len() as u64) < size {
                level.push(*flanks.next()?);
            }
            let parents = parents(&level);
            levels.push((first, std::mem::replace(&mut level, parents)));
            (first, size) = (first / 2, size.div_ceil(2));
        }
        levels.push((0, level));
        flanks.next().is_none().then_some(Span { levels })
    }

    /// The root that it leads to.
    pub fn root(&self) -> Digest {
        self.levels[self.levels.len() - 1].1[0]
    }

    /// The inclusion path of its leaf at `position` of the tree.
    pub fn path(&self, position: u64) -> Vec<Digest> {
        let sibling = |(height, (first, level)): (usize, &(u64, Vec<Digest>))| {
            level.get((((position >> height) ^ 1).checked_sub(*first)?) as usize).copied()
        };
        self.levels.iter().enumerate().filter_map(sibling).collect()
    }
}

/// The right edge of a growing tree: enough to append and to compute the root.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Frontier {
    size: u64,
    /// The roots of the perfect subtrees, largest first.
    peaks: Vec<Digest>,
}

impl Frontier {
    /// The frontier of a tree of `size` leaves, given a way to look up its perfect subtrees.
    pub fn rebuild<E>(
        size: u64,
        subtree: impl FnMut(Range<u64>) -> Result<Digest, E>,
    ) -> Result<Frontier, E> {
        // The peaks are exactly the siblings that the next leaf will have.
        let ranges = path_ranges(size, size.saturating_add(1));
        let peaks = ranges.into_iter().rev().map(subtree).collect::<Result<_, E>>()?;
        Ok(Frontier { size, peaks })
    }

    /// The frontier with these `peaks`, if a tree of `size` leaves has that many.
    pub fn from_peaks(size: u64, peaks: Vec<Digest>) -> Option<Frontier> {
        (size < u64::MAX && peaks.len() == size.count_ones() as usize)
            .then_some(Frontier { size, peaks })
    }

    /// The roots of the perfect subtrees, largest first.
    pub fn peaks(&self) -> &[Digest] {
        &self.peaks
    }

    /// Appends a leaf hash, and returns the root of the largest perfect subtree that ends with it.
    pub fn push(&mut self, leaf: Digest) -> Digest {
        let kept = self.peaks.len() - self.size.trailing_ones() as usize;
        let peak = self.peaks.drain(kept..).rfold(leaf, |right, left| node_hash(&left, &right));
        self.peaks.push(peak);
        self.size += 1;
        peak
    }

    /// The root hash.
    pub fn root(&self) -> Digest {
        let peaks = self.peaks.iter().rev().copied();
        peaks.reduce(|right, left| node_hash(&left, &right)).unwrap_or_else(empty_root)
    }

    /// The path of the next leaf, in the tree that also has the leaves `later` after that one.
    pub fn path_of_next(&self, later: &[Digest]) -> Vec<Digest> {
        let first_later = self.size + 1;
        let mut peaks = self.peaks.iter().rev();
        let sibling = |range: Range<u64>| match range.start.checked_sub(first_later) {
            Some(start) => {
                Tree::new(later[start as usize..(range.end - first_later) as usize].to_vec()).root()
            }
            None => *peaks.next().expect("one peak for each left sibling"),
        };
        path_ranges(self.size, first_later + later.len() as u64).into_iter().map(sibling).collect()
    }
}
