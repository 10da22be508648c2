//! The newest configuration, kept beside the profile for the day when all its addresses are gone.

use std::path::{Path, PathBuf};

use dbqs_config::{Configuration, Delta};
use dbqs_crypto::{PublicKey, codec};
use dbqs_files::Format;

pub fn path_for(profile: &Path) -> PathBuf {
    profile.with_added_extension("epoch")
}

/// Anything that does not verify under `authority` is as good as no file.
pub fn load(path: &Path, authority: PublicKey) -> Option<Configuration> {
    let (format, snapshot): (u32, Delta) = codec::decode(&std::fs::read(path).ok()?).ok()?;
    Configuration::from_snapshot(authority, snapshot).ok().filter(|_| format == Format::CURRENT)
}

/// Does nothing if the folder cannot be written, or another process has stored a newer one.
pub fn store(path: &Path, configuration: &Configuration) {
    if load(path, *configuration.authority()).is_some_and(|it| it.tip() >= configuration.tip()) {
        return;
    }
    let bytes = codec::encode(&(Format::CURRENT, configuration.snapshot()));
    if let Err(error) = dbqs_files::replace(path, &bytes) {
        tracing::debug!(%error, "cannot remember the configuration");
    }
}
