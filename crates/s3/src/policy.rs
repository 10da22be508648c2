//! Bucket policies. The only ones that a gateway can enforce in full let everyone read, so it refuses all others:
//! an account's keys reach the servers without it.

use dbqs_client::{BucketSettings, internal};
use http::{HeaderMap, StatusCode};
use s3s::{S3Error, S3Result, s3_error};
use serde_json::Value;

use crate::checksum::Algorithm;
use crate::document::Element;
use crate::error::custom;
use crate::public::{self, Block};
use crate::reply::{self, Reply};
use crate::request::{Request, header};
use crate::{Gateway, acl, body, configuration, pattern};

const NOTE: &str = "policy";
const MAX_BYTES: usize = 20 << 10;
const ACTIONS: [&str; 4] =
    ["s3:GetObject", "s3:GetObjectVersion", "s3:ListBucket", "s3:GetBucketLocation"];

/// Each action that everyone may take, with a pattern of `bucket` or `bucket/key`.
#[derive(Default)]
pub struct Policy(Vec<(&'static str, String)>);

fn malformed(message: &str) -> S3Error {
    custom("MalformedPolicy", StatusCode::BAD_REQUEST, message)
}

fn unenforceable(what: &str) -> S3Error {
    let actions = ACTIONS.join(", ");
    s3_error!(
        NotImplemented,
        "A policy can only allow everyone {actions}, and this one has {what}."
    )
}

/// One value, or those of a list.
fn one_or_many(value: Option<&Value>) -> &[Value] {
    value.map_or(&[], |it| it.as_array().map_or(std::slice::from_ref(it), Vec::as_slice))
}

fn texts<'a>(statement: &'a Value, name: &str) -> S3Result<Vec<&'a str>> {
    let texts =
        one_or_many(statement.get(name)).iter().map(Value::as_str).collect::<Option<Vec<_>>>();
    texts
        .filter(|it| !it.is_empty())
        .ok_or_else(|| malformed(&format!("A statement needs {name}.")))
}

fn read_statement(statement: &Value, bucket: &str) -> S3Result<Vec<(&'static str, String)>> {
    let mut fields =
        statement.as_object().ok_or_else(|| malformed("A statement is an object."))?.keys();
    let effect =
        statement.get("Effect").and_then(Value::as_str).filter(|it| ["Allow", "Deny"].contains(it));
    if effect.ok_or_else(|| malformed("Effect is Allow or Deny."))? == "Deny" {
        return Err(unenforceable("Deny"));
    }
    if statement.get("NotPrincipal").is_some() {
        return Err(malformed("NotPrincipal cannot go with Allow."));
    }
    if let Some(other) = fields
        .find(|it| !["Sid", "Effect", "Principal", "Action", "Resource"].contains(&it.as_str()))
    {
        return Err(unenforceable(other));
    }
    let principal =
        statement.get("Principal").ok_or_else(|| malformed("A statement needs Principal."))?;
    let only_aws = principal.as_object().filter(|it| it.len() == 1).and_then(|it| it.get("AWS"));
    if one_or_many(only_aws.or(Some(principal))) != ["*"] {
        return Err(unenforceable("another principal"));
    }
    let mut grants = Vec::new();
    for resource in texts(statement, "Resource")? {
        let is_ours =
            |path: &&str| pattern::matches(path.split('/').next().unwrap_or_default(), bucket);
        let path = resource.strip_prefix("arn:aws:s3:::").filter(is_ours);
        let path = path.ok_or_else(|| malformed("A resource is not in this bucket."))?;
        if path.contains("${") {
            return Err(unenforceable("a variable"));
        }
        for action in texts(statement, "Action")? {
            let known = ACTIONS.into_iter().find(|it| it.eq_ignore_ascii_case(action));
            grants.push((known.ok_or_else(|| unenforceable(action))?, path.into()));
        }
    }
    Ok(grants)
}

impl Policy {
    fn parse(text: &str, bucket: &str) -> S3Result<Self> {
        let root: Value = serde_json::from_str(text)
            .map_err(|error| malformed(&format!("It is not JSON: {error}.")))?;
        let has_known_fields = root.as_object().is_some_and(|it| {
            it.keys().all(|it| ["Version", "Id", "Statement"].contains(&it.as_str()))
        });
        let statements = one_or_many(root.get("Statement"));
        if !has_known_fields || statements.is_empty() {
            return Err(malformed("A policy has statements, and perhaps a version and an id."));
        }
        let grants =
            statements.iter().map(|it| read_statement(it, bucket)).collect::<S3Result<Vec<_>>>()?;
        Ok(Self(grants.concat()))
    }

    pub fn of(settings: &BucketSettings, bucket: &str) -> S3Result<Self> {
        internal::notes(settings)
            .get(NOTE)
            .map_or(Ok(Self::default()), |text| Self::parse(text, bucket))
    }

    pub fn allows(&self, action: &str, path: &str) -> bool {
        self.0
            .iter()
            .any(|(allowed, pattern)| *allowed == action && pattern::matches(pattern, path))
    }
}

pub async fn get(gateway: &Gateway, request: Request) -> Reply {
    let settings = gateway.configuration(&request.bucket).await?;
    let text = internal::notes(&settings)
        .get(NOTE)
        .ok_or_else(|| s3_error!(NoSuchBucketPolicy, "The bucket has no policy."))?;
    let headers: HeaderMap = header("content-type", "application/json").into_iter().collect();
    Ok(reply::new(StatusCode::OK, headers, text.clone().into()))
}

pub async fn put(gateway: &Gateway, mut request: Request) -> Reply {
    let algorithm = Algorithm::of_request(&request.headers)?;
    let text = String::from_utf8(body::document(&mut request, algorithm).await?)
        .ok()
        .filter(|it| it.len() <= MAX_BYTES);
    let text = text.ok_or_else(|| malformed("A policy is up to 20 KiB of UTF-8."))?;
    Policy::parse(&text, &request.bucket)?;
    public::demand_allowed(gateway)?;
    let change = |settings: &mut _| {
        if Block::of(settings)?.refuses_policies {
            return Err(s3_error!(
                AccessDenied,
                "The bucket's public access block refuses public policies."
            ));
        }
        internal::set_note(settings, NOTE, Some(text.clone()));
        Ok(())
    };
    gateway.configure(&request.bucket, change).await.and_then(|()| reply::no_content())
}

pub async fn delete(gateway: &Gateway, request: Request) -> Reply {
    configuration::delete_note(gateway, &request.bucket, NOTE).await
}

pub async fn status(gateway: &Gateway, request: Request) -> Reply {
    let settings = gateway.configuration(&request.bucket).await?;
    let is_public =
        internal::notes(&settings).contains_key(NOTE) || acl::is_bucket_public(&settings);
    reply::document(&Element::new("PolicyStatus").with_text("IsPublic", is_public).to_xml())
}
