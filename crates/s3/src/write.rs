//! PutObject, and what every write of an object begins and ends with.

use std::time::SystemTime;

use dbqs_client::internal::{self, PreparedWrite, Test};
use dbqs_client::{BucketSettings, Metadata, Upload};
use futures_util::future::{self, OptionFuture};
use http::HeaderMap;
use s3s::S3Result;

use crate::checksum::{Algorithm, Checksum};
use crate::encryption::{self, CustomerKey};
use crate::error::OrS3;
use crate::reply::{self, Reply};
use crate::request::{Request, header};
use crate::write_conditions::Conditions;
use crate::{Gateway, acl, attributes, body, lifecycle, lock};

/// Runs the first round of a write beside the `check` of its bucket, which saves a round trip.
pub fn prepare<T, C: Future<Output = S3Result<T>>>(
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

/// The metadata that a request asks for, if the bucket and the key allow all of it.
pub fn admitted_metadata<'a>(
    gateway: &'a Gateway,
    request: &Request,
) -> impl Future<Output = S3Result<Metadata>> + use<'a> {
    let (metadata, bucket) = (attributes::requested(request), request.bucket.clone());
    async move {
        let metadata = metadata?;
        lock::admit(gateway, &bucket, &metadata).await?;
        if metadata.contains_key(attributes::PUBLIC) {
            acl::admit_public_object(gateway, &bucket).await?;
        }
        Ok(metadata)
    }
}

/// The end of a write, whose content has been stored.
pub struct Ending {
    pub settings: BucketSettings,
    pub key: String,
    pub size: u64,
    pub metadata: Metadata,
    /// The conditions that the request has.
    pub test: Option<Test>,
}

impl Ending {
    /// Writes the object, and gives the headers that tell of its version and its expiry.
    pub async fn finish(self, mut upload: Upload) -> dbqs_client::Result<HeaderMap> {
        let Self { settings, key, size, mut metadata, test } = self;
        lock::apply(&settings, &mut metadata, &mut upload);
        let expiration =
            lifecycle::expiration(&settings, &key, (size, SystemTime::now()), &metadata);
        let version = match test {
            Some(test) => test.finish(upload, metadata).await?,
            None => upload.finish(metadata).await?,
        };
        let version = (!internal::is_null(&version))
            .then(|| header("x-amz-version-id", &version.to_string()));
        Ok(version.flatten().into_iter().chain(expiration).collect())
    }
}

pub async fn put(gateway: &Gateway, mut request: Request) -> Reply {
    let (metadata, algorithm) =
        (admitted_metadata(gateway, &request).await?, Algorithm::of_request(&request.headers)?);
    attributes::check_room_for_digests(&metadata, algorithm)?;
    let customer_key = CustomerKey::of(&request, encryption::OWN)?;
    let (name, conditions) = (request.bucket.clone(), Conditions::of(&request)?);
    let (bucket, check) = (gateway.bucket(&name)?, || gateway.writable_bucket(&name));
    // The version is picked after the body has come, so that of two writes the one that ends later wins.
    // A short body does not wait for the check, which can then run beside that round.
    let is_short = request.body.length.is_some_and(|it| it <= PreparedWrite::MAX_BYTES);
    let is_checked_later = is_short && conditions.is_none();
    let mut test = None;
    if !is_checked_later {
        let tested = OptionFuture::from(conditions.map(|it| it.check(&bucket, &request.key)));
        let (checked, tested, settings) =
            future::join3(check(), tested, gateway.settings(&name)).await;
        test = checked.and(tested.transpose())?;
        settings?;
    }
    let mut upload = bucket.upload(&request.key).or_s3()?;
    let (digests, size) =
        body::receive(&mut request, (algorithm, customer_key.as_ref()), &mut upload).await?;
    if is_checked_later {
        upload = prepare(gateway, &request, check()).await?.end_of(upload);
    }
    let settings = gateway.settings(&name).await?;
    let metadata = attributes::with_digests(metadata, &digests);
    let mut headers =
        Ending { settings, key: request.key, size, metadata, test }.finish(upload).await.or_s3()?;
    headers.extend(digests.headers());
    headers.extend(encryption::headers(customer_key.as_ref()));
    let kind = digests.checksum.as_ref().map(Checksum::kind);
    headers.extend(kind.and_then(|it| header("x-amz-checksum-type", it.as_str())));
    reply::ok(headers)
}
