//! Gets a signed request to the membership service, and waits to hear how it ran.

use std::{io::Read, path::Path, sync::Arc, time::Duration};

use anyhow::{Context, Result, anyhow, bail};
use dbqs_client::internal::{Exchange, Notice};
use dbqs_config::{
    Admission, Configuration, Level, Quorum, ServerId, Tip,
    request::{Change, Message, Refusal, Request},
    upgrade::Gathering,
};
use dbqs_crypto::{Signed, codec};
use dbqs_node::health::{
    ServiceState,
    checks::{self, Finding, Severity},
};
use dbqs_wire::Body;
use tokio::time::{Instant, timeout_at};

use crate::{
    admin::upgrade, arguments::Global, connect, exit::Exit, output, slips, survey::survey,
};

const RESEND_EVERY: Duration = Duration::from_millis(200);
/// How long the servers get to say why a request is overdue.
const SURVEY_PATIENCE: Duration = Duration::from_secs(2);
/// Begins the text form of a request, and names its format.
const PREFIX: &str = "dbqs-request-1:";
const MAX_TEXT_BYTES: u64 = 64 << 10;

pub fn to_text(request: &Signed<Request>) -> String {
    format!("{PREFIX}{}", hex::encode(codec::encode(request)))
}

pub async fn command(file: &Path, force: bool, global: &Global) -> Result<()> {
    let text = if file == Path::new("-") {
        let mut bytes = Vec::new();
        let read = std::io::stdin().take(MAX_TEXT_BYTES).read_to_end(&mut bytes);
        read.context("cannot read the request")?;
        dbqs_files::decode_text(&bytes).unwrap_or_default()
    } else {
        dbqs_files::read_text(file)?
    };
    let text = dbqs_files::unwrap_token(&text);
    let request: Option<Signed<Request>> =
        text.strip_prefix(PREFIX).and_then(|it| codec::decode(&hex::decode(it).ok()?).ok());
    let request = request.with_context(|| {
        format!("{} is not a request from `dbqs admin --sign-only`", file.display())
    })?;
    connect::with_client(global, async |client| {
        let exchange = &mut Exchange::new(client);
        // It was signed against an older configuration, and perhaps by an older release.
        let configuration = exchange.configuration().await?;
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
    signed: &Signed<Request>,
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
    signed: &Signed<Request>,
    timeout: Duration,
) -> Result<Decision> {
    let (deadline, mut next_send) = (Instant::now() + timeout, Instant::now());
    let mut configuration = exchange.configuration().await?;
    let request = signed.check(configuration.cluster(), configuration.authority());
    let request =
        request.map_err(|_| anyhow!("the request is not signed by this cluster's authority"))?;
    let (hash, mut answers) = (request.hash(), Answers::new(&configuration));
    let refused = |refusal: Refusal| anyhow::Error::new(refusal).context("refused");
    let (mut gathering, began) = (Gathering::new(signed), Instant::now());
    loop {
        if let Some(remembered) = configuration.roster().requests.get(&hash) {
            remembered.outcome.clone().map_err(refused)?;
            return Ok(Decision::Taken(configuration));
        }
        let accepted = answers.agreed().transpose().map_err(refused)?.is_some();
        let is_enough = match (&request.change, &gathering) {
            (_, Some(gathering)) => gathering.is_done(&configuration),
            (Change::Add(new), _) => {
                let wait = wait_for_listing(&configuration, new).min(timeout);
                accepted && began + wait <= Instant::now()
            }
            _ => false,
        };
        if is_enough {
            return Ok(Decision::Taken(configuration));
        }
        if configuration.epoch() > request.until {
            bail!(
                "the request was good until epoch {}, and this is epoch {}; sign a new one",
                request.until,
                configuration.epoch()
            );
        }
        if deadline <= Instant::now() {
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
            let mut messages = Vec::new();
            match &gathering {
                Some(gathering) => gathering.resend(&configuration, &mut messages),
                None => messages.extend(
                    configuration
                        .service_peers()
                        .map(|it| (it, Message::Submit(signed.clone().into()))),
                ),
            }
            messages.into_iter().for_each(|(to, message)| exchange.post(to, message));
        }
        if let Some(Notice::Message(from, envelope)) =
            timeout_at(next_send, exchange.next()).await.ok().transpose()?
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
                _ => {}
            }
        }
        configuration = exchange.configuration().await?;
        if configuration.tip() != answers.tip {
            (answers, next_send) = (Answers::new(&configuration), Instant::now());
        }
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
