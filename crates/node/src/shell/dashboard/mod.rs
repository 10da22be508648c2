//! The page at `/`, the data that it draws, and the same answers as metrics.

mod history;

use std::{sync::Arc, time::Duration};

use axum::{
    Router,
    extract::State,
    http::{StatusCode, header},
    response::IntoResponse,
    routing::get,
};
use bytes::Bytes;
use dbqs_config::{Ring, Time};
use dbqs_net::now;
use serde_json::{Value, json};
use tokio::sync::Mutex;

use self::history::{History, SAMPLE_EVERY};
use super::engine::Handle;
use crate::{
    health::{Fullest, Survey, checks, shares, spare_bytes},
    view,
};

/// However many watch, a server surveys no more often than this, and less in a large cluster.
const SURVEY_GAP: Duration = Duration::from_secs(1);
const SURVEY_GAP_PER_SERVER: Duration = Duration::from_millis(5);
const MAX_SERVERS: usize = 5000;

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; frame-ancestors 'none'";

#[derive(Clone)]
struct Dashboard {
    name: String,
    handle: Handle,
    /// The last answer, and until when it is given again.
    latest: Arc<Mutex<(Time, Answers)>>,
    history: Arc<Mutex<History>>,
}

#[derive(Clone, Default)]
struct Answers {
    data: Bytes,
    metrics: Bytes,
}

fn file(kind: &'static str, contents: impl Into<Bytes>) -> impl IntoResponse {
    let headers = [
        (header::CONTENT_TYPE, kind),
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-cache"),
    ];
    (headers, contents.into())
}

/// Samples this server until it stops.
async fn keep_history(handle: Handle, history: Arc<Mutex<History>>) {
    let (began, mut placed) = (now(), None::<(Arc<Ring>, f64)>);
    while let Some((me, configuration, report)) =
        handle.inspect(|it| (it.id(), it.configuration().clone(), it.report())).await
    {
        let ring = configuration.ring().clone();
        if placed.as_ref().is_none_or(|it| !Arc::ptr_eq(&it.0, &ring)) {
            let share_in =
                move || (ring.clone(), shares(&ring).get(&me).copied().unwrap_or_default());
            placed = tokio::task::spawn_blocking(share_in).await.ok();
        }
        let share = placed.as_ref().filter(|_| report.ready).map_or(0.0, |it| it.1);
        history.lock().await.add(
            (now() - began).as_secs_f64(),
            handle.metrics.answered(),
            (report.stored.bytes, share),
        );
        tokio::time::sleep(SAMPLE_EVERY).await;
    }
}

pub fn routes(name: String, handle: Handle) -> Router {
    let history = Arc::<Mutex<History>>::default();
    tokio::spawn(keep_history(handle.clone(), history.clone()));
    Router::new()
        .route("/", get(async || file("text/html; charset=utf-8", include_str!("index.html"))))
        .route(
            "/dashboard/style.css",
            get(async || file("text/css; charset=utf-8", include_str!("style.css"))),
        )
        .route(
            "/dashboard/script.js",
            get(async || file("text/javascript; charset=utf-8", include_str!("script.js"))),
        )
        .route(
            "/dashboard/charts.js",
            get(async || file("text/javascript; charset=utf-8", include_str!("charts.js"))),
        )
        .route(
            "/dashboard/data",
            get(async |state| answers(state).await.map(|it| file("application/json", it.data))),
        )
        .route(
            "/metrics/cluster",
            get(async |state| {
                answers(state).await.map(|it| file(prometheus::TEXT_FORMAT, it.metrics))
            }),
        )
        .with_state(Dashboard { name, handle, latest: Arc::default(), history })
}

type Refusal = (StatusCode, &'static str);

const STOPPING: Refusal = (StatusCode::SERVICE_UNAVAILABLE, "The server is stopping.");

async fn answers(
    State(Dashboard { name, handle, latest, history }): State<Dashboard>,
) -> Result<Answers, Refusal> {
    let mut latest = latest.lock_owned().await;
    // A task of its own, so that a watcher who hangs up does not cut a survey short and start the next.
    let fresh = tokio::spawn(async move {
        if latest.0 <= now() {
            let history = history.lock().await.clone();
            *latest = survey(name, &handle, history).await?;
        }
        Ok(latest.1.clone())
    });
    fresh.await.or(Err(STOPPING))?
}

async fn survey(
    name: String,
    handle: &Handle,
    history: History,
) -> Result<(Time, Answers), Refusal> {
    let own = handle
        .inspect(|node| {
            (node.id(), node.configuration().clone(), node.report(), node.details(now()))
        })
        .await;
    let (me, configuration, report, details) = own.ok_or(STOPPING)?;
    let servers = configuration.members().count();
    if servers > MAX_SERVERS {
        return Err((
            StatusCode::SERVICE_UNAVAILABLE,
            "The cluster is too large for the dashboard; use the metrics.",
        ));
    }
    let gap = SURVEY_GAP.max(SURVEY_GAP_PER_SERVER * servers as u32);
    let mut survey = handle.status_poll.ask(me, configuration, &handle.transport, gap * 3).await;
    survey.reports.insert(me, (survey.configuration.tip(), report));
    survey.details.insert(me, details);
    let answers = tokio::task::spawn_blocking(move || {
        let fullest = survey.fullest();
        let until_full =
            fullest.as_ref().and_then(|it| history.seconds_until_full(it.spare_bytes, it.share));
        let outlook =
            json!({ "fullest": fullest, "seconds_until_full": until_full, "history": history });
        let data = view::merged(describe(&name, &survey), outlook).to_string().into();
        Answers { data, metrics: gauges(&survey, fullest.as_ref(), until_full).into() }
    });
    Ok((now() + gap, answers.await.or(Err(STOPPING))?))
}

fn gauges(survey: &Survey, fullest: Option<&Fullest>, until_full: Option<f64>) -> String {
    let gauges = [
        (
            "spare_failures",
            "How many more servers may fail right now.",
            Some(survey.safety().spare_failures as f64),
        ),
        (
            "used_ratio",
            "How full the server is that will be full first.",
            fullest.map(|it| it.used_ratio),
        ),
        (
            "seconds_until_full",
            "When it will be, if the data grows as it has. Absent unless it grows.",
            until_full,
        ),
    ];
    let lines = gauges.into_iter().filter_map(|(name, help, value)| {
        Some(format!("# HELP dbqs_cluster_{name} {help}\n# TYPE dbqs_cluster_{name} gauge\ndbqs_cluster_{name} {}\n", value?))
    });
    lines.collect()
}

fn describe(name: &str, survey: &Survey) -> Value {
    let (configuration, shares) = (&survey.configuration, shares(survey.configuration.ring()));
    let servers = view::members_and_retiring(configuration).map(|(id, server)| {
        let report = survey.report(id).map(|it| json!({
            "records": it.stored.records,
            "bytes": it.stored.bytes,
            "spare_bytes": spare_bytes(it),
            "ranges_pending": it.sync.ranges_pending,
            "share_pending": it.sync.share_pending,
        }));
        let share = shares.get(&id).copied().unwrap_or_default();
        view::merged(view::server(server), json!({ "name": configuration.label_of(id), "duty": survey.duty(id), "condition": survey.condition(id), "share": share, "report": report }))
    });
    let findings = |check: &checks::Check| check.run(survey);
    let resilience = configuration.policy().resilience;
    json!({
        "name": name,
        "epoch": configuration.epoch().0,
        "level": configuration.level(),
        "copies": resilience.group_size(),
        "byzantine": resilience.byzantine,
        "safety": survey.safety(),
        "space": survey.space(),
        "accounts": survey.accounts(),
        "is_coded": configuration.ring().is_coded(),
        "servers": servers.collect::<Vec<_>>(),
        "suspects": survey.convicts().into_iter().map(|it| configuration.label_of(it)).collect::<Vec<_>>(),
        "liars": findings(&checks::LIARS),
        "findings": checks::ALL.iter().filter(|it| it.name != checks::LIARS.name).flat_map(findings).collect::<Vec<_>>(),
    })
}
