//! The membership service: it orders changes, ends epochs, signs configurations, and moves itself
//! to new servers from time to time.
//!
//! Internal to dbqs. Each folder holds the code of one party:
//!
//! | Folder | Runs on | Does |
//! |---|---|---|
//! | `server` | every server | Passes requests and reports on, and keeps its key share |
//! | [`member`] | the service's members | Runs PBFT, and does a member's part in ending an epoch |
//! | [`ceremony`] | any servers or sites | Makes a new cluster key, with no dealer |
//! | [`replicated`] | inside PBFT | Decides the next configuration, alike on every member |
//!
//! [`message`] has what they say to each other. Start with [`replicated`].
//!
//! Throughout, `f` is the number of faulty members that the current group of `3f + 1` tolerates,
//! and `f'` is that number for the group that the service is moving to.

pub mod ceremony;
pub mod member;
pub mod message;
pub mod replicated;
mod server;

pub use replicated::draft::Draft;
pub use server::{
    CEREMONIES_SECRET, Context, Membership,
    shares::{SHARES_SECRET, Shares},
};
