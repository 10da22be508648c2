//! The membership service by itself, for programs that store nothing.

use dbqs_config::{Configuration, ServerId, State};
use futures_util::{Stream, StreamExt, stream};

use crate::{Client, Result, driver::Notice, exchange::Exchange};

/// The membership of one epoch, whose certificate has been verified.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Epoch {
    /// It rises by one with each epoch.
    pub number: u64,
    /// The servers that have not been removed.
    pub servers: Vec<Server>,
    /// The names of the servers that run the membership service.
    pub membership_service: Vec<String>,
    /// The names in each committee of probers.
    pub committees: Vec<Vec<String>>,
}

/// A server in an [`Epoch`].
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Server {
    /// While a replacement is joining, it has the name of the server that it will replace.
    pub name: String,
    /// `HOST:PORT`.
    pub address: String,
    /// The zone, if it was given one.
    pub zone: Option<String>,
    /// What the membership service has found.
    pub state: ServerState,
}

/// Where a [`Server`] stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ServerState {
    /// Added, but yet to answer a probe.
    Joining,
    /// Answering.
    Active,
    /// Silent, but kept in its groups because the cluster cannot spare it.
    Unreachable,
    /// Evicted. It may come back.
    Inactive,
}

fn describe(configuration: &Configuration) -> Epoch {
    let names = |ids: &Vec<ServerId>| ids.iter().map(|id| configuration.name_of(*id)).collect();
    let servers = configuration.members().map(|(_, server)| Server {
        name: server.name.clone(),
        address: server.address.clone(),
        zone: server.zone.clone(),
        state: match server.state {
            State::Joining => ServerState::Joining,
            State::Active => ServerState::Active,
            State::Unreachable => ServerState::Unreachable,
            _ => ServerState::Inactive,
        },
    });
    Epoch {
        number: configuration.epoch().0,
        servers: servers.collect(),
        membership_service: names(&configuration.service().members),
        committees: configuration.head().committees.seats.iter().map(names).collect(),
    }
}

impl Client {
    /// Yields the newest epoch that this client knows, and then later ones as they begin.
    ///
    /// Each is whole, so a watcher that falls far behind may skip some. The stream ends after its
    /// first error.
    pub fn watch_epochs(&self) -> impl Stream<Item = Result<Epoch>> + Send + Unpin + use<> {
        let epochs =
            stream::try_unfold((Exchange::new(self), None), |(mut exchange, seen)| async move {
                let mut configuration = match seen {
                    None => Some(exchange.configuration().await?),
                    Some(_) => None,
                };
                loop {
                    if let Some(next) = configuration.filter(|it| Some(it.tip()) > seen) {
                        return Ok(Some((describe(&next), (exchange, Some(next.tip())))));
                    }
                    configuration = match exchange.next().await? {
                        Notice::Entered(entered) => Some(entered),
                        _ => None,
                    };
                }
            });
        epochs.boxed()
    }
}
