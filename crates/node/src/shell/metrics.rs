//! What `/metrics` shows. Latencies are gathered as they happen, and the rest is read when asked for.

use std::{collections::HashMap, time::Duration};

use dbqs_config::{Configuration, State, Time};
use dbqs_dht::protocol::message::{Action, Answer, Refusal, Reply, Request};
use dbqs_wire::report::{Details, MAX_ACCOUNTS, Report};
use prometheus::{
    Counter, GaugeVec, Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, Opts,
    Registry, Result, TextEncoder,
};
use rustix::time::{ClockId, clock_gettime};

use crate::health::{AccountUse, SpaceUse};

const LATENCY_BUCKETS: [f64; 15] = [
    0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5,
    10.0,
];
const MAX_TIMED_REQUESTS: usize = 1 << 16;
/// By then its reply has been dropped.
const FORGET_REQUEST_AFTER: Duration = Duration::from_secs(60);

#[derive(Clone)]
pub struct Metrics {
    registry: Registry,
    /// Reads, writes, seals, listings, prepares and proposals.
    requests: [Histogram; 6],
    refusals: IntCounterVec,
    pub commits: Histogram,
    protocol_cpu: Counter,
}

#[derive(Clone, Default)]
pub struct Answered {
    pub reads: u64,
    pub writes: u64,
    /// Rising numbers of seconds, each with how many took no longer.
    pub within: Vec<(f64, u64)>,
}

/// Times each request from its arrival until its reply is free to leave.
pub struct Stopwatch {
    metrics: Metrics,
    running: HashMap<[u8; 16], (Time, usize)>,
}

fn reason(refusal: Refusal) -> &'static str {
    match refusal {
        Refusal::WrongEpoch => "wrong_epoch",
        Refusal::NotReady => "not_ready",
        Refusal::Busy => "busy",
        Refusal::Unreadable => "unreadable",
        Refusal::Forbidden => "forbidden",
        Refusal::Malformed => "malformed",
        Refusal::OverQuota => "over_quota",
        Refusal::DiskFull => "disk_full",
    }
}

impl Metrics {
    pub fn new() -> Result<Self> {
        let latency = |name, help| HistogramOpts::new(name, help).buckets(LATENCY_BUCKETS.into());
        let requests = HistogramVec::new(
            latency(
                "dbqs_request_duration_seconds",
                "From a request's arrival until its reply may leave.",
            ),
            &["kind"],
        )?;
        let commits = Histogram::with_opts(latency(
            "dbqs_commit_duration_seconds",
            "Writing and syncing one batch.",
        ))?;
        let refusals = IntCounterVec::new(
            Opts::new("dbqs_refusals_total", "Requests that were refused."),
            &["reason"],
        )?;
        // So that an alert sees the first one as an increase.
        for refusal in [Refusal::Busy, Refusal::Unreadable, Refusal::DiskFull] {
            refusals.get_metric_with_label_values(&[reason(refusal)])?;
        }
        let protocol_cpu = Counter::new(
            "dbqs_protocol_cpu_seconds_total",
            "CPU time of the one task that runs the protocols. Near one a second, more cores do not help.",
        )?;
        let registry = Registry::new();
        registry.register(Box::new(protocol_cpu.clone()))?;
        registry.register(Box::new(requests.clone()))?;
        registry.register(Box::new(commits.clone()))?;
        registry.register(Box::new(refusals.clone()))?;
        let requests = ["read", "write", "seal", "list", "prepare", "propose"]
            .map(|kind| requests.with_label_values(&[kind]));
        Ok(Self { registry, requests, refusals, commits, protocol_cpu })
    }

    /// Runs the engine's task, and counts the CPU time that it takes.
    pub fn count_protocol_cpu<F: Future>(
        &self,
        task: F,
    ) -> impl Future<Output = F::Output> + use<F> {
        let (mut task, counter) = (Box::pin(task), self.protocol_cpu.clone());
        let spent =
            || Duration::try_from(clock_gettime(ClockId::ThreadCPUTime)).unwrap_or_default();
        std::future::poll_fn(move |waker| {
            let (before, polled) = (spent(), task.as_mut().poll(waker));
            counter.inc_by(spent().saturating_sub(before).as_secs_f64());
            polled
        })
    }

    /// The requests that have been answered since the start.
    pub fn answered(&self) -> Answered {
        let [reads, _, _, listings, ..] = self.requests.each_ref().map(Histogram::get_sample_count);
        let all: u64 = self.requests.iter().map(Histogram::get_sample_count).sum();
        let mut within = LATENCY_BUCKETS.map(|bound| (bound, 0)).to_vec();
        for metric in self.requests.iter().map(prometheus::core::Metric::metric) {
            let buckets = within.iter_mut().zip(metric.get_histogram().get_bucket());
            buckets.for_each(|(sum, bucket)| sum.1 += bucket.cumulative_count());
        }
        Answered { reads: reads + listings, writes: all.saturating_sub(reads + listings), within }
    }

    pub fn stopwatch(&self) -> Stopwatch {
        Stopwatch { metrics: self.clone(), running: HashMap::new() }
    }

    pub fn render(
        &self,
        configuration: &Configuration,
        report: &Report,
        details: &Details,
    ) -> Result<String> {
        TextEncoder::new().encode_to_string(
            &[self.registry.gather(), readings(configuration, report, details)?.gather()].concat(),
        )
    }
}

fn readings(configuration: &Configuration, report: &Report, details: &Details) -> Result<Registry> {
    let (registry, Report { sync, stored, host, .. }) = (Registry::new(), report);
    let by_label = |name, help, label, values: &[(&str, u64)]| {
        let gauges = GaugeVec::new(Opts::new(name, help), &[label])?;
        values
            .iter()
            .for_each(|(label, value)| gauges.with_label_values(&[label]).set(*value as f64));
        registry.register(Box::new(gauges))
    };
    by_label("dbqs_build_info", "The version of dbqs.", "version", &[(&report.version, 1)])?;
    let states =
        [State::Joining, State::Active, State::Unreachable, State::Inactive, State::Retiring];
    let in_state = |state| {
        configuration.roster().iter_servers().filter(|(_, it)| it.state == state).count() as u64
    };
    by_label(
        "dbqs_servers",
        "Servers in the configuration.",
        "state",
        &states.map(|it| (it.as_str(), in_state(it))),
    )?;
    let kinds =
        [("record", stored.records), ("tombstone", stored.tombstones), ("chunk", stored.chunks)];
    by_label("dbqs_stored_objects", "Objects on this server.", "kind", &kinds)?;

    let accounts = AccountUse::of_server(configuration, details);
    let by_account = |bytes: fn(&AccountUse) -> Option<u64>| {
        let active = accounts.iter().filter(|it| it.state == "active").take(MAX_ACCOUNTS);
        Vec::from_iter(active.filter_map(|it| Some((it.name.as_str(), bytes(it)?))))
    };
    let help = "This server's part of what each account has, as quotas count it.";
    by_label("dbqs_account_bytes", help, "account", &by_account(|it| it.used_bytes))?;
    let help = "Each account's quota in the whole cluster, if it has one.";
    by_label("dbqs_account_quota_bytes", help, "account", &by_account(|it| it.quota_bytes))?;

    let space = SpaceUse::of_server(configuration, *stored, details.footprint);
    let gauges = [
        ("dbqs_epoch", "The epoch that this server is in.", configuration.epoch().0),
        (
            "dbqs_epoch_every_seconds",
            "The longest epoch, by the policy.",
            configuration.policy().epoch_every.as_secs(),
        ),
        ("dbqs_level", "The level of the cluster.", configuration.level().0.into()),
        (
            "dbqs_stands_aside",
            "1 if this server's build has decided otherwise than the membership service.",
            (details.contradicted || details.outvoted_in.is_some()).into(),
        ),
        (
            "dbqs_two_certificates",
            "1 once this server has seen two certificates for one epoch.",
            details.two_certificates_in.is_some().into(),
        ),
        ("dbqs_ready", "1 while a member and ready for all its ranges.", report.ready.into()),
        (
            "dbqs_can_switch_off",
            "1 once this server is no longer needed.",
            report.can_switch_off.into(),
        ),
        (
            "dbqs_move_deferred",
            "1 while the membership service cannot move.",
            configuration.service().move_deferred.into(),
        ),
        ("dbqs_stored_bytes", "The size of the values and fragments on this server.", stored.bytes),
        ("dbqs_user_bytes", "This server's part of the data, as users count it.", space.user_bytes),
        (
            "dbqs_whole_bytes",
            "What of dbqs_user_bytes is still whole, and could be coded.",
            space.whole_bytes,
        ),
        ("dbqs_disk_free_bytes", "Free space on the disk of the data folder.", host.free_bytes),
        (
            "dbqs_disk_reserve_bytes",
            "With less free space, writes are refused.",
            host.reserve_bytes,
        ),
        ("dbqs_ranges_pending", "Ranges that are not synced yet.", sync.ranges_pending),
        (
            "dbqs_ranges_stuck",
            "Pending ranges that are getting nowhere.",
            sync.stuck.iter().map(|it| it.ranges).sum(),
        ),
        (
            "dbqs_ranges_to_release",
            "Ranges that it has left and still holds.",
            sync.ranges_to_release,
        ),
        (
            "dbqs_damaged_copies",
            "Copies that cannot be read, and are not healed yet.",
            sync.damaged,
        ),
        (
            "dbqs_accusations",
            "Misbehaviour that this server has seen or been told of.",
            (report.suspects.len() + report.complaints.len()) as u64,
        ),
    ];
    for (name, help, value) in gauges {
        let gauge = prometheus::Gauge::new(name, help)?;
        gauge.set(value as f64);
        registry.register(Box::new(gauge))?;
    }
    let fetched = IntCounter::new(
        "dbqs_fetched_bytes_total",
        "What sync and repair have taken from other servers.",
    )?;
    fetched.inc_by(sync.bytes_fetched);
    registry.register(Box::new(fetched))?;
    Ok(registry)
}

impl Stopwatch {
    pub fn start(&mut self, arrived: Time, request: &Request) {
        let kind = match request.action {
            Action::Read { .. }
            | Action::DigestRead(_)
            | Action::ReadFragment { .. }
            | Action::ReadSlice { .. }
            | Action::Survey(_) => 0,
            Action::Write { .. } => 1,
            Action::Seal(_) => 2,
            Action::List(_) => 3,
            Action::Prepare(_) => 4,
            Action::Propose(_) => 5,
        };
        if self.running.len() < MAX_TIMED_REQUESTS {
            self.running.insert(request.id.0, (arrived, kind));
        }
    }

    pub fn stop(&mut self, now: Time, reply: &Reply) {
        if let Some((arrived, kind)) = self.running.remove(&reply.id.0)
            && let Some(histogram) = self.metrics.requests.get(kind)
        {
            histogram.observe(now.saturating_sub(arrived).as_secs_f64());
        }
        if let Answer::Refused(refusal) = reply.answer {
            self.metrics.refusals.with_label_values(&[reason(refusal)]).inc();
        }
    }

    pub fn forget_unanswered(&mut self, now: Time) {
        self.running.retain(|_, (arrived, _)| now < *arrived + FORGET_REQUEST_AFTER);
    }
}
