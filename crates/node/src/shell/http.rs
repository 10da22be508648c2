//! The status endpoint: one server's own view, read-only.

use std::{convert::Infallible, sync::Arc, time::Duration};

use axum::{
    Json, Router,
    extract::{Path, Query, State},
    http::{HeaderMap, StatusCode, header},
    response::IntoResponse,
    response::sse::{Event, KeepAlive, Sse},
    routing::get,
};
use dbqs_config::{Configuration, Epoch};
use dbqs_net::now;
use dbqs_wire::report::{Details, Report};
use futures_util::{Stream, stream};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::sync::Semaphore;

use super::{dashboard, engine::Handle};
use crate::{Node, view};

const EPOCHS_PER_PAGE: u64 = 100;
/// They never end, so they must leave connections for the other pages.
const MAX_STREAMS: usize = 64;
/// A new server fetches the epochs before its first. A request for them waits this long for that.
const HISTORY_PATIENCE: Duration = Duration::from_secs(5);
const STOPPING: StatusCode = StatusCode::SERVICE_UNAVAILABLE;

#[derive(Clone)]
struct Server {
    name: String,
    handle: Handle,
    streams: Arc<Semaphore>,
}

pub fn routes(name: String, handle: Handle) -> Router {
    Router::new()
        .route("/status", get(status))
        .route("/epochs", get(epochs))
        .route("/epochs/stream", get(epoch_stream))
        .route("/epochs/{number}", get(epoch))
        .route("/metrics", get(metrics))
        .route("/healthz", get(healthy))
        .route("/readyz", get(ready))
        .with_state(Server {
            name: name.clone(),
            handle: handle.clone(),
            streams: Semaphore::new(MAX_STREAMS).into(),
        })
        .merge(dashboard::routes(name, handle))
}

fn look(node: &Node) -> (Arc<Configuration>, Report, Details) {
    (node.configuration().clone(), node.report(), node.details(now()))
}

async fn status(State(server): State<Server>) -> Result<Json<Value>, StatusCode> {
    let (configuration, report, details) = server.handle.inspect(look).await.ok_or(STOPPING)?;
    let named = view::merged(json!({ "name": server.name }), view::configuration(&configuration));
    Ok(Json(view::merged(named, view::report(&configuration, &report, &details))))
}

async fn metrics(
    State(Server { handle, .. }): State<Server>,
) -> Result<impl IntoResponse, StatusCode> {
    let (configuration, report, details) = handle.inspect(look).await.ok_or(STOPPING)?;
    let text = handle
        .metrics
        .render(&configuration, &report, &details)
        .or(Err(StatusCode::INTERNAL_SERVER_ERROR))?;
    Ok(([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], text))
}

/// Answered by the thread that makes the decisions, so a stuck server fails it.
async fn healthy(State(server): State<Server>) -> Result<&'static str, (StatusCode, &'static str)> {
    if server.handle.disk.is_stuck() {
        return Err((StatusCode::SERVICE_UNAVAILABLE, "the disk does not answer\n"));
    }
    server.handle.inspect(|_| "ok\n").await.ok_or((STOPPING, ""))
}

async fn ready(State(server): State<Server>) -> (StatusCode, &'static str) {
    match server.handle.inspect(|node| node.report().ready).await {
        Some(true) => (StatusCode::OK, "ready\n"),
        _ => (StatusCode::SERVICE_UNAVAILABLE, "not ready; see /status\n"),
    }
}

#[derive(Deserialize)]
struct Paging {
    from: Option<u64>,
    limit: Option<u64>,
}

impl Server {
    fn epoch(&self) -> u64 {
        self.handle.configuration.borrow().epoch().0
    }

    async fn history(&self, first: u64, count: u64) -> Result<Vec<Value>, StatusCode> {
        let is_held = move |node: &Node| node.first_held_epoch().0 <= first.max(1);
        let fetched = async {
            while self.handle.inspect(is_held).await == Some(false) {
                tokio::time::sleep(HISTORY_PATIENCE / 100).await;
            }
        };
        let fetched = tokio::time::timeout(HISTORY_PATIENCE, fetched).await;
        fetched.or(Err(StatusCode::SERVICE_UNAVAILABLE))?;
        let seen = self.handle.inspect(move |node| {
            let deltas = node.deltas(Epoch(first)).take(count as usize);
            (deltas.collect::<Result<Vec<_>, _>>(), node.configuration().clone())
        });
        let (deltas, newest) = seen.await.ok_or(STOPPING)?;
        let deltas = deltas.or(Err(StatusCode::INTERNAL_SERVER_ERROR))?;
        Ok(deltas.iter().map(|delta| view::epoch(delta, &newest)).collect())
    }
}

/// Without `from`, the page that ends at the current epoch.
async fn epochs(
    State(server): State<Server>,
    Query(paging): Query<Paging>,
) -> Result<Json<Value>, StatusCode> {
    let (current, limit) =
        (server.epoch(), paging.limit.unwrap_or(EPOCHS_PER_PAGE).clamp(1, EPOCHS_PER_PAGE));
    let first = paging.from.unwrap_or((current + 1).saturating_sub(limit)).max(1);
    Ok(Json(json!({
        "epochs": server.history(first, limit).await?,
        "previous": (first > 1).then(|| first.saturating_sub(limit).max(1)),
        "next": first.checked_add(limit).filter(|next| *next <= current),
    })))
}

async fn epoch(
    State(server): State<Server>,
    Path(number): Path<u64>,
) -> Result<Json<Value>, StatusCode> {
    server
        .history(number, 1)
        .await?
        .pop()
        .filter(|_| number > 0)
        .map(Json)
        .ok_or(StatusCode::NOT_FOUND)
}

/// Begins with the current epoch, or after the last one that a returning client has seen.
async fn epoch_stream(
    State(server): State<Server>,
    headers: HeaderMap,
) -> Result<Sse<impl Stream<Item = Result<Event, Infallible>>>, StatusCode> {
    let place =
        server.streams.clone().try_acquire_owned().or(Err(StatusCode::TOO_MANY_REQUESTS))?;
    let seen = headers.get("last-event-id").and_then(|id| id.to_str().ok()?.parse::<u64>().ok());
    let first = seen.map_or(server.epoch(), |seen| seen.saturating_add(1));
    let events = stream::unfold((server, first, place), async |(mut server, next, place)| {
        server.handle.configuration.wait_for(|it| it.epoch().0 >= next).await.ok()?;
        let epoch = server.history(next, 1).await.ok()?.pop()?;
        Some((
            Ok(Event::default().id(next.to_string()).data(epoch.to_string())),
            (server, next + 1, place),
        ))
    });
    Ok(Sse::new(events).keep_alive(KeepAlive::default()))
}
