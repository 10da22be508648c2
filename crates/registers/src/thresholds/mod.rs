//! Masking quorums whose threshold changes at run time (Alvisi, Malkhi, Pierce, Reiter and Wright,
//! *Dynamic Byzantine Quorum Systems*).
//!
//! The servers are fixed. Each holds two variables: the value, and the number of liars to reckon
//! with.

mod client;
mod server;
mod sizes;
mod system;

pub use client::ThresholdClient;
pub use server::{Message, ThresholdServer, Variable};
pub use sizes::{Charter, Scheme, Sizes};
pub use system::System;
