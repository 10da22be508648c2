use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::Path;

use dbqs_crypto::SecretKey;
use dbqs_files::FileError;
use dbqs_net::{Listener, Transport, now};
use dbqs_store::FjallStore;

use crate::folder::{self, Family, Settings};
use crate::wire::Wire;
use dbqs_registers::role::{Context, Server};
use dbqs_registers::{Error, churn::ChurnServer, thresholds::ThresholdServer, views::ViewServer};

/// Serves from the folder until this is dropped, or the disk fails.
pub async fn serve(path: &Path) -> Result<(), Error> {
    let (settings, key, store) = folder::open(path)?;
    let wire = Wire::new(&key)?;
    let _listener = listen(&wire.transport, &settings)?;
    match settings.family {
        Family::Views => run::<ViewServer>(path, key, store, wire).await,
        Family::Thresholds => run::<ThresholdServer>(path, key, store, wire).await,
        Family::Churn => run::<ChurnServer>(path, key, store, wire).await,
    }
}

fn listen(transport: &Transport, settings: &Settings) -> Result<Listener, Error> {
    let address = String::from(settings.address.0.clone());
    let (_, port) = dbqs_config::check_address(&address).map_err(Error::local)?;
    let loopback = address
        .replace("localhost:", "127.0.0.1:")
        .parse()
        .ok()
        .filter(|it: &SocketAddr| it.ip().is_loopback());
    let default_host = loopback.map_or(Ipv4Addr::UNSPECIFIED.into(), |it| it.ip());
    let chosen = settings.listen.as_ref().map(|it| it.0.resolve(default_host)).transpose();
    let listener = match chosen.map_err(Error::local)?.or(loopback) {
        Some(chosen) => transport.listen(chosen),
        None => transport
            .listen((Ipv6Addr::UNSPECIFIED, port).into())
            .or_else(|_| transport.listen((Ipv4Addr::UNSPECIFIED, port).into())),
    };
    listener.map_err(|error| Error::Local(format!("cannot listen for {address}: {error}; stop what uses it, or set `listen` in register.toml")))
}

/// It syncs on this task: a register has one value, so there is nothing else to do meanwhile.
async fn run<S: Server>(
    path: &Path,
    key: SecretKey,
    store: FjallStore,
    mut wire: Wire,
) -> Result<(), Error> {
    let failed = |error| FileError::new(path, error);
    let mut server = S::open(key, &store).map_err(failed)?.ok_or_else(|| folder::lost(path))?;
    let (mut rng, mut standing) = (dbqs_crypto::system_rng(), None);
    wire.acquaintances.send_replace(server.acquaintances().into_iter().collect());
    loop {
        let is_tick = wire.wait().await;
        let mut cx = Context::new(now(), &mut rng);
        // A crash may have come between entering a view and erasing the keys of the one before.
        cx.changed = standing.is_none();
        wire.receive(|from, message| server.handle(&mut cx, from, message));
        if is_tick {
            server.handle_tick(&mut cx);
        }
        if cx.changed {
            wire.acquaintances.send_replace(server.acquaintances().into_iter().collect());
        }
        wire.send(server.release(&store, cx).map_err(failed)?);
        if standing.replace(server.standing()) != standing {
            tracing::info!("this server is {}", server.standing());
        }
    }
}
