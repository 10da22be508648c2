use std::{fmt::Display, fs, io::Read, os::unix::fs::PermissionsExt, path::Path, str::FromStr};

use dbqs_crypto::{LockedKey, SecretKey};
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
    decode_text(&bytes)
        .ok_or_else(|| FileError::new(path, "not UTF-8 or UTF-16 text; save it as UTF-8"))
}

/// Like [`read_text`], for bytes that are in hand.
pub fn decode_text(bytes: &[u8]) -> Option<Zeroizing<String>> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (pairs, rest) = bytes.as_chunks();
        let units = char::decode_utf16(pairs.iter().copied().map(unit));
        units.collect::<Result<String, _>>().ok().filter(|_| rest.is_empty())
    };
    let text = Zeroizing::new(match bytes {
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => utf16(u16::from_be_bytes),
        other => String::from_utf8(other.to_vec()).ok(),
    }?);
    let unified = Zeroizing::new(text.trim_start_matches('\u{feff}').replace("\r\n", "\n"));
    Some(Zeroizing::new(unified.replace('\r', "\n")))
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
        let cause = nearest_key(&message).or_else(|| typing_slip(culprit)).unwrap_or(message);
        FileError { path: path.into(), line, cause }
    })
}

/// What is wrong with a line that is not TOML, where it is a common slip.
fn typing_slip(line: &str) -> Option<String> {
    if line.parse::<toml::Table>().is_ok() {
        return None;
    }
    let value = line.split_once('=').map(|(_, value)| value.trim());
    let slip = if line.contains(|it: char| it.is_whitespace() && !it.is_ascii()) {
        "the line has a no-break or other unusual space, so type its spaces anew"
    } else if line.contains(['“', '”', '„', '‘', '’']) {
        "the line has typographic quotes, so type its quotes anew, as \""
    } else if value?.starts_with(|it: char| it.is_alphanumeric() || "~/.:$".contains(it)) {
        "the value needs quotes around it: key = \"value\""
    } else {
        return None;
    };
    Some(slip.into())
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

/// A string or a number in a settings file, trimmed and parsed, so that a bad one is reported with
/// its line.
#[derive(Debug, Clone)]
pub struct Parsed<T>(pub T);

/// A list in a settings file. One string stands for the items that it has between commas or spaces.
#[derive(Debug, Clone)]
pub struct ParsedList<T>(pub Vec<T>);

fn scalar<E: serde::de::Error>(value: toml::Value) -> Result<Zeroizing<String>, E> {
    Ok(Zeroizing::new(match value {
        toml::Value::String(text) => text,
        toml::Value::Integer(number) => number.to_string(),
        toml::Value::Float(number) => number.to_string(),
        _ => return Err(E::custom("expected one value, in quotes")),
    }))
}

impl<'de, T: FromStr<Err: Display>> Deserialize<'de> for Parsed<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = scalar::<D::Error>(toml::Value::deserialize(deserializer)?)?;
        text.trim().parse().map(Self).map_err(D::Error::custom)
    }
}

impl<'de, T: FromStr<Err: Display>> Deserialize<'de> for ParsedList<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let values = match toml::Value::deserialize(deserializer)? {
            toml::Value::Array(values) => values,
            value => vec![value],
        };
        let mut items = Vec::new();
        for value in values {
            let text = scalar::<D::Error>(value)?;
            for item in text.split(',').flat_map(str::split_whitespace) {
                items.push(item.parse().map_err(D::Error::custom)?);
            }
        }
        Ok(Self(items))
    }
}

impl<T> Default for ParsedList<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

/// The `format` key of a file. Each kind of file counts its own formats, and this build reads those
/// from 1 to `NEWEST`. A file without the key has format 1.
#[derive(Debug, Clone, Copy)]
pub struct Format<const NEWEST: u32>(pub u32);

impl<const NEWEST: u32> Default for Format<NEWEST> {
    fn default() -> Self {
        Self(1)
    }
}

impl<'de, const NEWEST: u32> Deserialize<'de> for Format<NEWEST> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match Parsed::<u32>::deserialize(deserializer)?.0 {
            0 => Err(D::Error::custom("there is no format 0; the first is 1")),
            format if format <= NEWEST => Ok(Self(format)),
            format => Err(D::Error::custom(format!(
                "this is format {format}, and this dbqs reads up to format {NEWEST}; upgrade dbqs"
            ))),
        }
    }
}

/// What a key file holds.
pub enum StoredKey {
    Plain(SecretKey),
    Locked(LockedKey),
}

impl StoredKey {
    /// Begins the text of a key under a passphrase, and names its format.
    pub const LOCKED: &str = "dbqs-locked-key-1";

    /// Reads a file that holds one secret key.
    pub fn read(path: &Path) -> Result<Self, FileError> {
        let text = crate::unwrap_token(&read_text(path)?);
        if text.starts_with(Self::LOCKED) {
            let locked = crate::from_token(Self::LOCKED, &text).map(Self::Locked);
            return locked.ok_or_else(|| FileError::new(path, "the locked key is not whole"));
        }
        let key = text.parse().map_err(|error| FileError::new(path, error))?;
        warn_if_shared(path);
        Ok(Self::Plain(key))
    }
}

/// Reads a file that holds one secret key, in hexadecimal.
pub fn read_key(path: &Path) -> Result<SecretKey, FileError> {
    match StoredKey::read(path)? {
        StoredKey::Plain(key) => Ok(key),
        StoredKey::Locked(_) => Err(FileError::new(
            path,
            "has a passphrase, which only an authority's key can have; see `dbqs passphrase`",
        )),
    }
}
