//! The Reed-Solomon code, on plain bytes. Its output is part of the stored format.
//!
//! A *body* is cut into data *shards* of one length, which is a multiple of 64. The last counts as padded
//! with zeros, and is stored without them.
//!
//! The code is linear: any shard is a weighted sum of any `data` others. The library works out the weights
//! once, on shards of one block. Its own decoder would spend more on setting up than a chunk's sums take.

use std::{
    collections::HashMap,
    ops::Range,
    sync::{Arc, LazyLock, Mutex, PoisonError},
};

use reed_solomon_simd::{
    decode, encode,
    engine::{DefaultEngine, Engine, tables::get_exp_log, utils::xor},
};

use super::Layout;

const ALIGNMENT: usize = 64;
/// So many blocks are summed at a time, which stay in the processor's first cache.
const BLOCKS_PER_TILE: usize = 64;

/// The lower bytes of 32 symbols, and then their upper bytes.
type Block = [u8; ALIGNMENT];
/// For each shard a block, whose symbols are the weights of the given shards in their order.
type Weights = Arc<[Block]>;
/// A layout, and the indexes of the given shards. There are about two thousand valid ones.
type Given = (Layout, Vec<u8>);

static ENGINE: LazyLock<DefaultEngine> = LazyLock::new(DefaultEngine::new);
static WEIGHTS: LazyLock<Mutex<HashMap<Given, Weights>>> = LazyLock::new(Mutex::default);

/// Appends `length` bytes of the sum of `shards`, each times its weight.
fn sum(weights: &Block, shards: &[&[u8]], length: usize, into: &mut Vec<u8>) -> Option<()> {
    let (lower, upper) = weights.split_at(ALIGNMENT / 2);
    let weights = lower.iter().zip(upper).map(|(low, high)| u16::from_le_bytes([*low, *high]));
    let mut product = [[0; ALIGNMENT]; BLOCKS_PER_TILE];
    for start in (0..length).step_by(size_of_val(&product)) {
        let mut total = [[0; ALIGNMENT]; BLOCKS_PER_TILE];
        for (shard, weight) in shards.iter().zip(weights.clone()).filter(|it| it.1 != 0) {
            let (rest, tile) = (shard.get(start..).unwrap_or_default(), product.as_flattened_mut());
            let (filled, padding) = tile.split_at_mut(rest.len().min(tile.len()));
            filled.copy_from_slice(rest.get(..filled.len())?);
            padding.fill(0);
            ENGINE.mul(&mut product, *get_exp_log().log.get(usize::from(weight))?);
            xor(&mut total, &product);
        }
        into.extend_from_slice(
            total.as_flattened().get(..size_of_val(&total).min(length - start))?,
        );
    }
    Some(())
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

    /// Runs the code on one block for each `given` index, which has a one in the place of that index.
    fn find_weights(self, given: &[u8]) -> Option<Weights> {
        let [low, high] = get_exp_log().exp.first()?.to_le_bytes();
        let unit = |place: usize| -> Block {
            std::array::from_fn(|at| {
                if at == place {
                    low
                } else if at == place + ALIGNMENT / 2 {
                    high
                } else {
                    0
                }
            })
        };
        let (data, parity) = (usize::from(self.data), usize::from(self.total - self.data));
        let units =
            given.iter().enumerate().map(|(place, index)| (usize::from(*index), unit(place)));
        let (originals, others): (Vec<_>, Vec<_>) = units.partition(|it| it.0 < data);
        let others = others.into_iter().map(|(index, block)| (index - data, block));
        let mut shards = decode(data, parity, originals.clone(), others).ok()?;
        shards.extend(originals.into_iter().map(|(index, block)| (index, block.into())));
        let mut all: Vec<_> =
            (0..data).map(|index| shards.remove(&index)).collect::<Option<_>>()?;
        all.extend(encode(data, parity, &all).ok()?);
        all.into_iter().map(|block| block.try_into().ok()).collect()
    }

    /// `given` are `data` different indexes, in rising order.
    fn weights(self, given: Vec<u8>) -> Option<Weights> {
        let (mut known, key) =
            (WEIGHTS.lock().unwrap_or_else(PoisonError::into_inner), (self, given));
        if let Some(weights) = known.get(&key) {
            return Some(weights.clone());
        }
        let weights = self.find_weights(&key.1)?;
        Some(known.entry(key).or_insert(weights).clone())
    }

    /// Appends the shard `index` of `body`.
    pub(super) fn append_shard(self, body: &[u8], index: u8, into: &mut Vec<u8>) -> Option<()> {
        if index < self.data {
            into.extend_from_slice(body.get(self.data_range(body.len(), index))?);
            return Some(());
        }
        let (weights, shards) =
            (self.weights((0..self.data).collect())?, Vec::from_iter(self.data_shards(body)));
        sum(weights.get(usize::from(index))?, &shards, self.padded_bytes(body.len()), into)
    }

    /// Appends to `into` the body that `data` shards with different indexes decode to.
    pub(super) fn restore(
        self,
        body_bytes: usize,
        mut given: Vec<(u8, &[u8])>,
        into: &mut Vec<u8>,
    ) -> Option<()> {
        given.sort_by_key(|it| it.0);
        for index in 0..self.data {
            if let Some((_, shard)) = given.iter().find(|it| it.0 == index) {
                into.extend_from_slice(shard);
                continue;
            }
            let (indexes, shards): (_, Vec<_>) = given.iter().copied().unzip();
            let length = self.shard_bytes(body_bytes, index);
            sum(self.weights(indexes)?.get(usize::from(index))?, &shards, length, into)?;
        }
        Some(())
    }
}
