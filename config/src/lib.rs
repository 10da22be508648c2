//! The signed configuration: who the servers and accounts of an epoch are, and what each holds.
//!
//! Internal to dbqs. Start with [`Configuration`], which exists only once its [`Certificate`] has
//! been checked; [`Ring`] places objects on its servers. The crate also holds the little that all
//! roles need: [`Peer`], [`Post`], [`Quorum`] and [`Time`].
//!
//! Some words recur. An *epoch* is a period with one configuration. The *authority* is the offline
//! key, or set of keys, that signs changes to the cluster. The *root* names the first authority.
//! The *cluster key* is the threshold key with which the
//! membership service signs each configuration; each of its members holds one *key share*.

pub mod account;
pub mod accusation;
mod authority;
pub mod ceremony;
mod certificate;
mod configuration;
pub mod draw;
pub mod follow;
pub mod genesis;
mod head;
mod level;
mod peer;
mod policy;
mod quorum;
mod range;
pub mod request;
mod ring;
mod roster;
mod server;
mod time;
pub mod upgrade;
mod warrant;

pub use account::Account;
pub use authority::{Authority, Cosigned};
pub use certificate::{Certificate, Claim, Epoch, Founding, Tip, cluster_id};
pub use configuration::{Configuration, Delta, Page, Rejected};
pub use head::{Committees, FixedDealing, Head, Service};
pub use level::{BadSetting, Level, Parameter, Parameters, format_period};
pub use peer::{Peer, Post, SLOWEST_BYTES_PER_SECOND, Traffic};
pub use policy::{Freshness, Policy, PolicyError};
pub use quorum::{Quorum, Resilience};
pub use range::{Range, RangeSet};
pub use ring::{Group, Ring, zone_cap};
pub use roster::{Entry, LastChange, Remembered, Roster};
pub use server::{
    Address, Admission, BadField, Roles, Server, ServerId, State, check_address, check_name,
    fold_name,
};
pub use time::{Cooldown, Time, UnixTime};
pub use warrant::{Amendment, Lineage, Origin, Pin, Succession, Warrant};
