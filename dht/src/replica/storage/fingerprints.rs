//! Fingerprints of ranges, by which two replicas find where they differ without listing everything.
//!
//! A fingerprint is a real hash over the objects' keys and stamps, in order. A sum or an XOR would be
//! cheaper to maintain, but a writer could then make replicas that differ look equal.
//!
//! From level 2 it is a hash over the hashes of *blocks*, which are cached. A block ends after each
//! object whose position is a multiple of [`ROWS_PER_BLOCK`]. So replicas that hold the same objects
//! cut them alike, and a write changes only its own block.
//!
//! Members keep different fragments of one piece, so the hash leaves out in which form an object is
//! stored. Each block instead knows whether it has fragments, and whether one is not the member's own.
//!
//! Invariant: a cached block is what a scan of its positions would give.

use std::{collections::BTreeMap, sync::Arc};

use dbqs_config::{Level, Range, Ring, ServerId};
use dbqs_crypto::{Hash, Hasher, codec};
use dbqs_store::{Disk, StoreError};

use super::objects;
use crate::{
    protocol::{
        coding::{Form, Label},
        object::{ObjectKey, Stamp},
    },
    sync::message::{ENTRIES_PER_PAGE, Part},
};

/// How many objects a block has on average.
const ROWS_PER_BLOCK: u64 = 128;
/// Enough for 67 million objects, in about 50 MB. Further blocks are scanned each time.
const MAX_BLOCKS: usize = 1 << 19;

/// How well a replica holds the objects of some range. The worst of them decides.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Held {
    Whole,
    /// It has fragments, each of them its own for the current group.
    AsFragments,
    /// It has a fragment that is not, a piece whose row cannot be read, or a crowd that is not all hashed.
    Not,
}

/// The objects from the position `first` through the end of a block.
#[derive(Clone, Copy)]
struct Block {
    first: u64,
    count: u32,
    hash: Hash,
    held: Held,
}

/// The cached blocks of one replica, by their last position.
#[derive(Default)]
pub struct Fingerprints {
    blocks: BTreeMap<u64, Block>,
    /// The current ring, and this server's id in it.
    placement: Option<(Arc<Ring>, ServerId)>,
    /// How many rows have been scanned since the caller last cleared this.
    pub scanned: usize,
}

/// Hashes the key and the stamp of a header row.
pub fn add_row(hasher: &mut Hasher, key: &ObjectKey, row: &[u8]) -> Result<(), StoreError> {
    let stamp: Stamp = codec::decode_prefix(row)?;
    hasher.update(&objects::disk_key(key)).update(&stamp.hash.0);
    Ok(())
}

impl Fingerprints {
    /// Takes the current ring, which decides which fragments are this server's own.
    pub fn place(&mut self, ring: &Arc<Ring>, me: ServerId) {
        if self.placement.replace((ring.clone(), me)).is_none_or(|old| !Arc::ptr_eq(&old.0, ring)) {
            self.blocks.retain(|_, block| block.held == Held::Whole);
        }
    }

    fn held(&self, key: &ObjectKey, row: &[u8]) -> Held {
        let own = |(ring, me): &(Arc<Ring>, _)| Label::of(&ring.group(key.position()), key, *me);
        match objects::piece_row(key, row).map(|row| row.map(|it| it.form())) {
            None | Some(Ok(Form::Whole)) => Held::Whole,
            Some(Ok(form)) if form.is_held(self.placement.as_ref().and_then(own)) => {
                Held::AsFragments
            }
            _ => Held::Not,
        }
    }

    /// Drops the blocks that touch `range`.
    pub fn forget(&mut self, range: Range) {
        while let Some((&last, _)) =
            self.blocks.range(range.first()..).next().filter(|(_, it)| it.first <= range.last())
        {
            self.blocks.remove(&last);
        }
    }

    /// Fingerprints about the first `most` objects of a range. The result says which part of the
    /// range that covers.
    pub fn first_part(
        &mut self,
        disk: &Disk,
        level: Level,
        range: Range,
        most: usize,
    ) -> Result<(Part, Held), StoreError> {
        let (mut hasher, mut count, mut held) = (Hasher::new("dbqs fingerprint"), 0, Held::Whole);
        let mut through = range.last();
        if level == Level::ONE {
            through = objects::visit(disk, range, most, |key, row| {
                (count, self.scanned) = (count + 1, self.scanned + 1);
                add_row(&mut hasher, &key, &row)
            })?;
        }
        let mut rest = (level > Level::ONE).then_some(range);
        while let Some(unvisited) = rest {
            let (last, block) = self.next_block(disk, unvisited, most)?;
            // A part ends where a block does, so that both replicas find all of it in their caches.
            if count > 0 && (count + block.count) as usize > most {
                break;
            }
            if block.count > 0 {
                hasher.update(&block.hash.0);
            }
            (count, through, held) = (count + block.count, last, held.max(block.held));
            rest = range.after(last).filter(|_| last.is_multiple_of(ROWS_PER_BLOCK));
        }
        let range = range.through(through).unwrap_or(range);
        Ok((Part { range, count, fingerprint: hasher.finish() }, held))
    }

    /// The block that `range` begins with, and its last position. It is cut short where the range
    /// ends, or after about `most` objects.
    fn next_block(
        &mut self,
        disk: &Disk,
        range: Range,
        most: usize,
    ) -> Result<(u64, Block), StoreError> {
        let first = range.first();
        let cached = self.blocks.range(first..=range.last()).next();
        if let Some((last, block)) =
            cached.filter(|(_, it)| it.first == first && it.count as usize <= most)
        {
            return Ok((*last, *block));
        }
        let (mut hasher, mut count, mut last) = (Hasher::new("dbqs block"), 0, None);
        let is_end = |position: &u64| position.is_multiple_of(ROWS_PER_BLOCK);
        let (mut through, mut held, mut at_last) = (range.last(), Held::Whole, 0);
        for row in objects::rows(disk, range) {
            let (key, row) = row?;
            if let Some(last) = last.filter(|it| *it != key.position())
                && (is_end(&last) || count as usize >= most)
            {
                through = last;
                break;
            }
            at_last = if last == Some(key.position()) { at_last + 1 } else { 1 };
            if at_last > ENTRIES_PER_PAGE {
                (through, held) = (key.position(), Held::Not);
                break;
            }
            add_row(&mut hasher, &key, &row)?;
            (count, last, held) =
                (count + 1, Some(key.position()), held.max(self.held(&key, &row)));
        }
        self.scanned += count as usize;
        let block = Block { first, count, hash: hasher.finish(), held };
        if let Some(last) = last.filter(is_end).filter(|_| self.blocks.len() < MAX_BLOCKS) {
            // Only the end of a block was asked for, if a longer one is cached.
            if self.blocks.get(&last).is_none_or(|cached| first < cached.first) {
                self.blocks.insert(last, block);
            }
        }
        Ok((through, block))
    }
}

#[cfg(test)]
mod tests {
    use dbqs_crypto::Rng;
    use dbqs_store::{MemoryStore, Table};
    use rand::{Rng as _, SeedableRng};

    use super::*;
    use crate::protocol::object::{Class, Version};

    /// The parts of a range, as the asker cuts them.
    fn parts(cache: &mut Fingerprints, disk: &Disk, range: Range, most: usize) -> Vec<Part> {
        let mut rest = Some(range);
        let next = || {
            let (part, _) = cache.first_part(disk, Level::HIGHEST, rest?, most).unwrap();
            rest = range.after(part.range.last());
            Some(part)
        };
        std::iter::from_fn(next).collect()
    }

    #[test]
    fn cache_changes_no_fingerprint_and_saves_scanning_what_was_not_written() {
        let (mut disk, mut rng) =
            (Disk::new(Arc::new(MemoryStore::default())), Rng::seed_from_u64(1));
        let ids = Vec::from_iter((0..10_000).map(|_| Hash(rng.r#gen())));
        let mut cache = Fingerprints::default();
        for round in 0..60 {
            let written = if round == 0 { ids.len() } else { 3 };
            // Half the rounds change the ends of blocks.
            let is_chosen =
                |id: &&Hash| round % 2 == 0 || id.prefix().is_multiple_of(ROWS_PER_BLOCK);
            for id in
                ids.iter().cycle().skip(rng.gen_range(0..ids.len())).filter(is_chosen).take(written)
            {
                let key = objects::disk_key(&ObjectKey { id: *id, class: Class::Record });
                let stamp = Stamp { version: Version::default(), hash: Hash(rng.r#gen()) };
                match rng.gen_bool(0.6) {
                    true => disk.save(Table::Headers, &key, &stamp),
                    false => disk.remove(Table::Headers, &key),
                }
                cache.forget(Range::point(id.prefix()));
            }
            cache.scanned = 0;
            parts(&mut cache, &disk, Range::ALL, 2048);
            assert!(round == 0 || cache.scanned < 2000, "{}", cache.scanned);

            let range = Range::ALL.after(rng.r#gen()).unwrap();
            let asked = parts(&mut cache, &disk, range, [16, 512, 8192][round % 3]);
            let count: u32 = asked.iter().map(|it| it.count).sum();
            assert_eq!(count as usize, objects::rows(&disk, range).count());
            for part in asked {
                let source =
                    parts(&mut Fingerprints::default(), &disk, part.range, part.count as usize);
                assert_eq!(source, [part]);
            }
        }
    }
}
