//! Makes one object of the parts.

use std::time::Duration;

use dbqs_client::{Metadata, ObjectInfo, internal};
use futures_util::{StreamExt, TryStreamExt, stream};
use s3s::crypto::{Checksum as _, Md5, Sha256};
use s3s::dto::{ChecksumType, CompleteMultipartUploadOutput, ETag};
use s3s::{S3ErrorCode, S3Result, s3_error};
use tokio::sync::oneshot;

use super::{ALGORITHM, CHECKSUM_TYPE, KEY, MAX_PARTS, Pending, part_record, size_of_part};
use crate::checksum::{Algorithm, Checksum, with_checksum};
use crate::document::{Element, malformed};
use crate::encryption::{self, CustomerKey};
use crate::error::OrS3;
use crate::reply::{self, Reply};
use crate::request::Request;
use crate::request::header;
use crate::write::Ending;
use crate::{Gateway, attributes, body, write_conditions};
use dbqs_client::Versioning;
use http::HeaderMap;

const MIN_PART_BYTES: u64 = 5 << 20;
const READS_IN_FLIGHT: usize = 64;
/// The answer waits this long for the parts to be checked, so that a wrong one gets its status.
const CHECK_PATIENCE: Duration = Duration::from_secs(5);
/// The parts' sizes are kept as runs of `SIZExCOUNT`, unless there are more runs than this.
const MAX_RUNS: usize = 64;
/// The parts' checksums are kept while they take no more than this. Every listing carries them.
const MAX_CHECKSUM_BYTES: usize = 4096;

/// A part, as the request names it.
#[derive(Clone)]
struct NamedPart {
    number: i32,
    etag: String,
    checksums: Vec<Checksum>,
}

impl NamedPart {
    fn read(mut part: Element) -> S3Result<Self> {
        let number = part.require_text("PartNumber")?.trim().parse().map_err(malformed)?;
        let etag = part.take_text("ETag")?.unwrap_or_default().trim().trim_matches('"').into();
        let mut checksums = Vec::new();
        for algorithm in Algorithm::ALL {
            let value = part.take_text(&format!("Checksum{}", algorithm.name()))?;
            checksums.extend(value.map(|it| Checksum { algorithm, value: it.trim().into() }));
        }
        part.finish().map(|()| Self { number, etag, checksums })
    }
}

async fn named_parts(request: &mut Request) -> S3Result<Vec<NamedPart>> {
    // The checksum headers are about the object, not about this document.
    let mut root =
        Element::parse(&body::document(request, None).await?, "CompleteMultipartUpload")?;
    let named = root.take_all("Part").into_iter().map(NamedPart::read);
    let named = named.collect::<S3Result<Vec<_>>>()?;
    root.finish()?;
    if named.is_empty() {
        return Err(malformed("it must name at least one part"));
    }
    if !named.is_sorted_by(|a, b| a.number < b.number) {
        return Err(s3_error!(InvalidPartOrder));
    }
    Ok(named)
}

/// The ETag of the object that these parts make.
fn etag_of(named: &[NamedPart]) -> String {
    let tags: Vec<_> =
        named.iter().flat_map(|it| hex::decode(&it.etag).unwrap_or_default()).collect();
    format!("{}-{}", hex::encode(Md5::checksum(&tags)), named.len())
}

/// A digest of what the ETag does not show of a list of parts: their numbers and checksums.
fn fingerprint(named: &[NamedPart]) -> String {
    let mut digest = Sha256::new();
    for part in named {
        digest.update(format!("\n{}", part.number).as_bytes());
        part.checksums.iter().for_each(|it| digest.update(format!(" {it}").as_bytes()));
    }
    hex::encode(digest.finalize().into_iter().take(8).collect::<Vec<_>>())
}

async fn fetch(pending: &Pending, named: NamedPart) -> S3Result<dbqs_client::Object> {
    let record = part_record(pending.id(), named.number);
    let is_named = |part: &dbqs_client::Object| {
        let checksum = attributes::checksum(&part.info().metadata);
        !pending.has_expired(part.info())
            && named.etag == attributes::etag(part.info()).value()
            && named.checksums.iter().all(|claimed| Some(claimed) == checksum.as_ref())
    };
    let part = pending.records.get(&record).await.or_s3()?.filter(is_named);
    part.ok_or_else(|| {
        s3_error!(
            InvalidPart,
            "Part {} was not uploaded, has outlived upload_lease, or has another ETag or checksum.",
            named.number
        )
    })
}

fn checksum_of(
    pending: &Pending,
    parts: &[&ObjectInfo],
    request: &Request,
) -> S3Result<Option<Checksum>> {
    let claimed = Algorithm::of_request(&request.headers)?;
    let Some(algorithm) = pending.algorithm().or(claimed) else { return Ok(None) };
    let kind = pending.checksum_type();
    let kind = kind.as_ref().map(ChecksumType::as_str).or(request.header("x-amz-checksum-type"));
    let each = parts.iter().map(|part| {
        Some((
            attributes::checksum(&part.metadata).filter(|it| it.algorithm == algorithm)?,
            size_of_part(part),
        ))
    });
    let full_object = kind != Some(ChecksumType::COMPOSITE);
    let each = each.collect::<Option<Vec<_>>>();
    let whole = each.and_then(|each| Checksum::of_parts(algorithm, full_object, &each));
    whole.map(Some).ok_or_else(another_checksum)
}

fn another_checksum() -> s3s::S3Error {
    s3_error!(InvalidRequest, "The upload was created for another checksum.")
}

/// Checks what the headers say of the whole object.
fn check_claims(request: &Request, size: u64, checksum: Option<&Checksum>) -> S3Result<()> {
    if request.number_in_header("x-amz-mp-object-size")?.is_some_and(|claimed| claimed != size) {
        return Err(s3_error!(InvalidRequest, "The parts have {size} bytes in all."));
    }
    let algorithm = Algorithm::of_request(&request.headers)?;
    let Some(whole) = checksum else {
        return algorithm.map_or(Ok(()), |_| Err(another_checksum()));
    };
    if algorithm.is_some_and(|it| it != whole.algorithm)
        || request.header("x-amz-checksum-type").is_some_and(|it| it != whole.kind().as_str())
    {
        return Err(another_checksum());
    }
    match request.header(&whole.algorithm.header()) {
        Some(claimed)
            if claimed != whole.value && Some(claimed) != whole.value.split('-').next() =>
        {
            Err(s3_error!(BadDigest, "The {} does not match the parts.", whole.algorithm.name()))
        }
        _ => Ok(()),
    }
}

/// Fails unless an upload that asks for `metadata` leaves room for what completing it will add.
pub fn check_room(metadata: &Metadata, algorithm: Option<Algorithm>) -> S3Result<()> {
    let digits = |count| "0".repeat(count);
    let checksum = algorithm.map(|it| format!("{}-{MAX_PARTS}", it.placeholder()));
    let mut longest = metadata.clone();
    longest.extend(checksum.map(|it| (attributes::CHECKSUM.into(), it)));
    longest.extend([
        (attributes::ETAG.into(), format!("{}-{MAX_PARTS}", digits(32))),
        (attributes::UPLOAD.into(), digits(32)),
        (attributes::COMPLETION.into(), fingerprint(&[])),
        // Parts of one size, and a shorter last one.
        (attributes::PARTS.into(), format!("{0}x{MAX_PARTS},{0}x1", digits(10))),
    ]);
    attributes::check_size(&longest)
}

fn metadata_of(
    pending: &Pending,
    named: &[NamedPart],
    parts: &[&ObjectInfo],
    checksum: Option<Checksum>,
) -> Metadata {
    let sizes = Vec::from_iter(parts.iter().map(|part| size_of_part(part)));
    let each = parts
        .iter()
        .map(|part| Some(attributes::checksum(&part.metadata)?.value))
        .collect::<Option<Vec<_>>>();
    let each = each
        .map(|it| it.join(","))
        .filter(|it| checksum.is_some() && it.len() <= MAX_CHECKSUM_BYTES);
    let mut metadata = pending.record.metadata.clone();
    metadata.retain(|name, _| ![KEY, ALGORITHM, CHECKSUM_TYPE].contains(&name.as_str()));
    metadata.insert(attributes::ETAG.into(), etag_of(named));
    metadata.insert(attributes::UPLOAD.into(), pending.id().into());
    metadata.insert(attributes::COMPLETION.into(), fingerprint(named));
    metadata.extend(checksum.map(|it| (attributes::CHECKSUM.into(), it.to_string())));
    metadata.extend(each.map(|it| (attributes::PART_CHECKSUMS.into(), it)));
    let runs = sizes
        .chunk_by(|a, b| a == b)
        .filter_map(|run| Some(format!("{}x{}", run.first()?, run.len())));
    let runs: Vec<_> = runs.collect();
    metadata.extend(
        (runs.len() <= MAX_RUNS || metadata.contains_key(attributes::CUSTOMER_KEY))
            .then(|| (attributes::PARTS.into(), runs.join(","))),
    );
    // `check_room` foresees neither many sizes nor a checksum that is first named now. The object
    // is whole without these, and its parts have all been sent, so it is not refused for them.
    for spare in [
        attributes::PART_CHECKSUMS,
        attributes::PARTS,
        attributes::COMPLETION,
        attributes::CHECKSUM,
    ] {
        if attributes::check_size(&metadata).is_err() {
            metadata.remove(spare);
        }
    }
    metadata
}

fn output(request: &Request, metadata: &Metadata) -> CompleteMultipartUploadOutput {
    let checksum = attributes::checksum(metadata);
    let output = CompleteMultipartUploadOutput {
        location: Some(format!("/{}/{}", request.bucket, crate::escape::escape(&request.key))),
        bucket: Some(request.bucket.clone()),
        key: reply::echo(&request.key),
        e_tag: attributes::stored_etag(metadata).map(|it| ETag::Strong(it.into())),
        checksum_type: checksum.as_ref().map(Checksum::kind),
        ..Default::default()
    };
    with_checksum!(checksum, output)
}

/// For a client that missed the answer and asks again. It must ask for what was done.
fn repeat(
    request: &Request,
    named: &[NamedPart],
    done: &ObjectInfo,
) -> S3Result<(CompleteMultipartUploadOutput, HeaderMap)> {
    // Objects from the first release have no fingerprint.
    let fits = done.metadata.get(attributes::COMPLETION).is_none_or(|it| *it == fingerprint(named));
    if !fits || attributes::etag(done).value() != etag_of(named) {
        return Err(s3_error!(NoSuchUpload, "The upload has been completed, with other parts."));
    }
    check_claims(request, attributes::size(done), attributes::checksum(&done.metadata).as_ref())?;
    let version = (!internal::is_null(&done.version))
        .then(|| header("x-amz-version-id", &done.version.to_string()));
    Ok((output(request, &done.metadata), version.flatten().into_iter().collect()))
}

/// Reads and checks the parts' records. Gives them, with the metadata that the object will have.
async fn check_parts(
    pending: &Pending,
    request: &Request,
    named: Vec<NamedPart>,
) -> S3Result<(Vec<dbqs_client::Object>, Metadata)> {
    let fetches = stream::iter(named.clone()).map(|named| fetch(pending, named));
    let parts: Vec<_> = fetches.buffered(READS_IN_FLIGHT).boxed().try_collect().await?;
    let described: Vec<_> = parts.iter().map(dbqs_client::Object::info).collect();
    let sizes: Vec<_> = described.iter().map(|part| size_of_part(part)).collect();
    if sizes.iter().rev().skip(1).any(|size| *size < MIN_PART_BYTES) {
        return Err(s3_error!(EntityTooSmall, "Every part but the last needs at least 5 MiB."));
    }
    let checksum = checksum_of(pending, &described, request)?;
    check_claims(request, sizes.iter().sum(), checksum.as_ref())?;
    let metadata = metadata_of(pending, &named, &described, checksum);
    if metadata.contains_key(attributes::CUSTOMER_KEY) && !metadata.contains_key(attributes::PARTS)
    {
        return Err(s3_error!(
            InvalidRequest,
            "With a customer's key, the parts must differ less in size."
        ));
    }
    Ok((parts, metadata))
}

/// Checks the request, and claims the upload for it.
async fn begin(gateway: &Gateway, request: &Request, named: &[NamedPart]) -> S3Result<Completion> {
    let mut pending = Pending::find(gateway, request).await?;
    // It is needed only for the parts, but must not be another.
    let key = CustomerKey::of(request, encryption::OWN)?
        .map(|_| pending.customer_key(request))
        .transpose()?
        .flatten();
    let has_key = pending.record.metadata.contains_key(attributes::CUSTOMER_KEY);
    let headers =
        if has_key && key.is_none() { HeaderMap::new() } else { encryption::headers(key.as_ref()) };
    let (parts, metadata) = check_parts(&pending, request, named.into()).await?;
    let test = write_conditions::check(request, &gateway.bucket(&request.bucket)?).await?;
    let (settings, size) = (
        gateway.settings(&request.bucket).await?,
        parts.iter().map(|it| size_of_part(it.info())).sum(),
    );
    let ending = Ending { settings, key: request.key.clone(), size, metadata, test };
    let is_only_claim =
        pending.claim(&format!("{} {}", etag_of(named), fingerprint(named))).await?;
    Ok(Completion { pending, is_only_claim, parts, ending, headers })
}

/// A completion that has its claim, and has yet to write the object.
struct Completion {
    pending: Pending,
    is_only_claim: bool,
    parts: Vec<dbqs_client::Object>,
    ending: Ending,
    /// Those of the answer that are known already.
    headers: HeaderMap,
}

impl Completion {
    async fn finish(
        self,
        request: &Request,
    ) -> S3Result<(CompleteMultipartUploadOutput, HeaderMap)> {
        let Self { pending, is_only_claim, parts, ending, .. } = self;
        let (output, mut upload) = (output(request, &ending.metadata), pending.begin_part()?);
        let written = async {
            for part in &parts {
                internal::append_part(&mut upload, part.bytes()).await?;
            }
            ending.finish(upload).await
        };
        match written.await {
            Ok(headers) => {
                if let Err(error) = pending.forget().await {
                    tracing::warn!(%error, "an upload is complete, but may still be listed");
                }
                Ok((output, headers))
            }
            Err(error) => {
                let is_free = is_only_claim
                    && !error.outcome_unknown()
                    && completed(&pending.gateway, request).await?.is_none();
                if is_free && let Err(error) = pending.release().await {
                    tracing::warn!(%error, "an upload was not completed, but cannot be aborted yet");
                }
                Err(error).or_s3()
            }
        }
    }
}

/// The key's object, if the request's upload has made it.
async fn completed(gateway: &Gateway, request: &Request) -> S3Result<Option<ObjectInfo>> {
    let current = internal::peek(&gateway.bucket(&request.bucket)?, &request.key).await.or_s3()?;
    let id = request.parameter("uploadId");
    Ok(current.filter(|it| it.metadata.get(attributes::UPLOAD).map(|it| &**it) == id))
}

pub async fn complete(gateway: &Gateway, mut request: Request) -> Reply {
    let (named, gateway) = (named_parts(&mut request).await?, gateway.clone());
    let (checked, has_checked) = oneshot::channel();
    // A task of its own, so that a client which hangs up leaves no claim behind.
    let completing = tokio::spawn(async move {
        let result = async {
            let completion = begin(&gateway, &request, &named).await?;
            checked
                .send((
                    completion.ending.settings.versioning == Versioning::On,
                    completion.headers.clone(),
                ))
                .ok();
            completion.finish(&request).await
        };
        // An earlier request for the same may have succeeded, also just now.
        let overtaken =
            [S3ErrorCode::NoSuchUpload, S3ErrorCode::InvalidPart, S3ErrorCode::PreconditionFailed];
        match result.await {
            Err(error) if overtaken.contains(error.code()) => {
                repeat(&request, &named, &completed(&gateway, &request).await?.ok_or(error)?)
            }
            result => result,
        }
    });
    let checked = tokio::time::timeout(CHECK_PATIENCE, has_checked).await;
    let (is_versioned, headers) = checked.ok().and_then(Result::ok).unwrap_or_default();
    let completed = async { completing.await.unwrap_or_else(|_| Err(s3_error!(InternalError))) };
    reply::kept_alive_with(is_versioned, headers, completed).await
}
