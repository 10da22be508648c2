//! One server.
//!
//! Internal to dbqs. [`Node`] composes the roles and decides everything, without any I/O; the
//! simulator drives it too. [`shell`] drives it with real sockets, disks and time, from a
//! [`folder`].

mod core;
pub mod folder;
pub mod health;
pub mod shell;
pub mod view;

pub use crate::core::{
    FORWARD_KEY_SECRET, Machine, Node, OpenError, Output, Provision, TICK, prepare,
};
