//! Connections, TLS, and what has to happen before s3s sees a request.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use dbqs_client::Client;
use dbqs_files::FileError;
use http::{Method, StatusCode, header};
use hyper::body::Incoming;
use hyper_util::rt::{TokioIo, TokioTimer};
use s3s::auth::SimpleAuth;
use s3s::service::{S3Service, S3ServiceBuilder};
use s3s::{Body, HttpRequest, HttpResponse, S3Error, S3Result, s3_error};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use tokio_rustls::rustls::{ServerConfig, crypto::aws_lc_rs};

use crate::{Credentials, Gateway, body, guard};

const MAX_CONNECTIONS: usize = 512;
/// For a handshake, and for the head of the next request.
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
const STOP_PATIENCE: Duration = Duration::from_secs(5);

pub struct Options {
    pub credentials: Vec<Credentials>,
    /// A host `BUCKET.DOMAIN` names a bucket.
    pub domains: Vec<String>,
    pub tls: Option<Tls>,
}

#[derive(Clone)]
pub struct Tls(TlsAcceptor);

impl Tls {
    pub fn read(certificate: &Path, key: &Path) -> Result<Self, FileError> {
        let text = dbqs_files::read_text(certificate)?;
        let chain = CertificateDer::pem_slice_iter(text.as_bytes()).collect::<Result<Vec<_>, _>>();
        let chain = chain.ok().filter(|chain| !chain.is_empty());
        let chain = chain.ok_or_else(|| FileError::new(certificate, "holds no PEM certificate"))?;
        let secret = PrivateKeyDer::from_pem_slice(dbqs_files::read_text(key)?.as_bytes());
        let secret = secret.map_err(|_| FileError::new(key, "holds no PEM private key"))?;
        dbqs_files::warn_if_shared(key);
        let config = ServerConfig::builder_with_provider(aws_lc_rs::default_provider().into())
            .with_safe_default_protocol_versions()
            .and_then(|it| it.with_no_client_auth().with_single_cert(chain, secret))
            .map_err(|error| {
                FileError::new(key, format!("does not fit the certificate: {error}"))
            })?;
        Ok(Self(Arc::new(config).into()))
    }
}

/// Serves until `stop` is ready, and then gives the requests under way a moment to end.
pub async fn serve(
    client: Client,
    listener: TcpListener,
    options: Options,
    stop: impl Future<Output = ()>,
) {
    let records = dbqs_client::internal::reserved_bucket(&client, "s3");
    let mut builder = S3ServiceBuilder::new(Gateway { client, records });
    let mut keys = SimpleAuth::new();
    for Credentials { access_key, secret_key } in options.credentials {
        keys.register(access_key, secret_key.into());
    }
    builder.set_auth(keys);
    builder.set_access(guard::Guard);
    builder.set_validation(guard::Guard);
    builder.set_host(guard::Domains::new(options.domains));
    let service = builder.build();

    let (stopping, stopped) = watch::channel(());
    let (mut connections, mut stop) = (JoinSet::new(), std::pin::pin!(stop));
    loop {
        tokio::select! {
            () = &mut stop => break,
            Some(_) = connections.join_next() => {}
            accepted = listener.accept(), if connections.len() < MAX_CONNECTIONS => match accepted {
                Ok((stream, _)) => {
                    connections.spawn(greet(stream, options.tls.clone(), service.clone(), stopped.clone()));
                }
                // Out of file descriptors, most likely.
                Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
            },
        }
    }
    drop((listener, stopping));
    tokio::time::timeout(STOP_PATIENCE, connections.join_all()).await.ok();
}

async fn greet(
    stream: TcpStream,
    tls: Option<Tls>,
    service: S3Service,
    stopped: watch::Receiver<()>,
) {
    stream.set_nodelay(true).ok();
    // Else a client that stops reading would hold its chunks and its place for ever.
    #[cfg(target_os = "linux")]
    socket2::SockRef::from(&stream).set_tcp_user_timeout(Some(body::STALL_TIMEOUT)).ok();
    let Some(Tls(acceptor)) = tls else { return converse(stream, service, stopped).await };
    if let Ok(Ok(stream)) = tokio::time::timeout(IDLE_TIMEOUT, acceptor.accept(stream)).await {
        converse(stream, service, stopped).await;
    }
}

async fn converse(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    service: S3Service,
    mut stopped: watch::Receiver<()>,
) {
    let handler = hyper::service::service_fn(|request| {
        let service = service.clone();
        async move { answer(&service, request).await.or_else(S3Error::to_http_response) }
    });
    let connection = hyper::server::conn::http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(IDLE_TIMEOUT)
        .serve_connection(TokioIo::new(stream), handler);
    let mut connection = std::pin::pin!(connection);
    tokio::select! {
        _ = &mut connection => return,
        _ = stopped.changed() => connection.as_mut().graceful_shutdown(),
    }
    connection.await.ok();
}

async fn answer(service: &S3Service, request: HttpRequest<Incoming>) -> S3Result<HttpResponse> {
    let mut request = request.map(Body::from);
    let content_type = guard::text(request.headers(), "content-type").unwrap_or_default();
    // s3s would read the whole form into memory before it asks whether we take one.
    if request.method() == Method::POST
        && content_type.to_lowercase().contains("multipart/form-data")
    {
        return Err(s3_error!(NotImplemented, "Uploads from a browser form are not supported."));
    }
    body::watch_document(&mut request)?;
    let mut response = service.call(request).await.map_err(|_| s3_error!(InternalError))?;
    if response.status() == StatusCode::OK && response.headers().contains_key(header::CONTENT_RANGE)
    {
        *response.status_mut() = StatusCode::PARTIAL_CONTENT;
    }
    let id = format!("{:016X}", rand::random::<u64>());
    response.headers_mut().extend(guard::header("x-amz-request-id", &id));
    Ok(response)
}
