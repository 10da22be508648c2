//! The status endpoint: one server's own view, read-only.

use axum::{Json, Router, extract::State, http::StatusCode, routing::get};
use serde_json::{Value, json};

use super::engine::Handle;
use crate::view;

const STOPPING: StatusCode = StatusCode::SERVICE_UNAVAILABLE;

#[derive(Clone)]
struct Server {
    name: String,
    handle: Handle,
}

pub fn routes(name: String, handle: Handle) -> Router {
    Router::new()
        .route("/status", get(status))
        .route("/healthz", get(healthy))
        .route("/readyz", get(ready))
        .with_state(Server { name, handle })
}

async fn status(State(server): State<Server>) -> Result<Json<Value>, StatusCode> {
    let seen = server.handle.inspect(|node| (node.configuration().clone(), node.report())).await;
    let (configuration, report) = seen.ok_or(STOPPING)?;
    let named = view::merged(json!({ "name": server.name }), view::configuration(&configuration));
    Ok(Json(view::merged(named, json!(report))))
}

/// Answered by the thread that makes the decisions, so a stuck server fails it.
async fn healthy(State(server): State<Server>) -> Result<&'static str, StatusCode> {
    server.handle.inspect(|_| "ok\n").await.ok_or(STOPPING)
}

async fn ready(State(server): State<Server>) -> (StatusCode, &'static str) {
    match server.handle.inspect(|node| node.report().ready).await {
        Some(true) => (StatusCode::OK, "ready\n"),
        _ => (StatusCode::SERVICE_UNAVAILABLE, "not ready; see /status\n"),
    }
}
