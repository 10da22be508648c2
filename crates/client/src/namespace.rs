//! Whose bucket it is, and the encryption of what is in it.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use bytes::Bytes;
use dbqs_config::account::annex_of;
use dbqs_crypto::{EncryptionKey, Hash, PublicKey, codec};
use dbqs_dht::protocol::{
    object::{self, Name, VerifiedHeader},
    upload::UploadName,
};
use serde::{Deserialize, Serialize};

use crate::{Error, Metadata, ObjectInfo, Result, Version, profile::Profile};

/// Later times cannot be printed, and the owner of a shared bucket chooses them.
const END_OF_YEAR_9999_MS: u64 = 253_402_300_799_000;
const UNENCRYPTABLE: Error = Error::Unusable("cannot be encrypted");
const UNREADABLE: Error = Error::Unusable("does not decrypt with this account's key");

#[derive(Clone)]
pub struct Namespace {
    pub owner: PublicKey,
    /// As its owner names it.
    pub bucket: Arc<str>,
    pub key: EncryptionKey,
}

/// The plain text of a record's metadata.
#[derive(Serialize, Deserialize)]
struct Details {
    modified_ms: u64,
    metadata: Metadata,
}

/// Binds a ciphertext to its record, and to its place there.
fn context(name: &Name, part: &str) -> Hash {
    Hash::of("dbqs encryption context", &(name, part))
}

pub fn check_bucket_name(name: &str) -> Result<()> {
    dbqs_config::check_name(name).map_err(|error| Error::InvalidArgument(format!("bucket {error}")))
}

impl Namespace {
    /// One of the account's own buckets, if the profile has its key.
    pub fn own(profile: &Profile, bucket: &str) -> Option<Self> {
        Some(Self {
            owner: profile.account,
            bucket: bucket.into(),
            key: profile.secrets.bucket(bucket)?,
        })
    }

    /// This bucket's annex.
    pub fn annex(&self) -> Self {
        let (bucket, key) = (annex_of(&self.bucket).into(), self.key.derived("dbqs annex key"));
        Self { owner: self.owner, bucket, key }
    }

    pub fn name_of(&self, key: &str) -> Result<Name> {
        if !(1..=object::MAX_KEY_BYTES).contains(&key.len()) {
            let limit = object::MAX_KEY_BYTES;
            return Err(Error::InvalidArgument(format!(
                "a key must be 1 to {limit} bytes long, and this one has {}",
                key.len()
            )));
        }
        Ok(Name { account: self.owner, bucket: self.bucket.to_string(), key: key.into() })
    }

    fn encrypt(&self, context: &Hash, plain: &[u8]) -> Result<Bytes> {
        Ok(self
            .key
            .encrypt(context, plain, dbqs_crypto::system_bytes()?)
            .or(Err(UNENCRYPTABLE))?
            .into())
    }

    /// For a value that its record holds.
    pub fn encrypt_value(&self, name: &Name, plain: &[u8]) -> Result<Bytes> {
        self.encrypt(&context(name, "value"), plain)
    }

    /// The body of a chunk, whose place the signed manifest fixes. One that names its upload is encrypted in blocks, so that a range of it can be
    /// read by itself.
    pub fn encrypt_chunk(&self, upload: &UploadName, plain: &[u8]) -> Result<Vec<u8>> {
        let (context, salt) = (context(&upload.record, "value"), dbqs_crypto::system_bytes()?);
        let encrypted = match upload.id {
            Some(_) => self.key.encrypt_blocks(&context, plain, salt),
            None => self.key.encrypt(&context, plain, salt),
        };
        encrypted.or(Err(UNENCRYPTABLE))
    }

    /// For some or all blocks of a chunk that names its upload, in consecutive parts.
    pub fn decrypt_blocks(&self, name: &Name, parts: Vec<Bytes>) -> Result<Vec<Bytes>> {
        self.key.decrypt_blocks(&context(name, "value"), parts).or(Err(UNREADABLE))
    }

    pub fn decrypt_value(&self, name: &Name, stored: Bytes) -> Result<Bytes> {
        Ok(self.key.decrypt(&context(name, "value"), stored.into()).or(Err(UNREADABLE))?.into())
    }

    pub fn encrypt_metadata(&self, name: &Name, metadata: Metadata) -> Result<Bytes> {
        self.encrypt_metadata_at(name, metadata, dbqs_net::wall_clock().0 / 1000)
    }

    /// The same, for a record that is to show another time than now.
    pub fn encrypt_metadata_at(
        &self,
        name: &Name,
        metadata: Metadata,
        modified_ms: u64,
    ) -> Result<Bytes> {
        if codec::encoded_size(&metadata) > object::MAX_METADATA_BYTES {
            return Err(Error::TooLarge {
                what: "metadata",
                limit: object::MAX_METADATA_BYTES as u64,
            });
        }
        self.encrypt(&context(name, "metadata"), &codec::encode(&Details { modified_ms, metadata }))
    }

    pub fn describe(&self, header: &VerifiedHeader) -> Result<ObjectInfo> {
        let record = header.record_or_entry().ok_or(UNREADABLE)?;
        let name = self.name_of(&record.key)?;
        let plain = self.key.decrypt(&context(&name, "metadata"), record.metadata.to_vec());
        let details: Details = codec::decode(&plain.or(Err(UNREADABLE))?).or(Err(UNREADABLE))?;
        let modified = SystemTime::UNIX_EPOCH
            + Duration::from_millis(details.modified_ms.min(END_OF_YEAR_9999_MS));
        Ok(ObjectInfo {
            key: name.key,
            size: record.size,
            version: Version::of(header),
            modified,
            metadata: details.metadata,
            unreadable: false,
        })
    }

    /// Like [`Namespace::describe`], but a record that does not decrypt is marked, so that it does
    /// not hide the rest of a listing.
    pub fn describe_listed(&self, header: &VerifiedHeader) -> Result<ObjectInfo> {
        let record = header.record_or_entry().ok_or(UNREADABLE)?;
        Ok(self.describe(header).unwrap_or_else(|_| ObjectInfo {
            key: record.key.clone(),
            size: record.size,
            version: Version::of(header),
            modified: SystemTime::UNIX_EPOCH,
            metadata: Metadata::new(),
            unreadable: true,
        }))
    }
}
