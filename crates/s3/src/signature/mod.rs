//! Who sent a request: AWS signatures of versions 4 and 2, in a header or in a presigned URL.
//!
//! They are checked here and not by s3s, which lets a version 2 signature live for ever, does not
//! hold it to the headers in a URL, and refuses some names of regions.

mod v2;
mod v4;

use std::collections::HashMap;

use http::StatusCode;
use s3s::{S3Result, s3_error};
use time::Duration;
pub use v2::PARAMETERS as V2_PARAMETERS;
pub use v4::ChunkSigner;

use crate::error::custom;
use crate::request::Request;
use crate::{Credentials, date};

/// How far a client's clock may be from ours, and so how long a captured request can be replayed.
const MAX_CLOCK_SKEW: Duration = Duration::minutes(15);

/// The secret key of each access key.
pub struct Keys(HashMap<String, String>);

impl Keys {
    pub fn new(credentials: Vec<Credentials>) -> Self {
        Self(credentials.into_iter().map(|it| (it.access_key, it.secret_key)).collect())
    }

    /// The access key as it is kept here, and its secret key.
    fn find(&self, access_key: &str) -> S3Result<(&str, &str)> {
        let unknown = || s3_error!(InvalidAccessKeyId, "This gateway has no such access key.");
        self.0
            .get_key_value(access_key)
            .map(|(access, secret)| (&**access, &**secret))
            .ok_or_else(unknown)
    }

    /// Gives the access key that has signed the request. Fails if none has, or the signature has expired.
    /// With version 4 in a header, it also gives what checks the signatures of an `aws-chunked` body.
    pub fn verify(&self, request: &Request) -> S3Result<(&str, Option<ChunkSigner>)> {
        // Any other scheme is meant for a proxy in front of us.
        let header = request.header("authorization").filter(|it| it.starts_with("AWS"));
        let in_url = |name| request.parameter(name).is_some();
        match (header, in_url("X-Amz-Signature"), in_url("Signature")) {
            (Some(header), false, false) => match header.strip_prefix("AWS ") {
                Some(signed) => v2::verify_header(self, request, signed).map(|key| (key, None)),
                None => v4::verify_header(self, request, header)
                    .map(|(key, signer)| (key, Some(signer))),
            },
            (None, true, false) => v4::verify_url(self, request).map(|key| (key, None)),
            (None, false, true) => v2::verify_url(self, request).map(|key| (key, None)),
            (None, false, false) => Err(crate::public::denied()),
            _ => Err(s3_error!(AccessDenied, "A request may carry only one signature.")),
        }
    }
}

/// Checks that the date of a signed header is close to now.
fn check_date(text: Option<&str>) -> S3Result<()> {
    let date = text.and_then(date::parse);
    let date = date.ok_or_else(|| s3_error!(AccessDenied, "Give a valid x-amz-date or Date."))?;
    if date::age(date).abs() > MAX_CLOCK_SKEW {
        return Err(skewed());
    }
    Ok(())
}

fn skewed() -> s3s::S3Error {
    let minutes = MAX_CLOCK_SKEW.whole_minutes();
    s3_error!(
        RequestTimeTooSkewed,
        "The request's time is more than {minutes} minutes from the gateway's."
    )
}

fn expired() -> s3s::S3Error {
    s3_error!(AccessDenied, "Request has expired")
}

fn mismatch() -> s3s::S3Error {
    s3_error!(SignatureDoesNotMatch, "The signature does not match the request and the secret key.")
}

fn malformed_url(message: &str) -> s3s::S3Error {
    custom("AuthorizationQueryParametersError", StatusCode::BAD_REQUEST, message)
}

impl Keys {
    /// Checks the signature of a form's policy, and gives its access key.
    pub fn verify_form(&self, form: &crate::form::Form) -> S3Result<&str> {
        let fields = ["policy", "x-amz-signature", "signature", "awsaccesskeyid"]
            .map(|name| form.field(name));
        match fields {
            [None, None, None, _] => Err(crate::public::denied()),
            [Some(policy), Some(signature), None, None] => {
                v4::verify_form(self, form, policy, signature)
            }
            [Some(policy), None, Some(signature), Some(access_key)] => {
                let (access_key, secret) = self.find(access_key)?;
                v2::verify_policy(secret, policy, signature).map(|()| access_key)
            }
            _ => Err(s3_error!(
                InvalidArgument,
                "A form needs a policy, an access key and one signature."
            )),
        }
    }
}

/// Whether a request claims to be signed, rightly or not.
pub fn is_claimed(request: &Request) -> bool {
    let in_url = |name: &&str| request.parameter(name).is_some();
    request.headers.contains_key("authorization")
        || crate::request::V4_PARAMETERS.iter().chain(&V2_PARAMETERS).any(in_url)
}

/// The access key that a presigned URL names. It is not checked.
pub fn named_in_url(request: &Request) -> Option<&str> {
    request
        .parameter("AWSAccessKeyId")
        .or_else(|| request.parameter("X-Amz-Credential")?.rsplitn(5, '/').nth(4))
}
