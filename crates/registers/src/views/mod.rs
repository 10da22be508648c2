//! Quorum protocols over DQ-RPC (Martin and Alvisi, *A Framework for Dynamic Byzantine Storage*,
//! 5.3).
//!
//! An administrator signs each [`View`]. Every request carries its sender's newest, and a server
//! that learns of a view leaves the one before for good: it erases that view's key. A call ends on
//! a quorum of one view's members, each ready and each signing with that view's key. The paper asks
//! that of only `b + 1` of them, which the keys of slow servers could supply once their view has
//! ended. For the same reason a second quorum confirms each call.

mod administrator;
mod client;
mod message;
mod ratchet;
mod rpc;
mod server;
mod view;

pub use administrator::{Known, found};
pub use client::ViewClient;
pub use message::{Message, Request, Vouch, Vouchers};
pub use ratchet::{RATCHET_SECRET, Ratchet};
pub use server::ViewServer;
pub use view::{Bounds, Charter, Footprint, Group, Rule, SignedView, View};
