//! A server's folder: `node.toml`, `keys/` and `data/`.

use std::{
    fs,
    net::SocketAddr,
    num::NonZeroU64,
    path::{Path, PathBuf},
    str::FromStr,
    sync::Arc,
};

use dbqs_config::{Address, Epoch};
use dbqs_crypto::{Hash, PublicKey, Rng, SecretKey, codec, forward::ForwardKey, threshold::Share};
use dbqs_files::{FileError, Format, Parsed, quote};
use dbqs_membership::{SHARES_SECRET, Shares};
use dbqs_store::{Disk, FjallStore, Store};
use serde::Deserialize;
use zeroize::Zeroizing;

use crate::{FORWARD_KEY_SECRET, Node, OpenError, Provision};

const SETTINGS: &str = "node.toml";
const KEYS: &str = "keys";
const IDENTITY: &str = "identity";
const DATA: &str = "data";
const DATA_FORMAT: &str = "format.toml";
/// There until the first start has moved it into the store.
const PROVISION: &str = "provision";

/// A server's secret keys.
pub struct Keys {
    pub identity: SecretKey,
    pub forward: ForwardKey,
}

/// What the authority needs to know of [`Keys`]. It is written as 128 hexadecimal digits.
#[derive(Debug, Clone, Copy)]
pub struct PublicKeys {
    pub identity: PublicKey,
    pub forward: Hash,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    #[serde(default, rename = "format")]
    _format: Format,
    pub name: String,
    pub address: Parsed<Address>,
    #[serde(default)]
    pub seeds: Vec<Parsed<Address>>,
    pub listen: Option<Parsed<SocketAddr>>,
    pub http: Option<Parsed<SocketAddr>>,
    #[serde(default = "default_reserve_mib")]
    pub reserve_mib: u64,
    #[serde(default = "default_sync_mib_per_second")]
    pub sync_mib_per_second: NonZeroU64,
}

#[derive(Deserialize)]
struct DataFormat {
    #[serde(rename = "format")]
    _format: Format,
}

/// All that goes into a new server's folder.
pub struct NewServer<'a> {
    pub name: &'a str,
    pub address: &'a str,
    pub seeds: &'a [String],
    pub provision: Provision,
    /// `None` if they were made elsewhere.
    pub keys: Option<&'a Keys>,
    /// For a member of the first membership service.
    pub share: Option<Share>,
}

pub struct Folder {
    pub data: PathBuf,
    pub settings: Settings,
    pub key: SecretKey,
    keys: PathBuf,
}

fn default_reserve_mib() -> u64 {
    256
}

fn default_sync_mib_per_second() -> NonZeroU64 {
    NonZeroU64::MIN.saturating_add(63)
}

impl Keys {
    pub fn generate(rng: &mut Rng) -> Self {
        Self { identity: SecretKey::generate(rng), forward: ForwardKey::generate(rng) }
    }

    pub fn public(&self) -> PublicKeys {
        PublicKeys { identity: self.identity.public(), forward: self.forward.root() }
    }

    /// Into an existing folder.
    pub fn write(&self, folder: &Path) -> Result<(), FileError> {
        dbqs_files::create(&folder.join(IDENTITY), self.identity.to_hex().as_bytes())?;
        let forward = Zeroizing::new(codec::encode(&self.forward));
        dbqs_files::create(&folder.join(FORWARD_KEY_SECRET), &forward)
    }
}

impl std::fmt::Display for PublicKeys {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}{}", self.identity, self.forward)
    }
}

impl FromStr for PublicKeys {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let halves = text.trim().split_at_checked(64);
        let keys = halves.and_then(|(identity, forward)| {
            Some(Self { identity: identity.parse().ok()?, forward: forward.parse().ok()? })
        });
        keys.ok_or("expected the 128 hexadecimal digits that `dbqs keygen` prints")
    }
}

impl NewServer<'_> {
    /// Into an existing, empty folder.
    pub fn write(self, folder: &Path) -> Result<(), FileError> {
        dbqs_files::create(&folder.join(SETTINGS), self.settings().as_bytes())?;
        let (keys, data) = (folder.join(KEYS), folder.join(DATA));
        dbqs_files::create_private_folder(&keys)?;
        self.keys.map_or(Ok(()), |secrets| secrets.write(&keys))?;
        if let Some(share) = self.share {
            let shares = Zeroizing::new(codec::encode(&Shares::dealt(Epoch::FIRST, share)));
            dbqs_files::create(&keys.join(SHARES_SECRET), &shares)?;
        }
        dbqs_files::create_private_folder(&data)?;
        let format = format!("format = {}\n", Format::CURRENT);
        dbqs_files::create(&data.join(DATA_FORMAT), format.as_bytes())?;
        dbqs_files::create(&data.join(PROVISION), &codec::encode(&self.provision))
    }

    fn settings(&self) -> String {
        let seeds: Vec<_> = self.seeds.iter().map(|seed| quote(seed)).collect();
        format!(
            r#"# One dbqs server. Start it with `dbqs node` and the path of this folder.
# What all servers share is in the signed configuration: see `dbqs admin`.
format = {format}

# These two hold until the server has seen a configuration that lists it.
name = {name}
address = {address}

# Whom to ask for the newest configuration when no server that this one knows of answers.
seeds = [{seeds}]

# The UDP socket for QUIC. By default: the port of the server's address, on every
# interface, or on loopback alone if the address is a loopback one.
# listen = "0.0.0.0:7401"

# The TCP socket for the read-only status pages, which ask for no password.
# By default: the same port number, on loopback.
# http = "127.0.0.1:7401"

# With less free disk space than this, the server refuses writes, but not deletes.
# reserve_mib = {reserve}

# How fast this server takes data from the others, when groups change and for repair.
# sync_mib_per_second = {sync_rate}
"#,
            format = Format::CURRENT,
            name = quote(self.name),
            address = quote(self.address),
            seeds = seeds.join(", "),
            reserve = default_reserve_mib(),
            sync_rate = default_sync_mib_per_second(),
        )
    }
}

impl Folder {
    /// Reads and checks the folder, and changes nothing in it.
    pub fn read(path: &Path) -> Result<Self, FileError> {
        if !path.join(SETTINGS).exists() {
            let cause = "not a server's folder, as it has no node.toml; `dbqs init` and `dbqs admin add` make them";
            return Err(FileError::new(path, cause));
        }
        let settings = dbqs_files::read_toml(&path.join(SETTINGS))?;
        let (keys, data) = (path.join(KEYS), path.join(DATA));
        let key = dbqs_files::read_key(&keys.join(IDENTITY))?;
        let begun = [PROVISION, FjallStore::TABLES].iter().any(|name| data.join(name).exists());
        if !begun || !data.join(DATA_FORMAT).exists() {
            return Err(FileError::new(&data, OpenError::Empty));
        }
        dbqs_files::read_toml::<DataFormat>(&data.join(DATA_FORMAT))?;
        Ok(Self { data, settings, key, keys })
    }

    pub fn open(&self) -> Result<(Node, Arc<dyn Store>), FileError> {
        let open = || -> Result<_, OpenError> {
            let path = self.data.join(PROVISION);
            let provision = match fs::read(&path) {
                Ok(bytes) => Some(
                    codec::decode::<Provision>(&bytes).or(Err(dbqs_store::StoreError::Damaged))?,
                ),
                Err(_) => None,
            };
            if provision.as_ref().is_some_and(|it| it.key != self.key.public()) {
                return Err(OpenError::Foreign);
            }
            let store: Arc<dyn Store> = Arc::new(FjallStore::open(&self.data, &self.keys)?);
            if let Some(provision) = provision {
                store.commit(&provision.batch(&Disk::new(store.clone()))?)?;
                fs::remove_file(&path).map_err(dbqs_store::StoreError::from)?;
            }
            let rng = dbqs_crypto::system_rng();
            let mut node = Node::open(dbqs_net::now(), self.key.clone(), store.clone(), rng)?;
            node.set_sync_rate(self.settings.sync_mib_per_second.get().saturating_mul(1 << 20));
            Ok((node, store))
        };
        open().map_err(|error| FileError::new(&self.data, error))
    }
}
