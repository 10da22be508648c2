//! An authority's key under a passphrase, and `dbqs passphrase`.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use dbqs_crypto::{LockedKey, SecretKey};
use dbqs_files::{FileError, StoredKey};
use zeroize::Zeroizing;

use crate::{admin::Holder, init::KEY_FILE};

const PRESENT: &str = "DBQS_PASSPHRASE";
const NEW: &str = "DBQS_NEW_PASSPHRASE";

/// Asks on the terminal itself, since standard input may hold a request.
fn ask(prompt: &str) -> Result<Zeroizing<String>> {
    let typed = rpassword::prompt_password(prompt).map(Zeroizing::new);
    typed
        .ok()
        .with_context(|| format!("there is no terminal to ask for a passphrase; set {PRESENT}"))
}

fn from_environment(name: &str) -> Option<Zeroizing<String>> {
    std::env::var(name).ok().map(Zeroizing::new)
}

/// Reads a key file, and asks for its passphrase if it has one.
pub fn read_key(path: &Path) -> Result<SecretKey, FileError> {
    let locked = match StoredKey::read(path)? {
        StoredKey::Plain(key) => return Ok(key),
        StoredKey::Locked(locked) => locked,
    };
    let prompt = format!("Passphrase for {}: ", path.display());
    let passphrase = from_environment(PRESENT).map_or_else(|| ask(&prompt), Ok);
    let passphrase = passphrase.map_err(|error| FileError::new(path, error))?;
    locked.unlock(&passphrase).map_err(|_| FileError::new(path, "the passphrase is wrong"))
}

/// The contents of a file that holds `key` under a passphrase, which is asked for.
pub fn lock(key: &SecretKey) -> Result<String> {
    let passphrase = match from_environment(NEW).or_else(|| from_environment(PRESENT)) {
        Some(passphrase) => passphrase,
        None => {
            let first = ask("New passphrase: ")?;
            ensure!(first == ask("Once more: ")?, "the passphrases differ; nothing was changed");
            first
        }
    };
    ensure!(!passphrase.is_empty(), "the passphrase is empty; nothing was changed");
    let locked = LockedKey::lock(key, &passphrase, dbqs_crypto::system_bytes()?)?;
    Ok(dbqs_files::to_token(StoredKey::LOCKED, &locked) + "\n")
}

pub fn command(folder: &Path, remove: bool) -> Result<()> {
    let holder = Holder::open(folder)?;
    let contents = if remove { holder.key.to_hex() } else { Zeroizing::new(lock(&holder.key)?) };
    dbqs_files::replace(&folder.join(KEY_FILE), contents.as_bytes())?;
    holder.point_to_key_file()?;
    if !remove {
        eprintln!("The key has its passphrase. Earlier copies and backups of it do not.");
    }
    Ok(())
}
