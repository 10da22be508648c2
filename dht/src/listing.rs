//! Listing: what is asked of every server, and how one answers.
//!
//! A record is listed by its path: its bucket, a slash and its key.

use dbqs_config::{Epoch, RangeSet};
use dbqs_crypto::PublicKey;
use dbqs_store::{Disk, Table};
use serde::{Deserialize, Serialize};

use crate::{
    client::Page,
    held::Named,
    holdings::{Holdings, Unreadable},
    object::{Name, ObjectKey, Record, SignedHeader},
};

pub const MAX_HEADERS: u32 = 1000;
const MAX_BYTES: usize = 2 << 20;
/// Of a prefix, a delimiter or a start: a little more than any path has.
pub const MAX_PART_BYTES: usize = 1100;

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

fn object_key(index_key: &[u8]) -> Option<ObjectKey> {
    let (account, path) = index_key.split_first_chunk()?;
    let (bucket, key) = str::from_utf8(path).ok()?.split_once('/')?;
    Some(Name { account: PublicKey(*account), bucket: bucket.into(), key: key.into() }.object_key())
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

    /// The listing for what follows `page`.
    pub fn after(&self, page: &Page) -> Option<Self> {
        let start = page.next.clone()?;
        // The page has ended within a folder that may be empty. A liar that replays its deleted
        // keys could otherwise make us walk through them one page at a time.
        let exhaustive = str::from_utf8(&start).is_ok_and(|path| self.roll_up(path).is_some());
        Some(Self { start, exhaustive, ..self.clone() })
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

    pub(crate) fn answer(
        &self,
        disk: &Disk,
        holdings: &mut Holdings,
        epoch: Epoch,
    ) -> Result<Listed, Unreadable> {
        let ready = holdings
            .ledger
            .iter()
            .filter(|(_, it)| !it.left && it.is_ready(holdings.me, epoch, None));
        let mut listed = Listed {
            headers: Vec::new(),
            complete: false,
            ready: ready.map(|(range, _)| range).collect(),
        };
        let scope = index_key(&self.account, self.prefix.as_bytes());
        let mut rows =
            disk.scan(Table::Names, &index_key(&self.account, &self.start).max(scope.clone()));
        let mut bytes = 0;
        while let Some((name, row)) = rows
            .next()
            .transpose()
            .map_err(|error| holdings.scan_failed(&error))?
            .filter(|(name, _)| name.starts_with(&scope))
        {
            if self.is_full(listed.headers.len(), bytes) {
                return Ok(listed);
            }
            let Named { signed, .. } = Named::decode(&name, &row).or_else(|damage| {
                holdings.checked(&object_key(&name).ok_or(Unreadable)?, Err(damage))
            })?;
            if !holdings.damaged.is_empty()
                && holdings.damaged.contains_key(&signed.header.object_key())
            {
                return Err(Unreadable);
            }
            let live = signed.header.record().filter(|record| !record.tombstone).map(path);
            if let Some(rolled_up) =
                live.as_deref().and_then(|path| self.roll_up(path)).filter(|_| !self.exhaustive)
            {
                rows = disk.scan(Table::Names, &index_key(&self.account, &after_all(rolled_up)));
            }
            bytes += signed.header.size_bound();
            listed.headers.push(signed);
        }
        Ok(Listed { complete: true, ..listed })
    }
}
