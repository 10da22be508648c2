//! What S3 knows of an object, kept in its metadata.
//!
//! User metadata goes under its own names, so the SDK and the CLI see it as it is. All else begins
//! with `s3:`, which no header name can.

use std::time::{Duration, SystemTime};

use dbqs_client::{Metadata, ObjectInfo};
use http::HeaderMap;
use s3s::crypto::{Checksum as _, Md5};
use s3s::dto::{ETag, Timestamp};
use s3s::{S3Request, S3Result, s3_error};

use crate::checksum::{Checksum, Digests};
use crate::{escape::escape, guard};

const MAX_TAGS: usize = 10;
const MAX_KEY_CHARACTERS: usize = 128;
const MAX_VALUE_CHARACTERS: usize = 256;

pub const ETAG: &str = "s3:etag";
pub const CHECKSUM: &str = "s3:checksum";
pub const TAGS: &str = "s3:tags";
/// Of an object that was uploaded in parts: the upload's id, and the parts' sizes.
pub const UPLOAD: &str = "s3:upload";
pub const PARTS: &str = "s3:parts";

const USER_PREFIX: &str = "x-amz-meta-";
const CONTENT_HEADERS: [&str; 6] = [
    "cache-control",
    "content-disposition",
    "content-encoding",
    "content-language",
    "content-type",
    "expires",
];

/// The content headers, user metadata and tags that a request asks for.
pub fn requested<T>(
    request: &S3Request<T>,
    user: Option<s3s::dto::Metadata>,
) -> S3Result<Metadata> {
    let mut metadata: Metadata = user.into_iter().flatten().collect();
    let mut tagging = guard::text(&request.headers, "x-amz-tagging").map(String::from);
    for (name, value) in guard::parameters(&request.uri) {
        match name.to_lowercase() {
            name if name == "x-amz-tagging" => tagging = Some(value),
            name => metadata.extend(
                name.strip_prefix(USER_PREFIX)
                    .filter(|it| is_user_name(it))
                    .map(|it| (it.into(), value)),
            ),
        }
    }
    for name in CONTENT_HEADERS {
        let Some(mut value) = guard::text(&request.headers, name).map(String::from) else {
            continue;
        };
        if name == "content-encoding" && value.contains("aws-chunked") {
            let codings = value.split(',').map(str::trim).filter(|it| *it != "aws-chunked");
            value = codings.collect::<Vec<_>>().join(", ");
        }
        metadata.extend((!value.is_empty()).then(|| (format!("s3:{name}"), value)));
    }
    if let Some(tagging) = tagging {
        metadata.insert(TAGS.into(), encode_tags(guard::decode_pairs(&tagging).collect())?);
    }
    Ok(metadata)
}

pub fn with_digests(mut metadata: Metadata, digests: &Digests) -> Metadata {
    metadata.retain(|name, _| ![CHECKSUM, UPLOAD, PARTS].contains(&name.as_str()));
    metadata.insert(ETAG.into(), hex::encode(digests.md5));
    metadata.extend(digests.checksum.as_ref().map(|it| (CHECKSUM.into(), it.to_string())));
    metadata
}

fn is_user_name(name: &str) -> bool {
    guard::header(name, "").is_some()
}

/// Leaves out what the SDK has stored and HTTP cannot carry.
pub fn user_metadata(info: &ObjectInfo) -> Option<s3s::dto::Metadata> {
    let fitting = info.metadata.iter().filter(|(name, value)| guard::header(name, value).is_some());
    Some(fitting.map(|(name, value)| (name.clone(), value.clone())).collect())
}

/// With the overrides that the request asks for.
pub fn content_headers(info: &ObjectInfo, uri: &http::Uri) -> HeaderMap {
    let header = |name: &str| {
        let wanted = guard::parameters(uri).find(|it| it.0.strip_prefix("response-") == Some(name));
        let value =
            wanted.map(|it| it.1).or_else(|| info.metadata.get(&format!("s3:{name}")).cloned());
        guard::header(
            name,
            value.as_deref().or((name == "content-type").then_some("binary/octet-stream"))?,
        )
    };
    CONTENT_HEADERS.into_iter().filter_map(header).collect()
}

/// An object that did not come through S3 has no MD5. Its tag has the form of a multipart one, from
/// which clients know not to take it for that.
pub fn etag(info: &ObjectInfo) -> ETag {
    let made_up =
        || format!("{}-1", hex::encode(Md5::checksum(info.version.to_string().as_bytes())));
    ETag::Strong(info.metadata.get(ETAG).cloned().unwrap_or_else(made_up))
}

pub fn checksum(metadata: &Metadata) -> Option<Checksum> {
    Checksum::parse(metadata.get(CHECKSUM)?)
}

/// In whole seconds, as HTTP dates are.
pub fn modified(info: &ObjectInfo) -> Timestamp {
    let seconds =
        info.modified.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs();
    (SystemTime::UNIX_EPOCH + Duration::from_secs(seconds)).into()
}

/// Checks tags, and writes them as a query string.
pub fn encode_tags(mut tags: Vec<(String, String)>) -> S3Result<String> {
    tags.sort();
    let fits = |(key, value): &(String, String)| {
        (1..=MAX_KEY_CHARACTERS).contains(&key.chars().count())
            && value.chars().count() <= MAX_VALUE_CHARACTERS
    };
    if tags.len() > MAX_TAGS || !tags.iter().all(fits) || !tags.is_sorted_by(|a, b| a.0 < b.0) {
        return Err(s3_error!(
            InvalidTag,
            "Up to {MAX_TAGS} tags, with distinct keys of 1 to {MAX_KEY_CHARACTERS} characters and values of up to {MAX_VALUE_CHARACTERS}."
        ));
    }
    let pairs = tags.iter().map(|(key, value)| format!("{}={}", escape(key), escape(value)));
    Ok(pairs.collect::<Vec<_>>().join("&"))
}
