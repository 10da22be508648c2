//! ABCC: an atomic register whose servers never stop entering and leaving (Kumar and Welch,
//! *Byzantine-Tolerant Register in a System with Continuous Churn*).
//!
//! Nobody agrees on who the servers are. Each passes on the changes that it hears of, and each step
//! waits for a fraction of the servers that it knows. Writers sign, where the paper has every
//! server keep every value ever written, so that readers can find `f + 1` of one.

mod changes;
mod client;
mod constraints;
mod join;
mod server;

pub use changes::{Known, Record};
pub use client::ChurnClient;
pub use constraints::Parameters;
pub use join::Message;
pub use server::ChurnServer;
