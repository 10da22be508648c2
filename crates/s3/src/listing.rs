//! The three listings of objects, which differ only in their spelling.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD as TOKEN, Engine};
use dbqs_client::{ListEntry, ListOptions};
use futures_util::{StreamExt, TryStreamExt};
use s3s::dto::*;
use s3s::{S3Request, S3Result, s3_error};

use crate::error::OrS3;
use crate::escape::escape;
use crate::reply::{Reply, owner, reply};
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
    pub fn new(encoding: Option<&EncodingType>) -> S3Result<Self> {
        match encoding.map(EncodingType::as_str) {
            None | Some(EncodingType::URL) => Ok(Self { escaped: encoding.is_some() }),
            Some(_) => Err(s3_error!(InvalidArgument, "Invalid encoding type.")),
        }
    }

    pub fn of(self, text: Option<String>) -> Option<String> {
        text.map(|text| if self.escaped { escape(&text) } else { text })
    }
}

struct Query<'a> {
    bucket: &'a str,
    prefix: Option<&'a str>,
    delimiter: Option<&'a str>,
    after: Option<&'a str>,
    size: Option<i32>,
    encoding: Option<&'a EncodingType>,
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

impl Query<'_> {
    async fn run(self, gateway: &Gateway) -> S3Result<Page> {
        let (size, spelling) = (page_size(self.size)?, Spelling::new(self.encoding)?);
        let (prefix, delimiter) =
            (self.prefix.unwrap_or_default(), self.delimiter.filter(|it| !it.is_empty()));
        let mut options = ListOptions::default().prefix(prefix).expecting(size + 1);
        options = delimiter.into_iter().fold(options, ListOptions::delimiter);
        options = self.after.into_iter().fold(options, ListOptions::start_after);
        let entries = gateway.bucket(self.bucket)?.list_with(options).take(size + 1);
        let mut entries: Vec<_> = entries.try_collect().await.or_s3()?;
        if entries.is_empty() {
            gateway.existing_bucket(self.bucket).await?;
        }
        let more = entries.len() > size;
        entries.truncate(size);
        let (mut objects, mut prefixes, mut last) = (Vec::new(), Vec::new(), None);
        for entry in entries {
            match entry {
                ListEntry::Prefix(prefix) => {
                    last = Some(prefix);
                    prefixes.push(CommonPrefix { prefix: spelling.of(last.clone()) });
                }
                ListEntry::Object(info) => {
                    last = Some(info.key.clone());
                    objects.push(Object {
                        key: spelling.of(last.clone()),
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
        Ok(Page {
            spelling,
            prefix: spelling.of(Some(prefix.into())),
            delimiter: spelling.of(delimiter.map(String::from)),
            size: Some(self.size.unwrap_or(MAX_PAGE)),
            objects,
            prefixes,
            last: last.filter(|_| more),
        })
    }
}

/// The three inputs have these fields under the same names.
macro_rules! query {
    ($input:expr, $after:expr) => {
        Query {
            bucket: &$input.bucket,
            prefix: $input.prefix.as_deref(),
            delimiter: $input.delimiter.as_deref(),
            after: $after.as_deref(),
            size: $input.max_keys,
            encoding: $input.encoding_type.as_ref(),
        }
    };
}

pub async fn first_version(
    gateway: &Gateway,
    request: S3Request<ListObjectsInput>,
) -> Reply<ListObjectsOutput> {
    let input = request.input;
    let page = query!(input, input.marker).run(gateway).await?;
    reply(ListObjectsOutput {
        name: Some(input.bucket),
        // S3 leaves this one field as it is, and clients do not decode it.
        prefix: Some(input.prefix.unwrap_or_default()),
        delimiter: page.delimiter,
        marker: page.spelling.of(Some(input.marker.unwrap_or_default())),
        max_keys: page.size,
        is_truncated: Some(page.last.is_some()),
        next_marker: page.spelling.of(page.last),
        contents: Some(page.objects),
        common_prefixes: Some(page.prefixes),
        encoding_type: input.encoding_type,
        ..Default::default()
    })
}

pub async fn second_version(
    gateway: &Gateway,
    request: S3Request<ListObjectsV2Input>,
) -> Reply<ListObjectsV2Output> {
    let input = request.input;
    let decode = |token: &str| TOKEN.decode(token).ok().and_then(|it| String::from_utf8(it).ok());
    let after =
        match input.continuation_token.as_deref().filter(|it| !it.is_empty()) {
            Some(token) => Some(decode(token).ok_or_else(|| {
                s3_error!(InvalidArgument, "The continuation token is not valid.")
            })?),
            None => input.start_after.clone(),
        };
    let mut page = query!(input, after).run(gateway).await?;
    page.objects
        .iter_mut()
        .for_each(|object| _ = object.owner.take_if(|_| input.fetch_owner != Some(true)));
    reply(ListObjectsV2Output {
        name: Some(input.bucket),
        prefix: page.prefix,
        delimiter: page.delimiter,
        start_after: page.spelling.of(input.start_after),
        max_keys: page.size,
        key_count: Some((page.objects.len() + page.prefixes.len()) as i32),
        is_truncated: Some(page.last.is_some()),
        continuation_token: input.continuation_token,
        next_continuation_token: page.last.map(|last| TOKEN.encode(last)),
        contents: Some(page.objects),
        common_prefixes: Some(page.prefixes),
        encoding_type: input.encoding_type,
        ..Default::default()
    })
}

/// As S3 answers for a bucket without versioning: each object once, as version `null`.
pub async fn versions(
    gateway: &Gateway,
    request: S3Request<ListObjectVersionsInput>,
) -> Reply<ListObjectVersionsOutput> {
    let input = request.input;
    guard::check_version(input.version_id_marker.as_deref().filter(|it| !it.is_empty()))?;
    let page = query!(input, input.key_marker).run(gateway).await?;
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
    reply(ListObjectVersionsOutput {
        name: Some(input.bucket),
        prefix: page.prefix,
        delimiter: page.delimiter,
        key_marker: page.spelling.of(Some(input.key_marker.unwrap_or_default())),
        version_id_marker: Some(input.version_id_marker.unwrap_or_default()),
        max_keys: page.size,
        is_truncated: Some(page.last.is_some()),
        next_version_id_marker: page.last.is_some().then(|| "null".into()),
        next_key_marker: page.spelling.of(page.last),
        versions: Some(page.objects.into_iter().map(version).collect()),
        common_prefixes: Some(page.prefixes),
        encoding_type: input.encoding_type,
        ..Default::default()
    })
}
