//! The S3 gateway: a client of the cluster that keeps no state of its own.
//!
//! Internal to dbqs. [`serve`] accepts connections, and `service` shows the way of a request:
//! through `signature` and `guard` to the handler that `api` names. What S3 needs beyond objects
//! (empty buckets, uploads in parts, tags) is kept in hidden buckets of the same account: see `records`.
//!
//! Of s3s we use S3's error codes, its checksums, and the types that write its XML. Requests are
//! read here, because s3s passes over what it does not know, and we must refuse that.

mod acl;
mod activity;
mod admission;
mod amendments;
mod api;
mod attributes;
mod body;
mod buckets;
mod checksum;
mod conditions;
mod configuration;
mod copy;
mod cors;
mod credentials;
mod date;
mod delete;
mod document;
mod encoded_word;
mod encryption;
mod error;
mod escape;
mod form;
mod guard;
pub mod lifecycle;
mod listing;
mod lock;
mod lookup;
mod multipart;
mod pattern;
mod policy;
mod public;
mod read;
mod records;
mod reply;
mod request;
mod room;
mod server;
mod service;
mod signature;
mod tags;
mod tls;
mod watch;
mod write;
mod write_conditions;

pub use attributes::is_protection;
pub use credentials::Credentials;
pub use records::move_to_annexes;
pub use server::{Options, serve};
pub use tls::Tls;

use dbqs_client::{Bucket, Client, internal};

use self::{error::OrS3, records::Records};

/// What one request works with.
#[derive(Clone)]
struct Gateway {
    /// That of the access key which has signed it.
    client: Client,
    records: Records,
    /// It was started with `--allow-public`.
    allows_public: bool,
    /// Present if the request has no signature.
    anonymous: Option<public::Anonymous>,
}

impl Gateway {
    fn new(client: Client, records: Records) -> Self {
        Self { client, records, allows_public: false, anonymous: None }
    }

    /// The hidden bucket that has the records about this one.
    fn records(&self, bucket: &str) -> s3s::S3Result<Bucket> {
        match &self.records {
            Records::Reserved(reserved) => Ok(reserved.clone()),
            Records::Annexes => internal::annex(&self.client, bucket).or_s3(),
        }
    }
}
