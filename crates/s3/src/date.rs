//! Dates in headers and signatures.

use time::format_description::well_known::{Iso8601, Rfc2822};
use time::{Duration, OffsetDateTime};

/// Reads the forms that clients send: HTTP's three, that of e-mail, and ISO 8601.
pub fn parse(text: &str) -> Option<OffsetDateTime> {
    let http = httpdate::parse_http_date(text).ok().map(OffsetDateTime::from);
    // Go's clients name the zone "UTC", which no standard allows.
    http.or_else(|| OffsetDateTime::parse(&text.replace(" UTC", " GMT"), &Rfc2822).ok())
        .or_else(|| OffsetDateTime::parse(text, &Iso8601::DEFAULT).ok())
}

/// How long ago a date was. Negative if it is still to come.
pub fn age(date: OffsetDateTime) -> Duration {
    OffsetDateTime::now_utc() - date
}

/// A time as XML documents and the headers of locks have it.
pub fn parse_exact(text: &str) -> Option<std::time::SystemTime> {
    let time =
        OffsetDateTime::parse(text.trim(), &time::format_description::well_known::Rfc3339).ok()?;
    Some(time.max(OffsetDateTime::UNIX_EPOCH).into())
}

/// The reverse of [`parse_exact`].
pub fn format_exact(time: std::time::SystemTime) -> String {
    let micros = time.duration_since(std::time::UNIX_EPOCH).unwrap_or_default().subsec_micros();
    match micros % 1000 {
        0 => humantime::format_rfc3339_millis(time).to_string(),
        _ => humantime::format_rfc3339_micros(time).to_string(),
    }
}
