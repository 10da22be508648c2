//! The file that holds a client's or the administrator's key, and what it knows of the servers.

use std::path::{Path, PathBuf};

use dbqs_crypto::{SecretKey, codec};
use dbqs_files::{FileError, Format, Parsed};
use serde::Deserialize;
use zeroize::Zeroizing;

use dbqs_registers::design::Known;

/// The format of this kind of file.
const FORMAT: u32 = 1;

pub struct Profile {
    pub path: PathBuf,
    pub key: SecretKey,
    pub known: Known,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ProfileFile {
    #[serde(rename = "format")]
    _format: Format<FORMAT>,
    secret_key: Parsed<SecretKey>,
    known: String,
}

impl Profile {
    pub fn read(path: &Path) -> Result<Self, FileError> {
        let file: ProfileFile = dbqs_files::read_toml(path)?;
        dbqs_files::warn_if_shared(path);
        let known = hex::decode(file.known.trim())
            .ok()
            .and_then(|bytes| codec::decode::<Known>(&bytes).ok());
        let known = known.filter(|it| it.owners().has(&file.secret_key.0.public()));
        let known = known.ok_or_else(|| {
            FileError::new(path, "`known` is damaged, or not for this `secret_key`")
        })?;
        Ok(Self { path: path.into(), key: file.secret_key.0, known })
    }

    pub fn is_administrator(&self) -> bool {
        self.key.public() == self.known.owners().administrator
    }

    pub fn write(&self) -> Result<(), FileError> {
        let title = if self.is_administrator() {
            "the administrator of a register. Keep exactly one copy in use"
        } else {
            "a client of a register"
        };
        let text = Zeroizing::new(format!(
            "# dbqs: {title}. This file is secret, and is rewritten when the servers change.\n\
             format = {}\nsecret_key = \"{}\"\nknown = \"{}\"\n",
            FORMAT,
            *self.key.to_hex(),
            hex::encode(codec::encode(&self.known)),
        ));
        dbqs_files::replace(&self.path, text.as_bytes())
    }
}
