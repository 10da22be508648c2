//! The trees that large values and blobs are made of.
//!
//! A manifest is a list of links. One that grows too long is stored as a chunk or blob itself, a
//! node, and linked to in turn. Manifests are not encrypted: they show only hashes and sizes.

use bytes::Bytes;
use dbqs_crypto::{
    Hash,
    codec::{self, Malformed},
};
use serde::{Deserialize, Serialize};

use super::object::Draft;

/// The size of the pieces that a large value is cut into. A large blob's id depends on it, so it
/// must not change.
pub const CHUNK_BYTES: usize = 1 << 20;
/// The most links in a node. A large blob's id depends on this too.
const LINKS_PER_NODE: usize = 8192;
/// The most links in a record's own manifest. They are so few that every replica can send the
/// manifest along with its header.
pub const LINKS_PER_RECORD: usize = 64;

/// An entry of a manifest, which points to a piece of the value or to a further manifest.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Link {
    /// The `content` of the piece's header.
    pub content: Hash,
    /// The length of the stored bytes.
    pub length: u32,
    /// How many bytes of the whole value the link stands for.
    pub size: u64,
    /// The stored bytes are a further manifest.
    pub is_node: bool,
}

/// Encodes links as a manifest.
pub fn encode(links: &[Link]) -> Bytes {
    codec::encode(links).into()
}

/// Decodes a manifest into its links.
pub fn decode(bytes: &[u8]) -> Result<Vec<Link>, Malformed> {
    codec::decode(bytes)
}

/// How many bytes of the value the links stand for together, or `None` if that overflows.
pub fn size(links: &[Link]) -> Option<u64> {
    links.iter().try_fold(0u64, |size, link| size.checked_add(link.size))
}

/// Makes the chunk or blob that holds an encoded node.
pub type MakeNode<'a> = &'a dyn Fn(Bytes) -> Draft;

/// Builds a tree from left to right, holding only its right edge.
#[derive(Default)]
pub struct Builder {
    /// The links at each height that are not in a node yet, starting with the leaves.
    levels: Vec<Vec<Link>>,
    /// Nodes that the caller has yet to store.
    pub nodes: Vec<Draft>,
}

impl Builder {
    fn wrap(&mut self, links: &[Link], make: MakeNode) -> Link {
        let node = make(encode(links));
        let link = node.link(size(links).unwrap_or(u64::MAX), true);
        self.nodes.push(node);
        link
    }

    /// Appends a link. A level that becomes full is made into a node, and added to `nodes`.
    pub fn push(&mut self, mut link: Link, make: MakeNode) {
        for height in 0.. {
            if height == self.levels.len() {
                self.levels.push(Vec::new());
            }
            let Some(level) = self.levels.get_mut(height) else { return };
            level.push(link);
            if level.len() < LINKS_PER_NODE {
                return;
            }
            let full = std::mem::take(level);
            link = self.wrap(&full, make);
        }
    }

    /// Links to all that has been pushed, in order.
    pub fn links(&self) -> Vec<Link> {
        self.levels.iter().rev().flatten().copied().collect()
    }

    /// Links to all that has been pushed, wrapped in further nodes until there are no more than
    /// `most`.
    pub fn finish(&mut self, most: usize, make: MakeNode) -> Vec<Link> {
        let mut links = self.links();
        while links.len() > most.max(1) {
            links = links.chunks(LINKS_PER_NODE).map(|links| self.wrap(links, make)).collect();
        }
        links
    }
}
