//! PutObject, and deletes.

use futures_util::{StreamExt, stream};
use s3s::dto::*;
use s3s::{S3Request, s3_error};

use crate::checksum::{Algorithm, Checksum, with_checksum};
use crate::error::OrS3;
use crate::reply::{Reply, reply};
use crate::{Gateway, attributes, body, guard};

const MAX_KEYS_PER_DELETE: usize = 1000;
pub const DELETES_IN_FLIGHT: usize = 64;

pub async fn put(
    gateway: &Gateway,
    mut request: S3Request<PutObjectInput>,
) -> Reply<PutObjectOutput> {
    let (content, user) = (request.input.body.take(), request.input.metadata.take());
    let (metadata, algorithm) =
        (attributes::requested(&request, user)?, Algorithm::of_request(&request.headers)?);
    let bucket = gateway.writable_bucket(&request.input.bucket).await?;
    let mut upload = bucket.upload(&request.input.key).or_s3()?;
    let (digests, _) = body::receive(&request, content, algorithm, &mut upload).await?;
    upload.finish(attributes::with_digests(metadata, &digests)).await.or_s3()?;
    let output = PutObjectOutput {
        e_tag: Some(ETag::Strong(hex::encode(digests.md5))),
        checksum_type: digests.checksum.as_ref().map(Checksum::kind),
        ..Default::default()
    };
    reply(with_checksum!(digests.checksum, output))
}

pub async fn delete(
    gateway: &Gateway,
    request: S3Request<DeleteObjectInput>,
) -> Reply<DeleteObjectOutput> {
    gateway
        .writable_bucket(&request.input.bucket)
        .await?
        .delete(&request.input.key)
        .await
        .or_s3()?;
    reply(DeleteObjectOutput::default())
}

pub async fn delete_many(
    gateway: &Gateway,
    request: S3Request<DeleteObjectsInput>,
) -> Reply<DeleteObjectsOutput> {
    body::check_document(&request)?;
    let Delete { objects, quiet } = request.input.delete;
    if !(1..=MAX_KEYS_PER_DELETE).contains(&objects.len()) {
        return Err(s3_error!(MalformedXML, "Name 1 to {MAX_KEYS_PER_DELETE} objects."));
    }
    if objects
        .iter()
        .any(|it| it.e_tag.is_some() || it.last_modified_time.is_some() || it.size.is_some())
    {
        return Err(s3_error!(NotImplemented, "Conditional deletes are not supported."));
    }
    let bucket = &gateway.writable_bucket(&request.input.bucket).await?;
    let deletes = stream::iter(objects).map(|object| async move {
        let deleted = match guard::check_version(object.version_id.as_deref()) {
            Ok(()) => bucket.delete(&object.key).await.or_s3(),
            refused => refused,
        };
        (Some(object.key), object.version_id, deleted)
    });
    let (mut deleted, mut errors) = (Vec::new(), Vec::new());
    for (key, version_id, outcome) in deletes.buffered(DELETES_IN_FLIGHT).collect::<Vec<_>>().await
    {
        match outcome {
            Ok(()) if quiet == Some(true) => {}
            Ok(()) => deleted.push(DeletedObject { key, version_id, ..Default::default() }),
            Err(error) => errors.push(Error {
                code: Some(error.code().as_str().into()),
                message: error.message().map(String::from),
                key,
                version_id,
            }),
        }
    }
    reply(DeleteObjectsOutput {
        deleted: Some(deleted),
        errors: Some(errors),
        ..Default::default()
    })
}
