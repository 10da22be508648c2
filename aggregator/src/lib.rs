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

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Message {
    /// From a client to an aggregator.
    Challenge(Hash),
    /// To a member of the service, from an aggregator or from a client that has found none.
    Vouch(Hash),
    Vouched(Hash, Box<Voucher>),
    /// The nonce's path to the root, and vouchers for that root by the index of their members.
    Grant {
        path: merkle::Path,
        vouchers: Vec<(usize, Voucher)>,
    },
}

fn leaf(nonce: &Hash) -> Hash {
    Hash::of("dbqs challenge", nonce)
}
