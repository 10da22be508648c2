//! Gets a signed request to the membership service, and waits to hear how it ran.

use std::{path::Path, sync::Arc, time::Duration};

use anyhow::{Result, bail};
use dbqs_client::{
    Error,
    internal::{Cluster, Exchange, Notice},
};
use dbqs_config::{
    Admission, Configuration, Cosigned, Level, Origin, Post, Quorum, ServerId, Tip,
    request::{Change, Message, Refusal, Request},
    upgrade::Gathering,
};
use dbqs_membership::ceremony::Convener;
use dbqs_node::health::{
    ServiceState,
    checks::{self, Finding, Severity},
};
use dbqs_wire::{Body, Outbox};
use tokio::time::{Instant, timeout_at};

use crate::{
    admin::upgrade, arguments::Global, connect, exit::Exit, output, request, slips, survey::survey,
};

const RESEND_EVERY: Duration = Duration::from_millis(200);
/// How long the servers get to say why a request is overdue.
const SURVEY_PATIENCE: Duration = Duration::from_secs(2);
/// Enough to hear of a newer epoch from the servers that are up.
const NEWS_PATIENCE: Duration = Duration::from_millis(100);

pub async fn command(file: &Path, force: bool, global: &Global) -> Result<()> {
    let root = || Ok(Cluster::read(&connect::find_profile(global)?)?.root);
    let (_, request) = request::read(file, root)?;
    connect::with_client(global, async |client| {
        let exchange = &mut Exchange::new(client);
        // It was signed against an older configuration, and perhaps by an older release.
        let configuration = survey(exchange, NEWS_PATIENCE, global.timeout).await?.configuration;
        let request = request.pruned(configuration.cluster(), configuration.authority());
        if !configuration.roster().requests.contains_key(&request.unverified().hash()) {
            slips::check_change(&configuration, &request.unverified().change)?;
            if !force {
                crate::fit::check(exchange, &request.unverified().change, global.timeout).await?;
            }
        }
        if let Some(level) = request.unverified().level()
            && upgrade::check_servers(exchange, level, global.timeout).await?.is_none()
        {
            return Ok(());
        }
        submit(exchange, &request, global.timeout).await.map(drop)
    })
    .await
}

/// What the members of one epoch's service have said of the request.
struct Answers {
    tip: Tip,
    outcomes: Quorum<ServerId, Result<(), Refusal>>,
}

impl Answers {
    fn new(configuration: &Configuration) -> Self {
        Self {
            tip: configuration.tip(),
            outcomes: Quorum::new(configuration.service().faults() + 1),
        }
    }

    fn agreed(&self) -> Option<Result<(), Refusal>> {
        let mut outcomes = self.outcomes.votes().map(|(_, outcome)| outcome);
        outcomes.find(|outcome| self.outcomes.reached_by(|other| other == *outcome)).cloned()
    }
}

/// Like [`decide`], and says how it went.
pub async fn submit(
    exchange: &mut Exchange,
    signed: &Cosigned<Request>,
    timeout: Duration,
) -> Result<Arc<Configuration>> {
    let configuration = match decide(exchange, signed, timeout).await? {
        Decision::Taken(configuration) => configuration,
        Decision::Accepted(why) | Decision::Undecided(why) => {
            return Err(Exit::Unavailable(why).into());
        }
    };
    if signed.unverified().level().is_some() {
        let (epoch, level) = (configuration.parameters().level_since, configuration.level());
        output::line(format_args!("The cluster is at level {level} from epoch {epoch} on."))?;
        return Ok(configuration);
    }
    if signed.unverified().change.charter().is_some() {
        let epoch = configuration.epoch();
        output::line(format_args!(
            "Epoch {epoch} has begun under the new cluster key. Profiles need no change."
        ))?;
        return Ok(configuration);
    }
    if !configuration.roster().requests.contains_key(&signed.unverified().hash()) {
        output::line("The request is accepted.")?;
        return Ok(configuration);
    }
    output::line(format_args!("Epoch {} holds the change.", configuration.epoch()))?;
    if configuration.service().move_deferred {
        output::warn("the membership service could not move; see `dbqs status`");
    }
    Ok(configuration)
}

/// How far a request has come.
pub enum Decision {
    /// This epoch holds the change; for a new server, it has at least been accepted.
    Taken(Arc<Configuration>),
    /// Time ran out while a working service waits for the end of its epoch. With the explanation.
    Accepted(String),
    /// Time ran out, and it may still take effect. With the cause, as far as that is known.
    Undecided(String),
}

/// Submits the request until it is decided. An error that is a [`Refusal`] means that it never will
/// take effect.
pub async fn decide(
    exchange: &mut Exchange,
    signed: &Cosigned<Request>,
    timeout: Duration,
) -> Result<Decision> {
    let (deadline, mut next_send) = (Instant::now() + timeout, Instant::now());
    let mut configuration = exchange.configuration().await?;
    let (request, hash) = (signed.unverified(), signed.unverified().hash());
    if !configuration.roster().requests.contains_key(&hash) {
        check_signatures(&configuration, signed)?;
    }
    let (mut answers, began) = (Answers::new(&configuration), Instant::now());
    let refused = |refusal: Refusal| anyhow::Error::new(refusal).context("refused");
    let single = signed.to_single(configuration.root());
    let (mut gathering, mut convener) =
        (single.as_ref().and_then(Gathering::new), Convener::new(signed));
    loop {
        let remembered = configuration.roster().requests.get(&hash).map(|it| it.outcome.clone());
        let has_run = remembered.transpose().map_err(refused)?.is_some();
        // A new authority or cluster key shows in certificates one epoch later.
        if has_run && (configuration.roster().amendment.is_none() || deadline <= Instant::now()) {
            return Ok(Decision::Taken(configuration));
        }
        let accepted = answers.agreed().transpose().map_err(refused)?.is_some();
        let is_enough = match (&request.change, &gathering) {
            (_, Some(gathering)) => gathering.is_done(&configuration),
            (Change::Add(new), _) => {
                let wait = wait_for_listing(&configuration, new).min(timeout);
                accepted && began + wait <= Instant::now()
            }
            (Change::Refound { .. }, _) => matches!(
                configuration.warrant().lineage().map(|it| &it.origin),
                Some(Origin::Joint(key)) if key.request.unverified() == request
            ),
            _ => false,
        };
        if is_enough {
            return Ok(Decision::Taken(configuration));
        }
        if let Some(culprits) = convener.as_ref().and_then(|it| it.spoilt) {
            let [dealer, witness] = culprits.map(|it| configuration.label_of(it));
            bail!(
                "{dealer} has sent something false, according to {witness}; nothing was changed. Make a new request, for a rekey with --without {dealer}"
            );
        }
        if !has_run && configuration.epoch() > request.until {
            bail!(
                "the request was good until epoch {}, and this is epoch {}; sign a new one",
                request.until,
                configuration.epoch()
            );
        }
        if deadline <= Instant::now() {
            let absent = convener.iter().flat_map(Convener::missing);
            let absent = Vec::from_iter(absent.map(|it| configuration.label_of(it.0)));
            if !absent.is_empty() {
                return Ok(Decision::Undecided(format!(
                    "the new cluster key lacks the part of {}; see `dbqs doctor`, and run this again",
                    absent.join(", ")
                )));
            }
            let missing = gathering.iter().flat_map(|it| it.missing(&configuration));
            let missing: Vec<_> = missing.map(|server| configuration.label_of(server)).collect();
            if missing.is_empty() {
                return Ok(overdue(exchange, &configuration, accepted).await);
            }
            return Ok(Decision::Undecided(format!(
                "the upgrade lacks the support of {}; see `dbqs doctor`, and run it again",
                missing.join(", ")
            )));
        }
        if next_send <= Instant::now() {
            next_send = Instant::now() + RESEND_EVERY;
            let mut out = Outbox::default();
            match (&gathering, &convener) {
                _ if has_run => {}
                (Some(gathering), _) => gathering.resend(&configuration, &mut out),
                (_, Some(convener)) => {
                    convener.resend(&configuration, &mut out).map_err(refused)?
                }
                _ => configuration.service_peers().for_each(|member| {
                    out.post(member, Message::submitting(signed, configuration.root()))
                }),
            }
            out.transmits.into_iter().for_each(|it| exchange.post(it.to, it.envelope.body));
        }
        let notice = match timeout_at(next_send, exchange.next()).await.ok().transpose() {
            // No server tells a holder of the epoch that has replaced its key.
            Err(Error::UnknownAccount { .. }) if matches!(request.change, Change::Succeed(_)) => {
                return Ok(Decision::Taken(configuration));
            }
            notice => notice?,
        };
        if let Some(Notice::Message(from, envelope)) = notice
            && let Body::Authority(message) = &envelope.body
        {
            let is_member = |it: &ServerId| configuration.service().index_of(*it).is_some();
            match (message, configuration.peer_id(&from.key).filter(is_member), &mut gathering) {
                (Message::Outcome { request, outcome }, Some(member), _)
                    if (*request, envelope.tip) == (hash, answers.tip) =>
                {
                    answers.outcomes.add(member, outcome.clone())
                }
                (Message::Support(support), _, Some(gathering)) => {
                    gathering.handle_support(&configuration, &from.key, support.clone())
                }
                (Message::Contribute(request, contribution), ..) if *request == hash => {
                    let take = |it: &mut Convener| {
                        it.handle(&configuration, &from.key, (**contribution).clone())
                    };
                    if convener.as_mut().is_some_and(take) {
                        next_send = Instant::now();
                    }
                }
                _ => {}
            }
        }
        configuration = exchange.configuration().await?;
        if configuration.tip() != answers.tip {
            (answers, next_send) = (Answers::new(&configuration), Instant::now());
        }
    }
}

fn check_signatures(configuration: &Configuration, signed: &Cosigned<Request>) -> Result<()> {
    let (cluster, authority) = (configuration.cluster(), configuration.authority());
    match signed.signers(cluster).intersection(&authority.keys).count() {
        _ if signed.check(cluster, authority).is_ok() => Ok(()),
        0 => bail!("the request is not signed by this cluster's authority"),
        has => bail!(
            "the request has {has} of the {} signatures that it needs; see `dbqs cosign`",
            authority.need
        ),
    }
}

/// How long an accepted server is given to appear in an epoch. At level 1 only the command checks
/// that two zones are not one, and the next command can compare only with those that are listed.
fn wait_for_listing(configuration: &Configuration, new: &Admission) -> Duration {
    let is_new_zone = configuration.members().all(|(_, it)| it.zone != new.zone);
    match configuration.level() == Level::ONE && is_new_zone {
        true => Duration::from_secs(5),
        false => Duration::ZERO,
    }
}

async fn overdue(
    exchange: &mut Exchange,
    configuration: &Configuration,
    accepted: bool,
) -> Decision {
    let policy = configuration.policy();
    let survey = survey(exchange, SURVEY_PATIENCE, SURVEY_PATIENCE).await;
    if accepted && survey.as_ref().is_ok_and(|it| it.service_state() == ServiceState::Working) {
        let [every, least] = [policy.epoch_every, policy.epoch_min].map(humantime::format_duration);
        return Decision::Accepted(format!(
            "the request is accepted, and takes effect when epoch {} ends: after {every}, or after {} changes and {least}",
            configuration.epoch(),
            policy.epoch_changes,
        ));
    }
    let why = match survey.map(|survey| checks::SERVICE.run(&survey)) {
        Ok(findings) => match findings.into_iter().find(|it| it.severity == Severity::Problem) {
            Some(Finding { what, remedy, .. }) => format!(". {what} {remedy}"),
            None => "; see `dbqs doctor`".into(),
        },
        Err(error) => format!("; {error}"),
    };
    Decision::Undecided(format!(
        "the membership service has not decided in time, and the request may still take effect{why}"
    ))
}
