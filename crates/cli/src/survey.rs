//! Asks every server how it is doing.

use std::{collections::BTreeMap, time::Duration};

use anyhow::Result;
use dbqs_client::internal::{Exchange, Notice};
use dbqs_config::Peer;
use dbqs_node::health::Survey;
use dbqs_wire::{Body, report::Message};
use tokio::time::{Instant, timeout_at};

use crate::exit::Exit;

const ASK_EVERY: Duration = Duration::from_millis(250);

/// Ends when all servers have answered, or `patience` after the first answer. Fails if none comes.
pub async fn survey(
    exchange: &mut Exchange,
    patience: Duration,
    timeout: Duration,
) -> Result<Survey> {
    let mut deadline = Instant::now() + timeout;
    let mut next_ask = Instant::now();
    let mut reports = BTreeMap::new();
    loop {
        let configuration = exchange.configuration().await?;
        let servers = configuration.roster().iter_servers();
        let silent = servers.filter(|(id, it)| it.state.is_peer() && !reports.contains_key(id));
        let silent: Vec<_> = silent.map(|(_, server)| Peer::server(server.key)).collect();
        if reports.is_empty() && deadline <= Instant::now() {
            let members = dbqs_node::view::members(&configuration);
            let names: Vec<_> = members.iter().take(16).map(|(_, it)| it.name.as_str()).collect();
            let advice = "check that they run, or name another server with --seed";
            return Err(Exit::Unavailable(format!(
                "{} did not answer; {advice}",
                names.join(", ")
            ))
            .into());
        }
        if silent.is_empty() || deadline <= Instant::now() {
            return Ok(Survey { configuration, reports });
        }
        if next_ask <= Instant::now() {
            next_ask = Instant::now() + ASK_EVERY;
            silent.into_iter().for_each(|peer| exchange.post(peer, Message::Ask));
        }
        match timeout_at(deadline.min(next_ask), exchange.next()).await.ok().transpose()? {
            Some(Notice::Message(from, envelope)) => {
                if let Body::Report(Message::Tell(report)) = &envelope.body
                    && let Some(id) = exchange.configuration().await?.peer_id(&from.key)
                {
                    reports.insert(id, (envelope.tip, (**report).clone().bounded()));
                    deadline = deadline.min(Instant::now() + patience);
                }
            }
            Some(Notice::Entered(_)) => next_ask = Instant::now(),
            _ => {}
        }
    }
}
