//! Counts from several tasks at once, and takes a lock. With `dbqs dev` running:
//!
//! ```sh
//! cargo run -p dbqs-client --example counter -- dbqs-dev/client.toml
//! ```
//!
//! No increment is lost, however many copies of it run.

use dbqs_client::{Bucket, Change, Client, Condition, Error, Object};
use futures_util::future::try_join_all;

fn number(object: Option<&Object>) -> u64 {
    object.and_then(|it| str::from_utf8(it.bytes()).ok()?.parse().ok()).unwrap_or(0)
}

async fn increment(bucket: &Bucket) -> Result<(), Error> {
    let add_one = |old: Option<&Object>| Change::Put((number(old) + 1).to_string().into());
    bucket.update("visits", add_one).await.map(drop)
}

#[tokio::main]
async fn main() -> Result<(), Error> {
    let profile = std::env::args().nth(1).unwrap_or_else(|| "dbqs-dev/client.toml".into());
    let client = Client::from_profile(profile).await?;
    let bucket = client.bucket("counters")?;

    try_join_all((0..10).map(|_| increment(&bucket))).await?;
    println!("visits: {}", number(bucket.get("visits").await?.as_ref()));

    // Whoever creates the key holds the lock, and only its version releases that.
    match bucket.put_if("lock", std::process::id().to_string(), Condition::Absent).await {
        Ok(version) => {
            println!("took the lock");
            bucket.delete_if("lock", Condition::Version(version)).await?;
        }
        Err(Error::ConditionFailed { .. }) => println!("someone else holds the lock"),
        Err(error) => return Err(error),
    }
    client.close().await;
    Ok(())
}
