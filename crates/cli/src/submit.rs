//! Gets a signed request to the membership service, and waits to hear how it ran.

use std::{io::Read, path::Path, sync::Arc, time::Duration};

use anyhow::{Context, Result, anyhow, bail};
use dbqs_client::internal::{Exchange, Notice};
use dbqs_config::{
    Configuration, Quorum, ServerId, Tip,
    request::{Change, Message, Refusal, Request},
};
use dbqs_crypto::{Signed, codec};
use dbqs_node::health::{
    ServiceState,
    checks::{self, Finding, Severity},
};
use dbqs_wire::Body;
use tokio::time::{Instant, timeout_at};

use crate::{arguments::Global, connect, exit::Exit, output, slips, survey::survey};

const RESEND_EVERY: Duration = Duration::from_millis(200);
/// How long the servers get to say why a request is overdue.
const SURVEY_PATIENCE: Duration = Duration::from_secs(2);
/// Begins the text form of a request, and names its format.
const PREFIX: &str = "dbqs-request-1:";
const MAX_TEXT_BYTES: u64 = 64 << 10;

pub fn to_text(request: &Signed<Request>) -> String {
    format!("{PREFIX}{}", hex::encode(codec::encode(request)))
}

pub async fn command(file: &Path, global: &Global) -> Result<()> {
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
    let configuration = decide(exchange, signed, timeout).await?;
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

/// Returns when an epoch holds the change; for a new server, as soon as it is accepted. An error
/// that is a [`Refusal`] means that it never will.
pub async fn decide(
    exchange: &mut Exchange,
    signed: &Signed<Request>,
    timeout: Duration,
) -> Result<Arc<Configuration>> {
    let (deadline, mut next_send) = (Instant::now() + timeout, Instant::now());
    let mut configuration = exchange.configuration().await?;
    let request = signed.check(configuration.cluster(), configuration.authority());
    let request =
        request.map_err(|_| anyhow!("the request is not signed by this cluster's authority"))?;
    let (hash, mut answers) = (request.hash(), Answers::new(&configuration));
    let refused = |refusal: Refusal| anyhow::Error::new(refusal).context("refused");
    loop {
        if let Some(remembered) = configuration.roster().requests.get(&hash) {
            remembered.outcome.clone().map_err(refused)?;
            return Ok(configuration);
        }
        let accepted = answers.agreed().transpose().map_err(refused)?.is_some();
        if accepted && matches!(request.change, Change::Add(_)) {
            return Ok(configuration);
        }
        if configuration.epoch() > request.until {
            bail!(
                "the request was good until epoch {}, and this is epoch {}; sign a new one",
                request.until,
                configuration.epoch()
            );
        }
        if deadline <= Instant::now() {
            return Err(Exit::Unavailable(overdue(exchange, &configuration, accepted).await).into());
        }
        if next_send <= Instant::now() {
            next_send = Instant::now() + RESEND_EVERY;
            configuration
                .service_peers()
                .for_each(|it| exchange.post(it, Message::Submit(signed.clone().into())));
        }
        if let Some(Notice::Message(from, envelope)) =
            timeout_at(next_send, exchange.next()).await.ok().transpose()?
            && let Body::Authority(Message::Outcome { request, outcome }) = &envelope.body
            && (*request, envelope.tip) == (hash, answers.tip)
            && let Some(member) = configuration
                .peer_id(&from.key)
                .filter(|it| configuration.service().index_of(*it).is_some())
        {
            answers.outcomes.add(member, outcome.clone());
        }
        configuration = exchange.configuration().await?;
        if configuration.tip() != answers.tip {
            (answers, next_send) = (Answers::new(&configuration), Instant::now());
        }
    }
}

async fn overdue(exchange: &mut Exchange, configuration: &Configuration, accepted: bool) -> String {
    let policy = configuration.policy();
    let survey = survey(exchange, SURVEY_PATIENCE, SURVEY_PATIENCE).await;
    if accepted && survey.as_ref().is_ok_and(|it| it.service_state() == ServiceState::Working) {
        let [every, least] = [policy.epoch_every, policy.epoch_min].map(humantime::format_duration);
        return format!(
            "the request is accepted, and takes effect when epoch {} ends: after {every}, or after {} changes and {least}",
            configuration.epoch(),
            policy.epoch_changes,
        );
    }
    let why = match survey.map(|survey| checks::SERVICE.run(&survey)) {
        Ok(findings) => match findings.into_iter().find(|it| it.severity == Severity::Problem) {
            Some(Finding { what, remedy, .. }) => format!(". {what} {remedy}"),
            None => "; see `dbqs doctor`".into(),
        },
        Err(error) => format!("; {error}"),
    };
    format!(
        "the membership service has not decided in time, and the request may still take effect{why}"
    )
}
