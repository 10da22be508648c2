//! Runs a [`Node`](crate::Node) for real: tokio moves its bytes, one task makes its decisions,
//! workers read and verify ahead of it, and a thread syncs its writes.

mod committer;
mod dashboard;
mod engine;
mod free_space;
mod http;
mod inbound;
mod metrics;
mod sockets;
mod status_poll;
mod workers;

use std::{path::Path, sync::Arc, time::Duration};

use dbqs_config::Configuration;
use dbqs_files::FileError;
use dbqs_store::StoreError;

use self::{engine::Engine, sockets::Sockets};
use crate::folder::Folder;

const CLOSE_PATIENCE: Duration = Duration::from_millis(200);

#[derive(Debug, thiserror::Error)]
pub enum ServerError {
    #[error(transparent)]
    Folder(#[from] FileError),
    #[error(
        "cannot listen on {protocol} {address}: {cause}; {} `{setting}` in node.toml",
        remedy(cause)
    )]
    Listen { protocol: &'static str, address: String, setting: &'static str, cause: std::io::Error },
    #[error("`{setting}` in node.toml: {cause}")]
    Setting { setting: &'static str, cause: std::io::Error },
    #[error("stopping, since the store has failed: {0}")]
    Sync(StoreError),
    #[error("stopping without waiting for the disk, which does not answer")]
    DiskStuck,
    #[error("stopping after an internal error")]
    Crashed,
    #[error(transparent)]
    Io(#[from] std::io::Error),
}

/// How the advice for a socket that cannot be bound begins.
fn remedy(cause: &std::io::Error) -> &'static str {
    match cause.kind() {
        std::io::ErrorKind::AddrInUse => "stop what uses it, or set",
        std::io::ErrorKind::PermissionDenied => "choose a port from 1024 on, with",
        _ => "choose an address that this host has, with",
    }
}

/// Serves from the folder until `stop` is ready, or the disk fails.
pub async fn run(folder: &Path, stop: impl Future<Output = ()>) -> Result<(), ServerError> {
    let folder = Folder::read(folder)?;
    let (node, store) = folder.open()?;
    let id = node.id();
    let listed = |configuration: &Arc<Configuration>| {
        let fallback = || (folder.settings.name.clone(), folder.settings.address.0.clone().into());
        configuration.server(id).map_or_else(fallback, |it| (it.name.clone(), it.address.clone()))
    };
    let (name, mut address) = listed(node.configuration());
    let (engine, handle) = Engine::new(node, store, &folder)?;
    let routes = http::routes(name.clone(), handle.clone());
    let bind = |address: &str| Sockets::bind(&folder.settings, address, &handle.transport, &routes);
    let mut sockets = Some(bind(&address)?);
    tracing::info!(name, address, "serving");

    let mut running = tokio::spawn(handle.metrics.count_protocol_cpu(engine.run()));
    let mut configurations = handle.configuration.clone();
    let mut stop = std::pin::pin!(stop);
    let ended = loop {
        tokio::select! {
            () = &mut stop => {
                handle.stop();
                break (&mut running).await;
            }
            ended = &mut running => break ended,
            Ok(()) = configurations.changed() => {
                let (_, new) = listed(&configurations.borrow_and_update());
                if new != address {
                    tracing::info!(address = new, "this server's address has changed");
                    address = new;
                    sockets = None;
                }
            }
            // The old sockets take a moment to close, and the new address may be in use for now.
            () = tokio::time::sleep(Duration::from_millis(250)), if sockets.is_none() => {
                sockets = bind(&address).inspect_err(|error| tracing::debug!(%error)).ok();
            }
        }
    };
    handle.transport.close(CLOSE_PATIENCE).await;
    drop(sockets);
    tokio::task::yield_now().await;
    ended.map_err(|_| ServerError::Crashed)?
}
