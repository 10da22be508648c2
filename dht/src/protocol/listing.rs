//! Listing: what is asked of every server, and what it answers.
//!
//! A record is listed by its path: its bucket, a slash and its key.

use dbqs_config::RangeSet;
use dbqs_crypto::PublicKey;
use serde::{Deserialize, Serialize};

use super::object::{Record, SignedHeader};

pub const MAX_HEADERS: u32 = 1000;
const MAX_BYTES: usize = 2 << 20;
/// Of a prefix, a delimiter or a start: a little more than any path has.
const MAX_PART_BYTES: usize = 1100;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Listing {
    pub account: PublicKey,
    /// Of paths.
    pub prefix: String,
    /// Paths that have it after the prefix are rolled up to there.
    pub delimiter: Option<String>,
    /// No path before this is listed.
    pub start: Vec<u8>,
    pub limit: u32,
    /// Servers leave out nothing of what is rolled up.
    pub exhaustive: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Listed {
    /// In order, tombstones included. Of paths that roll up, those after the first live one are
    /// left out.
    pub headers: Vec<SignedHeader>,
    /// Nothing follows.
    pub complete: bool,
    pub ready: RangeSet,
}

pub fn path(record: &Record) -> String {
    format!("{}/{}", record.bucket, record.key)
}

/// The next place after a path.
pub fn after(path: &str) -> Vec<u8> {
    [path.as_bytes(), &[0]].concat()
}

/// The place after every path that begins so, since UTF-8 has no byte 0xff.
pub fn after_all(prefix: &str) -> Vec<u8> {
    [prefix.as_bytes(), &[0xff]].concat()
}

pub(crate) fn index_key(account: &PublicKey, path: &[u8]) -> Vec<u8> {
    [&account.0, path].concat()
}

impl Listing {
    /// The one bucket that it can show, if it is confined to one.
    pub fn bucket(&self) -> Option<&str> {
        self.prefix.split_once('/').map(|(bucket, _)| bucket)
    }

    pub fn is_within_limits(&self) -> bool {
        let delimiter = self.delimiter.as_ref().map_or(0, String::len);
        self.prefix.len().max(self.start.len()).max(delimiter) <= MAX_PART_BYTES
    }

    /// What the path is rolled up to, if it is.
    pub fn roll_up<'a>(&self, path: &'a str) -> Option<&'a str> {
        let delimiter = self.delimiter.as_deref().filter(|delimiter| !delimiter.is_empty())?;
        let found = path.strip_prefix(&self.prefix)?.find(delimiter)?;
        path.get(..self.prefix.len() + found + delimiter.len())
    }

    /// Whether a server may stop at this many headers and bytes.
    pub(crate) fn is_full(&self, count: usize, bytes: usize) -> bool {
        count >= self.limit.clamp(1, MAX_HEADERS) as usize || bytes >= MAX_BYTES
    }
}
