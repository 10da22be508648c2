//! The membership service: it orders changes, ends epochs, signs configurations and moves itself.
//!
//! Internal to dbqs. Every server has a [`Membership`]; on the service's members it runs one PBFT
//! instance for each epoch. Start with the replicated [`state`], whose [`Draft`] holds the rules
//! for changes and whose [`handover`] holds the steps of a move.

mod draft;
pub mod endorsement;
pub mod handover;
mod member;
pub mod message;
mod role;
mod shares;
mod signing;
pub mod state;

pub use draft::Draft;
pub use role::{Context, Membership};
pub use shares::{SHARES_SECRET, Shares};
