//! `admin --wait`: until a change has moved all the data that it is to move.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use dbqs_client::internal::Exchange;
use dbqs_config::{Epoch, State};
use dbqs_node::{health::Survey, view};

use crate::{exit::Exit, survey::survey};

const PATIENCE: Duration = Duration::from_secs(1);
const ASK_EVERY: Duration = Duration::from_millis(250);

/// The servers that are not at rest, each with its condition and what would show progress.
fn busy(survey: &Survey, epoch: Epoch) -> Vec<(String, Option<(u64, u64)>)> {
    let servers = view::members_and_retiring(&survey.configuration);
    let unsettled = servers.filter(|(id, server)| match server.state {
        State::Joining | State::Retiring => true,
        State::Active => survey
            .reports
            .get(id)
            .is_none_or(|(tip, it)| tip.epoch < epoch || !it.ready || it.sync.ranges_pending > 0),
        // The service has given up waiting for these.
        _ => false,
    });
    let describe = |(id, server): (_, &dbqs_config::Server)| {
        let progress = survey
            .report(id)
            .filter(|it| it.sync.ranges_pending > 0)
            .map(|it| (it.sync.ranges_pending, it.stored.bytes));
        (
            format!(
                "{} ({}, {})",
                survey.configuration.label_of(id),
                server.state.as_str(),
                survey.condition(id)
            ),
            progress,
        )
    };
    unsettled.map(describe).collect()
}

pub async fn wait(exchange: &mut Exchange, epoch: Epoch, timeout: Duration) -> Result<()> {
    let (mut last, mut moved_at) = (Vec::new(), Instant::now());
    loop {
        let now = busy(&survey(exchange, PATIENCE, timeout).await?, epoch);
        if now.is_empty() {
            return Ok(());
        }
        let names = Vec::from_iter(now.iter().map(|it| it.0.as_str())).join(", ");
        if now != std::mem::replace(&mut last, now.clone()) {
            moved_at = Instant::now();
        }
        ensure!(
            moved_at.elapsed() < timeout,
            Exit::Unavailable(format!("the change is made, but there is no progress with {names}"))
        );
        tokio::time::sleep(ASK_EVERY).await;
    }
}
