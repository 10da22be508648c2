//! The three listings of objects, which differ only in their spelling.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD as TOKEN, Engine};
use dbqs_client::{ListEntry, ListOptions};
use futures_util::{StreamExt, TryStreamExt};
use s3s::dto::*;
use s3s::{S3Result, s3_error};

use crate::error::OrS3;
use crate::escape::escape;
use crate::reply::{self, Reply, owner};
use crate::request::Request;
use crate::{Gateway, attributes, guard};

const MAX_PAGE: i32 = 1000;

pub fn page_size(asked: Option<i32>) -> S3Result<usize> {
    let size = asked.unwrap_or(MAX_PAGE).min(MAX_PAGE);
    size.try_into()
        .map_err(|_| s3_error!(InvalidArgument, "The size of a page cannot be negative."))
}

/// How keys are written in an answer, since XML cannot carry every character.
#[derive(Clone, Copy)]
pub struct Spelling {
    escaped: bool,
}

impl Spelling {
    pub fn new(request: &Request) -> S3Result<Self> {
        match request.parameter("encoding-type") {
            None => Ok(Self { escaped: false }),
            Some(EncodingType::URL) => Ok(Self { escaped: true }),
            Some(_) => Err(s3_error!(InvalidArgument, "Invalid encoding type.")),
        }
    }

    /// How the answer names it.
    pub fn encoding_type(self) -> Option<EncodingType> {
        self.escaped.then(|| EncodingType::from_static(EncodingType::URL))
    }

    pub fn of(self, text: Option<&str>) -> Option<String> {
        text.map(|text| if self.escaped { escape(text) } else { text.into() })
    }
}

/// All but `last` is spelled as the request asks.
struct Page {
    spelling: Spelling,
    prefix: Option<String>,
    delimiter: Option<String>,
    size: Option<i32>,
    objects: Vec<Object>,
    prefixes: Vec<CommonPrefix>,
    /// Present if more follows.
    last: Option<String>,
}

impl Page {
    /// Lists the keys after `after`, by the parameters that the three listings have in common.
    async fn fetch(gateway: &Gateway, request: &Request, after: Option<&str>) -> S3Result<Self> {
        let asked = request.number("max-keys")?;
        let (size, spelling) = (page_size(asked)?, Spelling::new(request)?);
        let prefix = request.parameter("prefix").unwrap_or_default();
        let delimiter = request.parameter("delimiter").filter(|it| !it.is_empty());
        let mut options = ListOptions::default().prefix(prefix).expecting(size + 1);
        options = delimiter.into_iter().fold(options, ListOptions::delimiter);
        options = after.into_iter().fold(options, ListOptions::start_after);
        let entries = gateway.bucket(&request.bucket)?.list_with(options).take(size + 1);
        let mut entries: Vec<_> = entries.try_collect().await.or_s3()?;
        if entries.is_empty() {
            gateway.existing_bucket(&request.bucket).await?;
        }
        let more = entries.len() > size;
        entries.truncate(size);
        let (mut objects, mut prefixes, mut last) = (Vec::new(), Vec::new(), None);
        for entry in entries {
            match entry {
                ListEntry::Prefix(prefix) => {
                    last = Some(prefix);
                    prefixes.push(CommonPrefix { prefix: spelling.of(last.as_deref()) });
                }
                ListEntry::Object(info) => {
                    last = Some(info.key.clone());
                    objects.push(Object {
                        key: spelling.of(last.as_deref()),
                        size: Some(info.size as i64),
                        e_tag: Some(attributes::etag(&info)),
                        last_modified: Some(attributes::modified(&info)),
                        storage_class: Some(ObjectStorageClass::from_static(
                            ObjectStorageClass::STANDARD,
                        )),
                        owner: owner(),
                        ..Default::default()
                    });
                }
            }
        }
        Ok(Self {
            spelling,
            prefix: spelling.of(Some(prefix)),
            delimiter: spelling.of(delimiter),
            size: Some(asked.unwrap_or(MAX_PAGE)),
            objects,
            prefixes,
            last: last.filter(|_| more),
        })
    }
}

pub async fn first_version(gateway: &Gateway, request: Request) -> Reply {
    let marker = request.parameter("marker");
    let page = Page::fetch(gateway, &request, marker).await?;
    reply::xml(&ListObjectsOutput {
        name: Some(request.bucket.clone()),
        // S3 leaves this one field as it is, and clients do not decode it.
        prefix: reply::echo(request.parameter("prefix").unwrap_or_default()).or(page.prefix),
        delimiter: page.delimiter,
        marker: page.spelling.of(Some(marker.unwrap_or_default())),
        max_keys: page.size,
        is_truncated: Some(page.last.is_some()),
        next_marker: page.spelling.of(page.last.as_deref()),
        contents: Some(page.objects),
        common_prefixes: Some(page.prefixes),
        encoding_type: page.spelling.encoding_type(),
        ..Default::default()
    })
}

pub async fn second_version(gateway: &Gateway, request: Request) -> Reply {
    if request.parameter("list-type") != Some("2") {
        return Err(s3_error!(InvalidArgument, "list-type must be 2."));
    }
    let wants_owner = match request.parameter("fetch-owner").map(str::to_lowercase).as_deref() {
        Some("true") => true,
        Some("false") | None => false,
        Some(_) => return Err(s3_error!(InvalidArgument, "fetch-owner must be true or false.")),
    };
    let (start_after, token) =
        (request.parameter("start-after"), request.parameter("continuation-token"));
    let decode = |token| TOKEN.decode(token).ok().and_then(|it| String::from_utf8(it).ok());
    let invalid = || s3_error!(InvalidArgument, "The continuation token is not valid.");
    let after = match token.filter(|it| !it.is_empty()) {
        Some(token) => Some(decode(token).ok_or_else(invalid)?),
        None => start_after.map(String::from),
    };
    let mut page = Page::fetch(gateway, &request, after.as_deref()).await?;
    if !wants_owner {
        page.objects.iter_mut().for_each(|object| object.owner = None);
    }
    reply::xml(&ListObjectsV2Output {
        name: Some(request.bucket.clone()),
        prefix: page.prefix,
        delimiter: page.delimiter,
        start_after: page.spelling.of(start_after),
        max_keys: page.size,
        key_count: Some((page.objects.len() + page.prefixes.len()) as i32),
        is_truncated: Some(page.last.is_some()),
        continuation_token: token.map(String::from),
        next_continuation_token: page.last.map(|last| TOKEN.encode(last)),
        contents: Some(page.objects),
        common_prefixes: Some(page.prefixes),
        encoding_type: page.spelling.encoding_type(),
        ..Default::default()
    })
}

/// As S3 answers for a bucket without versioning: each object once, as version `null`.
pub async fn versions(gateway: &Gateway, request: Request) -> Reply {
    let key_marker = request.parameter("key-marker");
    let version_marker = request.parameter("version-id-marker").filter(|it| !it.is_empty());
    guard::check_version(version_marker)?;
    let page = Page::fetch(gateway, &request, key_marker).await?;
    let version = |Object { key, size, e_tag, last_modified, owner, .. }| ObjectVersion {
        key,
        size,
        e_tag,
        last_modified,
        owner,
        version_id: Some("null".into()),
        is_latest: Some(true),
        storage_class: Some(ObjectVersionStorageClass::from_static(
            ObjectVersionStorageClass::STANDARD,
        )),
        ..Default::default()
    };
    reply::xml(&ListObjectVersionsOutput {
        name: Some(request.bucket.clone()),
        prefix: page.prefix,
        delimiter: page.delimiter,
        key_marker: page.spelling.of(Some(key_marker.unwrap_or_default())),
        version_id_marker: Some(version_marker.unwrap_or_default().into()),
        max_keys: page.size,
        is_truncated: Some(page.last.is_some()),
        next_version_id_marker: page.last.is_some().then(|| "null".into()),
        next_key_marker: page.spelling.of(page.last.as_deref()),
        versions: Some(page.objects.into_iter().map(version).collect()),
        common_prefixes: Some(page.prefixes),
        encoding_type: page.spelling.encoding_type(),
        ..Default::default()
    })
}
