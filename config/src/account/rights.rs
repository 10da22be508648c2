//! What a key may do, and where.

use std::{collections::BTreeSet, fmt, ops::BitOr, str::FromStr};

use serde::{Deserialize, Serialize};

use crate::check_name;

/// Begins the name of a bucket's annex. No user's bucket begins so.
const ANNEX_MARK: char = '+';

/// A set of rights.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rights(u8);

/// A word that names no right.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is not a right: use some of {all}", all = Rights::ALL)]
pub struct NotARight(String);

/// A key's name, scope and rights. They never change.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Grant {
    pub name: String,
    /// Its scope. `None` is all buckets.
    pub buckets: Option<BTreeSet<String>>,
    pub rights: Rights,
}

/// The name of a bucket's *annex*: a hidden bucket for what a gateway notes about that one. It is in the same
/// scopes, and its encryption key follows from the bucket's.
pub fn annex_of(bucket: &str) -> String {
    format!("{ANNEX_MARK}{bucket}")
}

/// The bucket whose annex has this name, if it is an annex's.
pub fn annexed_to(name: &str) -> Option<&str> {
    name.strip_prefix(ANNEX_MARK)
}

impl Rights {
    /// To read and list.
    pub const READ: Self = Self(1);
    /// To store a value, also in place of another.
    pub const WRITE: Self = Self(2);
    /// To delete a key.
    pub const DELETE: Self = Self(4);
    /// To lock a kept version.
    pub const LOCK: Self = Self(8);
    /// To remove a kept version.
    pub const PURGE: Self = Self(16);
    /// To store blobs.
    pub const BLOBS: Self = Self(32);
    /// To add and retire keys, and to share buckets.
    pub const MANAGE: Self = Self(64);
    /// What a first key has.
    pub const ALL: Self = Self(127);

    const NAMES: [&str; 7] = ["read", "write", "delete", "lock", "purge", "blobs", "manage"];

    /// Whether it has every one of `other`.
    pub fn has_all(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }

    /// Whether it has at least one of `other`.
    pub fn has_any(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }

    /// The name of each.
    pub fn names(self) -> impl Iterator<Item = &'static str> {
        Self::NAMES.into_iter().zip(0..).filter(move |(_, at)| self.0 >> at & 1 == 1).map(|it| it.0)
    }
}

impl BitOr for Rights {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// The names, with commas between them.
impl fmt::Display for Rights {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&Vec::from_iter(self.names()).join(","))
    }
}

impl FromStr for Rights {
    type Err = NotARight;

    fn from_str(text: &str) -> Result<Self, NotARight> {
        text.split([',', '+']).map(str::trim).try_fold(Self(0), |rights, word| {
            let at = Self::NAMES.iter().position(|name| name.eq_ignore_ascii_case(word));
            Ok(rights | Self(1 << at.ok_or_else(|| NotARight(word.into()))?))
        })
    }
}

impl Grant {
    /// The most buckets that a scope lists. It keeps a page of the configuration within a frame.
    pub const MAX_BUCKETS: usize = 16;
    /// The name of an account's first key.
    pub const FIRST: &str = "first";

    /// Whether its names are valid, and it allows something somewhere.
    pub fn is_valid(&self) -> bool {
        let is_scope = |buckets: &BTreeSet<String>| {
            (1..=Self::MAX_BUCKETS).contains(&buckets.len())
                && buckets.iter().all(|it| check_name(it).is_ok())
        };
        check_name(&self.name).is_ok()
            && self.buckets.as_ref().is_none_or(is_scope)
            && self.rights.has_any(Rights::ALL)
            && Rights::ALL.has_all(self.rights)
    }

    /// Whether the bucket is in its scope. With `None`, whether every bucket is.
    pub fn covers(&self, bucket: Option<&str>) -> bool {
        let bucket = bucket.map(|name| annexed_to(name).unwrap_or(name));
        self.buckets.as_ref().is_none_or(|buckets| bucket.is_some_and(|it| buckets.contains(it)))
    }

    /// Whether it has at least one of these rights in the bucket.
    ///
    /// A gateway must read a bucket's annex whatever it does, and tidy it up after a write.
    pub fn allows(&self, any_of: Rights, bucket: Option<&str>) -> bool {
        let mut rights = self.rights;
        if bucket.and_then(annexed_to).is_some() {
            rights = rights | Rights::READ;
            rights = if rights.has_any(Rights::WRITE) { rights | Rights::DELETE } else { rights };
        }
        rights.has_any(any_of) && self.covers(bucket)
    }

    /// Whether it allows all that `other` does.
    pub fn includes(&self, other: &Self) -> bool {
        let is_within = |buckets: &BTreeSet<String>| buckets.iter().all(|it| self.covers(Some(it)));
        self.rights.has_all(other.rights)
            && other.buckets.as_ref().map_or(self.covers(None), is_within)
    }
}
