//! Stores, reads and deletes a note. With `dbqs dev` running:
//!
//! ```sh
//! cargo run -p dbqs-client --example notes -- dbqs-dev/client.toml
//! ```

use dbqs_client::{Client, Error};

#[tokio::main]
async fn main() -> Result<(), Error> {
    let profile = std::env::args().nth(1).unwrap_or_else(|| "dbqs-dev/client.toml".into());
    let client = Client::from_profile(profile).await?;
    let notes = client.bucket("notes")?;

    let version = notes.put("today", "water the plants").await?;
    println!("wrote version {version}");
    if let Some(note) = notes.get("today").await? {
        println!("read back: {}", String::from_utf8_lossy(note.bytes()));
    }
    notes.delete("today").await?;

    let id = client.put_blob("the same bytes always have the same id").await?;
    println!("stored blob {id}");
    client.close().await;
    Ok(())
}
