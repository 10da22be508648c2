//! The membership service: it orders changes, ends epochs, signs configurations and moves itself.
//!
//! Internal to dbqs. Each folder holds the code of one party:
//!
//! | Folder | Runs on | Does |
//! |---|---|---|
//! | `server` | every server | Passes requests and reports on, and keeps shares of the cluster key |
//! | [`member`] | the service's members | Runs PBFT, and does the member's part in ending an epoch |
//! | [`replicated`] | inside PBFT | Decides the next configuration, alike on every member |
//!
//! [`message`] has what they say to each other. Start with [`replicated`].

pub mod member;
pub mod message;
pub mod replicated;
mod server;

pub use replicated::draft::Draft;
pub use server::{
    Context, Membership,
    shares::{SHARES_SECRET, Shares},
};
