//! `dbqs admin recover`: for groups, and for a membership service, that have lost their quorum.

use std::time::Duration;

use anyhow::{Result, bail, ensure};
use dbqs_client::internal::Exchange;
use dbqs_config::{
    Configuration, Range, ServerId, State, follow, genesis,
    request::{Change, Refusal},
};
use dbqs_crypto::codec;
use dbqs_membership::{Draft, message::Message};
use dbqs_node::health::Survey;
use dbqs_wire::Opaque;
use tokio::time::Instant;

use super::{Authority, confirm};
use crate::{exit::Exit, output, submit, survey::survey};

/// A server that has not answered in this time is given up, so it is generous.
const PATIENCE: Duration = Duration::from_secs(4);
const DEAL_EVERY: Duration = Duration::from_millis(100);

pub async fn run(
    exchange: &mut Exchange,
    authority: &Authority,
    settings: Vec<String>,
    yes: bool,
    timeout: Duration,
) -> Result<()> {
    let survey = survey(exchange, PATIENCE, timeout).await?;
    let configuration = &survey.configuration;
    let lost = lost_servers(&survey);
    let (service_answers, short) =
        (survey.service_answers(), share_without_quorum(configuration, &lost));
    let is_stuck = survey
        .reports
        .values()
        .any(|(_, it)| it.sync.stuck.iter().any(|it| !it.missing.is_empty()));
    ensure!(
        !service_answers || (!lost.is_empty() && (short > 0.0 || is_stuck)),
        "refused: the membership service still answers, and no group has lost its quorum; `replace` and `remove` deal with single servers"
    );

    let change = Change::Recover { lost: lost.clone(), settings };
    let mut draft = Draft::after(configuration);
    match draft.apply(&change) {
        Err(Refusal::TooFewForGroups { needed, left }) => {
            bail!(
                "{left} storage servers are left, and groups need {needed}; lower the policy, as with --set byzantine=0 --set ms_faults=0"
            )
        }
        Err(Refusal::TooFewForService { needed, left }) => {
            bail!(
                "{left} servers are left for a membership service of {needed}; lower the policy, as with --set ms_faults=0"
            )
        }
        other => other?,
    }
    confirm(&warning(configuration, &lost, short, service_answers), yes)?;
    // The question may have stood for long, and founding on an outdated epoch would fork the chain.
    let again = crate::survey::survey(exchange, PATIENCE / 4, timeout).await?;
    ensure!(
        lost.iter().all(|server| !again.reports.contains_key(server))
            && (service_answers || again.configuration.tip() == configuration.tip()),
        "the cluster has changed meanwhile, so nothing was done; see `dbqs status`"
    );
    if service_answers {
        submit::submit(exchange, &authority.sign(configuration, change), timeout).await?;
        return Ok(());
    }
    found_again(exchange, authority, configuration, draft, timeout).await
}

/// Those that do not answer, and the removed ones that some sync is still waiting for.
fn lost_servers(survey: &Survey) -> Vec<ServerId> {
    let stuck = survey.reports.values().flat_map(|(_, report)| &report.sync.stuck);
    let awaited = |name: &String| stuck.clone().any(|stuck| stuck.missing.contains(name));
    let lost =
        survey.configuration.roster().iter_servers().filter(|(id, server)| match server.state {
            State::Joining | State::Lost => false,
            State::Removed => awaited(&server.name),
            _ => !survey.reports.contains_key(id),
        });
    lost.map(|(id, _)| id).collect()
}

fn share_without_quorum(configuration: &Configuration, lost: &[ServerId]) -> f64 {
    let groups = configuration.ring().groups_over(Range::ALL).into_iter();
    let short = groups
        .filter(|(_, it)| it.members.iter().filter(|it| !lost.contains(it)).count() < it.quorum());
    short.fold(0.0, |sum, (range, _)| sum + range.share())
}

fn warning(
    configuration: &Configuration,
    lost: &[ServerId],
    short: f64,
    service_answers: bool,
) -> String {
    let mut names: Vec<_> = lost.iter().map(|server| configuration.name_of(*server)).collect();
    names.sort();
    let mut lines = Vec::new();
    if !names.is_empty() {
        lines.push(format!(
            "These servers do not answer, and are given up for good: {}.",
            names.join(", ")
        ));
        let part = if short > 0.0 {
            format!(" ({:.1}% of all keys)", 100.0 * short)
        } else {
            String::new()
        };
        lines.push(format!("Where a group has lost its quorum{part}, writes that only they held may be lost, and older values may come back."));
    }
    if !service_answers {
        lines.push("The membership service has lost its quorum, and is founded again under a new cluster key.".into());
    }
    lines.join("\n")
}

/// The shares travel on this command's own connections, which end with it.
async fn found_again(
    exchange: &mut Exchange,
    authority: &Authority,
    base: &Configuration,
    draft: Draft,
    timeout: Duration,
) -> Result<()> {
    let (generation, rng) = (authority.next_generation(base)?, &mut dbqs_crypto::system_rng());
    let founded =
        genesis::found(&authority.key, Some(base), generation, draft.policy, &draft.roster, rng)?;
    let tip = founded.delta.certificate.claim.tip;
    let encoded = |(member, share)| {
        (member, Opaque { bytes: codec::encode(&Message::Dealt(share)).into(), secret: true })
    };
    let mut undealt: Vec<_> = founded.shares.into_iter().map(encoded).collect();
    let deadline = Instant::now() + timeout;
    while !undealt.is_empty() {
        if deadline <= Instant::now() {
            let names: Vec<_> = undealt.iter().map(|(member, _)| base.name_of(*member)).collect();
            return Err(Exit::Unavailable(format!(
                "{} did not take a share in time; run `recover` again",
                names.join(", ")
            ))
            .into());
        }
        for (peer, share) in
            undealt.iter().filter_map(|(member, share)| Some((base.peer(*member)?, share)))
        {
            exchange.post(peer, follow::Message::Deltas(vec![founded.delta.clone()]));
            exchange.post(peer, share.clone());
        }
        tokio::time::sleep(DEAL_EVERY).await;
        let Survey { configuration, reports } = survey(exchange, DEAL_EVERY, timeout).await?;
        let moved_on = configuration.service().formed > tip.epoch
            && configuration.tip().generation == generation;
        undealt.retain(|(member, _)| {
            !moved_on && !reports.get(member).is_some_and(|(seen, it)| *seen >= tip && it.has_share)
        });
    }
    Ok(output::line(format_args!(
        "Epoch {} has begun under the new cluster key. Profiles need no change.",
        tip.epoch
    ))?)
}
