//! Lifecycle: deleting what a bucket's rules say is due.
//!
//! Servers cannot read the rules, so a gateway or `dbqs lifecycle` applies them. Each step names the version that
//! it has judged, so any number may run at once. No rule breaks a lock or a legal hold.

mod rules;

use std::time::{Duration, SystemTime};

use dbqs_client::{
    BucketSettings, Client, Condition, Error, Metadata, Rights, VersionInfo, internal,
};
use futures_util::{StreamExt, TryStreamExt, stream};
use http::{HeaderName, HeaderValue};
use s3s::S3Result;

pub(crate) use self::rules::check;
use self::rules::{Expiry, Rule};
use crate::configuration::LIFECYCLE;
use crate::error::OrS3;
use crate::records::Records;
use crate::request::header;
use crate::{Gateway, amendments, attributes, lock, multipart};

/// What a key needs to apply rules.
pub(crate) const RIGHTS: [Rights; 3] = [Rights::READ, Rights::DELETE, Rights::PURGE];
/// Rules count in days.
const RUN_EVERY: Duration = Duration::from_secs(3600);
const STEPS_AT_ONCE: usize = 16;

/// What a rule does.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Action {
    /// Deletes the current version. With versioning, that adds a delete marker.
    Expire,
    /// Removes an old version, or a delete marker that is its key's only one.
    Remove,
    /// Aborts an upload in parts.
    Abort,
}

fn enabled_rules(settings: &BucketSettings) -> S3Result<Vec<Rule>> {
    let rules = LIFECYCLE.read(settings)?.map(rules::parse).transpose()?;
    Ok(rules.into_iter().flatten().filter(|rule| rule.is_enabled).collect())
}

/// The header that tells when a current version will expire.
pub(crate) fn expiration(
    settings: &BucketSettings,
    key: &str,
    (size, written): (u64, SystemTime),
    metadata: &Metadata,
) -> Option<(HeaderName, HeaderValue)> {
    let rules = enabled_rules(settings).ok()?;
    let taking = rules.iter().filter(|rule| rule.filter.takes(key, size, metadata));
    let (due, id) = taking.filter_map(|rule| Some((rule.expiry?.due(written), &rule.id))).min()?;
    // An HTTP date ends with the year 9999.
    let due = Some(due)
        .filter(|due| *due < SystemTime::UNIX_EPOCH + Duration::from_secs(253_402_300_800))?;
    header(
        "x-amz-expiration",
        &format!(
            "expiry-date=\"{}\", rule-id=\"{}\"",
            httpdate::fmt_http_date(due),
            crate::escape::escape(id)
        ),
    )
}

/// Where a version stands among its key's.
enum Standing {
    Current,
    LoneMarker,
    /// With when it was replaced, and how many old versions are newer.
    Old(SystemTime, u32),
}

/// Gives each version its standing. Whether a marker is alone shows only with the next version.
#[derive(Default)]
struct Ranking {
    last: Option<VersionInfo>,
    newer: u32,
}

impl Ranking {
    fn rank(&mut self, next: Option<VersionInfo>) -> Vec<(VersionInfo, Standing)> {
        let is_same_key =
            |it: &VersionInfo| next.as_ref().is_some_and(|next| next.object.key == it.object.key);
        let (before, ended) = match std::mem::replace(&mut self.last, next.clone()) {
            Some(last) if is_same_key(&last) => (Some(last), None),
            last => (None, last),
        };
        let lone =
            ended.filter(|it| it.is_current && it.deleted).map(|it| (it, Standing::LoneMarker));
        self.newer =
            before.as_ref().filter(|it| !it.is_current).map_or(0, |_| self.newer.saturating_add(1));
        let ranked = next.and_then(|next| match before {
            _ if next.is_current => (!next.deleted).then_some((next, Standing::Current)),
            // If nothing shows when it was replaced, it stays.
            before => Some((next, Standing::Old(before?.written, self.newer))),
        });
        lone.into_iter().chain(ranked).collect()
    }
}

/// One application of a bucket's rules.
struct Run<'a> {
    gateway: Gateway,
    bucket: &'a str,
    rules: Vec<Rule>,
    now: SystemTime,
    is_dry: bool,
}

impl Run<'_> {
    fn is_due(&self, rule: &Rule, version: &VersionInfo, standing: &Standing) -> bool {
        let has_expired = || rule.expiry.is_some_and(|it| it.due(version.written) <= self.now);
        version.object.key.starts_with(&rule.filter.prefix)
            && match *standing {
                Standing::Current => has_expired(),
                Standing::LoneMarker => {
                    rule.drops_lone_markers
                        || (matches!(rule.expiry, Some(Expiry::After(_))) && has_expired())
                }
                Standing::Old(since, newer) => rule
                    .old_versions
                    .is_some_and(|(days, kept)| newer >= kept && days.after(since) <= self.now),
            }
    }

    async fn judge(
        &self,
        mut version: VersionInfo,
        standing: Standing,
    ) -> S3Result<Option<(Action, String)>> {
        let due =
            Vec::from_iter(self.rules.iter().filter(|rule| self.is_due(rule, &version, &standing)));
        let action =
            if matches!(standing, Standing::Current) { Action::Expire } else { Action::Remove };
        if due.is_empty() || (action == Action::Remove && version.keep_until > Some(self.now)) {
            return Ok(None);
        }
        let info = &mut version.object;
        let is_amended = amendments::apply(&self.gateway, self.bucket, info).await?.is_some();
        let is_taken = due
            .iter()
            .any(|rule| rule.filter.takes(&info.key, attributes::size(info), &info.metadata));
        if !is_taken
            || (action == Action::Remove && lock::check_removal(&info.metadata, false).is_err())
        {
            return Ok(None);
        }
        let bucket = self.gateway.bucket(self.bucket)?;
        let done = match action {
            _ if self.is_dry => Ok(true),
            Action::Expire => {
                bucket.delete_if(&info.key, Condition::Version(info.version)).await.map(|()| true)
            }
            _ => bucket.remove_version(&info.key, info.version).await,
        };
        match done {
            Ok(false)
            | Err(Error::ConditionFailed { .. } | Error::Locked { .. } | Error::Contended { .. }) =>
            {
                return Ok(None);
            }
            done => done.or_s3()?,
        };
        if is_amended && action == Action::Remove && !self.is_dry {
            amendments::forget(&self.gateway, self.bucket, info).await?;
        }
        Ok(Some((action, version.object.key)))
    }

    async fn abort_uploads(&self, report: &mut (impl FnMut(Action, &str) + Send)) -> S3Result<()> {
        let is_due = |key: &str, began| {
            let mut rules = self.rules.iter().filter(|rule| key.starts_with(&rule.filter.prefix));
            let is_due =
                rules.any(|rule| rule.uploads.is_some_and(|days| days.after(began) <= self.now));
            is_due.then(|| report(Action::Abort, key)).is_some() && !self.is_dry
        };
        multipart::abort_where(&self.gateway, self.bucket, is_due).await
    }
}

/// Applies a bucket's rules once, and reports each step with its key. With `dry_run_at` it only reports what would
/// be due at that time. Returns how many rules are enabled.
pub async fn run(
    client: &Client,
    bucket: &str,
    dry_run_at: Option<SystemTime>,
    mut report: impl FnMut(Action, &str) + Send,
) -> S3Result<usize> {
    let gateway = Gateway::new(client.clone(), Records::Annexes);
    let objects = gateway.bucket(bucket)?;
    let rules = enabled_rules(&objects.settings().await.or_s3()?)?;
    if rules.is_empty() {
        return Ok(0);
    }
    let run = Run {
        gateway,
        bucket,
        rules,
        now: dry_run_at.unwrap_or_else(SystemTime::now),
        is_dry: dry_run_at.is_some(),
    };
    run.abort_uploads(&mut report).await?;
    let mut ranking = Ranking::default();
    let versions =
        objects.list_versions("").map(|it| it.map(Some).or_s3()).chain(stream::iter([Ok(None)]));
    let ranked = versions
        .map_ok(move |next| stream::iter(ranking.rank(next).into_iter().map(Ok)))
        .try_flatten();
    let mut steps = ranked
        .map_ok(|(version, standing)| run.judge(version, standing))
        .try_buffered(STEPS_AT_ONCE)
        .boxed();
    while let Some(step) = steps.try_next().await? {
        step.into_iter().for_each(|(action, key)| report(action, &key));
    }
    Ok(run.rules.len())
}

async fn run_in_all_buckets(client: &Client) -> S3Result<()> {
    if !internal::has_level_2(client).await.or_s3()? {
        return Ok(());
    }
    let needed = RIGHTS.into_iter().fold(Rights::READ, |all, one| all | one);
    for bucket in internal::annexed_buckets(client).await.or_s3()? {
        let mut steps = 0u64;
        if internal::may(client, needed, Some(&bucket)).await.or_s3()?
            && let Err(error) = run(client, &bucket, None, |_, _| steps += 1).await
        {
            tracing::warn!(
                bucket,
                "lifecycle rules were not applied: {}",
                error.message().unwrap_or_default()
            );
        }
        if steps > 0 {
            tracing::info!(bucket, steps, "lifecycle rules were applied");
        }
    }
    Ok(())
}

/// Applies the rules of every bucket in which one of the clients may, for as long as the gateway runs.
pub(crate) async fn keep_running(clients: Vec<Client>) {
    loop {
        // A gateway that has just started should serve first.
        tokio::time::sleep(RUN_EVERY / 60).await;
        for client in &clients {
            if let Err(error) = run_in_all_buckets(client).await {
                tracing::warn!(
                    "lifecycle rules were not applied: {}",
                    error.message().unwrap_or_default()
                );
            }
        }
        tokio::time::sleep(RUN_EVERY - RUN_EVERY / 60).await;
    }
}
