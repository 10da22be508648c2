//! What goes wrong in a simulated cluster.

mod disk;
pub mod liar;
pub mod nemesis;
mod takeover;
pub mod thief;
pub mod writer;
