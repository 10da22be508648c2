//! URL encoding, as S3's clients expect it.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'/');

pub fn escape(text: &str) -> String {
    utf8_percent_encode(text, ESCAPED).to_string()
}

/// `None` if the bytes are not UTF-8: a replacement character would name another key.
pub fn unescape(text: &str) -> Option<String> {
    percent_decode_str(text).decode_utf8().ok().map(String::from)
}

/// The names and values of a query string. `None` if one of them is not UTF-8.
pub fn decode_pairs(query: &str) -> Option<Vec<(String, String)>> {
    let decode = |part: &str| unescape(&part.replace('+', " "));
    let pairs = query.split('&').filter(|pair| !pair.is_empty());
    pairs
        .map(|pair| pair.split_once('=').unwrap_or((pair, "")))
        .map(|(name, value)| decode(name).zip(decode(value)))
        .collect()
}
