use std::{fmt::Display, fs, io::Read, os::unix::fs::PermissionsExt, path::Path, str::FromStr};

use serde::{Deserialize, Deserializer, de::DeserializeOwned, de::Error as _};
use zeroize::Zeroizing;

use crate::FileError;

const MAX_TEXT_BYTES: u64 = 4 << 20;

/// Reads text as editors save it: UTF-8 or UTF-16, with or without a byte-order mark, and with any
/// line ending.
pub fn read_text(path: &Path) -> Result<Zeroizing<String>, FileError> {
    let mut bytes = Zeroizing::new(Vec::with_capacity(4096));
    fs::File::open(path)
        .and_then(|file| file.take(MAX_TEXT_BYTES + 1).read_to_end(&mut bytes))
        .map_err(FileError::at(path))?;
    if bytes.len() as u64 > MAX_TEXT_BYTES {
        return Err(FileError::new(path, "too large for a settings file"));
    }
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (pairs, rest) = bytes.as_chunks();
        let units = char::decode_utf16(pairs.iter().copied().map(unit));
        units.collect::<Result<String, _>>().ok().filter(|_| rest.is_empty())
    };
    let text = match bytes.as_slice() {
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => utf16(u16::from_be_bytes),
        other => String::from_utf8(other.to_vec()).ok(),
    };
    let text =
        text.ok_or_else(|| FileError::new(path, "not UTF-8 or UTF-16 text; save it as UTF-8"));
    let text = Zeroizing::new(text?);
    let unified = Zeroizing::new(text.trim_start_matches('\u{feff}').replace("\r\n", "\n"));
    Ok(Zeroizing::new(unified.replace('\r', "\n")))
}

/// Errors name the line but never quote it, since it may hold a secret.
pub fn read_toml<T: DeserializeOwned>(path: &Path) -> Result<T, FileError> {
    let text = read_text(path)?;
    toml::from_str(&text).map_err(|error| {
        let message = error.message().lines().collect::<Vec<_>>().join("; ");
        let start = error.span().map(|span| span.start);
        let line = (start.and_then(|start| text.get(..start)))
            .filter(|_| !message.starts_with("missing field"))
            .map(|before| before.matches('\n').count() + 1);
        let culprit = line.and_then(|line| text.lines().nth(line - 1)).unwrap_or_default();
        let cause = match culprit.contains(|it: char| it.is_whitespace() && !it.is_ascii()) {
            true => format!(
                "{message}; the line has a no-break or other unusual space, so type its spaces anew"
            ),
            false => nearest_key(&message).unwrap_or(message),
        };
        FileError { path: path.into(), line, cause }
    })
}

/// Rewrites serde's "unknown field `a`, expected one of `b`, `c`".
fn nearest_key(message: &str) -> Option<String> {
    let mut quoted = message.strip_prefix("unknown field")?.split('`').skip(1).step_by(2);
    Some(unknown_key(quoted.next()?, quoted))
}

pub fn unknown_key<'a>(unknown: &str, valid: impl IntoIterator<Item = &'a str>) -> String {
    let distance = |valid: &&str| strsim::levenshtein(&unknown.to_lowercase(), valid);
    let nearest = valid.into_iter().min_by_key(distance).unwrap_or_default();
    // A line with a secret and no name must not be echoed.
    let shown = if unknown.len() <= 32 { format!(" `{unknown}`") } else { String::new() };
    format!("unknown key{shown}; the nearest valid one is `{nearest}`")
}
pub fn warn_if_shared(path: &Path) {
    if fs::metadata(path).is_ok_and(|file| file.permissions().mode() & 0o044 != 0) {
        tracing::warn!(
            "{0} holds a secret that others can read; run: chmod 600 {0}",
            path.display()
        );
    }
}

/// A string in a settings file, trimmed and parsed, so that a bad one is reported with its line.
#[derive(Debug, Clone)]
pub struct Parsed<T>(pub T);

impl<'de, T: FromStr<Err: Display>> Deserialize<'de> for Parsed<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = Zeroizing::new(String::deserialize(deserializer)?);
        text.trim().parse().map(Self).map_err(D::Error::custom)
    }
}

/// The `format` key of a file: a version that this build can read.
#[derive(Debug, Clone, Copy, Default)]
pub struct Format;

impl Format {
    pub const CURRENT: u32 = 1;
}

impl<'de> Deserialize<'de> for Format {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match u32::deserialize(deserializer)? {
            Self::CURRENT => Ok(Self),
            other => Err(D::Error::custom(format!(
                "this is format {other}, and this dbqs reads format {}; upgrade dbqs",
                Self::CURRENT
            ))),
        }
    }
}

/// Reads a file that holds one secret key, in hexadecimal.
pub fn read_key(path: &Path) -> Result<dbqs_crypto::SecretKey, FileError> {
    let key = read_text(path)?.parse().map_err(|error| FileError::new(path, error))?;
    warn_if_shared(path);
    Ok(key)
}
