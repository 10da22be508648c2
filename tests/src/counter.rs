//! A counter that many writers increment with conditional writes.

use std::time::{Duration, Instant};

use dbqs_client::{Bucket, Change, Error, Object};

const KEY: &str = "counter";

/// How one writer's increments have ended.
#[derive(Debug, Clone, Copy, Default)]
pub struct Increments {
    pub acknowledged: u64,
    pub unknown: u64,
    /// Those that are known to have had no effect.
    pub failed: u64,
}

fn number(object: Option<&Object>) -> u64 {
    object.map_or(0, |it| str::from_utf8(it.bytes()).unwrap().parse().unwrap())
}

pub async fn read(bucket: &Bucket) -> Result<u64, Error> {
    Ok(number(bucket.get(KEY).await?.as_ref()))
}

pub async fn increment(bucket: &Bucket) -> Result<(), Error> {
    bucket.update(KEY, |old| Change::Put((number(old) + 1).to_string().into())).await.map(drop)
}

pub async fn increment_until(bucket: Bucket, until: Instant, pause: Duration) -> Increments {
    let mut increments = Increments::default();
    while Instant::now() < until {
        match increment(&bucket).await {
            Ok(()) => increments.acknowledged += 1,
            Err(error) if error.outcome_unknown() => increments.unknown += 1,
            Err(_) => increments.failed += 1,
        }
        if !pause.is_zero() {
            tokio::time::sleep(pause).await;
        }
    }
    increments
}
