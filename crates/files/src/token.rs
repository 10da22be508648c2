//! Tokens: values that people pass on as text. One is the name of its format, a colon, and hexadecimal digits.

use dbqs_crypto::codec;
use serde::{Serialize, de::DeserializeOwned};
use zeroize::Zeroizing;

/// The token of a value.
pub fn to_token(format: &str, value: &impl Serialize) -> String {
    format!("{format}:{}", hex::encode(codec::encode(value)))
}

/// Reads a token of this format, even if mail has wrapped it.
pub fn from_token<T: DeserializeOwned>(format: &str, text: &str) -> Option<T> {
    let digits = hex::decode(unwrap_token(text).strip_prefix(format)?.strip_prefix(':')?).ok()?;
    codec::decode_bounded(&digits).ok()
}

/// Takes out of a token or a key what mail, chat and editors put into long lines: breaks, the marks
/// of a reply, quotes and invisible characters. Ours have only letters, digits, `-` and `:`.
pub fn unwrap_token(text: &str) -> Zeroizing<String> {
    let is_added = |c: char| {
        c.is_whitespace()
            || "<>=|\\\"'`“”‘’".contains(c)
            || matches!(c, '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{2060}' | '\u{feff}')
    };
    // With all its room at once, so that growing leaves no copy of a secret behind.
    let mut token = Zeroizing::new(String::with_capacity(text.len()));
    token.extend(text.chars().filter(|c| !is_added(*c)));
    token
}
