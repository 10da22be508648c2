//! A server's folder: `node.toml`, `keys/` and `data/`.

mod create;

use std::{
    fs,
    path::{Path, PathBuf},
    sync::Arc,
};

pub use create::{Keys, NewServer, PublicKeys};
use dbqs_config::{Address, Level};
use dbqs_crypto::{SecretKey, codec};
use dbqs_files::{FileError, Format, Parsed, ParsedList, Rate, Size, Socket};
use dbqs_membership::SHARES_SECRET;
use dbqs_store::{
    Disk, FjallStore, Load, SegmentStore, Store, StoreError, migration, segments::Options,
};
use serde::Deserialize;

use crate::{FORWARD_KEY_SECRET, Node, OpenError, Provision};

const SETTINGS: &str = "node.toml";
const SETTINGS_FORMAT: u32 = 1;
const KEYS: &str = "keys";
const IDENTITY: &str = "identity";
const DATA: &str = "data";
const DATA_FORMAT: &str = "format.toml";
/// There until the first start has moved it into the store.
const PROVISION: &str = "provision";
const DEFAULT_RESERVE_MIB: u64 = 256;
const DEFAULT_SYNC_MIB_PER_SECOND: u64 = 64;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    #[serde(default, rename = "format")]
    _format: Format<SETTINGS_FORMAT>,
    pub name: String,
    pub address: Parsed<Address>,
    #[serde(default)]
    pub seeds: ParsedList<Address>,
    pub listen: Option<Parsed<Socket>>,
    pub http: Option<Parsed<Socket>>,
    reserve_mib: Option<Parsed<Size>>,
    sync_mib_per_second: Option<Parsed<Rate>>,
}

#[derive(Deserialize)]
struct DataFormat {
    format: Format<{ Level::HIGHEST.0 as u32 }>,
}

/// `data/format.toml`, which names the level that a build must run to open the data.
#[derive(Clone)]
pub struct FormatMark {
    path: PathBuf,
    level: Level,
}

impl FormatMark {
    fn contents(level: Level) -> String {
        format!("format = {level}\n")
    }

    /// From here on, builds that lack `level` refuse the folder. There is no way back.
    pub fn raise(&mut self, level: Level) -> Result<(), FileError> {
        if level > self.level {
            dbqs_files::replace(&self.path, Self::contents(level).as_bytes())?;
            self.level = level;
            tracing::info!(
                "the data now has format {level}, which earlier releases refuse; the next start converts its layout"
            );
        }
        Ok(())
    }
}

pub struct Folder {
    pub data: PathBuf,
    pub format: FormatMark,
    pub settings: Settings,
    pub key: SecretKey,
    keys: PathBuf,
}

impl Settings {
    /// With less free disk space than this, writes are refused.
    pub fn reserve_bytes(&self) -> u64 {
        self.reserve_mib.as_ref().map_or(DEFAULT_RESERVE_MIB << 20, |Parsed(size)| size.0)
    }

    fn sync_bytes_per_second(&self) -> u64 {
        let chosen = self.sync_mib_per_second.as_ref();
        chosen.map_or(DEFAULT_SYNC_MIB_PER_SECOND << 20, |Parsed(rate)| rate.0)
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
        [FORWARD_KEY_SECRET, SHARES_SECRET]
            .iter()
            .for_each(|it| dbqs_files::warn_if_shared(&keys.join(it)));
        let begun = [PROVISION, FjallStore::TABLES, SegmentStore::SEGMENTS]
            .iter()
            .any(|name| data.join(name).exists());
        if !begun || !data.join(DATA_FORMAT).exists() {
            return Err(FileError::new(&data, OpenError::Empty));
        }
        let path = data.join(DATA_FORMAT);
        let DataFormat { format: Format(format) } = dbqs_files::read_toml(&path)?;
        let format = FormatMark { path, level: Level(format as u8) };
        Ok(Self { data, format, settings, key, keys })
    }

    /// Whether the data still has the layout of level 1.
    pub fn has_old_layout(&self) -> bool {
        migration::is_untouched(&self.data)
    }

    /// At level 1 the layout stays as it is, so that the first release can take the folder back.
    fn open_store(&self) -> Result<Arc<dyn Store>, StoreError> {
        let (data, keys) = (&self.data, &self.keys);
        let options = Options::for_reserve(self.settings.reserve_bytes());
        if self.format.level == Level::ONE && !data.join(SegmentStore::SEGMENTS).exists() {
            return Ok(Arc::new(FjallStore::open(data, keys)?));
        }
        if self.has_old_layout() {
            let (old, disk) = (
                FjallStore::open(data, keys)?,
                rustix::fs::statvfs(data).map_err(std::io::Error::from)?,
            );
            if let Err(obstacle) =
                migration::check(&old, disk.f_bavail.saturating_mul(disk.f_frsize), &options)
            {
                tracing::warn!(
                    "the data keeps the layout of level 1, as it cannot be converted: {obstacle}"
                );
                return Ok(Arc::new(old));
            }
        }
        Ok(Arc::new(migration::open(data, keys, options, dbqs_dht::name_of_row)?))
    }

    pub fn open(&self) -> Result<(Node, Arc<dyn Store>), FileError> {
        let open = || -> Result<_, OpenError> {
            let path = self.data.join(PROVISION);
            let provision = match fs::read(&path) {
                Ok(bytes) => Some(codec::decode::<Provision>(&bytes).or(Err(StoreError::Damaged))?),
                Err(_) => None,
            };
            if provision.as_ref().is_some_and(|it| it.key != self.key.public()) {
                return Err(OpenError::Foreign);
            }
            let store = self.open_store()?;
            if let Some(provision) = provision {
                store.commit(&provision.batch(&Disk::new(store.clone()))?)?;
                fs::remove_file(&path).map_err(StoreError::from)?;
            }
            let open_node = || {
                let rng = dbqs_crypto::system_rng();
                Node::open(dbqs_net::now(), self.key.clone(), store.clone(), rng)
            };
            // If a read has met damage in the index, the store's next step builds that again.
            let mut node = open_node().or_else(|_| {
                store.maintain(Load::BUSY)?;
                open_node()
            })?;
            node.set_sync_rate(self.settings.sync_bytes_per_second());
            Ok((node, store))
        };
        open().map_err(|error| match error {
            OpenError::NoForwardKey => FileError::new(&self.keys.join(FORWARD_KEY_SECRET), error),
            OpenError::DamagedShares => FileError::new(&self.keys.join(SHARES_SECRET), error),
            _ => FileError::new(&self.data, error),
        })
    }
}
