//! The S3 gateway: a client of the cluster that keeps no state of its own.
//!
//! Internal to dbqs. [`serve`] accepts connections, `guard` decides which requests get in, and
//! `api` hands each operation to its module. What S3 needs beyond objects (empty buckets, uploads
//! in parts, tags) is kept in a reserved bucket of the same account.

mod api;
mod attributes;
mod body;
mod buckets;
mod checksum;
mod conditions;
mod copy;
mod credentials;
mod error;
mod escape;
mod guard;
mod listing;
mod multipart;
mod read;
mod reply;
mod server;
mod tags;
mod write;

pub use credentials::Credentials;
pub use server::{Options, Tls, serve};

use dbqs_client::{Bucket, Client};

#[derive(Clone)]
struct Gateway {
    client: Client,
    /// The reserved bucket.
    records: Bucket,
}
