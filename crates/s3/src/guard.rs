//! Which signed requests get in. A parameter or a header that means something in S3 is honoured by
//! the operation, is on one of the lists here, or is refused. Nothing is ignored by accident.

use s3s::{S3Result, s3_error};

use crate::api::Operation;
use crate::attributes::CONTENT_HEADERS;
use crate::checksum::claimed_md5;
use crate::lookup::Wanted;
use crate::reply::OWNER;
use crate::request::{Request, V4_PARAMETERS, stands_for_header};
use crate::signature::V2_PARAMETERS;

/// The headers that change what a request does. All others belong to HTTP, a proxy or a client.
const MEANINGFUL: &str = "x-amz- if- range content-range content-md5 transfer-encoding";
/// Those that are honoured for every operation, when the signature and the body are checked.
const COMMON: &str = "x-amz-date x-amz-content-sha256 x-amz-decoded-content-length content-md5";
/// Those whose value is a list, and which may therefore come more than once.
const LISTS: &str = "x-amz-meta- cache-control content-encoding content-language if-match \
    if-none-match range x-amz-object-attributes";

/// Headers that are ignored whatever their value.
const IGNORED: [&str; 8] = [
    // They describe the client.
    "x-amz-user-agent",
    "x-amz-api-version",
    // It offers to take a digest after the body, which we may decline.
    "x-amz-te",
    // Our keys need no session, and nobody pays.
    "x-amz-security-token",
    "x-amz-request-payer",
    // Those that can pass over a retention honour it.
    "x-amz-bypass-governance-retention",
    // No object is archived.
    "x-amz-optional-object-attributes",
    // Reads honour it. Writes give their checksum in any case.
    "x-amz-checksum-mode",
];

/// Headers with the values that ask for nothing beyond what we do anyway.
const HARMLESS: [(&str, &str); 6] = [
    ("transfer-encoding", "chunked"),
    ("x-amz-acl", "private bucket-owner-full-control"),
    ("x-amz-storage-class", "STANDARD"),
    ("x-amz-checksum-type", "FULL_OBJECT"),
    ("x-amz-metadata-directive", "REPLACE"),
    ("x-amz-tagging-directive", "REPLACE"),
];

fn lists(list: &str, name: &str) -> bool {
    list.split_whitespace().any(|it| it == name || (it.ends_with('-') && name.starts_with(it)))
}

pub fn check(operation: &Operation, request: &Request) -> S3Result<()> {
    check_parameters(operation, request)?;
    check_headers(operation, request)?;
    Wanted::of(request)?;
    claimed_md5(&request.headers).map(drop)
}

fn check_parameters(operation: &Operation, request: &Request) -> S3Result<()> {
    let signature: &[&str] = match ["X-Amz-Signature", "Signature"].map(|it| request.parameter(it))
    {
        [Some(_), _] => &V4_PARAMETERS,
        [_, Some(_)] => &V2_PARAMETERS,
        _ => &[],
    };
    let mut seen = std::collections::HashSet::new();
    for name in request.parameters.iter().map(|it| it.0.as_str()) {
        // S3 leaves these names to its users, for their logs. The SDKs send `x-id`.
        let is_label = name.starts_with("x-") && !name.to_lowercase().starts_with("x-amz-");
        // A bucket is in every region.
        let is_ignored = is_label || (operation.name, name) == ("ListBuckets", "bucket-region");
        if is_ignored || stands_for_header(name) {
            continue;
        }
        if !lists(operation.selectors, name)
            && !lists(operation.parameters, name)
            && !signature.contains(&name)
        {
            return Err(s3_error!(NotImplemented, "The parameter {name} is not supported here."));
        }
        if !seen.insert(name) {
            return Err(s3_error!(InvalidArgument, "The parameter {name} is given twice."));
        }
    }
    Ok(())
}

fn check_headers(operation: &Operation, request: &Request) -> S3Result<()> {
    for header in request.headers.keys() {
        let name = header.as_str();
        // Writes store these. On other requests they are about the request itself.
        let is_content = CONTENT_HEADERS.contains(&name);
        if !(is_content || name == "host" || lists(MEANINGFUL, name)) {
            continue;
        }
        let Some(value) = request.header(name) else {
            return Err(s3_error!(InvalidArgument, "The header {name} is not UTF-8."));
        };
        if request.repeated.contains(header) && !lists(LISTS, name) {
            return Err(s3_error!(InvalidArgument, "The header {name} is given twice."));
        }
        if name.ends_with("-expected-bucket-owner") {
            match value {
                OWNER => continue,
                _ => return Err(s3_error!(AccessDenied, "The bucket's owner is {OWNER}.")),
            }
        }
        let is_honoured = is_content
            || name == "host"
            || operation.headers.iter().chain([&COMMON]).any(|list| lists(list, name));
        let is_harmless = |(known, values): &(&str, &str)| {
            *known == name && values.split(' ').any(|it| it.eq_ignore_ascii_case(value))
        };
        if !is_honoured && !IGNORED.contains(&name) && !HARMLESS.iter().any(is_harmless) {
            let operation = operation.name;
            if name == "x-amz-server-side-encryption" {
                return Err(s3_error!(InvalidArgument, "{operation} takes no {name}."));
            }
            return Err(s3_error!(NotImplemented, "{operation} does not support this {name}."));
        }
    }
    Ok(())
}
