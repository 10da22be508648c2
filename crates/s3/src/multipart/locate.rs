//! Finds a part again in the object that was made of it.

use std::ops;

use dbqs_client::{Metadata, ObjectInfo};
use s3s::{S3Result, s3_error};

use crate::{attributes, checksum::Checksum};

/// The lengths of the parts, if the object was uploaded in parts and they are known.
pub fn part_sizes(metadata: &Metadata) -> Option<Vec<u64>> {
    let run = |run: &str| {
        run.split_once('x').and_then(|(size, count)| {
            Some(std::iter::repeat_n(size.parse().ok()?, count.parse().ok()?))
        })
    };
    Some(
        metadata
            .get(attributes::PARTS)?
            .split(',')
            .filter_map(run)
            .flatten()
            .take(super::MAX_PARTS as usize)
            .collect(),
    )
}

/// The parts' checksums, or none if they were too many to keep.
pub fn part_checksums(metadata: &Metadata) -> Vec<Checksum> {
    let found = attributes::checksum(metadata).zip(metadata.get(attributes::PART_CHECKSUMS));
    let each = |(whole, all): (Checksum, &String)| {
        Vec::from_iter(all.split(',').map(|it| Checksum { value: it.into(), ..whole.clone() }))
    };
    found.map(each).unwrap_or_default()
}

/// The bytes of a part, and the number of parts if the object was uploaded in parts.
pub fn locate_part(info: &ObjectInfo, number: i32) -> S3Result<(ops::Range<u64>, Option<usize>)> {
    let (known, whole) = (part_sizes(&info.metadata), attributes::size(info));
    if known.is_none() && info.metadata.contains_key(attributes::UPLOAD) {
        return Err(s3_error!(
            NotImplemented,
            "The parts differ too much in size to be found again."
        ));
    }
    let (count, sizes) = (known.as_ref().map(Vec::len), known.unwrap_or_else(|| vec![whole]));
    let index = super::check_part_number(number)? as usize - 1;
    let size =
        sizes.get(index).ok_or_else(|| s3_error!(InvalidPart, "The object has no such part."))?;
    let start = sizes.iter().take(index).fold(0, |sum, size| size.saturating_add(sum)).min(whole);
    Ok((start..size.saturating_add(start).min(whole), count))
}
