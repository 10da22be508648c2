//! The cluster's policy: its keys, their defaults, and how settings are parsed.

use std::{ops::RangeInclusive, time::Duration};

use serde::{Deserialize, Serialize};

use crate::Resilience;

/// The settings that are the same for all servers. `docs/reference.md` explains each.
///
/// Its layout, its keys and the texts of its errors are part of level 1, and frozen. Later settings
/// are [`Parameters`](crate::Parameters).
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Policy {
    pub resilience: Resilience,
    /// How many faulty members the membership service should tolerate. A change takes effect when
    /// the service next moves.
    pub ms_faults: u8,
    /// How long an epoch lasts if too little changes to end it early.
    pub epoch_every: Duration,
    /// How many changes end an epoch early.
    pub epoch_changes: u32,
    /// The least time that an epoch lasts before changes end it.
    pub epoch_min: Duration,
    /// After how many epochs the membership service moves to a new group. Zero turns that off.
    pub move_every: u32,
    /// How long the membership service waits for its PBFT primary before replacing it.
    pub view_timeout: Duration,
    pub probe_every: Duration,
    /// How many probes in a row a server must miss to be evicted.
    pub evict_after: u32,
    /// For how many epochs a server stays evicted before it is removed. From level 2 the time in
    /// the parameters counts, and this only mirrors it.
    pub remove_after: u32,
    pub servers_per_committee: u32,
    pub freshness: Freshness,
    /// How long a client's lease lasts.
    pub lease: Duration,
    pub repair_every: Duration,
    /// How long the chunks of an overwritten value are kept, so that downloads can finish.
    pub gc_grace: Duration,
    /// How long the chunks of an unfinished upload are kept without being renewed.
    pub upload_lease: Duration,
    /// Ring tokens for each unit of weight.
    pub tokens: u16,
}

/// How a client knows that the servers that it asks have not been replaced.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Freshness {
    /// The client holds a lease from the membership service, which says that the epoch is current.
    Lease,
    /// Each reply is bound to a secret that the server erases when it leaves the epoch.
    Forgetting,
}

/// Why a `KEY=VALUE` setting was not accepted.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum PolicyError {
    #[error("{0:?} is not a setting: write KEY=VALUE")]
    NotASetting(String),
    #[error("there is no policy key {key:?}; the nearest is {nearest}")]
    UnknownKey { key: String, nearest: &'static str },
    #[error("{value:?} is not a valid {key}: expected {expected}")]
    BadValue { key: String, value: String, expected: String },
}

const MINUTE: Duration = Duration::from_secs(60);
const HOUR: Duration = Duration::from_secs(3600);
const YEAR: Duration = Duration::from_secs(365 * 24 * 3600);

impl Default for Policy {
    fn default() -> Self {
        Self {
            resilience: Resilience { byzantine: 1, crash: 0 },
            ms_faults: 1,
            epoch_every: HOUR,
            epoch_changes: 1,
            epoch_min: Duration::from_secs(2),
            move_every: 24,
            view_timeout: Duration::from_secs(1),
            probe_every: Duration::from_secs(10),
            evict_after: 90,
            remove_after: 720,
            servers_per_committee: 1000,
            freshness: Freshness::Lease,
            lease: 10 * MINUTE,
            repair_every: 10 * MINUTE,
            gc_grace: HOUR,
            upload_lease: 24 * HOUR,
            tokens: 64,
        }
    }
}

impl Policy {
    /// Applies one `KEY=VALUE`, as level 1 reads it.
    pub fn set(&mut self, setting: &str) -> Result<(), PolicyError> {
        let (key, value) =
            setting.split_once('=').ok_or_else(|| PolicyError::NotASetting(setting.into()))?;
        let (key, value) = (key.trim(), value.trim());
        let bad = |expected: String| PolicyError::BadValue {
            key: key.into(),
            value: value.into(),
            expected,
        };
        let number = |allowed: RangeInclusive<u32>| {
            value.parse().ok().filter(|number| allowed.contains(number)).ok_or_else(|| {
                bad(format!("a whole number from {} to {}", allowed.start(), allowed.end()))
            })
        };
        let duration = |least_ms: u64| {
            let allowed = Duration::from_millis(least_ms)..=YEAR;
            humantime::parse_duration(value).ok().filter(|time| allowed.contains(time)).ok_or_else(
                || bad(format!("a duration such as 200ms, 5s or 1h, from {least_ms}ms to 365d")),
            )
        };
        match key {
            "byzantine" => self.resilience.byzantine = number(0..=10)? as u8,
            "crash" => self.resilience.crash = number(0..=10)? as u8,
            "ms_faults" => self.ms_faults = number(0..=7)? as u8,
            "epoch_every" => self.epoch_every = duration(10)?,
            "epoch_changes" => self.epoch_changes = number(1..=u32::MAX)?,
            "epoch_min" => self.epoch_min = duration(0)?,
            "move_every" => self.move_every = number(0..=u32::MAX)?,
            "view_timeout" => self.view_timeout = duration(50)?,
            "probe_every" => self.probe_every = duration(10)?,
            "evict_after" => self.evict_after = number(1..=u32::MAX)?,
            "remove_after" => self.remove_after = number(1..=u32::MAX)?,
            "servers_per_committee" => self.servers_per_committee = number(1..=u32::MAX)?,
            "lease" => self.lease = duration(100)?,
            "repair_every" => self.repair_every = duration(10)?,
            "gc_grace" => self.gc_grace = duration(0)?,
            "upload_lease" => self.upload_lease = duration(100)?,
            "tokens" => self.tokens = number(1..=1024)? as u16,
            "freshness" => {
                self.freshness = match value.trim_matches('"') {
                    "lease" => Freshness::Lease,
                    "forgetting" => Freshness::Forgetting,
                    _ => return Err(bad("lease or forgetting".into())),
                }
            }
            _ => {
                let keys = self.settings().into_iter().map(|(known, _)| known);
                let nearest = keys.min_by_key(|known| strsim::levenshtein(known, key));
                let nearest = nearest.unwrap_or_default();
                return Err(PolicyError::UnknownKey { key: key.into(), nearest });
            }
        }
        Ok(())
    }

    /// Every key with its value, as [`Policy::set`] reads them.
    pub fn settings(&self) -> Vec<(&'static str, String)> {
        let time = |duration| humantime::format_duration(duration).to_string();
        let freshness = match self.freshness {
            Freshness::Lease => "lease",
            Freshness::Forgetting => "forgetting",
        };
        vec![
            ("byzantine", self.resilience.byzantine.to_string()),
            ("crash", self.resilience.crash.to_string()),
            ("ms_faults", self.ms_faults.to_string()),
            ("epoch_every", time(self.epoch_every)),
            ("epoch_changes", self.epoch_changes.to_string()),
            ("epoch_min", time(self.epoch_min)),
            ("move_every", self.move_every.to_string()),
            ("view_timeout", time(self.view_timeout)),
            ("probe_every", time(self.probe_every)),
            ("evict_after", self.evict_after.to_string()),
            ("remove_after", self.remove_after.to_string()),
            ("servers_per_committee", self.servers_per_committee.to_string()),
            ("freshness", freshness.into()),
            ("lease", time(self.lease)),
            ("repair_every", time(self.repair_every)),
            ("gc_grace", time(self.gc_grace)),
            ("upload_lease", time(self.upload_lease)),
            ("tokens", self.tokens.to_string()),
        ]
    }

    /// How many members the membership service should have: `3f + 1`.
    pub fn service_size(&self) -> usize {
        3 * usize::from(self.ms_faults) + 1
    }
}
