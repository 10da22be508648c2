//! Signature version 2, which boto3 still uses for presigned URLs unless it is told otherwise.

use aws_lc_rs::hmac;
use base64::prelude::{BASE64_STANDARD as BASE64, Engine};
use s3s::{S3Result, s3_error};
use time::OffsetDateTime;

use super::{Keys, check_date, expired, mismatch};
use crate::request::{Request, Target};

/// The parameters that make a URL a presigned one.
pub const PARAMETERS: [&str; 3] = ["AWSAccessKeyId", "Expires", "Signature"];

/// The only parameters that this version signs, in the order in which it signs them. So an
/// operation may honour another only if that narrows what it does, as a listing's prefix does.
const SUBRESOURCES: &str = "accelerate acl analytics cors defaultObjectAcl delete inventory \
    lifecycle location logging metrics notification object-lock partNumber policy replication \
    requestPayment response-cache-control response-content-disposition response-content-encoding \
    response-content-language response-content-type response-expires restore select select-type \
    storageClass tagging torrent uploadId uploads versionId versioning versions website";

/// These select other operations, so whoever holds a presigned URL must not be able to add one.
const UNSIGNABLE: &str =
    "attributes encryption legal-hold ownershipControls policyStatus publicAccessBlock retention";

/// Checks the signature of a form's policy.
pub fn verify_policy(secret: &str, policy: &str, signature: &str) -> S3Result<()> {
    let key = hmac::Key::new(hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, secret.as_bytes());
    let claimed = base64::prelude::BASE64_STANDARD.decode(signature).unwrap_or_default();
    hmac::verify(&key, policy.as_bytes(), &claimed).map_err(|_| mismatch())
}

/// `signed` is `ACCESS_KEY:SIGNATURE`.
pub fn verify_header<'k>(keys: &'k Keys, request: &Request, signed: &str) -> S3Result<&'k str> {
    let (access_key, signature) = signed
        .rsplit_once(':')
        .ok_or_else(|| s3_error!(InvalidArgument, "Expected AWS ACCESS_KEY:SIGNATURE."))?;
    // `x-amz-date` is signed with the other headers, and then `Date` is not signed at all.
    let (date, date_line) = match request.header("x-amz-date") {
        Some(date) => (Some(date), None),
        None => (request.header("date"), request.header("date")),
    };
    check_date(date)?;
    let (access_key, secret) = keys.find(access_key)?;
    verify(secret, request, date_line.unwrap_or_default(), signature).map(|()| access_key)
}

pub fn verify_url<'k>(keys: &'k Keys, request: &Request) -> S3Result<&'k str> {
    let [Some(access_key), Some(expires), Some(signature)] =
        PARAMETERS.map(|name| request.parameter(name))
    else {
        return Err(s3_error!(AccessDenied, "The URL needs {}.", PARAMETERS.join(", ")));
    };
    let end: i64 =
        expires.parse().map_err(|_| s3_error!(AccessDenied, "Expires is not a Unix time."))?;
    if OffsetDateTime::now_utc().unix_timestamp() > end {
        return Err(expired());
    }
    let (access_key, secret) = keys.find(access_key)?;
    verify(secret, request, expires, signature).map(|()| access_key)
}

fn verify(secret: &str, request: &Request, date_line: &str, signature: &str) -> S3Result<()> {
    let value = |name: &str| request.headers.get(name).map_or(&[][..], |it| it.as_bytes());
    let method = request.method.as_str().as_bytes();
    let mut head = [method, value("content-md5"), value("content-type"), date_line.as_bytes(), b""]
        .join(&b'\n');
    let mut names: Vec<_> = request.headers.keys().map(|name| name.as_str()).collect();
    names.retain(|name| name.starts_with("x-amz-"));
    names.sort_unstable();
    for name in names {
        head.extend([name.as_bytes(), b":", value(name).trim_ascii(), b"\n"].concat());
    }

    let mut paths = vec![match request.is_virtual_hosted {
        true => format!("/{}{}", request.bucket, request.path),
        false => request.path.clone(),
    }];
    if request.target == Target::Bucket {
        // boto3 signs a bucket's path with a final slash, also when it sends none.
        paths.push(format!("/{}/", request.bucket));
    }
    let (query, claimed) = (signed_query(request)?, BASE64.decode(signature).unwrap_or_default());
    let key = hmac::Key::new(hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, secret.as_bytes());
    let mut texts = paths.iter().map(|path| [&head, path.as_bytes(), query.as_bytes()].concat());
    texts.any(|text| hmac::verify(&key, &text, &claimed).is_ok()).then_some(()).ok_or_else(mismatch)
}

fn signed_query(request: &Request) -> S3Result<String> {
    if let Some(name) = UNSIGNABLE.split(' ').find(|name| request.parameter(name).is_some()) {
        return Err(s3_error!(AccessDenied, "Version 2 cannot sign {name}; use version 4."));
    }
    let mut query = String::new();
    for subresource in SUBRESOURCES.split(' ') {
        for (name, value) in request.parameters.iter().filter(|it| it.0 == subresource) {
            // Values are signed unescaped, so two parameters could be passed off as one.
            let mut inner = value.split('&').skip(1).filter_map(|it| it.split('=').next());
            if inner.any(|inner| SUBRESOURCES.split(' ').any(|it| it == inner)) {
                return Err(s3_error!(AccessDenied, "Version 2 cannot sign this value of {name}."));
            }
            let before = if query.is_empty() { "?" } else { "&" };
            query.extend([before, name, if value.is_empty() { "" } else { "=" }, value]);
        }
    }
    Ok(query)
}
