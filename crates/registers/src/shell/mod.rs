//! Runs registers for real: over QUIC, from folders and profiles.

pub mod administration;
mod folder;
mod profile;
pub mod register;
mod serve;
mod session;
mod wire;

pub use serve::serve;
