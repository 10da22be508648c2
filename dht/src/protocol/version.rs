//! The order of the writes of a record.

use std::{fmt, str::FromStr};

use dbqs_config::{Configuration, Epoch, Level, UnixTime};
use serde::{Deserialize, Serialize};

/// Orders the writes of a record: by epoch, then by counter, then by nonce.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(from = "Encoded", into = "Encoded")]
pub struct Version {
    /// The epoch in which the version was picked, or zero at format level 1. So a counter that a
    /// hostile writer or a wrong clock has used up is free again in the next epoch.
    pub epoch: Epoch,
    /// Orders the writes within an epoch. It is usually taken from the writer's clock.
    pub counter: u64,
    /// Keeps two writers from picking one version. It holds the count of the key's writes, the
    /// writer's clock and random bits.
    pub nonce: [u8; 16],
}

/// A version as it is sent and stored. The epoch is the upper half of one number, whose encoding is
/// as short as its value allows. So a version of level 1, which had a counter of 64 bits, keeps its
/// bytes.
#[derive(Serialize, Deserialize)]
struct Encoded {
    counter: u128,
    #[serde(with = "serde_bytes")]
    nonce: [u8; 16],
}

impl From<Version> for Encoded {
    fn from(Version { epoch, counter, nonce }: Version) -> Self {
        Self { counter: u128::from(epoch.0) << 64 | u128::from(counter), nonce }
    }
}

impl From<Encoded> for Version {
    fn from(Encoded { counter, nonce }: Encoded) -> Self {
        Self { epoch: Epoch((counter >> 64) as u64), counter: counter as u64, nonce }
    }
}

/// The lengths of the first two parts of a nonce. The rest is random.
const COUNT_BITS: u32 = 56;
const CLOCK_BITS: u32 = 40;
const MAX_COUNT: u64 = (1 << COUNT_BITS) - 1;

/// Shows the count of the key's writes, a dash, and the rest in hexadecimal. The count comes first
/// because programs that were written for level 1 read it.
impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Epoch(epoch), counter, nonce) =
            (self.epoch, self.counter, u128::from_be_bytes(self.nonce));
        match epoch {
            0 => write!(f, "{counter}-{nonce:032x}"),
            _ => write!(
                f,
                "{}-{epoch:016x}{counter:016x}{:018x}",
                self.count(),
                nonce << COUNT_BITS >> COUNT_BITS
            ),
        }
    }
}

/// The text is not that of a version.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("expected a version as `dbqs stat` shows it: a number, a dash and hexadecimal digits")]
pub struct NotAVersion;

/// Reads just what `Display` writes.
impl FromStr for Version {
    type Err = NotAVersion;

    fn from_str(text: &str) -> Result<Self, NotAVersion> {
        let parse = || {
            let (count, digits) = text.split_once('-')?;
            let (count, hex) = (count.parse::<u64>().ok()?, |it| u128::from_str_radix(it, 16).ok());
            let (place, nonce) = match digits.split_at_checked(32)? {
                (nonce, "") => (u128::from(count), hex(nonce)?),
                (place, rest) => {
                    (hex(place)?, u128::from(count) << (128 - COUNT_BITS) | hex(rest)?)
                }
            };
            Some(Self::from(Encoded { counter: place, nonce: nonce.to_be_bytes() }))
        };
        parse().filter(|version| version.to_string() == text).ok_or(NotAVersion)
    }
}

impl Version {
    /// The base of a conditional write to a key that has never been written. It is below the version of
    /// every plain write.
    pub const ABSENT: Self = Self { epoch: Epoch(0), counter: 1, nonce: [0; 16] };

    /// The very next version in the order, so that no plain write can fall between the two. `None` if
    /// the nonce is used up.
    pub fn successor(self) -> Option<Self> {
        Some(Self { nonce: u128::from_be_bytes(self.nonce).checked_add(1)?.to_be_bytes(), ..self })
    }

    /// Bytes that sort as the versions do.
    pub(super) fn to_ordered_bytes(self) -> [u8; 32] {
        let mut bytes = [0; 32];
        bytes[..16].copy_from_slice(&Encoded::from(self).counter.to_be_bytes());
        bytes[16..].copy_from_slice(&self.nonce);
        bytes
    }

    /// Whether this is the place of a pending seal, and not the version of a record.
    pub fn is_pending(&self) -> bool {
        (self.epoch, self.counter) == (Epoch(0), 0)
    }

    /// Whether it was picked at format level 1, which is before any other was, or is a successor of such a
    /// version.
    pub fn is_of_level_1(&self) -> bool {
        self.epoch == Epoch(0)
    }

    /// The epoch of the versions that are picked under this configuration. No valid version names a
    /// later one.
    pub fn current_epoch(configuration: &Configuration) -> Epoch {
        if configuration.level() == Level::ONE { Epoch(0) } else { configuration.epoch() }
    }

    /// How many writes of the key have led to this one. At level 1 the counter stands for that.
    fn count(self) -> u64 {
        match self.epoch {
            Epoch(0) => self.counter.min(MAX_COUNT),
            _ => (u128::from_be_bytes(self.nonce) >> (128 - COUNT_BITS)) as u64,
        }
    }

    /// The nonce of a write that follows this one: the count, the clock in milliseconds, and random
    /// bits. Of two writes that follow one version with one counter, the later so sorts higher.
    fn nonce(self, clock: UnixTime, random: u32) -> [u8; 16] {
        let (count, clock) =
            ((self.count() + 1).min(MAX_COUNT), clock.0 / 1000 % (1 << CLOCK_BITS));
        let ordered = u128::from(count) << CLOCK_BITS | u128::from(clock);
        (ordered << u32::BITS | u128::from(random)).to_be_bytes()
    }

    /// Picks a version above this one, which is the highest that a quorum has shown. Returns `None`
    /// if the counters of `epoch` are used up.
    ///
    /// Safety does not rest on the clock. It only makes a write that failed, and that the quorum
    /// did not show, lose against one that began later.
    pub fn pick_above(self, epoch: Epoch, clock: UnixTime, random: u32) -> Option<Self> {
        let lowest = if self.epoch < epoch { 1 } else { self.counter.checked_add(1)? };
        let nonce = self.nonce(clock, random);
        Some(Self { epoch: epoch.max(self.epoch), counter: lowest.max(clock.0), nonce })
    }

    /// A version just above this one, for a writer that skips the read phase. Any write that has
    /// come between has a higher version, which is how it is noticed. `None` if the counter is used
    /// up.
    pub fn next_counter(self, random: u32) -> Option<Self> {
        let nonce = self.nonce(UnixTime(0), random);
        Some(Self { counter: self.counter.checked_add(1)?, nonce, ..self })
    }
}
