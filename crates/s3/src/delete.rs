//! DeleteObject and DeleteObjects. With a version's id they remove that for good.

use dbqs_client::{Version, Versioning, internal};
use futures_util::{StreamExt, stream};
use http::StatusCode;
use s3s::dto::{DeleteObjectsOutput, DeletedObject, Error};
use s3s::{Body, S3Result};

use crate::document::{Element, malformed};
use crate::error::OrS3;
use crate::lookup::{self, Wanted};
use crate::reply::{self, Reply};
use crate::request::{Request, header};
use crate::write_conditions::Conditions;
use crate::{Gateway, amendments, body, lock, write};

const MAX_KEYS_PER_DELETE: usize = 1000;
pub const DELETES_IN_FLIGHT: usize = 64;

/// The delete marker that was added or removed, if any.
type Marker = Option<Version>;

#[derive(Clone)]
struct Deleter {
    gateway: Gateway,
    bucket: dbqs_client::Bucket,
    bypasses: bool,
}

impl Deleter {
    async fn new(gateway: &Gateway, bucket: &str, bypasses: bool) -> S3Result<Self> {
        Ok(Self {
            gateway: gateway.clone(),
            bucket: gateway.bucket_to_delete_from(bucket).await?,
            bypasses,
        })
    }

    async fn delete(
        &self,
        key: &str,
        wanted: Wanted,
        conditions: Option<Conditions>,
    ) -> S3Result<Marker> {
        // Without versioning the null version is the current one, and deleting it takes no `purge`.
        let is_current = wanted == Wanted::Current
            || (wanted == Wanted::Null
                && self.gateway.settings(self.bucket.name()).await?.versioning == Versioning::Off);
        let tombstone = match conditions {
            _ if !is_current => return Box::pin(self.remove(key, wanted, conditions)).await,
            Some(conditions) => conditions.delete(&self.bucket, key).await?,
            None => internal::delete(&self.bucket, key).await.or_s3()?,
        };
        Ok(tombstone.filter(internal::is_kept))
    }

    async fn remove(
        &self,
        key: &str,
        wanted: Wanted,
        conditions: Option<Conditions>,
    ) -> S3Result<Marker> {
        let (gateway, name) = (&self.gateway, self.bucket.name());
        let Some(mut version) = wanted.head(&self.bucket, key).await? else { return Ok(None) };
        let is_amended = amendments::apply(gateway, name, &mut version.object).await?.is_some();
        conditions.map_or(Ok(()), |it| it.check_version(&version.object))?;
        lock::check_removal(&version.object.metadata, self.bypasses)?;
        self.bucket.remove_version(key, version.object.version).await.or_s3()?;
        if is_amended {
            // The version is gone whether or not this key may tidy up after it.
            amendments::forget(gateway, name, &version.object).await.ok();
        }
        Ok(version.deleted.then_some(version.object.version))
    }
}

pub async fn one(gateway: &Gateway, request: Request) -> Reply {
    let marker = match (Wanted::of(&request)?, Conditions::of(&request)?) {
        (Wanted::Current, None) => {
            let check = gateway.bucket_to_delete_from(&request.bucket);
            write::prepare(gateway, &request, check)
                .await?
                .delete()
                .await
                .or_s3()?
                .filter(internal::is_kept)
        }
        (wanted, conditions) => {
            let deleter =
                Deleter::new(gateway, &request.bucket, lock::bypasses(gateway, &request).await?)
                    .await?;
            deleter.delete(&request.key, wanted, conditions).await?
        }
    };
    let mut headers = marker.as_ref().map(lookup::marker_headers).unwrap_or_default();
    if let Some((name, id)) =
        request.parameter("versionId").and_then(|id| header("x-amz-version-id", id))
    {
        headers.insert(name, id);
    }
    Ok(reply::new(StatusCode::NO_CONTENT, headers, Body::empty()))
}

/// The key and the version that an `<Object>` names, and its conditions.
fn read_object(mut object: Element) -> S3Result<(String, Option<String>, Option<Conditions>)> {
    let conditions = Conditions::take_from(&mut object)?;
    let named = (object.require_text("Key")?, object.take_text("VersionId")?, conditions);
    object.finish().map(|()| named)
}

pub async fn many(gateway: &Gateway, mut request: Request) -> Reply {
    let mut root = body::element(&mut request, "Delete").await?;
    let objects = root.take_all("Object").into_iter().map(read_object);
    let objects = objects.collect::<S3Result<Vec<_>>>()?;
    let is_quiet = match root.take_text("Quiet")?.map(|it| it.trim().to_lowercase()).as_deref() {
        Some("true" | "1") => true,
        Some("false" | "0") | None => false,
        Some(_) => return Err(malformed("<Quiet> must be true or false")),
    };
    root.finish()?;
    if !(1..=MAX_KEYS_PER_DELETE).contains(&objects.len()) {
        return Err(malformed(format!("it must name 1 to {MAX_KEYS_PER_DELETE} objects")));
    }
    let deleter =
        Deleter::new(gateway, &request.bucket, lock::bypasses(gateway, &request).await?).await?;
    let deletes = stream::iter(objects).map(move |(key, version_id, conditions)| {
        let deleter = deleter.clone();
        async move {
            let deleted = async {
                deleter.delete(&key, Wanted::parse(version_id.as_deref())?, conditions).await
            };
            let deleted = deleted.await;
            (Some(key), version_id, deleted)
        }
    });
    let outcomes = deletes.buffered(DELETES_IN_FLIGHT).boxed().collect::<Vec<_>>();
    reply::kept_alive(async move {
        let (mut deleted, mut errors) = (Vec::new(), Vec::new());
        for (key, version_id, outcome) in outcomes.await {
            match outcome {
                Ok(_) if is_quiet => {}
                Ok(marker) => deleted.push(DeletedObject {
                    key,
                    version_id,
                    delete_marker: marker.map(|_| true),
                    delete_marker_version_id: marker.as_ref().map(lookup::version_id),
                }),
                Err(error) => errors.push(Error {
                    code: Some(error.code().as_str().into()),
                    message: error.message().map(String::from),
                    key,
                    version_id,
                }),
            }
        }
        Ok(DeleteObjectsOutput {
            deleted: Some(deleted),
            errors: Some(errors),
            ..Default::default()
        })
    })
    .await
}
