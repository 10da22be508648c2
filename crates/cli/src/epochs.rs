//! `dbqs epochs`: replays the history from the first epoch, so that every line of it is verified.

use std::{io, time::Duration};

use anyhow::Result;
use dbqs_client::{
    Client,
    internal::{Exchange, Notice},
};
use dbqs_config::{Authority, Configuration, Delta, Entry, Epoch, Peer, State, follow::Message};
use dbqs_node::view;
use dbqs_wire::Body;
use rand::seq::IteratorRandom;
use tokio::time::{Instant, timeout_at};

use crate::{arguments::Global, exit::Exit, output, survey::survey};

/// It doubles while nothing arrives, so that on a slow link the answers do not pile up.
const TRY_ANOTHER_AFTER: Duration = Duration::from_millis(300);

pub async fn show(client: &Client, global: &Global, follow: bool, as_json: bool) -> Result<()> {
    let exchange = &mut Exchange::new(client);
    let survey = survey(exchange, Duration::from_millis(100), global.timeout).await?;
    let mut source = survey.reports.keys().find_map(|server| survey.configuration.peer(*server));
    let (mut replayed, mut collected) = (None::<Configuration>, Vec::new());
    let (mut deadline, mut patience) = (Instant::now() + global.timeout, TRY_ANOTHER_AFTER);
    loop {
        let newest = exchange.configuration().await?;
        let next = replayed.as_ref().map_or(Epoch::FIRST, |it| it.epoch().next());
        if next > newest.epoch() {
            if !follow {
                return Ok(if as_json { output::json(&collected.into()) } else { Ok(()) }?);
            }
            exchange.next().await?;
            continue;
        }
        if deadline <= Instant::now() && !follow {
            return Err(Exit::Unavailable(format!("no server sent epoch {next} in time")).into());
        }
        let active = newest.members().filter(|(_, server)| server.state == State::Active);
        let any =
            || active.choose(&mut rand::thread_rng()).map(|(_, server)| Peer::server(server.key));
        let Some(server) = source.take().or_else(any) else { continue };
        let deltas = fetch(exchange, server, next, patience).await?;
        patience =
            if deltas.is_empty() { (patience * 2).min(global.timeout / 4) } else { patience / 2 }
                .max(TRY_ANOTHER_AFTER);
        for delta in deltas {
            let verified = match &replayed {
                Some(before) => before.apply(delta),
                None => Configuration::from_snapshot(*newest.root(), delta),
            };
            let Some(entered) =
                verified.ok().filter(|it| replayed.is_some() || it.epoch() == Epoch::FIRST)
            else {
                break;
            };
            let delta = entered.delta_from(replayed.as_ref());
            match (as_json, follow) {
                (true, true) => output::line(view::epoch(&delta, &entered))?,
                (true, false) => collected.push(view::epoch(&delta, &entered)),
                (false, _) => print(&delta, replayed.as_ref(), &entered)?,
            }
            (replayed, source, deadline) =
                (Some(entered), Some(server), Instant::now() + global.timeout);
        }
    }
}

async fn fetch(
    exchange: &mut Exchange,
    server: Peer,
    first: Epoch,
    patience: Duration,
) -> Result<Vec<Delta>> {
    exchange.post(server, Message::WantHistory(first));
    let deadline = Instant::now() + patience;
    while let Ok(notice) = timeout_at(deadline, exchange.next()).await {
        if let Notice::Message(_, envelope) = notice?
            && let Body::Follow(Message::History(deltas)) = &envelope.body
            && deltas.first().is_some_and(|delta| delta.certificate.claim.tip.epoch == first)
        {
            return Ok(deltas.clone());
        }
    }
    Ok(Vec::new())
}

fn print(delta: &Delta, before: Option<&Configuration>, entered: &Configuration) -> io::Result<()> {
    let mut notes = Vec::new();
    for entry in &delta.changes {
        notes.push(match entry {
            Entry::Server(id, it) if it.since == entered.epoch() => {
                format!("{} {}", entered.label_of(*id), it.state.as_str())
            }
            Entry::Server(id, it) => format!("{} at {}", entered.label_of(*id), it.address),
            Entry::Account(_, it) => {
                format!("account {} {}", it.name, if it.revoked { "revoked" } else { "granted" })
            }
            other => match view::account_news(other, entered) {
                Some((account, state)) => format!("account {account} {state}"),
                None => continue,
            },
        });
    }
    notes.sort();
    if let Some(before) = before {
        let settings = entered.settings().into_iter().zip(before.settings());
        notes.extend(
            (before.level() != entered.level()).then(|| format!("level {}", entered.level())),
        );
        notes.extend(
            settings
                .filter(|(new, old)| new != old)
                .map(|((key, value), _)| format!("{key}={value}")),
        );
        notes.extend(
            (before.cluster_key() != entered.cluster_key()).then(|| "new cluster key".into()),
        );
        let Authority { need, keys } = entered.authority();
        let is_new =
            before.certificate().pin().succession != entered.certificate().pin().succession;
        notes.extend(is_new.then(|| format!("new authority, {need} of {}", keys.len())));
    }
    let service = entered.service();
    if service.formed == entered.epoch() {
        let names: Vec<_> = service.members.iter().map(|member| entered.name_of(*member)).collect();
        notes.push(format!("membership service on {}", names.join(" ")));
    }
    notes.extend(service.move_deferred.then(|| "move deferred".into()));
    let notes = if notes.is_empty() { "no change".into() } else { notes.join(", ") };
    output::line(format_args!("epoch {}: {notes}", entered.epoch()))
}
