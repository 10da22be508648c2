//! The SDK of dbqs, an object store that stays linearizable when some of its servers lie.
//!
//! A [`Client`] acts with one key of one account, which a profile holds. It checks every configuration and
//! every answer itself, and encrypts records before they leave the process.
//!
//! ```no_run
//! # async fn example() -> Result<(), dbqs_client::Error> {
//! let client = dbqs_client::Client::from_profile("client.toml").await?;
//! let photos = client.bucket("photos")?;
//! photos.put("cat.jpg", b"...".to_vec()).await?;
//! if let Some(cat) = photos.get("cat.jpg").await? {
//!     println!("{} bytes", cat.bytes().len());
//! }
//! # Ok(())
//! # }
//! ```
//!
//! Values of any size stream through [`Bucket::put_stream`] and [`Bucket::open`]. [`Bucket::put_if`] and
//! [`Bucket::update`] write only if nobody else has.
//!
//! It needs a tokio runtime with I/O and time enabled.
#![warn(missing_docs)]

mod blob;
mod bucket;
mod client;
mod conditional;
mod diagnosis;
mod download;
mod driver;
mod epochs;
mod error;
mod exchange;
#[doc(hidden)]
pub mod internal;
mod keys;
mod list;
mod list_versions;
mod namespace;
mod object;
mod prepared;
mod profile;
mod read_ahead;
mod remembered;
mod restore;
mod rights;
mod settings;
mod share;
mod turns;
mod upload;
mod versions;
mod window;
mod write;

pub use blob::{Blob, BlobId};
pub use bucket::Bucket;
pub use bytes::Bytes;
pub use client::{Client, ClientBuilder};
pub use conditional::{Change, Condition};
pub use dbqs_config::account::Rights;
pub use download::Download;
pub use epochs::{Epoch, Server, ServerState};
pub use error::{Error, ServerProblem};
pub use keys::{KeyInfo, KeyOptions};
pub use list::{ListEntry, ListOptions};
pub use list_versions::VersionEntry;
pub use object::{Location, Metadata, Object, ObjectInfo, ReplicaState, Version};
pub use restore::{RestoreOptions, Restored};
pub use settings::{BucketSettings, Versioning};
pub use share::ShareInfo;
pub use upload::Upload;
pub use versions::VersionInfo;

/// The result of any call to the SDK.
pub type Result<T, E = Error> = std::result::Result<T, E>;
