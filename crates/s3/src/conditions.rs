//! `If-Match` and its kin, for reads and for the source of a copy.

use dbqs_client::ObjectInfo;

use crate::request::Request;
use crate::{attributes, date};

#[derive(PartialEq, Eq)]
pub enum Precondition {
    Holds,
    NotModified,
    Failed,
}

/// Whether a list of ETags names that of the object, or has a `*`.
pub fn has_etag_among(etags: &str, info: &ObjectInfo) -> bool {
    let own = attributes::etag(info);
    let is_own = |tag: &str| {
        ["*", own.value()].contains(&tag.trim().trim_start_matches("W/").trim_matches('"'))
    };
    etags.split(',').any(is_own)
}

/// `prefix` begins the headers' names. As HTTP has it, a condition on the tag overrules the one on
/// the date, and a date that cannot be read sets no condition.
pub fn judge(request: &Request, prefix: &str, info: &ObjectInfo) -> Precondition {
    let text = |name: &str| request.header(&format!("{prefix}{name}"));
    let modified = attributes::modified(info);
    let is_unchanged = |by_tag, by_date| {
        let date = text(by_date).and_then(date::parse);
        let by_date = date.map(|date| modified <= date.into());
        text(by_tag).map(|tags| has_etag_among(tags, info)).or(by_date)
    };
    match (
        is_unchanged("if-match", "if-unmodified-since"),
        is_unchanged("if-none-match", "if-modified-since"),
    ) {
        (Some(false), _) => Precondition::Failed,
        (_, Some(true)) => Precondition::NotModified,
        _ => Precondition::Holds,
    }
}

/// Whether a range applies: with `If-Range`, only to the version that the client has part of.
pub fn range_applies(request: &Request, info: &ObjectInfo) -> bool {
    request.header("if-range").is_none_or(|it| {
        it.trim_matches('"') == attributes::etag(info).value()
            || date::parse(it).is_some_and(|date| attributes::modified(info) == date.into())
    })
}
