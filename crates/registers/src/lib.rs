//! Internal to dbqs: the protocols of one replicated variable with no membership service.
//!
//! `views`, `thresholds` and `churn` are the three families. Each is a server and a client without
//! I/O, behind the one interface of `role`. `dbqs-register-runtime` and the simulator drive them.

pub mod churn;
pub mod design;
pub mod entry;
mod error;
mod poll;
pub mod role;
pub mod thresholds;
pub mod views;

pub use error::Error;
