//! Uploads from a browser's form. What is signed is a *policy*, which the form's fields must meet. A form that does
//! is then taken as the PutObject that has those fields as its headers.

use base64::{Engine as _, prelude::BASE64_STANDARD as BASE64};
use http::{HeaderMap, Method, StatusCode};
use s3s::{Body, S3Error, S3Result, s3_error};
use serde_json::Value;

use crate::attributes::{self, CONTENT_HEADERS};
use crate::document::Element;
use crate::escape::escape;
use crate::reply::{self, Reply};
use crate::request::{Request, Target, header, text};
use crate::signature::Keys;
use crate::{body, date, tags};

/// The fields that no condition need cover, beside those that begin with `x-ignore-`.
const UNCOVERED: [&str; 5] = ["policy", "awsaccesskeyid", "signature", "x-amz-signature", "bucket"];
const OF_SIGNATURE: [&str; 4] =
    ["x-amz-signature", "x-amz-algorithm", "x-amz-credential", "x-amz-date"];

/// The fields of a form, by their names in lower case.
pub struct Form {
    fields: std::collections::BTreeMap<String, String>,
}

pub fn is_one(request: &Request) -> bool {
    let kind = request.header("content-type").unwrap_or_default();
    (&request.method, request.target) == (&Method::POST, Target::Bucket)
        && request.parameters.is_empty()
        && kind.to_lowercase().starts_with("multipart/form-data")
}

fn invalid(cause: &str) -> S3Error {
    s3_error!(InvalidPolicyDocument, "The policy is not valid: {cause}.")
}

fn unmet(cause: String) -> S3Error {
    s3_error!(AccessDenied, "The form does not meet its policy: {cause}.")
}

impl Form {
    pub fn field(&self, name: &str) -> Option<&str> {
        self.fields.get(name).map(String::as_str)
    }

    /// Reads and checks a form, and makes `request` the PutObject that it stands for. Also gives its access key.
    pub async fn accept<'k>(keys: &'k Keys, request: &mut Request) -> S3Result<(Self, &'k str)> {
        let (read, mut form) =
            (body::form_fields(request).await?, Self { fields: Default::default() });
        for (name, value) in read.values {
            if form.fields.insert(name.clone(), value).is_some() {
                return Err(s3_error!(InvalidArgument, "The field {name} is given twice."));
            }
        }
        let key = form
            .field("key")
            .map(|it| it.replace("${filename}", &read.file_name))
            .filter(|it| !it.is_empty());
        let key = key.ok_or_else(|| {
            s3_error!(InvalidArgument, "The form needs a field `key` before its file.")
        })?;
        form.fields
            .extend([("key".into(), key.clone()), ("bucket".into(), request.bucket.clone())]);
        let access_key = keys.verify_form(&form)?;
        request.body.allowed = form.check_policy()?;
        (request.method, request.target, request.key) = (Method::PUT, Target::Object, key);
        (request.headers, request.repeated) = (form.headers()?, Vec::new());
        Ok((form, access_key))
    }

    /// Returns the lengths that the file may have.
    fn check_policy(&self) -> S3Result<std::ops::RangeInclusive<u64>> {
        let policy = BASE64.decode(
            self.field("policy").unwrap_or_default().split_whitespace().collect::<String>(),
        );
        let policy: Value = policy
            .ok()
            .and_then(|it| serde_json::from_slice(&it).ok())
            .ok_or_else(|| invalid("it is not JSON in base64"))?;
        let expiration = policy
            .get("expiration")
            .and_then(Value::as_str)
            .filter(|it| it.contains('T'))
            .and_then(date::parse_exact);
        let expiration = expiration.ok_or_else(|| invalid("it needs an expiration"))?;
        let conditions = policy
            .get("conditions")
            .and_then(Value::as_array)
            .ok_or_else(|| invalid("it needs conditions"))?;
        let (mut tests, mut least, mut most) = (Vec::new(), 0, u64::MAX);
        for condition in conditions {
            let number = |it: &Value| it.as_u64().or_else(|| it.as_str()?.parse().ok());
            let mut read = || match (condition.as_object(), condition.as_array().map(Vec::as_slice))
            {
                (Some(pairs), _) if !pairs.is_empty() => {
                    pairs.iter().try_for_each(|(name, value)| {
                        value.as_str().map(|it| tests.push((name.to_lowercase(), it, true)))
                    })
                }
                (_, Some([test, first, second])) => match test.as_str()?.to_lowercase().as_str() {
                    "content-length-range" => {
                        (least, most) = (least.max(number(first)?), most.min(number(second)?));
                        Some(())
                    }
                    test @ ("eq" | "starts-with") => {
                        tests.push((
                            first.as_str()?.strip_prefix('$')?.to_lowercase(),
                            second.as_str()?,
                            test == "eq",
                        ));
                        Some(())
                    }
                    _ => None,
                },
                _ => None,
            };
            read().ok_or_else(|| invalid(&format!("it has the condition {condition}")))?;
        }
        if expiration <= std::time::SystemTime::now() {
            return Err(unmet("it has expired".into()));
        }
        for (name, wanted, is_exact) in &tests {
            let value = self.field(name).unwrap_or_default();
            // A browser takes the last type of a list.
            let mut values = value.split(|it| it == ',' && name == "content-type").enumerate();
            let begins_so = values
                .all(|(at, it)| if at > 0 { it.trim_start() } else { it }.starts_with(wanted));
            if if *is_exact { value != *wanted } else { !begins_so } {
                return Err(unmet(format!("the condition on {name} fails")));
            }
        }
        let needs_cover = |name: &&str| !UNCOVERED.contains(name) && !name.starts_with("x-ignore-");
        let mut needed =
            self.fields.keys().map(String::as_str).filter(needs_cover).chain(["bucket"]);
        match needed.find(|name| tests.iter().all(|test| test.0 != *name)) {
            Some(name) => Err(unmet(format!("no condition covers {name}"))),
            None => Ok(least..=most),
        }
    }

    fn headers(&self) -> S3Result<HeaderMap> {
        let mut headers = HeaderMap::new();
        for (name, value) in &self.fields {
            let (name, value) = match name.as_str() {
                "acl" => ("x-amz-acl", value.clone()),
                "tagging" => (
                    "x-amz-tagging",
                    attributes::encode_tags(tags::read_all(Element::parse(
                        value.as_bytes(),
                        "Tagging",
                    )?)?)?,
                ),
                name if OF_SIGNATURE.contains(&name) => continue,
                name if name.starts_with("x-amz-")
                    || name == "content-md5"
                    || CONTENT_HEADERS.contains(&name) =>
                {
                    (name, value.clone())
                }
                _ => continue,
            };
            headers.extend([header(name, &value).ok_or_else(|| {
                s3_error!(InvalidArgument, "The field {name} cannot be a header.")
            })?]);
        }
        Ok(headers)
    }

    /// Turns the answer of the PutObject into the one that the form asks for.
    pub fn answer(&self, headers: HeaderMap) -> Reply {
        let [bucket, key] = ["bucket", "key"].map(|name| self.field(name).unwrap_or_default());
        let (etag, location) = (
            text(&headers, "etag").unwrap_or_default().to_owned(),
            format!("/{bucket}/{}", escape(key)),
        );
        let redirect = self
            .field("success_action_redirect")
            .or(self.field("redirect"))
            .filter(|it| it.starts_with("http"));
        let redirect = redirect.and_then(|url| {
            let before = if url.contains('?') { '&' } else { '?' };
            header(
                "location",
                &format!("{url}{before}bucket={bucket}&key={}&etag={}", escape(key), escape(&etag)),
            )
        });
        let empty = |status| reply::new(status, HeaderMap::new(), Body::empty());
        let mut response = match self.field("success_action_status") {
            _ if redirect.is_some() => empty(StatusCode::SEE_OTHER),
            Some("200") => empty(StatusCode::OK),
            Some("201") => {
                let document = Element::new("PostResponse")
                    .with_text("Location", &location)
                    .with_text("Bucket", bucket);
                let mut response = reply::document(
                    &document.with_any("Key", reply::echo(key)).with_text("ETag", etag).render(""),
                )?;
                *response.status_mut() = StatusCode::CREATED;
                response
            }
            _ => empty(StatusCode::NO_CONTENT),
        };
        response.headers_mut().extend(headers);
        response.headers_mut().extend(redirect.or_else(|| header("location", &location)));
        Ok(response)
    }
}
