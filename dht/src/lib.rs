//! Objects, the replica that holds them, and the quorum operations that read and write them.
//!
//! Internal to dbqs. To follow a `put`, read [`client::Operations`], then [`Replica`]. What they
//! exchange is in [`message`], and what is stored in [`object`].

pub mod client;
mod ledger;
pub mod message;
pub mod object;
mod replica;
mod shelf;

pub use replica::{Context, Replica};
pub use shelf::Stored;
