//! A server's folder: `register.toml`, `keys/` and `data/`.

use std::path::Path;

use dbqs_config::Address;
use dbqs_crypto::SecretKey;
use dbqs_files::{FileError, Format, Parsed, Socket, quote};
use dbqs_store::{Batch, FjallStore, Store};
use serde::Deserialize;

use dbqs_registers::role::Contact;

/// The format of this kind of file.
const FORMAT: u32 = 1;

const SETTINGS: &str = "register.toml";
const IDENTITY: &str = "keys/identity";

#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Family {
    Views,
    Thresholds,
    Churn,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    #[serde(rename = "format")]
    _format: Format<FORMAT>,
    pub family: Family,
    pub address: Parsed<Address>,
    pub listen: Option<Parsed<Socket>>,
}

fn open_store(folder: &Path) -> Result<FjallStore, FileError> {
    FjallStore::open(&folder.join("data"), &folder.join("keys"))
        .map_err(|error| FileError::new(folder, error))
}

/// Into an existing, empty folder.
pub fn write(
    folder: &Path,
    family: Family,
    server: &Contact,
    key: &SecretKey,
    first: &Batch,
) -> Result<(), FileError> {
    let settings = format!(
        "# The register's server {}. Start it with `dbqs register serve` and the path of this folder.\n\
         format = {}\nfamily = {}\naddress = {}\n\n\
         # By default: the address's port, on every interface, or on loopback alone if the address is there.\n\
         # listen = \"0.0.0.0:7501\"\n",
        server.name,
        FORMAT,
        quote(&format!("{family:?}").to_lowercase()),
        quote(&server.address),
    );
    dbqs_files::create(&folder.join(SETTINGS), settings.as_bytes())?;
    ["keys", "data"]
        .iter()
        .try_for_each(|name| dbqs_files::create_private_folder(&folder.join(name)))?;
    dbqs_files::create(&folder.join(IDENTITY), key.to_hex().as_bytes())?;
    open_store(folder)?.commit(first).map_err(|error| FileError::new(folder, error))
}

pub fn lost(folder: &Path) -> FileError {
    FileError::new(
        folder,
        "its data is missing, and a server must not pretend to hold what it lost",
    )
}

pub fn open(folder: &Path) -> Result<(Settings, SecretKey, FjallStore), FileError> {
    let (settings, key) = (
        dbqs_files::read_toml(&folder.join(SETTINGS))?,
        dbqs_files::read_key(&folder.join(IDENTITY))?,
    );
    if !folder.join("data").join(FjallStore::TABLES).exists() {
        return Err(lost(folder));
    }
    Ok((settings, key, open_store(folder)?))
}
