//! Which requests get in. What we cannot honour is refused, never accepted and ignored.

use http::{HeaderMap, HeaderName, HeaderValue, Method, Uri};
use percent_encoding::percent_decode_str;
use s3s::access::{S3Access, S3AccessContext};
use s3s::host::{S3Host, VirtualHost};
use s3s::validation::NameValidation;
use s3s::{S3Result, s3_error};

/// How a header's name begins, and the values that ask for nothing beyond what we do anyway.
const UNSUPPORTED: [(&str, &[&str]); 14] = [
    ("x-amz-acl", &["private", "bucket-owner-full-control"]),
    ("x-amz-grant-", &[]),
    ("x-amz-object-ownership", &["BucketOwnerEnforced"]),
    ("x-amz-server-side-encryption", &[]),
    ("x-amz-copy-source-server-side-encryption", &[]),
    ("x-amz-object-lock-", &[]),
    ("x-amz-bucket-object-lock-enabled", &["false"]),
    ("x-amz-storage-class", &["STANDARD"]),
    ("x-amz-website-redirect-location", &[]),
    ("x-amz-write-offset-bytes", &[]),
    ("x-amz-if-match-", &[]),
    ("x-amz-mfa", &[]),
    ("x-amz-expected-bucket-owner", &["dbqs"]),
    ("x-amz-source-expected-bucket-owner", &["dbqs"]),
];

pub struct Guard;

pub fn text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    std::str::from_utf8(headers.get(name)?.as_bytes()).ok()
}

/// `None` if HTTP cannot carry it.
pub fn header(name: &str, value: &str) -> Option<(HeaderName, HeaderValue)> {
    Some((name.parse().ok()?, HeaderValue::from_bytes(value.as_bytes()).ok()?))
}

pub fn decode_pairs(query: &str) -> impl Iterator<Item = (String, String)> + '_ {
    let decode =
        |part: &str| percent_decode_str(&part.replace('+', " ")).decode_utf8_lossy().into_owned();
    let pairs = query.split('&').filter(|pair| !pair.is_empty());
    pairs
        .map(|pair| pair.split_once('=').unwrap_or((pair, "")))
        .map(move |(name, value)| (decode(name), decode(value)))
}

pub fn parameters(uri: &Uri) -> impl Iterator<Item = (String, String)> + '_ {
    decode_pairs(uri.query().unwrap_or_default())
}

/// An unversioned bucket has one version of each object.
pub fn check_version(version: Option<&str>) -> S3Result<()> {
    match version {
        None | Some("null") => Ok(()),
        Some(_) => Err(s3_error!(InvalidArgument, "Invalid version id specified.")),
    }
}

/// Else whoever holds a presigned upload URL could add `x-amz-copy-source`, and read any object.
fn check_all_signed(headers: &HeaderMap, uri: &Uri) -> S3Result<()> {
    let in_url = parameters(uri).filter(|(name, _)| name == "X-Amz-SignedHeaders").map(|it| it.1);
    let in_header = text(headers, "authorization").and_then(|it| {
        it.split_once("SignedHeaders=")?.1.split(',').next().map(|list| list.trim().to_owned())
    });
    // Signature version 2 has no list, since it covers them all.
    for signed in in_url.chain(in_header) {
        let ours = headers.keys().map(HeaderName::as_str).filter(|name| name.starts_with("x-amz-"));
        let mut unsigned = ours.filter(|name| !signed.split(';').any(|it| it == *name));
        if let Some(name) = unsigned.find(|name| *name != "x-amz-content-sha256") {
            return Err(s3_error!(AccessDenied, "The header {name} is not signed."));
        }
    }
    Ok(())
}

/// s3s takes a request that it does not know, such as `PUT /key?encryption`, for the plain operation.
/// And of the headers that a presigned URL may carry as parameters, it reads none.
fn check_parameters(operation: &str, uri: &Uri) -> S3Result<()> {
    const PLAIN: [&str; 5] =
        ["PutObject", "CopyObject", "DeleteObject", "CreateBucket", "DeleteBucket"];
    const HARMLESS: [&str; 5] = ["x-id", "versionid", "awsaccesskeyid", "expires", "signature"];
    for name in parameters(uri).map(|(name, _)| name.to_lowercase()) {
        let is_unknown = PLAIN.contains(&operation)
            && !name.starts_with("x-amz-")
            && !HARMLESS.contains(&name.as_str());
        let is_unread = ["x-amz-copy-source", "x-amz-checksum-crc", "x-amz-checksum-sha"]
            .iter()
            .any(|it| name.starts_with(it));
        if is_unknown || is_unread {
            return Err(s3_error!(NotImplemented, "The parameter {name} is not supported."));
        }
    }
    Ok(())
}

#[async_trait::async_trait]
impl S3Access for Guard {
    async fn check(&self, cx: &mut S3AccessContext<'_>) -> S3Result<()> {
        if cx.credentials().is_none() {
            return Err(s3_error!(AccessDenied, "Requests must be signed."));
        }
        check_all_signed(cx.headers(), cx.uri())?;
        check_parameters(cx.s3_op().name(), cx.uri())?;
        let is_read = [Method::GET, Method::HEAD].contains(cx.method());
        let headers = cx.headers().iter().map(|(name, value)| {
            (name.to_string(), String::from_utf8_lossy(value.as_bytes()).into_owned())
        });
        // Presigned URLs may carry headers as parameters.
        for (name, value) in headers.chain(parameters(cx.uri())) {
            let name = name.to_lowercase();
            let refuses = |(start, harmless): &(&str, &[&str])| {
                name.starts_with(start)
                    && !harmless.iter().any(|it| it.eq_ignore_ascii_case(&value))
            };
            if UNSUPPORTED.iter().any(refuses) {
                return Err(s3_error!(NotImplemented, "{name} is not supported."));
            }
            if !is_read && name.starts_with("if-") {
                return Err(s3_error!(NotImplemented, "Conditional writes are not supported."));
            }
            check_version((name == "versionid").then_some(&value))?;
        }
        Ok(())
    }
}

/// The SDK allows more names than S3, and its buckets must be reachable here too.
impl NameValidation for Guard {
    fn validate_bucket_name(&self, name: &str) -> bool {
        !name.is_empty()
    }
}

/// A host under one of these names a bucket. With any other, the path does.
pub struct Domains(Vec<String>);

impl Domains {
    pub fn new(mut domains: Vec<String>) -> Self {
        domains.push("localhost".into());
        domains.iter_mut().for_each(|domain| *domain = without_port(domain).to_lowercase());
        domains.sort_by_key(|domain| std::cmp::Reverse(domain.len()));
        Self(domains)
    }
}

fn without_port(host: &str) -> &str {
    host.split(':').next().unwrap_or(host)
}

impl S3Host for Domains {
    fn parse_host_header<'a>(&'a self, host: &'a str) -> S3Result<VirtualHost<'a>> {
        let name = without_port(host).to_lowercase();
        let mut before = self.0.iter().filter_map(|domain| name.strip_suffix(domain));
        Ok(
            match before
                .find(|it| it.is_empty() || it.ends_with('.'))
                .and_then(|it| it.strip_suffix('.'))
            {
                Some(bucket) => VirtualHost::new(host).with_bucket(bucket.to_owned()),
                None => VirtualHost::new(host),
            },
        )
    }
}
