//! Finds a part again in the object that was made of it.

use std::ops;

use dbqs_client::ObjectInfo;
use s3s::{S3Result, s3_error};

use crate::attributes;

/// The bytes of a part, and the number of parts if the object was uploaded in parts.
pub fn locate_part(info: &ObjectInfo, number: i32) -> S3Result<(ops::Range<u64>, Option<usize>)> {
    let runs = match info.metadata.get(attributes::PARTS) {
        None if info.metadata.contains_key(attributes::UPLOAD) => {
            return Err(s3_error!(
                NotImplemented,
                "The parts differ too much in size to be found again."
            ));
        }
        runs => runs,
    };
    let run = |run: &str| {
        run.split_once('x').and_then(|(size, count)| {
            Some(std::iter::repeat_n(size.parse().ok()?, count.parse().ok()?))
        })
    };
    let sizes: Vec<u64> = match runs {
        Some(runs) => {
            runs.split(',').filter_map(run).flatten().take(super::MAX_PARTS as usize).collect()
        }
        None => vec![info.size],
    };
    let index = super::check_part_number(number)? as usize - 1;
    let size =
        sizes.get(index).ok_or_else(|| s3_error!(InvalidPart, "The object has no such part."))?;
    let start =
        sizes.iter().take(index).fold(0, |sum, size| size.saturating_add(sum)).min(info.size);
    Ok((start..size.saturating_add(start).min(info.size), runs.map(|_| sizes.len())))
}
