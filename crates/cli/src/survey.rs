//! Asks every server how it is doing.

use std::{collections::BTreeMap, time::Duration};

use anyhow::Result;
use dbqs_client::internal::{Exchange, Notice};
use dbqs_config::Peer;
use dbqs_node::health::Survey;
use dbqs_wire::{Body, report::Message};
use tokio::time::{Instant, timeout_at};

const ASK_EVERY: Duration = Duration::from_millis(250);
/// Enough to connect and to ask, with a lost packet.
const ROUND_TRIPS_WAITED: u32 = 4;

/// Ends when all servers have answered, or `patience` and a few round trips after the first answer.
/// Fails if none comes within `timeout`.
pub async fn survey(
    exchange: &mut Exchange,
    patience: Duration,
    timeout: Duration,
) -> Result<Survey> {
    let mut deadline = Instant::now() + timeout;
    let mut next_ask = Instant::now();
    let (mut reports, mut details) = (BTreeMap::new(), BTreeMap::new());
    loop {
        let configuration = exchange.configuration().await?;
        let servers = configuration.roster().iter_servers();
        let silent = servers.filter(|(id, it)| it.state.is_peer() && !reports.contains_key(id));
        if reports.is_empty() && deadline <= Instant::now() {
            return Err(exchange.diagnose(|diagnosis| diagnosis.all_silent()).await?.into());
        }
        if silent.clone().next().is_none() || deadline <= Instant::now() {
            let addresses: Vec<_> = silent.map(|(id, it)| (id, it.address.clone())).collect();
            let dialled = exchange.diagnose(move |diagnosis| {
                addresses.iter().map(|(id, address)| (*id, diagnosis.dialled(address))).collect()
            });
            return Ok(Survey { dialled: dialled.await?, configuration, reports, details });
        }
        if next_ask <= Instant::now() {
            next_ask = Instant::now() + ASK_EVERY;
            silent.for_each(|(_, server)| exchange.post(Peer::server(server.key), Message::Ask));
        }
        match timeout_at(deadline.min(next_ask), exchange.next()).await.ok().transpose()? {
            Some(Notice::Message(from, envelope)) => {
                match (&envelope.body, exchange.configuration().await?.peer_id(&from.key)) {
                    (Body::Report(Message::Tell(report)), Some(id)) => {
                        if reports.is_empty() {
                            let distance = exchange.diagnose(|it| it.distance()).await?;
                            deadline = Instant::now() + patience + ROUND_TRIPS_WAITED * distance;
                        }
                        reports.insert(id, (envelope.tip, (**report).clone().bounded()));
                    }
                    (Body::Report(Message::Details(told)), Some(id)) => {
                        details.insert(id, told.clone().bounded());
                    }
                    _ => {}
                }
            }
            Some(Notice::Entered(_)) => next_ask = Instant::now(),
            _ => {}
        }
    }
}
