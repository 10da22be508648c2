//! Uploads in parts. A part's bytes are pending chunks of the final object, so completing an upload
//! copies nothing. An upload and each of its parts have a record in a hidden bucket.

mod claim;
mod complete;
mod list;
mod locate;

use std::time::{Duration, SystemTime};

pub use complete::complete;
use dbqs_client::{ListEntry, ListOptions, ObjectInfo, Upload, internal};
use futures_util::{Stream, StreamExt, TryStreamExt};
pub use list::{list_parts, list_uploads};
pub use locate::{locate_part, part_checksums, part_sizes};
use rand::Rng as _;
use s3s::dto::*;
use s3s::{S3Result, s3_error};

use crate::checksum::{Algorithm, Digests};
use crate::delete::DELETES_IN_FLIGHT;
use crate::encryption::{self, CustomerKey};
use crate::error::OrS3;
use crate::reply::{self, Reply};
use crate::request::{Request, header};
use crate::{Gateway, attributes, body};

const MAX_PARTS: i32 = 10_000;
// In an upload's metadata, beside what the object will get.
const KEY: &str = "s3:key";
const ALGORITHM: &str = "s3:algorithm";
const CHECKSUM_TYPE: &str = "s3:checksum-type";
// In a part's.
const SIZE: &str = "s3:size";

fn uploads_of(bucket: &str) -> String {
    format!("upload/{bucket}/")
}

pub fn parts_of(id: &str) -> String {
    format!("part/{id}/")
}

fn part_record(id: &str, number: i32) -> String {
    format!("{}{number:05}", parts_of(id))
}

/// The upload's id, or the part's number.
fn last_segment(info: &ObjectInfo) -> &str {
    info.key.rsplit('/').next().unwrap_or_default()
}

fn size_of_part(part: &ObjectInfo) -> u64 {
    part.metadata.get(SIZE).and_then(|size| size.parse().ok()).unwrap_or(0)
}

fn no_such_upload() -> s3s::S3Error {
    s3_error!(NoSuchUpload, "The specified upload does not exist.")
}

/// The part that a request uploads.
pub fn part_number(request: &Request) -> S3Result<i32> {
    check_part_number(request.number("partNumber")?.unwrap_or(0))
}

fn check_part_number(number: i32) -> S3Result<i32> {
    let valid = Some(number).filter(|number| (1..=MAX_PARTS).contains(number));
    valid.ok_or_else(|| s3_error!(InvalidArgument, "Part numbers run from 1 to {MAX_PARTS}."))
}

/// An upload that has been neither completed nor aborted.
pub struct Pending {
    gateway: Gateway,
    bucket: String,
    records: dbqs_client::Bucket,
    record: ObjectInfo,
}

impl Pending {
    /// The upload that a request names.
    pub async fn find(gateway: &Gateway, request: &Request) -> S3Result<Self> {
        let (bucket, key) = (request.bucket.as_str(), request.key.as_str());
        let id = request.parameter("uploadId").unwrap_or_default();
        let records = gateway.records(bucket)?;
        let record = match id.len() == 32 {
            true => records.head(&format!("{}{id}", uploads_of(bucket))).await.or_s3()?,
            false => None,
        };
        match record.map(|record| Self {
            gateway: gateway.clone(),
            bucket: bucket.into(),
            records,
            record,
        }) {
            Some(pending) if pending.key() == key => Ok(pending),
            _ => gateway.existing_bucket(bucket).await.and(Err(no_such_upload())),
        }
    }

    fn all<'a>(
        gateway: &'a Gateway,
        bucket: &'a str,
    ) -> S3Result<impl Stream<Item = dbqs_client::Result<Self>> + 'a> {
        let records = gateway.records(bucket)?;
        Ok(records.list(&uploads_of(bucket)).map_ok(move |record| Self {
            gateway: gateway.clone(),
            bucket: bucket.into(),
            records: records.clone(),
            record,
        }))
    }

    fn id(&self) -> &str {
        last_segment(&self.record)
    }

    /// When it began, which its id tells. Its record is written again by each claim.
    fn began(&self) -> Option<SystemTime> {
        let seconds = u64::from_str_radix(self.id().get(..12)?, 16).ok()? / 1000;
        Some(SystemTime::UNIX_EPOCH + Duration::from_secs(seconds.min(u32::MAX.into())))
    }

    fn key(&self) -> &str {
        self.record.metadata.get(KEY).map_or("", String::as_str)
    }

    pub fn algorithm(&self) -> Option<Algorithm> {
        Algorithm::parse(self.record.metadata.get(ALGORITHM)?).ok()
    }

    fn checksum_type(&self) -> Option<ChecksumType> {
        self.record.metadata.get(CHECKSUM_TYPE).cloned().map(ChecksumType::from)
    }

    /// The key in a request, which must be the one that the upload was created with.
    pub fn customer_key(&self, request: &Request) -> S3Result<Option<CustomerKey>> {
        CustomerKey::for_object(request, encryption::OWN, &self.record.metadata)
    }

    pub fn begin_part(&self) -> S3Result<Upload> {
        let bucket = self.gateway.bucket(&self.bucket)?;
        internal::upload_in_parts(&bucket, self.key(), self.id(), &self.record.version).or_s3()
    }

    pub async fn store_part(
        &self,
        number: i32,
        upload: Upload,
        digests: &Digests,
        size: u64,
    ) -> S3Result<()> {
        let links = internal::into_part(upload).await.or_s3()?;
        let metadata = attributes::with_digests([(SIZE.into(), size.to_string())].into(), digests);
        let record = part_record(self.id(), number);
        self.records.put_with_metadata(&record, links, metadata).await.map(drop).or_s3()
    }

    fn parts_after(
        &self,
        number: i32,
    ) -> impl Stream<Item = dbqs_client::Result<ObjectInfo>> + use<> {
        let options = ListOptions::default()
            .prefix(parts_of(self.id()))
            .start_after(part_record(self.id(), number));
        self.records.list_with(options).try_filter_map(|entry| {
            std::future::ready(Ok(if let ListEntry::Object(part) = entry {
                Some(part)
            } else {
                None
            }))
        })
    }

    /// Whether its chunks may be gone. The client must then send it again.
    fn has_expired(&self, part: &ObjectInfo) -> bool {
        let lease = internal::upload_lease(&self.gateway.client);
        part.modified.elapsed().is_ok_and(|age| lease.is_some_and(|lease| age >= lease))
    }

    /// Chunks that no object has come to need are collected when their lease ends.
    async fn forget(self) -> dbqs_client::Result<()> {
        self.records.delete(&self.record.key).await?;
        self.forget_parts().await
    }

    async fn forget_parts(self) -> dbqs_client::Result<()> {
        let records = &self.records;
        let delete = |part: ObjectInfo| async move { records.delete(&part.key).await };
        self.parts_after(0).try_for_each_concurrent(DELETES_IN_FLIGHT, delete).await
    }
}

pub async fn create(gateway: &Gateway, request: Request) -> Reply {
    let (mut metadata, algorithm) = (
        crate::write::admitted_metadata(gateway, &request).await?,
        Algorithm::of_request(&request.headers)?,
    );
    complete::check_room(&metadata, algorithm)?;
    let Request { bucket, key, .. } = &request;
    gateway.writable_bucket(bucket).await?.upload(key).or_s3()?;
    let checksum_type = match (algorithm, request.header("x-amz-checksum-type")) {
        (None, None) => None,
        (Some(Algorithm::Crc64Nvme), None) => Some(ChecksumType::FULL_OBJECT),
        (Some(it), Some(ChecksumType::FULL_OBJECT)) if it.as_crc().is_some() => {
            Some(ChecksumType::FULL_OBJECT)
        }
        (Some(it), None | Some(ChecksumType::COMPOSITE)) if it != Algorithm::Crc64Nvme => {
            Some(ChecksumType::COMPOSITE)
        }
        _ => {
            return Err(s3_error!(
                InvalidRequest,
                "The checksum type does not go with the algorithm."
            ));
        }
    };
    metadata.insert(KEY.into(), key.clone());
    metadata.extend(algorithm.map(|it| (ALGORITHM.into(), it.name().into())));
    metadata.extend(checksum_type.map(|it| (CHECKSUM_TYPE.into(), it.into())));
    // Uploads of one key are listed in the order in which they began.
    let began = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis();
    let id = format!("{began:012x}{}", hex::encode(dbqs_crypto::system_rng().r#gen::<[u8; 10]>()));
    gateway
        .records(bucket)?
        .put_with_metadata(&format!("{}{id}", uploads_of(bucket)), "", metadata)
        .await
        .or_s3()?;
    let mut response = reply::xml(&CreateMultipartUploadOutput {
        bucket: Some(bucket.clone()),
        key: reply::echo(key),
        upload_id: Some(id),
        ..Default::default()
    })?;
    let headers = response.headers_mut();
    headers.extend(encryption::headers(CustomerKey::of(&request, encryption::OWN)?.as_ref()));
    headers.extend(algorithm.and_then(|it| header("x-amz-checksum-algorithm", it.name())));
    headers.extend(checksum_type.and_then(|it| header("x-amz-checksum-type", it)));
    Ok(response)
}

pub async fn upload_part(gateway: &Gateway, mut request: Request) -> Reply {
    let number = part_number(&request)?;
    let pending = Pending::find(gateway, &request).await?;
    if let (Some(agreed), Some(sent)) =
        (pending.checksum_type(), request.header("x-amz-checksum-type"))
        && agreed.as_str() != sent
    {
        return Err(s3_error!(InvalidRequest, "The upload was created for {}.", agreed.as_str()));
    }
    let algorithm = match (pending.algorithm(), Algorithm::of_request(&request.headers)?) {
        (Some(agreed), Some(sent)) if agreed != sent => {
            return Err(s3_error!(InvalidRequest, "The upload was created for {}.", agreed.name()));
        }
        (agreed, sent) => agreed.or(sent),
    };
    let (mut upload, key) = (pending.begin_part()?, pending.customer_key(&request)?);
    let (digests, size) =
        body::receive(&mut request, (algorithm, key.as_ref()), &mut upload).await?;
    pending.store_part(number, upload, &digests, size).await?;
    let mut headers = digests.headers();
    headers.extend(encryption::headers(key.as_ref()));
    reply::ok(headers)
}

pub async fn abort(gateway: &Gateway, request: Request) -> Reply {
    Pending::find(gateway, &request).await?.abort().await?;
    reply::no_content()
}

/// Aborts the uploads for whose key and beginning `is_due` holds.
pub async fn abort_where(
    gateway: &Gateway,
    bucket: &str,
    mut is_due: impl FnMut(&str, SystemTime) -> bool,
) -> S3Result<()> {
    let mut all = Pending::all(gateway, bucket)?.boxed();
    while let Some(pending) = all.try_next().await.or_s3()? {
        if !is_due(pending.key(), pending.began().unwrap_or(pending.record.modified)) {
            continue;
        }
        match pending.abort().await {
            Err(error) if *error.code() == s3s::S3ErrorCode::NoSuchUpload => {}
            aborted => aborted?,
        }
    }
    Ok(())
}
