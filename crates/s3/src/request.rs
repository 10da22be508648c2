//! A request, taken apart once. The signature check, the guard and the handlers all read this one
//! form, so they cannot disagree about what was asked.

use std::str::FromStr;

use dbqs_dht::protocol::object::MAX_KEY_BYTES;
use http::{HeaderMap, HeaderName, HeaderValue, Method};
use hyper::body::Incoming;
use s3s::{S3Result, s3_error};

use crate::body::Body;
use crate::escape::{decode_pairs, unescape};

/// Each piece of user metadata is a header, or in a presigned URL a parameter.
pub const MAX_FIELDS: usize = 1024;

/// The parameters of a version 4 presigned URL. They look like headers, and are not.
pub const V4_PARAMETERS: [&str; 6] = [
    "X-Amz-Algorithm",
    "X-Amz-Credential",
    "X-Amz-Date",
    "X-Amz-Expires",
    "X-Amz-Signature",
    "X-Amz-SignedHeaders",
];

/// What a URL names.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Target {
    Account,
    Bucket,
    Object,
}

pub struct Request {
    pub method: Method,
    pub target: Target,
    /// Empty if the target is the account.
    pub bucket: String,
    /// Empty unless the target is an object.
    pub key: String,
    /// Whether the host names the bucket, so that the path is the key alone.
    pub is_virtual_hosted: bool,
    /// As it was sent, still URL-encoded.
    pub path: String,
    /// Decoded, in the order sent.
    pub parameters: Vec<(String, String)>,
    /// One value for each name, with those that the URL carries as parameters.
    pub headers: HeaderMap,
    /// The headers that came more than once. Their values have been joined with commas.
    pub repeated: Vec<HeaderName>,
    pub body: Body,
}

impl Request {
    pub fn parse(request: http::Request<Incoming>, domains: &Domains) -> S3Result<Self> {
        let (head, body) = request.into_parts();
        let not_text = || s3_error!(InvalidURI, "The URL does not encode UTF-8 text.");
        let parameters = decode_pairs(head.uri.query().unwrap_or_default()).ok_or_else(not_text)?;
        if parameters.len() > MAX_FIELDS {
            return Err(s3_error!(InvalidURI, "A URL has at most {MAX_FIELDS} parameters."));
        }
        let (mut headers, repeated) = join_repeated(&head.headers)?;
        add_from_url(&mut headers, &parameters)?;

        let path = unescape(head.uri.path()).ok_or_else(not_text)?;
        let path = path.strip_prefix('/').ok_or_else(|| s3_error!(InvalidURI))?;
        let hosted = text(&headers, "host").and_then(|host| domains.bucket_of(host));
        let (bucket, key) = match &hosted {
            Some(bucket) => (bucket.as_str(), path),
            None => path.split_once('/').unwrap_or((path, "")),
        };
        if key.len() > MAX_KEY_BYTES {
            return Err(s3_error!(KeyTooLongError, "A key has at most {MAX_KEY_BYTES} bytes."));
        }
        let target = match key {
            "" if path.is_empty() && hosted.is_none() => Target::Account,
            "" => Target::Bucket,
            _ => Target::Object,
        };
        Ok(Self {
            method: head.method,
            target,
            bucket: bucket.into(),
            key: key.into(),
            is_virtual_hosted: hosted.is_some(),
            path: head.uri.path().into(),
            parameters,
            headers,
            repeated,
            body: Body::new(body),
        })
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        text(&self.headers, name)
    }

    pub fn parameter(&self, name: &str) -> Option<&str> {
        self.parameters.iter().find(|it| it.0 == name).map(|it| it.1.as_str())
    }

    /// A parameter that is a number. Fails if it is present and anything else.
    pub fn number<T: FromStr>(&self, name: &str) -> S3Result<Option<T>> {
        self.parameter(name).map(|value| parse_number(name, value)).transpose()
    }

    /// A header that is a number. Fails if it is present and anything else.
    pub fn number_in_header(&self, name: &str) -> S3Result<Option<u64>> {
        self.header(name).map(|value| parse_number(name, value)).transpose()
    }
}

fn parse_number<T: FromStr>(name: &str, value: &str) -> S3Result<T> {
    value.parse().map_err(|_| s3_error!(InvalidArgument, "{name} is not a number in its range."))
}

/// A header's value, if it is UTF-8. The guard refuses any other in a header that has an effect.
pub fn text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    std::str::from_utf8(headers.get(name)?.as_bytes()).ok()
}

/// Makes a header. `None` if HTTP cannot carry the name or the value.
pub fn header(name: &str, value: &str) -> Option<(HeaderName, HeaderValue)> {
    Some((name.parse().ok()?, HeaderValue::from_bytes(value.as_bytes()).ok()?))
}

/// Whether a parameter stands for the header of the same name. Presigned URLs carry headers so,
/// and both versions of the signature cover these.
pub fn stands_for_header(parameter: &str) -> bool {
    let name = parameter.to_ascii_lowercase();
    (name.starts_with("x-amz-") || name == "content-type" || name == "content-md5")
        && name != "x-amz-copy-source"
        && !V4_PARAMETERS.contains(&parameter)
}

fn join_repeated(sent: &HeaderMap) -> S3Result<(HeaderMap, Vec<HeaderName>)> {
    let (mut joined, mut repeated) = (sent.clone(), Vec::new());
    for name in sent.keys().filter(|name| sent.get_all(*name).iter().nth(1).is_some()) {
        let values: Vec<_> = sent.get_all(name).iter().map(HeaderValue::as_bytes).collect();
        let value = HeaderValue::from_bytes(&values.join(&b','));
        joined.insert(name, value.map_err(|_| s3_error!(InvalidArgument))?);
        repeated.push(name.clone());
    }
    Ok((joined, repeated))
}

fn add_from_url(headers: &mut HeaderMap, parameters: &[(String, String)]) -> S3Result<()> {
    for (name, value) in parameters.iter().filter(|it| stands_for_header(&it.0)) {
        let unfit = || s3_error!(InvalidArgument, "The parameter {name} cannot be a header.");
        let (name, value) = header(name, value).ok_or_else(unfit)?;
        let earlier = headers.try_insert(&name, value.clone()).map_err(|_| unfit())?;
        if earlier.is_some_and(|earlier| earlier != value) {
            return Err(s3_error!(AccessDenied, "{name} differs from its value in the URL."));
        }
    }
    Ok(())
}

/// The domains under which a host names a bucket. With any other host, the path does.
pub struct Domains(Vec<String>);

impl Domains {
    pub fn new(mut domains: Vec<String>) -> Self {
        domains.push("localhost".into());
        domains.iter_mut().for_each(|domain| *domain = without_port(domain).to_lowercase());
        domains.sort_by_key(|domain| std::cmp::Reverse(domain.len()));
        Self(domains)
    }

    fn bucket_of(&self, host: &str) -> Option<String> {
        let name = without_port(host).to_lowercase();
        let mut before = self.0.iter().filter_map(|domain| name.strip_suffix(domain));
        before.find(|it| it.is_empty() || it.ends_with('.'))?.strip_suffix('.').map(String::from)
    }
}

fn without_port(host: &str) -> &str {
    host.split(':').next().unwrap_or(host)
}
