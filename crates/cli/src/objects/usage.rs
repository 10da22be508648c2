//! `du`: how much is stored, in bytes as users count them.

use anyhow::Result;
use dbqs_client::{Bucket, Client};
use futures_util::TryStreamExt;
use serde_json::json;

use crate::{arguments::Prefix, output};

/// A count and its bytes: of the current objects, and of the other versions that have a value.
type Usage = [(u64, u64); 2];

fn add(sum: Usage, more: Usage) -> Usage {
    let ([current, old], [more_current, more_old]) = (sum, more);
    [(current, more_current), (old, more_old)].map(|(a, b)| (a.0 + b.0, a.1.saturating_add(b.1)))
}

async fn measure(bucket: Bucket, prefix: &str) -> dbqs_client::Result<Usage> {
    let count = async |sum, version: dbqs_client::VersionInfo| {
        let one = if version.deleted { (0, 0) } else { (1, version.object.size) };
        Ok(add(sum, if version.is_current { [one, (0, 0)] } else { [(0, 0), one] }))
    };
    bucket.list_versions(prefix).try_fold(Usage::default(), count).await
}

pub async fn show(client: &Client, prefix: Option<Prefix>, as_json: bool) -> Result<()> {
    let (names, key) = match prefix {
        Some(Prefix { bucket, key }) => (vec![bucket], key.unwrap_or_default()),
        None => (client.buckets().await?, String::new()),
    };
    let mut buckets = Vec::new();
    for name in names {
        buckets.push((measure(client.bucket(&name)?, &key).await?, name));
    }
    let total = buckets.iter().fold(Usage::default(), |sum, it| add(sum, it.0));
    if as_json {
        let fields = |[current, old]: Usage| json!({ "objects": current.0, "bytes": current.1, "old_versions": old.0, "old_bytes": old.1 });
        let each = Vec::from_iter(buckets.iter().map(|(usage, name)| {
            dbqs_node::view::merged(json!({ "bucket": name }), fields(*usage))
        }));
        return Ok(output::json(&dbqs_node::view::merged(
            fields(total),
            json!({ "buckets": each }),
        ))?);
    }
    buckets.extend((buckets.len() > 1).then(|| (total, "(all)".into())));
    let mut rows =
        vec![["BUCKET", "OBJECTS", "SIZE", "OLD VERSIONS", "OLD SIZE"].map(String::from).to_vec()];
    rows.extend(buckets.into_iter().map(|([current, old], name)| {
        vec![
            name,
            current.0.to_string(),
            output::bytes(current.1),
            old.0.to_string(),
            output::bytes(old.1),
        ]
    }));
    Ok(output::table(&rows)?)
}
