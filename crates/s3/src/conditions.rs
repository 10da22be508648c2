//! `If-Match` and its kin, for reads and for the source of a copy.

use dbqs_client::ObjectInfo;
use http::HeaderMap;
use s3s::dto::{Timestamp, TimestampFormat};

use crate::{attributes, guard};

#[derive(PartialEq, Eq)]
pub enum Verdict {
    Holds,
    NotModified,
    Failed,
}

/// `prefix` begins the headers' names. A condition on the tag overrules the one on the date.
pub fn judge(headers: &HeaderMap, prefix: &str, info: &ObjectInfo) -> Verdict {
    let text = |name: &str| guard::text(headers, &format!("{prefix}{name}"));
    let (etag, modified) = (attributes::etag(info), attributes::modified(info));
    let is_ours = |tag: &str| {
        ["*", etag.value()].contains(&tag.trim().trim_start_matches("W/").trim_matches('"'))
    };
    let is_unchanged = |by_tag, by_date| {
        let date =
            text(by_date).and_then(|it| Timestamp::parse(TimestampFormat::HttpDate, it).ok());
        text(by_tag).map(|tags| tags.split(',').any(is_ours)).or(date.map(|date| modified <= date))
    };
    match (
        is_unchanged("if-match", "if-unmodified-since"),
        is_unchanged("if-none-match", "if-modified-since"),
    ) {
        (Some(false), _) => Verdict::Failed,
        (_, Some(true)) => Verdict::NotModified,
        _ => Verdict::Holds,
    }
}

/// Whether a range applies: with `If-Range`, only to the version that the client has part of.
pub fn range_applies(headers: &HeaderMap, info: &ObjectInfo) -> bool {
    guard::text(headers, "if-range").is_none_or(|it| {
        it.trim_matches('"') == attributes::etag(info).value()
            || Timestamp::parse(TimestampFormat::HttpDate, it)
                .is_ok_and(|date| date == attributes::modified(info))
    })
}
