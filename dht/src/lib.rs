//! The storage protocol: objects, the quorum operations on them, and the replicas that hold them.
//!
//! Internal to dbqs. Each folder holds the code of one party:
//!
//! | Folder | Runs on | Does |
//! |---|---|---|
//! | [`protocol`] | both | What is stored and sent, and which headers are valid |
//! | [`client`] | a client | Reads, writes and lists, each with a quorum of replicas |
//! | [`replica`] | a server | Answers clients, stores objects, collects garbage and scrubs |
//! | [`sync`] | a server | Copies objects between replicas: state transfer, repair and healing |
//!
//! To follow a `put`, read `client/operation/write.rs`, and then [`Replica`].

pub mod client;
pub mod protocol;
pub mod replica;
pub mod sync;

pub use replica::{Context, Footprint, HeaderRow, Replica, Stored, name_of_row};
