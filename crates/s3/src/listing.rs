//! The listings of objects and of their versions.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD as TOKEN, Engine};
use dbqs_client::{ListEntry, ListOptions};
use futures_util::{StreamExt, TryStreamExt};
use s3s::dto::*;
use s3s::{S3Result, s3_error};

use crate::date;
use crate::document::Element;
use crate::error::OrS3;
use crate::escape::escape;
use crate::lookup::{self, Wanted};
use crate::reply::OWNER;
use crate::reply::{self, Reply, owner};
use crate::request::Request;
use crate::{Gateway, attributes};
use dbqs_client::{VersionEntry, VersionInfo};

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

/// The parameters that all listings have.
#[derive(Clone, Copy)]
struct Scope<'a> {
    prefix: &'a str,
    delimiter: Option<&'a str>,
    /// The size of a page, as it was asked for and as it is given.
    asked: i32,
    size: usize,
    spelling: Spelling,
}

impl<'a> Scope<'a> {
    fn of(request: &'a Request) -> S3Result<Self> {
        let asked = request.number("max-keys")?;
        Ok(Self {
            prefix: request.parameter("prefix").unwrap_or_default(),
            delimiter: request.parameter("delimiter").filter(|it| !it.is_empty()),
            asked: asked.unwrap_or(MAX_PAGE),
            size: page_size(asked)?,
            spelling: Spelling::new(request)?,
        })
    }

    fn options(self) -> ListOptions {
        let options = ListOptions::default().prefix(self.prefix).expecting(self.size + 1);
        self.delimiter.into_iter().fold(options, ListOptions::delimiter)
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
    /// Lists the keys after `after`, by the parameters that both listings of objects have in common.
    async fn fetch(gateway: &Gateway, request: &Request, after: Option<&str>) -> S3Result<Self> {
        let scope = Scope::of(request)?;
        let Scope { size, spelling, .. } = scope;
        let options = after.into_iter().fold(scope.options(), ListOptions::start_after);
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
                        size: Some(attributes::size(&info) as i64),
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
            prefix: spelling.of(Some(scope.prefix)),
            delimiter: spelling.of(scope.delimiter),
            size: Some(scope.asked),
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

fn version_element(version: &VersionInfo, spelling: Spelling) -> Element {
    let info = &version.object;
    let owner = Element::new("Owner").with_text("ID", OWNER).with_text("DisplayName", OWNER);
    let modified = time::OffsetDateTime::from(attributes::modified(info));
    let element = Element::new(if version.deleted { "DeleteMarker" } else { "Version" })
        .with_any("Key", spelling.of(Some(&info.key)))
        .with_text("VersionId", lookup::version_id(&info.version))
        .with_text("IsLatest", version.is_current)
        .with_text("LastModified", date::format_exact(modified.into()))
        .with([owner]);
    if version.deleted {
        return element;
    }
    let element = element.with_text("ETag", format!("\"{}\"", attributes::etag(info).value()));
    element.with_text("Size", attributes::size(info)).with_text("StorageClass", "STANDARD")
}

pub async fn versions(gateway: &Gateway, request: Request) -> Reply {
    let (scope, bucket) = (Scope::of(&request)?, gateway.bucket(&request.bucket)?);
    let [key_marker, version_marker] = ["key-marker", "version-id-marker"]
        .map(|it| request.parameter(it).filter(|it| !it.is_empty()));
    let options = match (key_marker, Wanted::parse(version_marker)?) {
        (None, Wanted::Current) => scope.options(),
        (None, _) => {
            return Err(s3_error!(InvalidArgument, "A version-id-marker needs a key-marker."));
        }
        (Some(key), Wanted::Version(version)) => scope.options().start_after_version(key, version),
        (Some(key), Wanted::Null) => match Wanted::Null.head(&bucket, key).await? {
            Some(null) => scope.options().start_after_version(key, null.object.version),
            None => scope.options().start_after(key),
        },
        (Some(key), Wanted::Current) => scope.options().start_after(key),
    };
    let mut entries: Vec<_> =
        bucket.list_versions_with(options).take(scope.size + 1).try_collect().await.or_s3()?;
    if entries.is_empty() {
        gateway.existing_bucket(&request.bucket).await?;
    }
    let (more, spelling) = (entries.len() > scope.size, scope.spelling);
    entries.truncate(scope.size);
    // The marker of a null version is its own id, which still finds the place once that version is removed.
    let (next_key, next_version) = match entries.last().filter(|_| more) {
        Some(VersionEntry::Version(last)) => (Some(&last.object.key), Some(last.object.version)),
        Some(VersionEntry::Prefix(last)) => (Some(last), None),
        _ => (None, None),
    };
    let listed = entries.iter().filter_map(|entry| match entry {
        VersionEntry::Version(version) => Some(version_element(version, spelling)),
        VersionEntry::Prefix(prefix) => {
            Some(Element::new("CommonPrefixes").with_any("Prefix", spelling.of(Some(prefix))))
        }
        _ => None,
    });
    let document = Element::new("ListVersionsResult")
        .with_text("Name", &request.bucket)
        .with_any("Prefix", spelling.of(Some(scope.prefix)))
        .with_any("Delimiter", spelling.of(scope.delimiter))
        .with_any("KeyMarker", spelling.of(Some(key_marker.unwrap_or_default())))
        .with_text("VersionIdMarker", version_marker.unwrap_or_default())
        .with_any("NextKeyMarker", spelling.of(next_key.map(String::as_str)))
        .with_any("NextVersionIdMarker", next_version)
        .with_text("MaxKeys", scope.asked)
        .with_any("EncodingType", spelling.escaped.then_some(EncodingType::URL))
        .with_text("IsTruncated", next_key.is_some());
    reply::document(&document.with(listed).to_xml())
}
