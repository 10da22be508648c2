//! Listing: what is asked of every server, and what it answers.
//!
//! A record is listed by its path: its bucket, a slash and its key. The path of an entry begins with a slash,
//! which no bucket's name does, and ends so that the entries of one key are adjacent, with the newest first.

use dbqs_config::RangeSet;
use dbqs_crypto::{Hash, PublicKey};
use serde::{Deserialize, Serialize};

use super::{
    entry::Tag,
    object::{Header, Name, Record, SignedHeader, Version},
};

/// The most headers in one server's answer.
pub const MAX_HEADERS: u32 = 1000;
const MAX_BYTES: usize = 2 << 20;
/// The longest prefix, delimiter or start, which is a little longer than any path.
const MAX_PART_BYTES: usize = 2300;
/// What the paths of all entries begin with.
pub const ENTRIES: &str = "/";
/// In the path of an entry: what ends the key, and what stands for a zero byte within it.
const END_OF_KEY: &str = "\0\0";
const ZERO: &str = "\0\u{1}";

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

/// A part of a key, as it stands in the path of an entry.
pub fn escape(part: &str) -> String {
    part.replace('\0', ZERO)
}

/// What the paths have in common of the entries whose keys begin with `prefix`.
pub fn entries_from(bucket: &str, prefix: &str) -> String {
    format!("{ENTRIES}{bucket}/{}", escape(prefix))
}

/// What the paths of one key's entries have in common.
pub fn entries_of(bucket: &str, key: &str) -> String {
    entries_from(bucket, key) + END_OF_KEY
}

/// What the paths of one key's entries with this version have in common.
pub fn entries_at(bucket: &str, key: &str, version: Version) -> String {
    entries_of(bucket, key) + &Hash(version.to_ordered_bytes().map(|byte| !byte)).to_string()
}

/// The path under which an entry, or its removal, is listed.
pub fn entry_path(bucket: &str, key: &str, version: Version, tag: Tag) -> String {
    format!("{}{tag}", entries_at(bucket, key, version))
}

/// Takes apart a path, or a prefix of paths, of entries: the bucket, the key or its beginning, and what
/// follows the key if that is complete.
pub fn split_entry_path(path: &str) -> Option<(&str, String, Option<&str>)> {
    let (bucket, rest) = path.strip_prefix(ENTRIES)?.split_once('/')?;
    let (key, end) =
        rest.split_once(END_OF_KEY).map_or((rest, None), |(key, end)| (key, Some(end)));
    Some((bucket, key.replace(ZERO, "\0"), end))
}

/// The record and the tag of the entry that has this path.
pub fn entry_at(account: PublicKey, path: &str) -> Option<(Name, Tag)> {
    let (bucket, key, end) = split_entry_path(path)?;
    Some((Name { account, bucket: bucket.into(), key }, end?.get(64..)?.parse().ok()?))
}

impl Header {
    /// The path under which it is listed, if it is a record, an entry or a removal.
    pub fn path(&self) -> Option<String> {
        let version = match (self.record(), self.removal()) {
            (Some(record), _) => return Some(path(record)),
            (_, Some(removal)) => removal.stamp.version,
            _ => self.entry()?.version,
        };
        Some(entry_path(self.bucket()?, self.record_key()?, version, self.tag()?))
    }

    /// Whether it shows by itself that there is something under its path. A pointer may lead to nothing.
    pub fn is_surely_live(&self) -> bool {
        !self.is_erasure() && !self.is_pointer()
    }

    /// Whether it only says that there is nothing under its path. A delete marker's entry is not like that.
    pub fn is_erasure(&self) -> bool {
        self.is_tombstone() || self.removal().is_some()
    }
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
        let prefix = self.prefix.strip_prefix(ENTRIES).unwrap_or(&self.prefix);
        prefix.split_once('/').map(|(bucket, _)| bucket)
    }

    /// Whether it lists entries, and not records.
    pub fn is_of_entries(&self) -> bool {
        self.prefix.starts_with(ENTRIES)
    }

    /// Whether the path is among those that it asks for, wherever it starts.
    pub fn covers(&self, path: &str) -> bool {
        path.starts_with(&self.prefix) && path.starts_with(ENTRIES) == self.is_of_entries()
    }

    /// The record to whose entries the prefix confines the listing, if it does. Only its group need be asked.
    pub fn record(&self) -> Option<Name> {
        let (bucket, key, end) = split_entry_path(&self.prefix)?;
        end.map(|_| Name { account: self.account, bucket: bucket.into(), key })
    }

    /// Whether the prefix, the delimiter and the start are short enough for a server to accept.
    pub fn is_within_limits(&self) -> bool {
        let delimiter = self.delimiter.as_ref().map_or(0, String::len);
        self.prefix.len().max(self.start.len()).max(delimiter) <= MAX_PART_BYTES
    }

    /// The common prefix that `path` is rolled up to, or `None` if it is listed by itself.
    pub fn roll_up<'a>(&self, path: &'a str) -> Option<&'a str> {
        let delimiter = self.delimiter.as_deref().filter(|delimiter| !delimiter.is_empty())?;
        let end = path.find(END_OF_KEY).filter(|_| self.is_of_entries());
        let found =
            path.get(..end.unwrap_or(path.len()))?.strip_prefix(&self.prefix)?.find(delimiter)?;
        path.get(..self.prefix.len() + found + delimiter.len())
    }

    /// Whether a server may stop at this many headers and bytes.
    pub(crate) fn is_full(&self, count: usize, bytes: usize) -> bool {
        count >= self.limit.clamp(1, MAX_HEADERS) as usize || bytes >= MAX_BYTES
    }
}
