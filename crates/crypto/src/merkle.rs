//! Merkle trees: one signature for many leaves, each of which can be shown alone.

use serde::{Deserialize, Serialize};

use crate::{Hash, Invalid};

/// A Merkle tree over a list of hashes.
pub struct Tree {
    /// The nodes of each height, the leaves first. A node without a sibling moves up unchanged.
    levels: Vec<Vec<Hash>>,
}

/// Shows that a leaf stands at `index` among `count` leaves.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Path {
    pub index: u32,
    pub count: u32,
    siblings: Vec<Hash>,
}

fn parent(left: &Hash, right: &Hash) -> Hash {
    Hash::of("dbqs merkle node", &(left, right))
}

// The count fixes the tree's shape, so that no inner node can pass for a leaf.
fn seal(count: u32, top: Option<&Hash>) -> Hash {
    Hash::of("dbqs merkle root", &(count, top))
}

impl Tree {
    /// Builds the tree over these leaves, in this order.
    pub fn new(leaves: Vec<Hash>) -> Self {
        let mut levels = vec![leaves];
        while let Some(below) = levels.last().filter(|level| level.len() > 1) {
            let above = below.chunks(2).filter_map(|pair| match pair {
                [left, right] => Some(parent(left, right)),
                lone => lone.first().copied(),
            });
            levels.push(above.collect());
        }
        Self { levels }
    }

    /// The number of leaves.
    pub fn count(&self) -> u32 {
        self.levels.first().map_or(0, |leaves| leaves.len() as u32)
    }

    /// The hash that commits to every leaf, to their order and to their number.
    pub fn root(&self) -> Hash {
        seal(self.count(), self.levels.last().and_then(|top| top.first()))
    }

    /// The proof that the leaf at `index` is under the root.
    pub fn path(&self, index: usize) -> Path {
        let levels = self.levels.iter().enumerate();
        let siblings = levels.filter_map(|(height, level)| level.get((index >> height) ^ 1));
        Path { index: index as u32, count: self.count(), siblings: siblings.copied().collect() }
    }
}

impl Path {
    /// The root of the tree in which `leaf` has this path.
    pub fn root(&self, leaf: Hash) -> Result<Hash, Invalid> {
        if self.index >= self.count {
            return Err(Invalid);
        }
        let (mut node, mut index, mut width) = (leaf, self.index, self.count);
        let mut siblings = self.siblings.iter();
        while width > 1 {
            if index % 2 == 1 {
                node = parent(siblings.next().ok_or(Invalid)?, &node);
            } else if index + 1 < width {
                node = parent(&node, siblings.next().ok_or(Invalid)?);
            }
            (index, width) = (index / 2, width.div_ceil(2));
        }
        match siblings.next() {
            None => Ok(seal(self.count, Some(&node))),
            Some(_) => Err(Invalid),
        }
    }
}
