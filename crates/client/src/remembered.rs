//! The newest configuration, kept beside the profile for the day when all its addresses are gone.

use std::path::{Path, PathBuf};

use dbqs_config::Configuration;

use crate::profile::Cluster;

pub fn path_for(profile: &Path) -> PathBuf {
    profile.with_added_extension("epoch")
}

/// Anything that does not verify, or that the profile's pin does not admit, is as good as no file.
pub fn load(path: &Path, cluster: &Cluster) -> Option<Configuration> {
    let stored = Configuration::from_file(cluster.root, &std::fs::read(path).ok()?);
    stored.filter(|it| cluster.pin.admits(it.certificate()))
}

/// Does nothing if the folder cannot be written, or another process has stored a newer one.
pub fn store(path: &Path, configuration: &Configuration) {
    if load(path, &Cluster::of(configuration)).is_some_and(|it| it.tip() >= configuration.tip()) {
        return;
    }
    if let Err(error) = dbqs_files::replace(path, &configuration.to_file()) {
        tracing::debug!(%error, "cannot remember the configuration");
    }
}
