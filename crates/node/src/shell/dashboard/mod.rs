//! The page at `/`, and the data that it draws.

use std::{sync::Arc, time::Duration};

use axum::{
    Router,
    extract::State,
    http::{StatusCode, header},
    response::IntoResponse,
    routing::get,
};
use bytes::Bytes;
use dbqs_config::Time;
use dbqs_net::now;
use serde_json::{Value, json};
use tokio::sync::Mutex;

use super::engine::Handle;
use crate::{
    health::{Survey, checks, shares},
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
    latest: Arc<Mutex<(Time, Bytes)>>,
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

pub fn routes(name: String, handle: Handle) -> Router {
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
        .route("/dashboard/data", get(data))
        .with_state(Dashboard { name, handle, latest: Arc::default() })
}

type Refusal = (StatusCode, &'static str);

const STOPPING: Refusal = (StatusCode::SERVICE_UNAVAILABLE, "The server is stopping.");

async fn data(
    State(Dashboard { name, handle, latest }): State<Dashboard>,
) -> Result<impl IntoResponse, Refusal> {
    let mut latest = latest.lock_owned().await;
    // A task of its own, so that a watcher who hangs up does not cut a survey short and start the next.
    let fresh = tokio::spawn(async move {
        if latest.0 <= now() {
            *latest = survey(name, &handle).await?;
        }
        Ok(file("application/json", latest.1.clone()))
    });
    fresh.await.or(Err(STOPPING))?
}

async fn survey(name: String, handle: &Handle) -> Result<(Time, Bytes), Refusal> {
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
    let described = tokio::task::spawn_blocking(move || describe(&name, &survey).to_string());
    let described = described.await.or(Err(STOPPING))?;
    Ok((now() + gap, described.into()))
}

fn describe(name: &str, survey: &Survey) -> Value {
    let (configuration, shares) = (&survey.configuration, shares(survey.configuration.ring()));
    let servers = view::members_and_retiring(configuration).map(|(id, server)| {
        let report = survey.report(id).map(|it| json!({
            "records": it.stored.records,
            "bytes": it.stored.bytes,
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
