//! What S3 knows of an object, kept in its metadata.
//!
//! User metadata goes under its own names, so the SDK and the CLI see it as it is. All else begins
//! with `s3:`, which no header name can.

use std::time::{Duration, SystemTime};

use dbqs_client::{Metadata, ObjectInfo, internal};
use dbqs_dht::protocol::object::MAX_METADATA_BYTES;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderName, HeaderValue};
use s3s::crypto::{Checksum as _, Md5};
use s3s::dto::{ETag, Timestamp};
use s3s::{S3Result, s3_error};

use crate::checksum::{Algorithm, Checksum, Digests};
use crate::escape::{decode_pairs, escape};
use crate::reply::is_xml_character;
use crate::request::{Request, header};
use crate::{acl, encoded_word, encryption, lock};

const MAX_TAGS: usize = 10;
const MAX_KEY_CHARACTERS: usize = 128;
const MAX_VALUE_CHARACTERS: usize = 256;

pub const ETAG: &str = "s3:etag";
pub const CHECKSUM: &str = "s3:checksum";
pub const TAGS: &str = "s3:tags";
/// Of an object that was uploaded in parts: the upload's id, the parts' sizes, and a fingerprint of
/// the request that completed it.
pub const UPLOAD: &str = "s3:upload";
pub const PARTS: &str = "s3:parts";
pub const COMPLETION: &str = "s3:completion";
/// Its parts' checksums with commas between them, if they are few.
pub const PART_CHECKSUMS: &str = "s3:part-checksums";
/// Present if its ACL is `public-read`.
pub const PUBLIC: &str = "s3:public";
/// The end of a retention in the mode `GOVERNANCE`. One in the mode `COMPLIANCE` is the version's own lock, and is
/// in the metadata only until the object is written.
pub const GOVERNANCE: &str = "s3:governance";
pub const COMPLIANCE: &str = "s3:compliance";
/// `ON` or `OFF`.
pub const LEGAL_HOLD: &str = "s3:legal-hold";
/// Recognises the customer's key, if it is encrypted with one.
pub const CUSTOMER_KEY: &str = "s3:customer-key";

/// Whether this piece of metadata makes a version public or keeps it, and so must not pass to a copy.
pub fn is_protection(name: &str) -> bool {
    [PUBLIC, GOVERNANCE, COMPLIANCE, LEGAL_HOLD].contains(&name)
}

const USER_PREFIX: &str = "x-amz-meta-";
pub const CONTENT_HEADERS: [&str; 6] = [
    "cache-control",
    "content-disposition",
    "content-encoding",
    "content-language",
    "content-type",
    "expires",
];

/// The content headers, user metadata, tags and protection that a request asks for.
pub fn requested(request: &Request) -> S3Result<Metadata> {
    let mut metadata = Metadata::new();
    for header in request.headers.keys().map(HeaderName::as_str) {
        let Some(name) = header.strip_prefix(USER_PREFIX) else { continue };
        if name.is_empty() {
            return Err(s3_error!(InvalidArgument, "A name must follow {USER_PREFIX}."));
        }
        metadata
            .insert(name.into(), encoded_word::decode(request.header(header).unwrap_or_default()));
    }
    for name in CONTENT_HEADERS {
        let mut value = request.header(name).unwrap_or_default().to_owned();
        // That coding is of the request, not of the object.
        if name == "content-encoding" {
            let codings = value.split(',').filter(|it| it.trim() != "aws-chunked");
            value = codings.collect::<Vec<_>>().join(",").trim().into();
        }
        metadata.extend((!value.is_empty()).then(|| (format!("s3:{name}"), value)));
    }
    if let Some(tagging) = request.header("x-amz-tagging") {
        let tags = decode_pairs(tagging).ok_or_else(|| s3_error!(InvalidTag, "Tags are UTF-8."))?;
        metadata.insert(TAGS.into(), encode_tags(tags)?);
    }
    metadata.extend(acl::is_public_in(request)?.then(|| (PUBLIC.into(), "read".into())));
    metadata.extend(lock::requested(request)?);
    metadata.extend(
        encryption::requested(request)?.map(|key| (CUSTOMER_KEY.into(), key.check_value())),
    );
    Ok(metadata)
}

pub fn with_digests(mut metadata: Metadata, digests: &Digests) -> Metadata {
    metadata.retain(|name, _| {
        ![CHECKSUM, UPLOAD, PARTS, COMPLETION, PART_CHECKSUMS].contains(&name.as_str())
    });
    metadata.insert(ETAG.into(), hex::encode(digests.md5));
    metadata.extend(digests.checksum.as_ref().map(|it| (CHECKSUM.into(), it.to_string())));
    metadata
}

/// Fails if the SDK would refuse this metadata.
pub fn check_size(metadata: &Metadata) -> S3Result<()> {
    match dbqs_crypto::codec::encoded_size(metadata).saturating_sub(MAX_METADATA_BYTES) {
        0 => Ok(()),
        excess => Err(s3_error!(
            MetadataTooLarge,
            "Metadata, content headers and tags are {excess} bytes too long."
        )),
    }
}

/// Fails unless [`with_digests`] will fit, so that a write is refused before its bytes are moved.
pub fn check_room_for_digests(metadata: &Metadata, algorithm: Option<Algorithm>) -> S3Result<()> {
    let digests = Digests { md5: [0; 16], checksum: algorithm.map(Algorithm::placeholder) };
    check_size(&with_digests(metadata.clone(), &digests))
}

/// The user metadata, as headers. Leaves out names that the SDK has stored and HTTP cannot carry.
pub fn user_headers(metadata: &Metadata) -> impl Iterator<Item = (HeaderName, HeaderValue)> {
    let named = metadata.iter().filter(|(name, _)| !name.is_empty());
    named.filter_map(|(name, value)| {
        header(&format!("{USER_PREFIX}{name}"), &encoded_word::encode(value))
    })
}

/// The stored content headers, with the overrides that the request asks for.
pub fn content_headers(metadata: &Metadata, request: &Request) -> S3Result<HeaderMap> {
    let mut headers = HeaderMap::new();
    for name in CONTENT_HEADERS {
        let unfit = || s3_error!(InvalidArgument, "response-{name} cannot be a header.");
        let wanted = request.parameter(&format!("response-{name}"));
        let wanted = wanted.map(|value| header(name, value).ok_or_else(unfit)).transpose()?;
        let stored = || header(name, metadata.get(&format!("s3:{name}"))?);
        headers.extend(wanted.or_else(stored));
    }
    headers.entry(CONTENT_TYPE).or_insert(HeaderValue::from_static("binary/octet-stream"));
    Ok(headers)
}

/// The ETag that a gateway has stored. The SDK can store any text under its name, and an ETag goes
/// into XML unescaped, so what does not look like one is passed over.
pub fn stored_etag(metadata: &Metadata) -> Option<&str> {
    let etag = metadata.get(ETAG).filter(|it| !it.is_empty())?;
    etag.bytes().all(|byte| byte.is_ascii_hexdigit() || byte == b'-').then_some(etag)
}

/// An object that did not come through S3 has no MD5. Its tag has the form of a multipart one, from
/// which clients know not to take it for that.
pub fn etag(info: &ObjectInfo) -> ETag {
    let made_up = || {
        format!("{}-1", hex::encode(Md5::checksum(internal::untagged(&info.version).as_bytes())))
    };
    ETag::Strong(stored_etag(&info.metadata).map_or_else(made_up, String::from))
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

/// The reverse of [`encode_tags`].
pub fn decode_tags(stored: &str) -> Vec<(String, String)> {
    decode_pairs(stored).unwrap_or_default()
}

/// Checks tags, and writes them as a query string.
pub fn encode_tags(tags: Vec<(String, String)>) -> S3Result<String> {
    encode_up_to(MAX_TAGS, tags)
}

/// The same, for something that may have `most` tags.
pub fn encode_up_to(most: usize, mut tags: Vec<(String, String)>) -> S3Result<String> {
    tags.sort();
    let fits = |(key, value): &(String, String)| {
        (1..=MAX_KEY_CHARACTERS).contains(&key.chars().count())
            && value.chars().count() <= MAX_VALUE_CHARACTERS
            && key.chars().chain(value.chars()).all(is_xml_character)
    };
    if tags.len() > most || !tags.iter().all(fits) || !tags.is_sorted_by(|a, b| a.0 < b.0) {
        return Err(s3_error!(
            InvalidTag,
            "Up to {most} tags, with distinct keys of 1 to {MAX_KEY_CHARACTERS} characters and values of up to {MAX_VALUE_CHARACTERS}, all of which XML can carry."
        ));
    }
    let pairs = tags.iter().map(|(key, value)| format!("{}={}", escape(key), escape(value)));
    Ok(pairs.collect::<Vec<_>>().join("&"))
}

/// The object's tags, in the order of their keys.
pub fn tags(metadata: &Metadata) -> Vec<(String, String)> {
    metadata.get(TAGS).map(|it| decode_tags(it)).unwrap_or_default()
}

/// The length of the object's content, which is less than that of its value if a customer's key encrypts it.
pub fn size(info: &ObjectInfo) -> u64 {
    match info.metadata.contains_key(CUSTOMER_KEY) {
        true => encryption::part_sizes(info).iter().fold(0, |sum, size| size.saturating_add(sum)),
        false => info.size,
    }
}
