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
