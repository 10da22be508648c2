//! What the answers of all operations have in common.

use s3s::dto::Owner;
use s3s::{S3Response, S3Result};

/// What a handler gives.
pub type Reply<T> = S3Result<S3Response<T>>;

pub fn reply<T>(output: T) -> Reply<T> {
    Ok(S3Response::new(output))
}

pub fn owner() -> Option<Owner> {
    Some(Owner { display_name: Some("dbqs".into()), id: Some("dbqs".into()) })
}
