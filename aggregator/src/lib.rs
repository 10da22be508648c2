//! Freshness by lease: a client learns that an epoch was still current a moment ago.
//!
//! Internal to dbqs. A client's [`Lease`] sends a nonce to an [`Aggregator`], which puts many under
//! one Merkle root. The membership service's members [`vouch`] for that root with keys that they
//! erase when they leave the epoch.

mod batcher;
mod lease;
mod vouchers;

pub use batcher::Aggregator;
use dbqs_crypto::{Hash, merkle};
pub use lease::Lease;
use serde::{Deserialize, Serialize};
pub use vouchers::{Voucher, vouch};

/// A message of the lease protocol.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Message {
    /// A client's nonce, sent to an aggregator.
    Challenge(Hash),
    /// Asks a member of the service to vouch for this Merkle root. It comes from an aggregator, or
    /// from a client that has found none.
    Vouch(Hash),
    /// A member's answer to `Vouch`, with the root that it is for.
    Vouched(Hash, Box<Voucher>),
    /// An aggregator's answer to a challenge: the nonce's path to the root, and the vouchers for
    /// that root, each with the index of its member.
    Grant { path: merkle::Path, vouchers: Vec<(usize, Voucher)> },
}

fn leaf(nonce: &Hash) -> Hash {
    Hash::of("dbqs challenge", nonce)
}
