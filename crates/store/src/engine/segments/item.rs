//! The bytes of a segment: items, one after another.
//!
//! | Bytes | Field |
//! |---|---|
//! | 8 | Checksum of the rest of the head, seeded with the segment's salt and the item's offset |
//! | 8 | Checksum of the row and the body |
//! | 8 | Number of the batch |
//! | 1 + 1 | Kind, table |
//! | 2 + 2 + 4 + 4 | Lengths of the key, the name, the row and the body |
//! | | The key and the name, which end the head; then the row and the body |
//!
//! The head has a checksum of its own, so that damage to a value leaves its key known. Nobody outside
//! knows the salt, so no stored value can pass for an item when a reader searches past damage.

use bytes::{Buf, BufMut};
use twox_hash::XxHash3_64;

use crate::Table;

const FIXED_BYTES: usize = 38;
const CHECKSUM_BYTES: usize = 8;
/// It lets the search past damage skip most places without hashing.
pub const MAX_KEY_BYTES: usize = 2048;

/// What an item does.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Put,
    /// Its row is the number of the segment that held what it removes, or empty for a name.
    Remove,
    /// Ends a batch. Its row is the number of segments that the store has.
    Commit,
}

/// One write.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Item<'a> {
    pub kind: Kind,
    pub table: Table,
    pub key: &'a [u8],
    /// The key in the names table, for a header that has one.
    pub name: &'a [u8],
    /// The part that the index keeps a copy of.
    pub row: &'a [u8],
    /// The part that stays in the segment: a value, or the row of the names table.
    pub body: &'a [u8],
}

/// An item as it was read.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Found<'a> {
    /// If it is not intact, its row and its body are empty.
    pub item: Item<'a>,
    pub is_intact: bool,
    pub batch: u64,
    pub offset: u32,
    pub length: u32,
}

fn head_checksum(head: &[u8], salt: u64, offset: u32) -> u64 {
    XxHash3_64::oneshot_with_seed(salt ^ u64::from(offset), head)
}

impl<'a> Item<'a> {
    pub fn new(kind: Kind, table: Table, key: &'a [u8], row: &'a [u8]) -> Self {
        Self { kind, table, key, name: &[], row, body: &[] }
    }

    /// The number that a removal or a commit carries.
    pub fn number(&self) -> Option<u32> {
        self.row.try_into().ok().map(u32::from_le_bytes)
    }

    /// The bytes that it takes in a segment.
    pub fn length(&self) -> usize {
        FIXED_BYTES + self.key.len() + self.name.len() + self.row.len() + self.body.len()
    }

    fn checksum(&self) -> u64 {
        XxHash3_64::oneshot_with_seed(XxHash3_64::oneshot(self.row), self.body)
    }

    /// Appends it to `buffer`, for the place `offset` of a segment with this salt.
    pub fn encode(&self, buffer: &mut Vec<u8>, salt: u64, offset: u32, batch: u64) {
        debug_assert!(self.key.len().max(self.name.len()) <= MAX_KEY_BYTES);
        let start = buffer.len();
        buffer.put_u64_le(0);
        buffer.put_u64_le(self.checksum());
        buffer.put_u64_le(batch);
        buffer.put_slice(&[self.kind as u8, self.table as u8]);
        buffer.put_u16_le(self.key.len() as u16);
        buffer.put_u16_le(self.name.len() as u16);
        buffer.put_u32_le(self.row.len() as u32);
        buffer.put_u32_le(self.body.len() as u32);
        buffer.put_slice(self.key);
        buffer.put_slice(self.name);
        if let Some((checksum, head)) =
            buffer.get_mut(start..).and_then(<[u8]>::split_first_chunk_mut)
        {
            *checksum = head_checksum(head, salt, offset).to_le_bytes();
        }
        buffer.put_slice(self.row);
        buffer.put_slice(self.body);
    }
}

/// The item that `bytes` begin with, which lie at `offset` of a segment with this salt. `None` unless
/// its head is intact and it ends within them.
pub fn decode(bytes: &[u8], salt: u64, offset: u32) -> Option<Found<'_>> {
    let (mut fixed, rest) = bytes.split_at_checked(FIXED_BYTES)?;
    let (of_head, checksum, batch) = (fixed.get_u64_le(), fixed.get_u64_le(), fixed.get_u64_le());
    let kind = *[Kind::Put, Kind::Remove, Kind::Commit].get(usize::from(fixed.get_u8()))?;
    let table = *Table::ALL.get(usize::from(fixed.get_u8()))?;
    let (key, name) = (usize::from(fixed.get_u16_le()), usize::from(fixed.get_u16_le()));
    let (row, body) = (fixed.get_u32_le() as usize, fixed.get_u32_le() as usize);
    let head = bytes.get(CHECKSUM_BYTES..FIXED_BYTES + key + name)?;
    if batch == 0 || key.max(name) > MAX_KEY_BYTES || head_checksum(head, salt, offset) != of_head {
        return None;
    }
    let (key, rest) = rest.split_at_checked(key)?;
    let (name, rest) = rest.split_at_checked(name)?;
    let (row, rest) = rest.split_at_checked(row)?;
    let item = Item { kind, table, key, name, row, body: rest.get(..body)? };
    let is_intact = item.checksum() == checksum;
    let length = item.length().try_into().ok()?;
    let item = if is_intact { item } else { Item { row: &[], body: &[], ..item } };
    Some(Found { item, is_intact, batch, offset, length })
}

/// The items of a segment from the offset `start` on. It searches past damage, which shows as a gap
/// between one item's end and the next one's offset.
pub fn read_all(segment: &[u8], salt: u64, start: u32) -> impl Iterator<Item = Found<'_>> {
    let mut next = start as usize;
    std::iter::from_fn(move || {
        let found = (next..segment.len())
            .find_map(|offset| decode(segment.get(offset..)?, salt, offset.try_into().ok()?))?;
        next = found.offset as usize + found.length as usize;
        Some(found)
    })
}
