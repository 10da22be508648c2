//! What a durable batch does to the index. Commits, cleaning and recovery all come through here.

use bytes::Bytes;

use super::{
    files::{Location, Segments},
    index::{self, Entry, Index},
    item::{Item, Kind},
    usage::Usage,
};
use crate::{StoreError, Table};

/// Applies the items of one batch, in order.
pub fn apply<'a>(
    items: impl IntoIterator<Item = (Item<'a>, Location)>,
    index: &Index,
    segments: &Segments,
    usage: &mut Usage,
) -> Result<(), StoreError> {
    // An object's value and header follow each other, and so cost one lookup and one write.
    let mut open: Option<(Vec<u8>, Entry)> = None;
    // A commit begins with the names that it removes. Cleaning drops those items.
    let mut removes_names = false;
    for (item, at) in items {
        usage.of(at.segment).total = u64::from(at.offset + at.length);
        if item.kind == Kind::Commit {
            continue;
        }
        let key = index::key_of(item.table, item.key);
        if item.table == Table::Names {
            removes_names = true;
            index.put(&key, None);
            continue;
        }
        if let Some((key, entry)) = open.take_if(|(other, _)| *other != key) {
            index.put_entry(&key, &entry);
        }
        let (_, entry) = match &mut open {
            Some(open) => open,
            None => {
                let entry = index.entry(&key)?;
                open.insert((key, entry))
            }
        };
        let new = (item.kind == Kind::Put).then_some(at);
        let old = std::mem::replace(entry.at(item.table), new);
        usage.repoint(old, new);
        if item.kind == Kind::Remove {
            usage.add_removal(at, item.number().unwrap_or(at.segment));
        }
        if item.table == Table::Values {
            continue;
        }
        entry.row = new.map(|_| Bytes::copy_from_slice(item.row)).unwrap_or_default();
        let was_named = std::mem::replace(&mut entry.is_named, !item.name.is_empty());
        if entry.is_named {
            index.put_name(item.name, at, item.key);
        } else if let Some(old) = old.filter(|_| was_named && !removes_names) {
            // A name that cannot be read stays, and scans skip it.
            if let Ok((name, _)) = segments.read(old) {
                index.put(&index::key_of(Table::Names, &name), None);
            }
        }
    }
    open.iter().for_each(|(key, entry)| index.put_entry(key, entry));
    Ok(())
}
