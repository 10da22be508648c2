//! The Reed-Solomon code, on plain bytes. Its output is part of the stored format.
//!
//! A *body* is cut into data *shards* of one length, which is a multiple of 64. The last counts as padded
//! with zeros, and is stored without them.

use std::{borrow::Cow, ops::Range};

use reed_solomon_simd::{ReedSolomonDecoder, ReedSolomonEncoder};

use super::Layout;

const ALIGNMENT: usize = 64;

fn padded(shard: &[u8], length: usize) -> Cow<'_, [u8]> {
    let mut shard = Cow::Borrowed(shard);
    if shard.len() < length {
        shard.to_mut().resize(length, 0);
    }
    shard
}

impl Layout {
    fn padded_bytes(self, body_bytes: usize) -> usize {
        body_bytes.div_ceil(self.data.into()).next_multiple_of(ALIGNMENT)
    }

    /// The stretch of a body that the data shard `index` is.
    pub fn data_range(self, body_bytes: usize, index: u8) -> Range<usize> {
        let start = |index: usize| body_bytes.min(index * self.padded_bytes(body_bytes));
        start(index.into())..start(usize::from(index) + 1)
    }

    /// The stored length of a shard.
    pub(super) fn shard_bytes(self, body_bytes: usize, index: u8) -> usize {
        match index < self.data {
            true => self.data_range(body_bytes, index).len(),
            false => self.padded_bytes(body_bytes),
        }
    }

    pub(super) fn data_shards(self, body: &[u8]) -> impl Iterator<Item = &[u8]> {
        (0..self.data).filter_map(move |index| body.get(self.data_range(body.len(), index)))
    }

    /// Calls `visit` with all shards of `body`, in order. `None` if the layout needs parity, and the
    /// body is empty.
    pub(super) fn with_shards<T>(
        self,
        body: &[u8],
        visit: impl FnOnce(&[&[u8]]) -> T,
    ) -> Option<T> {
        let mut shards: Vec<_> = self.data_shards(body).collect();
        if self.total == self.data {
            return Some(visit(&shards));
        }
        let (length, parity) = (self.padded_bytes(body.len()), self.total - self.data);
        let mut encoder = ReedSolomonEncoder::new(self.data.into(), parity.into(), length).ok()?;
        shards.iter().try_for_each(|it| encoder.add_original_shard(padded(it, length))).ok()?;
        let encoded = encoder.encode().ok()?;
        shards.extend(encoded.recovery_iter());
        Some(visit(&shards))
    }

    /// Appends to `into` the body that `data` shards with different indexes decode to.
    pub(super) fn restore(
        self,
        body_bytes: usize,
        shards: &[(u8, &[u8])],
        into: &mut Vec<u8>,
    ) -> Option<()> {
        let given = |index: u8| shards.iter().find(|it| it.0 == index).map(|it| it.1);
        if let Some(data) = (0..self.data).map(given).collect::<Option<Vec<_>>>() {
            data.into_iter().for_each(|shard| into.extend_from_slice(shard));
            return Some(());
        }
        let (length, parity) = (self.padded_bytes(body_bytes), self.total - self.data);
        let mut decoder = ReedSolomonDecoder::new(self.data.into(), parity.into(), length).ok()?;
        for (index, shard) in shards {
            let added = match index.checked_sub(self.data) {
                Some(parity) => decoder.add_recovery_shard(parity.into(), shard),
                None => decoder.add_original_shard((*index).into(), padded(shard, length)),
            };
            added.ok()?;
        }
        let decoded = decoder.decode().ok()?;
        for index in 0..self.data {
            let shard = given(index).or_else(|| decoded.restored_original(index.into()))?;
            into.extend_from_slice(shard.get(..self.shard_bytes(body_bytes, index))?);
        }
        Some(())
    }
}
