//! Signature version 4.

use aws_lc_rs::digest::{SHA256, digest};
use aws_lc_rs::hmac;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use s3s::{S3Result, s3_error};
use time::Duration;

use super::{Keys, MAX_CLOCK_SKEW, check_date, expired, malformed_url, mismatch, skewed};
use crate::body::{PAYLOAD_HEADER, UNSIGNED_PAYLOAD};
use crate::date;
use crate::escape::unescape;
use crate::request::{Request, V4_PARAMETERS};

const ALGORITHM: &str = "AWS4-HMAC-SHA256";
const MAX_URL_LIFETIME: Duration = Duration::days(7);
const IN_QUERY: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');
const IN_PATH: &AsciiSet = &IN_QUERY.remove(b'/');

/// What a header or a URL says of its signature.
struct Claim<'a> {
    /// `ACCESS_KEY/DAY/REGION/s3/aws4_request`.
    credential: &'a str,
    time: &'a str,
    /// Names, with semicolons between them.
    signed_headers: &'a str,
    signature: &'a str,
}

pub fn verify_header<'k>(
    keys: &'k Keys,
    request: &Request,
    header: &str,
) -> S3Result<(&'k str, ChunkSigner)> {
    let (algorithm, fields) = header.split_once(' ').unwrap_or((header, ""));
    check_algorithm(algorithm)?;
    let field = |name: &str| {
        let found = fields.split(',').find_map(|it| it.trim().strip_prefix(name));
        found.ok_or_else(|| s3_error!(AuthorizationHeaderMalformed, "{name} is missing."))
    };
    let claim = Claim {
        credential: field("Credential=")?,
        time: request.header("x-amz-date").unwrap_or_default(),
        signed_headers: field("SignedHeaders=")?,
        signature: field("Signature=")?,
    };
    check_date(Some(claim.time))?;
    let payload = request.header(PAYLOAD_HEADER);
    let payload = payload.ok_or_else(|| s3_error!(InvalidRequest, "Give {PAYLOAD_HEADER}."))?;
    claim.verify(keys, request, &[payload])
}

pub fn verify_url<'k>(keys: &'k Keys, request: &Request) -> S3Result<&'k str> {
    let [
        Some(algorithm),
        Some(credential),
        Some(time),
        Some(expires),
        Some(signature),
        Some(signed_headers),
    ] = V4_PARAMETERS.map(|name| request.parameter(name))
    else {
        return Err(malformed_url(&format!("The URL needs {}.", V4_PARAMETERS.join(", "))));
    };
    check_algorithm(algorithm)?;
    let lifetime = expires.parse::<u32>().ok().map(|seconds| Duration::seconds(seconds.into()));
    let lifetime = lifetime.filter(|it| *it <= MAX_URL_LIFETIME).ok_or_else(|| {
        malformed_url("X-Amz-Expires must be a number of seconds, and at most a week (604800).")
    })?;
    let signed_at = date::parse(time).ok_or_else(|| malformed_url("X-Amz-Date is not a date."))?;
    match date::age(signed_at) {
        age if age < -MAX_CLOCK_SKEW => return Err(skewed()),
        age if age > lifetime => return Err(expired()),
        _ => {}
    }
    // Few signers know the body in advance. Its hash is checked if it is given, signed or not.
    let payloads: Vec<_> =
        [UNSIGNED_PAYLOAD].into_iter().chain(request.header(PAYLOAD_HEADER)).collect();
    Claim { credential, time, signed_headers, signature }
        .verify(keys, request, &payloads)
        .map(|it| it.0)
}

fn check_algorithm(name: &str) -> S3Result<()> {
    match name {
        ALGORITHM => Ok(()),
        _ => Err(s3_error!(NotImplemented, "Of version 4, only {ALGORITHM} is supported.")),
    }
}

/// The access key that a credential names, the key that it signs with at `time`, and its scope.
fn signing_key<'k>(
    keys: &'k Keys,
    credential: &str,
    time: &str,
) -> S3Result<(&'k str, hmac::Key, String)> {
    let parts: Vec<_> = credential.rsplitn(5, '/').collect();
    let &["aws4_request", "s3", region, day, access_key] = parts.as_slice() else {
        return Err(s3_error!(
            AuthorizationHeaderMalformed,
            "The credential must be ACCESS_KEY/DAY/REGION/s3/aws4_request."
        ));
    };
    // The key is derived for one day, and must not sign for another.
    if time.split_once('T').map(|it| it.0) != Some(day) {
        return Err(s3_error!(SignatureDoesNotMatch, "The credential is for another day."));
    }
    let (access_key, secret) = keys.find(access_key)?;
    let secret = format!("AWS4{secret}");
    let scope = [day, region, "s3", "aws4_request"];
    let key = scope.iter().fold(hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()), |key, it| {
        hmac::Key::new(hmac::HMAC_SHA256, hmac::sign(&key, it.as_bytes()).as_ref())
    });
    Ok((access_key, key, scope.join("/")))
}

/// Checks the signature of a form's policy.
pub fn verify_form<'k>(
    keys: &'k Keys,
    form: &crate::form::Form,
    policy: &str,
    signature: &str,
) -> S3Result<&'k str> {
    let [algorithm, credential, time] = ["x-amz-algorithm", "x-amz-credential", "x-amz-date"]
        .map(|it| form.field(it).unwrap_or_default());
    check_algorithm(algorithm)?;
    let (access_key, key, _) = signing_key(keys, credential, time)?;
    hmac::verify(&key, policy.as_bytes(), &hex::decode(signature).unwrap_or_default())
        .map(|()| access_key)
        .map_err(|_| mismatch())
}

impl Claim<'_> {
    /// `payloads` are the values that the signer may have put for the body's hash.
    fn verify<'k>(
        &self,
        keys: &'k Keys,
        request: &Request,
        payloads: &[&str],
    ) -> S3Result<(&'k str, ChunkSigner)> {
        let (access_key, key, scope) = signing_key(keys, self.credential, self.time)?;
        let signer = ChunkSigner {
            key: Box::new(key),
            time_and_scope: format!("{}\n{scope}", self.time),
            previous: self.signature.into(),
        };

        let mut names: Vec<_> = self.signed_headers.split(';').collect();
        names.sort_unstable();
        names.dedup();
        check_all_signed(request, &names)?;
        let (method, query, list) = (&request.method, canonical_query(request), names.join(";"));
        // Signers differ in whether they encode the path anew, and in what they take for a blank.
        let decoded = unescape(&request.path).unwrap_or_default();
        for path in [&utf8_percent_encode(&decoded, IN_PATH).to_string(), &request.path] {
            for is_blank in [char::is_whitespace, |it| it == ' '] {
                let headers = canonical_headers(request, &names, is_blank);
                for payload in payloads {
                    let canonical =
                        format!("{method}\n{path}\n{query}\n{headers}\n{list}\n{payload}");
                    if signer.has_signed("", &sha256_hex(canonical.as_bytes()), self.signature) {
                        return Ok((access_key, signer));
                    }
                }
            }
        }
        Err(mismatch())
    }
}

/// Else whoever holds a presigned upload URL could add `x-amz-copy-source` and read any object, or
/// change the host and write to another bucket.
fn check_all_signed(request: &Request, signed: &[&str]) -> S3Result<()> {
    let sent = request.headers.keys().map(|name| name.as_str());
    let needed = sent.filter(|name| name.starts_with("x-amz-") && *name != PAYLOAD_HEADER);
    let is_in_url = |name: &str| {
        let mut parameters = request.parameters.iter();
        parameters.any(|it| it.0.eq_ignore_ascii_case(name) && Some(&*it.1) == request.header(name))
    };
    let mut unsigned = needed.filter(|name| !is_in_url(name)).chain(["host"]);
    match unsigned.find(|name| signed.binary_search(name).is_err()) {
        Some(name) => Err(s3_error!(AccessDenied, "The header {name} is not signed.")),
        None => Ok(()),
    }
}

fn canonical_query(request: &Request) -> String {
    let encode = |text| utf8_percent_encode(text, IN_QUERY).to_string();
    let signed = request.parameters.iter().filter(|it| it.0 != "X-Amz-Signature");
    let mut pairs: Vec<_> = signed.map(|(name, value)| (encode(name), encode(value))).collect();
    pairs.sort();
    pairs.iter().map(|(name, value)| format!("{name}={value}")).collect::<Vec<_>>().join("&")
}

fn canonical_headers(request: &Request, names: &[&str], is_blank: fn(char) -> bool) -> String {
    let line = |name: &&str| {
        let value = request.headers.get(*name).map_or(&[][..], |it| it.as_bytes());
        let value = String::from_utf8_lossy(value);
        let words: Vec<_> = value.split(is_blank).filter(|word| !word.is_empty()).collect();
        format!("{name}:{}\n", words.join(" "))
    };
    names.iter().map(line).collect()
}

fn sha256_hex(bytes: &[u8]) -> String {
    hex::encode(digest(&SHA256, bytes))
}

/// Checks the signatures in an `aws-chunked` body. Each covers the one before it, back to the
/// request's own, so chunks cannot be dropped or reordered.
pub struct ChunkSigner {
    key: Box<hmac::Key>,
    time_and_scope: String,
    previous: String,
}

impl ChunkSigner {
    fn has_signed(&self, kind: &str, lines: &str, signature: &str) -> bool {
        let text = format!("{ALGORITHM}{kind}\n{}\n{lines}", self.time_and_scope);
        let claimed = hex::decode(signature).unwrap_or_default();
        hmac::verify(&self.key, text.as_bytes(), &claimed).is_ok()
    }

    pub fn verify_chunk(&mut self, sha256: &[u8], signature: &str) -> S3Result<()> {
        let lines = format!("{}\n{}\n{}", self.previous, sha256_hex(b""), hex::encode(sha256));
        self.previous = signature.into();
        self.has_signed("-PAYLOAD", &lines, signature).then_some(()).ok_or_else(mismatch)
    }

    /// `trailers` has a line `name:value` for each.
    pub fn verify_trailers(&self, trailers: &str, signature: &str) -> S3Result<()> {
        let lines = format!("{}\n{}", self.previous, sha256_hex(trailers.as_bytes()));
        self.has_signed("-TRAILER", &lines, signature).then_some(()).ok_or_else(mismatch)
    }
}
