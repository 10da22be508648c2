//! User metadata in headers. Text that is not plain ASCII travels as RFC 2047's encoded words, as
//! it does from Amazon.

use base64::prelude::{BASE64_STANDARD as BASE64, Engine};

const OPEN: &str = "=?UTF-8?B?";
const CLOSE: &str = "?=";
/// What fits in a word, which may have 75 characters.
const BYTES_PER_WORD: usize = 45;

/// The header value for a stored text.
pub fn encode(text: &str) -> String {
    // HTTP drops the blanks at either end of a value.
    if text.bytes().all(|byte| matches!(byte, b' '..=b'~')) && text.trim() == text {
        return text.into();
    }
    let (mut words, mut rest) = (Vec::new(), text);
    while !rest.is_empty() {
        let (word, after) = rest.split_at(rest.floor_char_boundary(BYTES_PER_WORD));
        words.push(format!("{OPEN}{}{CLOSE}", BASE64.encode(word)));
        rest = after;
    }
    words.join(" ")
}

/// The text to store for a header value. Only what [`encode`] would give again is decoded. Anything
/// else is the user's own text, however much it looks like encoded words.
pub fn decode(value: &str) -> String {
    let word = |word: &str| {
        String::from_utf8(BASE64.decode(word.strip_prefix(OPEN)?.strip_suffix(CLOSE)?).ok()?).ok()
    };
    let text: Option<String> = value.split(' ').map(word).collect();
    text.filter(|text| encode(text) == value).unwrap_or_else(|| value.into())
}
