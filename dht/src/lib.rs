//! Objects, the replica that holds them, the quorum operations that read and write them, and the
//! sync that makes them follow their groups.
//!
//! Internal to dbqs. To follow a `put`, read [`client::Operations`], then [`Replica`]. What they
//! exchange is in [`message`], and what is stored in [`object`].

mod access;
pub mod binding;
pub mod client;
mod collection;
mod context;
mod extension;
mod held;
mod holdings;
pub mod jobs;
mod ledger;
mod lister;
pub mod listing;
pub mod manifest;
pub mod message;
pub mod object;
mod replica;
mod shelf;
pub mod sync;
mod validity;
mod version;

pub use context::Context;
pub use held::Held;
pub use replica::Replica;
pub use shelf::Stored;
