//! The file that tells a client who it is, and where its cluster is.

use std::path::{Path, PathBuf};

use dbqs_config::Address;
use dbqs_crypto::{PublicKey, SecretKey};
use dbqs_files::{FileError, Format, Parsed, ParsedList, quote};
use serde::Deserialize;

/// The format of this kind of file.
const FORMAT: u32 = 1;

#[doc(hidden)]
pub struct Profile {
    pub authority: PublicKey,
    pub key: SecretKey,
    pub seeds: Vec<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ProfileFile {
    #[serde(default, rename = "format")]
    _format: Format<FORMAT>,
    authority: Parsed<PublicKey>,
    secret_key: Option<Parsed<SecretKey>>,
    key_file: Option<PathBuf>,
    #[serde(default)]
    servers: ParsedList<Address>,
}

#[doc(hidden)]
impl Profile {
    pub fn read(path: &Path) -> Result<Self, FileError> {
        let file: ProfileFile = dbqs_files::read_toml(path)?;
        let key = match (file.secret_key, file.key_file) {
            (Some(key), None) => {
                dbqs_files::warn_if_shared(path);
                key.0
            }
            (None, Some(key_file)) => {
                let beside = path.with_file_name("").join(&key_file);
                let in_home = dbqs_files::expand_home(&key_file);
                let is_beside = beside.exists() || in_home == key_file;
                dbqs_files::read_key(if is_beside { &beside } else { &in_home })?
            }
            _ => {
                return Err(FileError::new(
                    path,
                    "give exactly one of `secret_key` and `key_file`",
                ));
            }
        };
        let seeds = file.servers.0.into_iter().map(String::from).collect();
        Ok(Self { authority: file.authority.0, key, seeds })
    }

    /// The text of a profile. Without a key, it points to the file that `dbqs keygen` writes.
    pub fn render(
        title: &str,
        authority: &PublicKey,
        key: Option<&SecretKey>,
        seeds: &[String],
    ) -> String {
        let key = match key {
            Some(key) => format!(
                "# Keep this secret, and keep a copy: nothing can stand in for it.\nsecret_key = \"{}\"",
                *key.to_hex()
            ),
            None => "# The secret key from `dbqs keygen`, relative to this file.\nkey_file = \"keys/identity\"".into(),
        };
        let seeds: Vec<_> = seeds.iter().map(|seed| quote(seed)).collect();
        format!(
            "# dbqs: {title}\nformat = {}\n\n\
             # The public key of the cluster's authority. All trust starts from it.\n\
             authority = \"{authority}\"\n\n{key}\n\n\
             # Where to ask first. One live server is enough; the others are learnt from it.\n\
             servers = [{}]\n",
            FORMAT,
            seeds.join(", "),
        )
    }
}
