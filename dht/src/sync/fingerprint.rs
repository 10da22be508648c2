//! Fingerprints of ranges, by which two replicas find where they differ without listing everything.

use dbqs_config::Range;
use dbqs_crypto::{Hasher, codec};
use dbqs_store::{Disk, StoreError};

use super::message::Part;
use crate::{protocol::object::Stamp, replica::storage::objects};

/// Fingerprints about the first `most` objects of a range, from their keys and stamps alone. The
/// result says which part of the range that covers.
///
/// It is a real hash over the objects in order. A sum or an XOR would be cheaper to maintain, but a
/// writer could then make replicas that differ look equal.
pub fn first_part(disk: &Disk, range: Range, most: usize) -> Result<Part, StoreError> {
    let (mut hasher, mut count) = (Hasher::new("dbqs fingerprint"), 0);
    let through = objects::visit(disk, range, most, |key, row| {
        let stamp: Stamp = codec::decode_prefix(&row)?;
        hasher.update(&objects::disk_key(&key)).update(&stamp.hash.0);
        count += 1;
        Ok(())
    })?;
    Ok(Part { range: range.through(through).unwrap_or(range), count, fingerprint: hasher.finish() })
}
