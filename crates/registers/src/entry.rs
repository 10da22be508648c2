//! A register's value with its timestamp, and how servers' claims about them are weighed.

use bytes::Bytes;
use dbqs_crypto::{Hash, PublicKey, Purpose, Rng, SecretKey, Signature};
use rand::Rng as _;
use serde::{Deserialize, Serialize};

use crate::Error;

/// The largest value that a register holds.
pub const MAX_VALUE_BYTES: usize = 16 << 10;

/// How far a timestamp's counter may be ahead of what a correct server is known to have reached. At
/// this pace, nobody can use the counters up.
pub(crate) const LONGEST_LEAD: u64 = 1 << 16;

/// The timestamp that orders writes. The value's hash is part of the order, so one writer's two
/// values for one counter and nonce are just two writes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Stamp {
    pub counter: u64,
    pub nonce: [u8; 16],
    pub hash: Hash,
}

impl Purpose for Stamp {
    const TAG: &str = "dbqs register entry";
}

/// A value with its timestamp. The default stands for a register that has never been written.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    pub stamp: Stamp,
    pub value: Bytes,
    /// The writer's signature over the stamp, in the protocols whose writers sign.
    pub signature: Option<Signature>,
}

/// The two keys that a register trusts: the administrator changes its servers, and the client
/// writes it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Owners {
    pub administrator: PublicKey,
    pub client: PublicKey,
}

impl Owners {
    /// The register's id, which every signature covers.
    pub fn scope(&self) -> Hash {
        Hash::of("dbqs register id", &self.administrator)
    }

    /// Whether the key is the administrator's or the client's.
    pub fn has(&self, key: &PublicKey) -> bool {
        [self.administrator, self.client].contains(key)
    }
}

impl Entry {
    /// An unsigned entry for a new write, with the counter after `counter`. Fails if there is none
    /// left.
    pub fn after(counter: u64, value: Bytes, rng: &mut Rng) -> Result<Self, Error> {
        let counter = counter
            .checked_add(1)
            .ok_or_else(|| Error::Refused("a faulty writer has used up the timestamps".into()))?;
        Ok(Self {
            stamp: Stamp { counter, nonce: rng.r#gen(), hash: Hash::of_bytes(&value) },
            value,
            signature: None,
        })
    }

    /// This entry with the writer's signature over its stamp.
    pub fn signed(self, owners: &Owners, writer: &SecretKey) -> Self {
        Self { signature: Some(writer.sign(&self.stamp.digest(&owners.scope()))), ..self }
    }

    /// Whether the value matches the hash in its stamp, and is not too large. Among intact entries,
    /// equal stamps mean equal values.
    pub fn is_intact(&self) -> bool {
        match self.stamp.counter {
            0 => *self == Self::default(),
            _ => {
                self.value.len() <= MAX_VALUE_BYTES
                    && Hash::of_bytes(&self.value) == self.stamp.hash
            }
        }
    }

    /// Whether the entry is intact, and is either signed by the register's client or never written.
    pub fn is_authentic(&self, owners: &Owners) -> bool {
        let verifies = |signature| {
            owners.client.verify(&self.stamp.digest(&owners.scope()), &signature).is_ok()
        };
        self.is_intact() && (self.stamp.counter == 0 || self.signature.is_some_and(verifies))
    }

    /// The value, or `None` if the register has never been written.
    pub fn into_value(self) -> Option<Bytes> {
        (self.stamp.counter > 0).then_some(self.value)
    }
}

/// The newest entry that more than `liars` servers show.
pub(crate) fn vouched<'a>(
    shown: impl Iterator<Item = &'a Entry>,
    liars: usize,
) -> Option<&'a Entry> {
    let mut shown: Vec<_> = shown.collect();
    shown.sort_by_key(|entry| entry.stamp);
    shown.chunk_by(|a, b| a.stamp == b.stamp).rfind(|same| same.len() > liars)?.first().copied()
}

/// The highest stamp that more than `liars` servers reach. No liar can raise it, and whatever is
/// below it is *countermanded*: a correct server has seen something newer.
pub(crate) fn floor(claimed: impl Iterator<Item = Stamp>, liars: usize) -> Stamp {
    let mut claimed: Vec<_> = claimed.collect();
    claimed.sort_unstable();
    claimed.into_iter().nth_back(liars).unwrap_or_default()
}
