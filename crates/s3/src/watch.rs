//! What a gateway tells its operator of requests: metrics, and an access log.

use std::{
    convert::Infallible,
    io::Write,
    net::SocketAddr,
    sync::{Arc, Mutex, PoisonError},
    time::{Duration, Instant, SystemTime},
};

use hyper_util::rt::TokioIo;
use prometheus::{
    HistogramOpts, HistogramVec, IntCounterVec, IntGauge, Opts, Registry, TextEncoder,
};
use s3s::HttpResponse;
use tokio::{net::TcpListener, task::JoinSet};

use crate::request::{Request, header};
use crate::{date, reply};

const SECONDS: [f64; 12] = [0.002, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 60.0];
const MAX_SCRAPES: usize = 16;
const SCRAPE_PATIENCE: Duration = Duration::from_secs(5);

/// Where the access log goes.
pub type Log = Box<dyn Write + Send>;

pub struct Watch {
    registry: Registry,
    requests: IntCounterVec,
    durations: HistogramVec,
    bytes: IntCounterVec,
    under_way: IntGauge,
    log: Option<Mutex<Log>>,
}

/// One request, as far as it has been understood.
pub struct Visit<'a> {
    watch: &'a Watch,
    began: Instant,
    peer: SocketAddr,
    pub id: String,
    pub operation: &'static str,
    pub access_key: Option<String>,
    names: Option<(String, String)>,
    received: u64,
}

impl Watch {
    pub fn new(log: Option<Log>) -> prometheus::Result<Self> {
        let requests = IntCounterVec::new(
            Opts::new("dbqs_s3_requests_total", "Requests that were answered."),
            &["operation", "status"],
        )?;
        let durations = HistogramOpts::new(
            "dbqs_s3_request_duration_seconds",
            "From a request's head until its answer begins.",
        );
        let durations = HistogramVec::new(durations.buckets(SECONDS.into()), &["operation"])?;
        let bytes = Opts::new(
            "dbqs_s3_bytes_total",
            "The stated lengths of the bodies of successful requests and their answers.",
        );
        let bytes = IntCounterVec::new(bytes, &["direction"])?;
        let under_way =
            IntGauge::new("dbqs_s3_requests_under_way", "Requests whose answer has not begun.")?;
        let registry = Registry::new();
        registry.register(Box::new(requests.clone()))?;
        registry.register(Box::new(durations.clone()))?;
        registry.register(Box::new(bytes.clone()))?;
        registry.register(Box::new(under_way.clone()))?;
        Ok(Self { registry, requests, durations, bytes, under_way, log: log.map(Mutex::new) })
    }

    pub fn begin(&self, peer: SocketAddr) -> Visit<'_> {
        self.under_way.inc();
        let id = format!("{:016X}", rand::random::<u64>());
        Visit {
            watch: self,
            began: Instant::now(),
            peer,
            id,
            operation: "Unknown",
            access_key: None,
            names: None,
            received: 0,
        }
    }

    fn scrape(&self, path: &str) -> HttpResponse {
        let text = TextEncoder::new()
            .encode_to_string(&self.registry.gather())
            .ok()
            .filter(|_| path == "/metrics");
        let status =
            if text.is_some() { http::StatusCode::OK } else { http::StatusCode::NOT_FOUND };
        let kind = header("content-type", prometheus::TEXT_FORMAT).into_iter().collect();
        reply::new(status, kind, text.unwrap_or_else(|| "See /metrics.\n".into()).into())
    }

    /// Serves `/metrics`. It has a port of its own, since on the gateway's that would be a bucket.
    pub async fn serve(self: Arc<Self>, listener: TcpListener) {
        let mut scrapes = JoinSet::new();
        loop {
            while scrapes.try_join_next().is_some()
                || (scrapes.len() >= MAX_SCRAPES && scrapes.join_next().await.is_some())
            {
            }
            let Ok((stream, _)) = listener.accept().await else {
                tokio::time::sleep(SCRAPE_PATIENCE / 50).await;
                continue;
            };
            let watch = self.clone();
            let handler = hyper::service::service_fn(move |request| {
                std::future::ready(Ok::<_, Infallible>(watch.scrape(request.uri().path())))
            });
            let connection = hyper::server::conn::http1::Builder::new()
                .keep_alive(false)
                .serve_connection(TokioIo::new(stream), handler);
            scrapes.spawn(tokio::time::timeout(SCRAPE_PATIENCE, connection));
        }
    }
}

impl Visit<'_> {
    /// Notes what a request names. Its parameters are left out, since a presigned URL is a secret.
    pub fn note(&mut self, request: &Request) {
        self.names = self.watch.log.as_ref().map(|_| (request.bucket.clone(), request.key.clone()));
        let mut lengths = ["x-amz-decoded-content-length", "content-length"].into_iter();
        self.received =
            lengths.find_map(|name| request.header(name)?.parse().ok()).unwrap_or(self.received);
    }

    pub fn end(self, response: &HttpResponse, error: Option<&str>) {
        let (watch, status, took) = (self.watch, response.status(), self.began.elapsed());
        let stated =
            response.headers().get("content-length").and_then(|it| it.to_str().ok()?.parse().ok());
        let sent = hyper::body::Body::size_hint(response.body()).exact().or(stated).unwrap_or(0);
        watch.requests.with_label_values(&[self.operation, status.as_str()]).inc();
        watch.durations.with_label_values(&[self.operation]).observe(took.as_secs_f64());
        if status.is_success() {
            watch.bytes.with_label_values(&["received"]).inc_by(self.received);
            watch.bytes.with_label_values(&["sent"]).inc_by(sent);
        }
        let Some(log) = &watch.log else { return };
        let (bucket, key) = self.names.clone().unzip();
        let line = serde_json::json!({
            "time": date::format_exact(SystemTime::now()),
            "id": self.id,
            "peer": self.peer.to_string(),
            "access_key": self.access_key,
            "operation": self.operation,
            "bucket": bucket,
            "key": key,
            "status": status.as_u16(),
            "error": error,
            "received": self.received,
            "sent": sent,
            "ms": took.as_micros() as f64 / 1000.0,
        });
        // A full disk must not stop the gateway.
        log.lock()
            .unwrap_or_else(PoisonError::into_inner)
            .write_all(format!("{line}\n").as_bytes())
            .ok();
    }
}

impl Drop for Visit<'_> {
    fn drop(&mut self) {
        self.watch.under_way.dec();
    }
}
