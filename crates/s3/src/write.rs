//! PutObject, and deletes.

use dbqs_client::internal::PreparedWrite;
use futures_util::{StreamExt, future, stream};
use s3s::S3Result;
use s3s::dto::{DeleteObjectsOutput, DeletedObject, Error};

use crate::checksum::{Algorithm, Checksum};
use crate::document::{Element, malformed};
use crate::error::OrS3;
use crate::reply::{self, Reply};
use crate::request::{Request, header};
use crate::write_conditions::{self, Conditions};
use crate::{Gateway, attributes, body, guard};

const MAX_KEYS_PER_DELETE: usize = 1000;
pub const DELETES_IN_FLIGHT: usize = 64;

/// Runs the first round of a write beside the `check` of its bucket, which saves a round trip.
fn prepare<T, C: Future<Output = S3Result<T>>>(
    gateway: &Gateway,
    request: &Request,
    check: C,
) -> impl Future<Output = S3Result<PreparedWrite>> + use<T, C> {
    let (bucket, key) = (gateway.bucket(&request.bucket), request.key.clone());
    async move {
        let (checked, prepared) = future::join(check, PreparedWrite::new(&bucket?, &key)).await;
        checked.and_then(|_| prepared.or_s3())
    }
}

pub async fn put(gateway: &Gateway, mut request: Request) -> Reply {
    let (metadata, algorithm) =
        (attributes::requested(&request)?, Algorithm::of_request(&request.headers)?);
    attributes::check_room_for_digests(&metadata, algorithm)?;
    let check = gateway.writable_bucket(&request.bucket);
    let (mut upload, test) = match Conditions::of(&request)? {
        None => (prepare(gateway, &request, check).await?.upload(), None),
        Some(conditions) => {
            let bucket = gateway.bucket(&request.bucket)?;
            let (checked, test) =
                future::join(check, conditions.check(&bucket, &request.key)).await;
            (checked?.upload(&request.key).or_s3()?, Some(test?))
        }
    };
    let (digests, _) = body::receive(&mut request, algorithm, &mut upload).await?;
    write_conditions::finish(upload, attributes::with_digests(metadata, &digests), test)
        .await
        .or_s3()?;
    let mut headers = digests.headers();
    let kind = digests.checksum.as_ref().map(Checksum::kind);
    headers.extend(kind.and_then(|it| header("x-amz-checksum-type", it.as_str())));
    reply::ok(headers)
}

pub async fn delete(gateway: &Gateway, request: Request) -> Reply {
    let check = gateway.bucket_to_delete_from(&request.bucket);
    match Conditions::of(&request)? {
        None => prepare(gateway, &request, check).await?.delete().await.map(drop).or_s3()?,
        Some(conditions) => conditions.delete(&check.await?, &request.key).await?,
    }
    reply::no_content()
}

/// The key and the version that an `<Object>` names, and its conditions.
fn read_object(mut object: Element) -> S3Result<(String, Option<String>, Option<Conditions>)> {
    let conditions = Conditions::take_from(&mut object)?;
    let named = (object.require_text("Key")?, object.take_text("VersionId")?, conditions);
    object.finish().map(|()| named)
}

pub async fn delete_many(gateway: &Gateway, mut request: Request) -> Reply {
    let algorithm = Algorithm::of_request(&request.headers)?;
    let mut root = Element::parse(&body::document(&mut request, algorithm).await?, "Delete")?;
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
    let bucket = gateway.bucket_to_delete_from(&request.bucket).await?;
    let deletes = stream::iter(objects).map(move |(key, version_id, conditions)| {
        let bucket = bucket.clone();
        async move {
            let deleted = match (guard::check_version(version_id.as_deref()), conditions) {
                (Ok(()), None) => bucket.delete(&key).await.or_s3(),
                (Ok(()), Some(conditions)) => conditions.delete(&bucket, &key).await,
                (refused, _) => refused,
            };
            (Some(key), version_id, deleted)
        }
    });
    let outcomes = deletes.buffered(DELETES_IN_FLIGHT).boxed().collect::<Vec<_>>();
    reply::kept_alive(async move {
        let (mut deleted, mut errors) = (Vec::new(), Vec::new());
        for (key, version_id, outcome) in outcomes.await {
            match outcome {
                Ok(()) if is_quiet => {}
                Ok(()) => deleted.push(DeletedObject { key, version_id, ..Default::default() }),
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
