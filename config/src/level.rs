//! Levels, and what a configuration has from level 2 on.
//!
//! A *level* fixes all that a cluster stores, sends and decides. Level 1 is frozen, byte for byte,
//! since servers of every release run it side by side. [`crate::upgrade`] moves a cluster up.

use std::{fmt, time::Duration};

use serde::{Deserialize, Serialize};

use crate::{Epoch, Policy, PolicyError, UnixTime};

const DAY: Duration = Duration::from_secs(24 * 3600);
const CENTURY: Duration = Duration::from_secs(36_500 * DAY.as_secs());

/// The number of a level. A peer may name one that this build does not have.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Level(pub u8);

impl Level {
    /// The level of the first release.
    pub const ONE: Self = Self(1);
    /// Adds, among other things, the agreed time and the endorsement of what the cluster key signs.
    pub const TWO: Self = Self(2);
    /// The highest level that this build runs, and the level of new clusters.
    pub const HIGHEST: Self = Self::TWO;
}

impl Default for Level {
    fn default() -> Self {
        Self::ONE
    }
}

impl fmt::Display for Level {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The fields of a configuration that its [`Head`](crate::Head) has no room for. At level 1 all
/// have their default.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Parameters {
    pub level: Level,
    /// The first epoch at `level`, from level 2 on.
    pub level_since: Epoch,
    /// The agreed time: the median of `2f + 1` members' clocks when the epoch before ended. It
    /// never falls. A cluster's first epoch has none.
    pub time: Option<UnixTime>,
    /// How long a server stays evicted before it is removed.
    pub remove_after: Duration,
    /// Whether groups keep large values as erasure-coded fragments.
    pub coding: bool,
    /// For how long the revoking of an account can be undone.
    pub revoke_grace: Duration,
}

/// One field of [`Parameters`], as an entry of the roster. A field with its default has no entry,
/// so a new field is a new variant, and changes the bytes of no earlier configuration.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Parameter {
    Level { level: Level, since: Epoch },
    Time(Option<UnixTime>),
    RemoveAfter(Duration),
    Coding(bool),
    RevokeGrace(Duration),
}

/// A setting that cannot be applied, and its place among those of its request.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{error}")]
pub struct BadSetting {
    pub index: usize,
    pub error: PolicyError,
}

/// A period that is written as a time, or as so many of the longest epochs.
enum Period {
    Time(Duration),
    Epochs(u32),
}

impl Period {
    fn parse(key: &str, value: &str) -> Result<Self, PolicyError> {
        let epochs = value.parse().ok().filter(|epochs| *epochs > 0).map(Self::Epochs);
        let time = humantime::parse_duration(value).ok();
        let time = time.filter(|time| (Duration::from_millis(10)..=CENTURY).contains(time));
        epochs.or(time.map(Self::Time)).ok_or_else(|| PolicyError::BadValue {
            key: key.into(),
            value: value.into(),
            expected: "a duration such as 30d, from 10ms to 36500d, or a number of epochs".into(),
        })
    }
}

fn parse_time(key: &str, value: &str) -> Result<Duration, PolicyError> {
    let time = humantime::parse_duration(value).ok().filter(|time| *time <= CENTURY);
    time.ok_or_else(|| PolicyError::BadValue {
        key: key.into(),
        value: value.into(),
        expected: "a duration such as 30d, from 0s to 36500d".into(),
    })
}

fn parse_switch(key: &str, value: &str) -> Result<bool, PolicyError> {
    value.parse().map_err(|_| PolicyError::BadValue {
        key: key.into(),
        value: value.into(),
        expected: "true or false".into(),
    })
}

impl Parameters {
    /// The parameters of a new cluster at this level.
    pub fn new(level: Level) -> Self {
        match level {
            Level::ONE => Self::default(),
            _ => Self {
                level,
                level_since: Epoch::FIRST,
                time: None,
                remove_after: 30 * DAY,
                coding: true,
                revoke_grace: 30 * DAY,
            },
        }
    }

    /// Goes up to `level` from the epoch `since`. The policy's `remove_after`, which counts epochs,
    /// is converted into a time.
    pub fn raise(&mut self, level: Level, since: Epoch, policy: &Policy) {
        (self.level, self.level_since, self.coding) = (level, since, true);
        self.remove_after = policy.epoch_every.saturating_mul(policy.remove_after);
        self.revoke_grace = Self::new(level).revoke_grace;
    }

    /// Applies each `KEY=VALUE` as this level reads it. After an error, `self` and `policy` may be
    /// half changed, so work on copies.
    pub fn set(&mut self, policy: &mut Policy, settings: &[String]) -> Result<(), BadSetting> {
        let mut remove_after = Period::Time(self.remove_after);
        for (index, setting) in settings.iter().enumerate() {
            let applied = match setting.split_once('=').map(|it| (it.0.trim(), it.1.trim())) {
                Some((key @ "remove_after", value)) if self.level >= Level::TWO => {
                    Period::parse(key, value).map(|period| remove_after = period)
                }
                Some((key @ "coding", value)) if self.level >= Level::TWO => {
                    parse_switch(key, value).map(|coding| self.coding = coding)
                }
                Some((key @ "revoke_grace", value)) if self.level >= Level::TWO => {
                    parse_time(key, value).map(|time| self.revoke_grace = time)
                }
                _ => policy.set(setting).map_err(|error| self.with_nearest_key(policy, error)),
            };
            applied.map_err(|error| BadSetting { index, error })?;
        }
        if self.level >= Level::TWO {
            self.remove_after = match remove_after {
                Period::Time(time) => time,
                Period::Epochs(epochs) => policy.epoch_every.saturating_mul(epochs),
            };
            // The count of epochs decides nothing any more, but programs still read it in the
            // status.
            let epochs = self.remove_after.as_nanos().div_ceil(policy.epoch_every.as_nanos());
            policy.remove_after = epochs.try_into().unwrap_or(u32::MAX);
        }
        Ok(())
    }

    /// Lets the error for an unknown key suggest any key of this level.
    fn with_nearest_key(&self, policy: &Policy, mut error: PolicyError) -> PolicyError {
        if let PolicyError::UnknownKey { key, nearest } = &mut error {
            let keys = self.settings(policy).into_iter().map(|(known, _)| known);
            *nearest = keys.min_by_key(|known| strsim::levenshtein(known, key)).unwrap_or(nearest);
        }
        error
    }

    /// Every key with its value, as [`Parameters::set`] reads them.
    pub fn settings(&self, policy: &Policy) -> Vec<(&'static str, String)> {
        let mut settings = policy.settings();
        for (key, value) in &mut settings {
            if *key == "remove_after" && self.level >= Level::TWO {
                *value = format_period(self.remove_after);
            }
        }
        if self.level >= Level::TWO {
            settings.push(("coding", self.coding.to_string()));
            settings.push(("revoke_grace", format_period(self.revoke_grace)));
        }
        settings
    }

    fn all(&self) -> [Parameter; 5] {
        [
            Parameter::Level { level: self.level, since: self.level_since },
            Parameter::Time(self.time),
            Parameter::RemoveAfter(self.remove_after),
            Parameter::Coding(self.coding),
            Parameter::RevokeGrace(self.revoke_grace),
        ]
    }

    /// The fields whose values differ from those in `base`.
    pub(crate) fn changes_from(&self, base: &Self) -> impl Iterator<Item = Parameter> + use<> {
        self.all().into_iter().zip(base.all()).filter(|(new, old)| new != old).map(|(new, _)| new)
    }

    /// Sets the field that `parameter` stands for.
    pub(crate) fn insert(&mut self, parameter: Parameter) {
        match parameter {
            Parameter::Level { level, since } => (self.level, self.level_since) = (level, since),
            Parameter::Time(time) => self.time = time,
            Parameter::RemoveAfter(period) => self.remove_after = period,
            Parameter::Coding(coding) => self.coding = coding,
            Parameter::RevokeGrace(period) => self.revoke_grace = period,
        }
    }
}

/// Formats a period in days, such as `30d` or `1d 12h`. `humantime` alone would count in months of
/// 30.44 days.
pub fn format_period(period: Duration) -> String {
    let days = period.as_secs() / DAY.as_secs();
    let rest = period - Duration::from_secs(days * DAY.as_secs());
    match (days, humantime::format_duration(rest)) {
        (0, rest) => rest.to_string(),
        _ if rest.is_zero() => format!("{days}d"),
        (_, rest) => format!("{days}d {rest}"),
    }
}
