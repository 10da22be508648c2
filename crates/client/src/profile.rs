//! The file that tells a client who it is, and where its cluster is.

use std::{
    collections::BTreeMap,
    fmt::Write,
    path::{Path, PathBuf},
};

use dbqs_config::{Address, Configuration, Level, Pin, account::Grant};
use dbqs_crypto::{EncryptionKey, EncryptionRoot, Hash, PublicKey, SecretKey};
use dbqs_files::{FileError, Format, Parsed, ParsedList, quote};
use serde::Deserialize;

/// The newest format of this kind of file. A profile has format 1 unless it needs a key that came later.
const FORMAT: u32 = 2;
const MAX_SEEDS: usize = 16;

#[doc(hidden)]
#[derive(Clone)]
pub struct Profile {
    pub cluster: Cluster,
    pub key: SecretKey,
    pub account: PublicKey,
    pub secrets: Secrets,
}

/// What a profile says of its cluster.
#[doc(hidden)]
#[derive(Clone)]
pub struct Cluster {
    pub root: PublicKey,
    /// What was known when the profile was made.
    pub pin: Pin,
    pub seeds: Vec<String>,
}

/// The encryption keys of a key's buckets, and of no others.
#[doc(hidden)]
#[derive(Clone)]
pub enum Secrets {
    Root(EncryptionRoot),
    Buckets(BTreeMap<String, EncryptionKey>),
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ProfileFile {
    #[serde(default, rename = "format")]
    _format: Format<FORMAT>,
    authority: Parsed<PublicKey>,
    succession: Option<Parsed<Hash>>,
    #[serde(default)]
    generation: u32,
    secret_key: Option<Parsed<SecretKey>>,
    key_file: Option<PathBuf>,
    #[serde(default)]
    servers: ParsedList<Address>,
    account: Option<Parsed<PublicKey>>,
    encryption_root: Option<Parsed<EncryptionRoot>>,
    bucket_keys: Option<BTreeMap<String, Parsed<EncryptionKey>>>,
    encryption_check: Option<Parsed<Hash>>,
}

#[doc(hidden)]
impl Secrets {
    /// The key of one of the account's buckets, if it is in the scope.
    pub fn bucket(&self, name: &str) -> Option<EncryptionKey> {
        match self {
            Self::Root(root) => Some(root.bucket(name)),
            Self::Buckets(keys) => keys.get(name).cloned(),
        }
    }

    /// Those for a key with this grant, if we have them all.
    pub fn narrowed(&self, grant: &Grant) -> Option<Self> {
        let Some(buckets) = &grant.buckets else {
            return Some(self.clone()).filter(|it| matches!(it, Self::Root(_)));
        };
        let keys = buckets.iter().map(|name| Some((name.clone(), self.bucket(name)?)));
        keys.collect::<Option<_>>().map(Self::Buckets)
    }

    /// Their lines in a profile.
    fn render(&self) -> String {
        match self {
            Self::Root(root) => format!("encryption_root = \"{}\"\n", *root.to_hex()),
            Self::Buckets(keys) => {
                keys.iter().fold("\n[bucket_keys]\n".into(), |text, (name, key)| {
                    text + &format!("{} = \"{}\"\n", quote(name), *key.to_hex())
                })
            }
        }
    }

    /// No server can tell that an encryption key is mistyped, and nobody else could read what it wrote.
    fn check(&self, account: &PublicKey) -> Hash {
        Hash::of("dbqs profile check", &(account, self.render()))
    }
}

#[doc(hidden)]
impl Cluster {
    /// What a new profile says of the cluster that has this configuration.
    pub fn of(configuration: &Configuration) -> Self {
        let mut placed = Vec::from_iter(
            configuration.members().map(|it| it.1).filter(|it| it.state.is_placed()),
        );
        placed.sort_by_key(|server| (server.name.len(), &server.name));
        Self {
            root: *configuration.root(),
            // The first release would not read one that has a pin.
            pin: if configuration.level() >= Level::TWO {
                configuration.certificate().pin()
            } else {
                Pin::default()
            },
            seeds: placed.iter().map(|server| server.address.clone()).take(MAX_SEEDS).collect(),
        }
    }

    /// Reads just this much of a profile, and so needs no key.
    pub fn read(path: &Path) -> Result<Self, FileError> {
        Ok(dbqs_files::read_toml::<ProfileFile>(path)?.cluster())
    }

    /// The text of a first key's profile, or an authority's. Without a key, it points to `key_file`.
    pub fn render(&self, title: &str, key: Result<&SecretKey, &str>) -> String {
        self.render_as(if self.pin == Pin::default() { 1 } else { FORMAT }, title, key)
    }

    fn render_as(&self, format: u32, title: &str, key: Result<&SecretKey, &str>) -> String {
        let mut text = format!(
            "# dbqs: {title}\nformat = {format}\n\n\
             # Names the cluster's first authority. All trust starts from it.\nauthority = \"{}\"\n",
            self.root
        );
        if let Some(succession) = self.pin.succession {
            write!(text, "# No authority from before this change is trusted.\nsuccession = \"{succession}\"\n").ok();
        }
        if let generation @ 1.. = self.pin.generation {
            write!(
                text,
                "# No cluster key from before this one is trusted.\ngeneration = {generation}\n"
            )
            .ok();
        }
        text += &match key {
            Ok(key) => format!(
                "\n# Keep this secret, and keep a copy: nothing can stand in for it.\nsecret_key = \"{}\"\n",
                *key.to_hex()
            ),
            Err(file) => {
                format!("\n# The secret key, relative to this file.\nkey_file = {}\n", quote(file))
            }
        };
        let seeds: Vec<_> = self.seeds.iter().map(|seed| quote(seed)).collect();
        text + &format!(
            "\n# Where to ask first. One live server is enough; the others are learnt from it.\nservers = [{}]\n",
            seeds.join(", ")
        )
    }
}

impl ProfileFile {
    fn cluster(&self) -> Cluster {
        Cluster {
            root: self.authority.0,
            pin: Pin {
                succession: self.succession.as_ref().map(|it| it.0),
                generation: self.generation,
            },
            seeds: self.servers.0.iter().cloned().map(String::from).collect(),
        }
    }

    /// The account and the secrets of a key that is not the first.
    fn later_key(self) -> Result<Option<(PublicKey, Secrets)>, &'static str> {
        let secrets = match (self.encryption_root, self.bucket_keys) {
            (None, None) if self.account.is_none() => return Ok(None),
            (Some(root), None) => Secrets::Root(root.0),
            (None, Some(keys)) => {
                Secrets::Buckets(keys.into_iter().map(|(name, it)| (name, it.0)).collect())
            }
            _ => {
                return Err(
                    "with `account`, give exactly one of `encryption_root` and `bucket_keys`",
                );
            }
        };
        let account = self.account.ok_or("`account` is missing")?.0;
        match self.encryption_check.map(|it| it.0) == Some(secrets.check(&account)) {
            true => Ok(Some((account, secrets))),
            false => Err(
                "the account or an encryption key does not fit `encryption_check`; copy the profile again, unchanged",
            ),
        }
    }
}

#[doc(hidden)]
impl Profile {
    pub fn read(path: &Path) -> Result<Self, FileError> {
        Self::read_with(path, dbqs_files::read_key)
    }

    /// Like `read`, with another way to read a `key_file`.
    pub fn read_with(
        path: &Path,
        read_key: impl FnOnce(&Path) -> Result<SecretKey, FileError>,
    ) -> Result<Self, FileError> {
        let mut file: ProfileFile = dbqs_files::read_toml(path)?;
        if file.secret_key.is_some() || file.account.is_some() {
            dbqs_files::warn_if_shared(path);
        }
        let key = match (file.secret_key.take(), file.key_file.take()) {
            (Some(key), None) => key.0,
            (None, Some(key_file)) => {
                let beside = path.with_file_name("").join(&key_file);
                let in_home = dbqs_files::expand_home(&key_file);
                let is_beside = beside.exists() || in_home == key_file;
                read_key(if is_beside { &beside } else { &in_home })?
            }
            _ => {
                return Err(FileError::new(
                    path,
                    "give exactly one of `secret_key` and `key_file`",
                ));
            }
        };
        let cluster = file.cluster();
        let later = file.later_key().map_err(|cause| FileError::new(path, cause))?;
        let (account, secrets) =
            later.unwrap_or_else(|| (key.public(), Secrets::Root(EncryptionRoot::of(&key))));
        Ok(Self { cluster, key, account, secrets })
    }

    /// The profile of a new key of the same account, if this one has the secrets for its grant.
    pub fn for_new_key(&self, grant: &Grant) -> Option<Self> {
        let (key, secrets) =
            (SecretKey::generate(&mut dbqs_crypto::system_rng()), self.secrets.narrowed(grant)?);
        Some(Self { cluster: self.cluster.clone(), key, account: self.account, secrets })
    }

    /// Writes the profile of a key that is not its account's first. It never overwrites a file.
    pub fn create(&self, path: &Path, name: &str) -> Result<(), FileError> {
        let text = format!(
            "{}\n# The key's account, and what its buckets are encrypted with. Keep that secret too.\n\
             account = \"{}\"\nencryption_check = \"{}\"\n{}",
            self.cluster.render_as(
                FORMAT,
                &format!("the profile of the key \"{name}\""),
                Ok(&self.key)
            ),
            self.account,
            self.secrets.check(&self.account),
            self.secrets.render(),
        );
        dbqs_files::create(path, text.as_bytes())
    }
}
