//! `dbqs admin recover`: for groups, and for a membership service, that have lost their quorum.

use std::time::Duration;

use anyhow::{Result, bail, ensure};
use dbqs_client::internal::Exchange;
use dbqs_config::{
    Configuration, ServerId, follow, genesis,
    request::{Change, Refusal},
};
use dbqs_crypto::codec;
use dbqs_membership::{Draft, message::Message};
use dbqs_node::health::{ServiceState, Survey, checks};
use dbqs_wire::Opaque;
use tokio::time::Instant;

use super::{Holder, holder, trust};
use crate::{
    arguments::Recover,
    confirm::confirm,
    exit::Exit,
    output, request, slips,
    submit::{self, Decision},
    survey::survey,
};

/// How long each survey waits for the last answers.
const PATIENCE: Duration = Duration::from_secs(4);
/// How long a server must be silent to be given up, unless `--lose` names it. It outlasts a reboot.
const WAIT_FOR_SILENT: Duration = Duration::from_secs(60);
const SURVEY_GAP: Duration = Duration::from_millis(500);
const DEAL_EVERY: Duration = Duration::from_millis(100);

/// What a recovery would do to the cluster as one survey saw it.
struct Plan {
    survey: Survey,
    lost: Vec<ServerId>,
    /// Whether the membership service is founded again. Otherwise it is asked to give up `lost`.
    refounds: bool,
    draft: Draft,
}

pub async fn run(
    exchange: &mut Exchange,
    holder: &Holder,
    options: Recover,
    timeout: Duration,
) -> Result<()> {
    let first = survey(exchange, PATIENCE, timeout).await?;
    holder.check(&first.configuration)?;
    let is_alone = first.configuration.authority().need == 1;
    let wait_until = Instant::now() + WAIT_FOR_SILENT - PATIENCE;
    let confirmed = Plan::new(first, &options)?;
    let awaited = confirmed.unnamed(&options).join(", ");
    if options.dry_run {
        output::line(confirmed.warning())?;
        if !awaited.is_empty() {
            output::line(format_args!("A real run first waits a minute for {awaited}."))?;
        }
        return Ok(output::line("This was a dry run; nothing was changed.")?);
    }
    confirm(&confirmed.warning(), options.yes).await?;
    if is_alone && options.refound && confirmed.survey.service_state() == ServiceState::Working {
        ensure_undecided(exchange, holder, &confirmed.survey.configuration, timeout).await?;
    }
    if !awaited.is_empty() && Instant::now() < wait_until {
        eprintln!("Waiting a minute for {awaited}; --lose NAME gives a server up at once.");
    }

    // Always once more: the question may have stood for long, and founding on an outdated epoch
    // would fork the chain.
    let mut lost = confirmed.lost.clone();
    let plan = loop {
        let plan = Plan::new(survey(exchange, PATIENCE, timeout).await?, &options)?;
        let state = |plan: &Plan| (plan.survey.configuration.tip(), plan.survey.service_state());
        ensure!(
            plan.lost.iter().all(|server| lost.contains(server))
                && (!plan.refounds || (confirmed.refounds && state(&plan) == state(&confirmed))),
            "the cluster has changed meanwhile, so nothing was done; see `dbqs status`"
        );
        if plan.lost != lost {
            eprintln!("A server has come back.\n{}", plan.warning());
            lost.clone_from(&plan.lost);
        }
        if plan.unnamed(&options).is_empty() || wait_until <= Instant::now() {
            break plan;
        }
        tokio::time::sleep(SURVEY_GAP).await;
    };
    let configuration = &plan.survey.configuration;
    let settings = options.settings;
    let change = match plan.refounds {
        true if is_alone => {
            return found_again(exchange, holder, configuration, plan.draft, timeout).await;
        }
        // No one holder may deal the key, so the survivors make it.
        true => {
            let Draft { policy, roster, .. } = &plan.draft;
            let charter = trust::charter(holder, configuration, roster, policy.service_size())?;
            Change::Refound { charter, base: configuration.certificate().hash(), lost, settings }
        }
        false => Change::Recover { lost, settings },
    };
    let signed = holder.sign(configuration, change)?;
    if is_alone {
        return submit::submit(exchange, &signed, timeout).await.map(drop);
    }
    eprintln!(
        "Nothing is changed yet. Have others `dbqs cosign` this request, and then `dbqs submit` it:"
    );
    Ok(output::line(request::to_text(configuration.root(), &signed))?)
}

impl Plan {
    /// Fails if there is nothing to recover from, or too little to recover with.
    fn new(survey: Survey, options: &Recover) -> Result<Self> {
        let (configuration, lost) = (&survey.configuration, survey.lost_servers());
        for name in &options.lose {
            let mut named =
                configuration.roster().iter_servers().filter(|(_, it)| it.name == *name);
            ensure!(
                named.clone().next().is_some(),
                "there is no such server as {name:?}; `dbqs status` lists them"
            );
            ensure!(
                named.clone().any(|(id, _)| lost.contains(&id))
                    || named.all(|(id, _)| survey.report(id).is_none()),
                "refused: {name} answers, so it is not lost; nothing was changed"
            );
        }
        let refounds = match survey.service_state() {
            _ if options.refound => true,
            ServiceState::NoQuorum => true,
            // An earlier recovery was cut short while it dealt them.
            ServiceState::NoShares if configuration.service().dealings.is_empty() => true,
            ServiceState::Working if survey.has_lost_a_group(&lost) => false,
            ServiceState::Working => bail!(
                "refused: the membership service still answers, and no group has lost its quorum; `replace` and `remove` deal with single servers"
            ),
            _ => {
                let findings = checks::SERVICE.run(&survey).into_iter();
                let why: Vec<_> = findings.map(|it| format!("{} {}", it.what, it.remedy)).collect();
                bail!("refused: the membership service still answers. {}", why.join(" "))
            }
        };
        let change = Change::Recover { lost: lost.clone(), settings: options.settings.clone() };
        slips::check_change(configuration, &change)?;
        let mut draft = Draft::after(configuration);
        let lowering = survey.lowering_flags(&lost);
        match draft.apply_as_of(&change, (holder::now(), configuration.epoch())) {
            Err(
                Refusal::TooFewForGroups { left: 0, .. }
                | Refusal::TooFewForService { left: 0, .. },
            ) => {
                bail!(
                    "a cluster needs a storage server and one with the membership role, and those that answer have not both; bring one back"
                )
            }
            Err(Refusal::TooFewForGroups { needed, left }) => bail!(
                "{left} storage servers are left, and groups need {needed}; lower the policy with{lowering}"
            ),
            Err(Refusal::TooFewForService { needed, left }) => bail!(
                "{left} servers are left for a membership service of {needed}; lower the policy with{lowering}"
            ),
            other => other?,
        }
        Ok(Self { survey, lost, refounds, draft })
    }

    fn labels(&self, wanted: impl Fn(ServerId) -> bool) -> Vec<String> {
        let lost = self.lost.iter().filter(|server| wanted(**server));
        let mut labels: Vec<_> = lost.map(|it| self.survey.configuration.label_of(*it)).collect();
        labels.sort();
        labels
    }

    /// The lost servers that might still answer, and that `--lose` does not name.
    fn unnamed(&self, options: &Recover) -> Vec<String> {
        let configuration = &self.survey.configuration;
        self.labels(|server| {
            configuration.peer(server).is_some()
                && !options.lose.contains(&configuration.name_of(server))
        })
    }

    fn warning(&self) -> String {
        let mut lines = Vec::new();
        if !self.lost.is_empty() {
            let names = self.labels(|_| true).join(", ");
            lines.push(format!("These servers do not answer, and are given up for good: {names}."));
            let part = match self.survey.share_without_quorum(&self.lost) {
                0.0 => String::new(),
                share => format!(" ({:.1}% of all keys)", 100.0 * share),
            };
            lines.push(format!("Where a group has lost its quorum{part}, writes that only they held may be lost, and older values may come back."));
            let ring = self.survey.configuration.ring();
            if ring.is_coded() {
                let needed = ring.resilience().correct_in_quorum();
                lines.push(format!("A large value is lost if a chunk of it has fewer than {needed} holders left, even if its key is still listed. Reading it then says that a piece is missing."));
            }
        }
        let cause = match self.survey.service_state() {
            ServiceState::NoQuorum => "has lost its quorum",
            ServiceState::Superseded => {
                lines.push("An earlier recovery left these servers behind. Its cluster will stop, and all that was written to it is given up.".into());
                "has been replaced"
            }
            _ => "cannot end its epoch",
        };
        if self.refounds {
            lines.push(format!(
                "The membership service {cause}, and is founded again under a new cluster key."
            ));
        }
        lines.join("\n")
    }
}

/// Fails if the service still decides when asked to. Founding beside a working service would fork
/// the chain.
async fn ensure_undecided(
    exchange: &mut Exchange,
    holder: &Holder,
    configuration: &Configuration,
    timeout: Duration,
) -> Result<()> {
    let nothing = holder.sign(configuration, Change::Set(Vec::new()))?;
    match submit::decide(exchange, &nothing, timeout).await? {
        Decision::Taken(entered) => bail!(
            "refused: the membership service has just decided epoch {}, so it needs no founding",
            entered.epoch()
        ),
        // Under such a policy, founding again is the only way to change anything.
        Decision::Accepted(_) if slips::locks_out(configuration.policy()) => Ok(()),
        Decision::Accepted(why) => {
            bail!(
                "refused: the membership service works, so it needs no founding. As a test it was sent a request that changes nothing: {why}"
            )
        }
        Decision::Undecided(_) => Ok(()),
    }
}

/// The shares travel on this command's own connections, which end with it.
async fn found_again(
    exchange: &mut Exchange,
    holder: &Holder,
    base: &Configuration,
    draft: Draft,
    timeout: Duration,
) -> Result<()> {
    let (generation, rng) = (holder.next_generation(base)?, &mut dbqs_crypto::system_rng());
    let founded =
        genesis::found(&holder.key, Some(base), generation, draft.policy, &draft.roster, rng)?;
    let tip = founded.delta.certificate.claim.tip;
    let encoded = |(member, share)| {
        (member, Opaque { bytes: codec::encode(&Message::Dealt(share)).into(), secret: true })
    };
    let mut undealt: Vec<_> = founded.shares.into_iter().map(encoded).collect();
    let mut deadline = Instant::now() + timeout;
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
        let Survey { configuration, reports, .. } = survey(exchange, DEAL_EVERY, timeout).await?;
        let moved_on = configuration.service().formed > tip.epoch
            && configuration.tip().generation == generation;
        let has_share = |(member, _): &mut (ServerId, _)| {
            moved_on || reports.get(member).is_some_and(|(seen, it)| *seen >= tip && it.has_share)
        };
        if undealt.extract_if(.., has_share).count() > 0 {
            deadline = Instant::now() + timeout;
        }
    }
    Ok(output::line(format_args!(
        "Epoch {} has begun under the new cluster key. Profiles need no change.",
        tip.epoch
    ))?)
}
