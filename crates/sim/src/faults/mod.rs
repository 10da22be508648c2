//! What goes wrong in a simulated cluster.

mod accomplice;
mod disk;
pub mod extortionist;
pub mod liar;
pub mod nemesis;
mod takeover;
pub mod thief;
pub mod writer;
