//! Listing: what is asked of every server, and what it answers.
//!
//! A record is listed by its path: its bucket, a slash and its key.

use dbqs_config::RangeSet;
use dbqs_crypto::PublicKey;
use serde::{Deserialize, Serialize};

use super::object::{Record, SignedHeader};

/// The most headers in one server's answer.
pub const MAX_HEADERS: u32 = 1000;
const MAX_BYTES: usize = 2 << 20;
/// The longest prefix, delimiter or start, which is a little longer than any path.
const MAX_PART_BYTES: usize = 1100;

/// A request for one page of an account's records, in the order of their paths.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Listing {
    pub account: PublicKey,
    /// Only paths that begin with this are listed.
    pub prefix: String,
    /// A path that contains this after the prefix is *rolled up*: it is cut off after the
    /// delimiter, and listed as a common prefix, as in S3.
    pub delimiter: Option<String>,
    /// No path before this is listed.
    pub start: Vec<u8>,
    /// How many headers are wanted. A server sends at most [`MAX_HEADERS`].
    pub limit: u32,
    /// Makes servers send every header under a common prefix, and not stop at the first live one.
    pub exhaustive: bool,
}

/// One server's answer to a [`Listing`].
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Listed {
    /// The server's headers in the order of their paths, with the tombstones that it does not know a
    /// quorum to hold. At level 1 it knows that of none. Under each common
    /// prefix, those after the first live one are left out, unless the listing is exhaustive.
    pub headers: Vec<SignedHeader>,
    /// The server has no further headers for this listing.
    pub complete: bool,
    /// The ranges that the server is ready for. Its answer counts only within them.
    pub ready: RangeSet,
}

/// The path under which a record is listed: `bucket/key`.
pub fn path(record: &Record) -> String {
    format!("{}/{}", record.bucket, record.key)
}

/// The start of a listing that continues just after `path`.
pub fn after(path: &str) -> Vec<u8> {
    [path.as_bytes(), &[0]].concat()
}

/// The start of a listing that continues after every path with this prefix. It relies on UTF-8
/// having no byte 0xff.
pub fn after_all(prefix: &str) -> Vec<u8> {
    [prefix.as_bytes(), &[0xff]].concat()
}

/// A path's key in the names table, which is ordered by account and then by path.
pub(crate) fn index_key(account: &PublicKey, path: &[u8]) -> Vec<u8> {
    [&account.0, path].concat()
}

impl Listing {
    /// The bucket to which the prefix confines the listing, if it does.
    pub fn bucket(&self) -> Option<&str> {
        self.prefix.split_once('/').map(|(bucket, _)| bucket)
    }

    /// Whether the prefix, the delimiter and the start are short enough for a server to accept.
    pub fn is_within_limits(&self) -> bool {
        let delimiter = self.delimiter.as_ref().map_or(0, String::len);
        self.prefix.len().max(self.start.len()).max(delimiter) <= MAX_PART_BYTES
    }

    /// The common prefix that `path` is rolled up to, or `None` if it is listed by itself.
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
