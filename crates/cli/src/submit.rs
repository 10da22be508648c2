//! Gets a signed request to the membership service, and waits to hear how it ran.

use std::{io::Read, path::Path, sync::Arc, time::Duration};

use anyhow::{Context, Result, anyhow, bail};
use dbqs_client::internal::{Exchange, Notice};
use dbqs_config::{
    Configuration, Quorum, ServerId, Tip,
    request::{Change, Message, Refusal, Request},
};
use dbqs_crypto::{Signed, codec};
use dbqs_wire::Body;
use tokio::time::{Instant, timeout_at};

use crate::{arguments::Global, connect, exit::Exit, output};

const RESEND_EVERY: Duration = Duration::from_millis(200);
/// Begins the text form of a request, and names its format.
const PREFIX: &str = "dbqs-request-1:";
const MAX_TEXT_BYTES: u64 = 64 << 10;

pub fn to_text(request: &Signed<Request>) -> String {
    format!("{PREFIX}{}", hex::encode(codec::encode(request)))
}

pub async fn command(file: &Path, global: &Global) -> Result<()> {
    let mut text = String::new();
    if file == Path::new("-") {
        std::io::stdin()
            .take(MAX_TEXT_BYTES)
            .read_to_string(&mut text)
            .context("cannot read the request")?;
    } else {
        text.push_str(&dbqs_files::read_text(file)?);
    }
    // Mail and editors wrap long lines.
    text.retain(|c| !c.is_whitespace());
    let request =
        text.strip_prefix(PREFIX).and_then(|it| codec::decode(&hex::decode(it).ok()?).ok());
    let request = request.with_context(|| {
        format!("{} is not a request from `dbqs admin --sign-only`", file.display())
    })?;
    connect::with_client(global, async |client| {
        submit(&mut Exchange::new(client), &request, global.timeout).await.map(drop)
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

/// Returns when an epoch holds the change; for a new server, as soon as it is accepted. An error
/// that is a [`Refusal`] means that it never will.
pub async fn submit(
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
            output::line(format_args!("Epoch {} holds the change.", configuration.epoch()))?;
            if configuration.service().move_deferred {
                eprintln!("warning: the membership service could not move; see `dbqs status`");
            }
            return Ok(configuration);
        }
        let accepted = answers.agreed().transpose().map_err(refused)?.is_some();
        if accepted && matches!(request.change, Change::Add(_)) {
            output::line("The request is accepted.")?;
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
    if accepted {
        let [every, least] = [policy.epoch_every, policy.epoch_min].map(humantime::format_duration);
        return format!(
            "the request is accepted, and takes effect when epoch {} ends: after {every}, or after {} changes and {least}",
            configuration.epoch(),
            policy.epoch_changes,
        );
    }
    let patience = Duration::from_millis(300);
    let reports = crate::survey::survey(exchange, patience, patience)
        .await
        .map(|it| it.reports)
        .unwrap_or_default();
    let silent =
        configuration.service().members.iter().filter(|member| !reports.contains_key(member));
    let mut silent: Vec<_> = silent.map(|member| configuration.name_of(*member)).collect();
    silent.sort();
    let who = if silent.is_empty() {
        String::new()
    } else {
        format!(" ({} did not answer)", silent.join(", "))
    };
    format!(
        "the membership service did not decide in time{who}; the request may still take effect; see `dbqs status`"
    )
}
