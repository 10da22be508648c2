//! CORS: which pages a browser lets see a bucket's answers. It gives no right of its own.

use http::HeaderMap;
use s3s::{S3Result, s3_error};

use crate::Gateway;
use crate::configuration::CORS;
use crate::document::{Element, malformed};
use crate::reply::{self, Reply};
use crate::request::{Request, header};

const MAX_RULES: usize = 100;
const METHODS: [&str; 5] = ["GET", "PUT", "POST", "DELETE", "HEAD"];
const VARY: &str = "Origin, Access-Control-Request-Headers, Access-Control-Request-Method";

pub struct Rule {
    origins: Vec<String>,
    methods: Vec<String>,
    headers: Vec<String>,
    exposed: Vec<String>,
    max_age: Option<u32>,
}

/// What a browser asks leave for.
pub struct Question {
    bucket: String,
    origin: String,
    method: String,
    headers: Vec<String>,
}

/// A pattern has at most one star.
fn fits(pattern: &str, text: &str) -> bool {
    let (pattern, text) = (pattern.to_lowercase(), text.to_lowercase());
    match pattern.split_once('*') {
        Some((start, end)) => text.strip_prefix(start).is_some_and(|rest| rest.ends_with(end)),
        None => pattern == text,
    }
}

fn read_rule(mut rule: Element) -> S3Result<Rule> {
    rule.take_text("ID")?;
    let read = Rule {
        origins: rule.take_texts("AllowedOrigin")?,
        methods: rule.take_texts("AllowedMethod")?,
        headers: rule.take_texts("AllowedHeader")?,
        exposed: rule.take_texts("ExposeHeader")?,
        max_age: rule.take_value("MaxAgeSeconds")?,
    };
    rule.finish()?;
    if read.origins.is_empty() || read.methods.is_empty() {
        return Err(malformed("a rule needs an origin and a method"));
    }
    let has_stars = |most| move |text: &String| text.matches('*').count() > most;
    let flaw = match () {
        () if read.methods.iter().any(|it| !METHODS.contains(&it.as_str())) => {
            "The methods are GET, PUT, POST, DELETE and HEAD."
        }
        () if read.origins.iter().chain(&read.headers).any(has_stars(1)) => {
            "An origin or a header may have one wildcard."
        }
        () if read.exposed.iter().any(|it| has_stars(0)(it) || header(it, "").is_none()) => {
            "An exposed header must be a name."
        }
        () => return Ok(read),
    };
    Err(s3_error!(InvalidRequest, "{flaw}"))
}

pub fn parse(mut root: Element) -> S3Result<Vec<Rule>> {
    let rules =
        root.take_all("CORSRule").into_iter().map(read_rule).collect::<S3Result<Vec<_>>>()?;
    root.finish()?;
    Some(rules)
        .filter(|it| (1..=MAX_RULES).contains(&it.len()))
        .ok_or_else(|| malformed(format!("give 1 to {MAX_RULES} rules")))
}

impl Question {
    /// That of a request which comes from a page, or of its preflight.
    pub fn of(request: &Request) -> Option<Self> {
        let own = Some(request.method.as_str()).filter(|it| *it != "OPTIONS");
        let headers =
            request.header("access-control-request-headers").unwrap_or_default().split(',');
        Some(Self {
            bucket: Some(request.bucket.clone()).filter(|it| !it.is_empty())?,
            origin: request.header("origin")?.into(),
            method: request.header("access-control-request-method").or(own)?.into(),
            headers: headers
                .map(|it| it.trim().to_lowercase())
                .filter(|it| !it.is_empty())
                .collect(),
        })
    }

    /// The headers by which the first rule that fits allows it.
    pub async fn answer(&self, gateway: &Gateway) -> S3Result<Option<HeaderMap>> {
        let rules = CORS
            .read(&gateway.settings_for_reading(&self.bucket).await?)?
            .map(parse)
            .transpose()?;
        let rule = rules.into_iter().flatten().find(|rule| {
            rule.origins.iter().any(|it| fits(it, &self.origin))
                && rule.methods.contains(&self.method)
                && self.headers.iter().all(|name| rule.headers.iter().any(|it| fits(it, name)))
        });
        Ok(rule.map(|rule| {
            let is_for_all = rule.origins.iter().any(|it| it == "*");
            let headers = [
                (
                    "access-control-allow-origin",
                    if is_for_all { "*".into() } else { self.origin.clone() },
                ),
                ("access-control-allow-credentials", if is_for_all { "" } else { "true" }.into()),
                ("access-control-allow-methods", rule.methods.join(", ")),
                ("access-control-allow-headers", self.headers.join(", ")),
                ("access-control-expose-headers", rule.exposed.join(", ")),
                (
                    "access-control-max-age",
                    rule.max_age.map(|it| it.to_string()).unwrap_or_default(),
                ),
                ("vary", VARY.into()),
            ];
            headers
                .iter()
                .filter(|it| !it.1.is_empty())
                .filter_map(|(name, value)| header(name, value))
                .collect()
        }))
    }
}

pub async fn preflight(gateway: &Gateway, request: &Request) -> Reply {
    let incomplete = || {
        s3_error!(
            InvalidRequest,
            "A preflight needs a bucket, Origin and Access-Control-Request-Method."
        )
    };
    let allowed = Question::of(request).ok_or_else(incomplete)?.answer(gateway).await?;
    reply::ok(allowed.ok_or_else(|| {
        s3_error!(AccessDenied, "No CORS rule of the bucket allows this request.")
    })?)
}
