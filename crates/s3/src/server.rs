//! Accepts connections, and speaks TLS and HTTP on them.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use dbqs_client::Client;
use hyper_util::rt::TokioIo;
use s3s::s3_error;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::timeout;

use std::net::SocketAddr;

use crate::activity::{Activity, Watched};
use crate::admission::{Admission, MAX_CONNECTIONS};
use crate::lifecycle;
use crate::request::MAX_FIELDS;
use crate::service::Service;
use crate::watch::{Log, Watch};
use crate::{Credentials, Tls, reply};

/// Connections beyond the limit, which wait for a slot or are being refused.
const MAX_WAITING: usize = 256;
/// Connections that the system holds until we accept them. With the usual 128, it drops some of a burst, and
/// their clients wait a second to try again.
const BACKLOG: i32 = 1024;
/// How long a refused connection has to send its request and read the 503.
const REFUSAL_PATIENCE: Duration = Duration::from_secs(3);
/// How long we go on reading from a connection that we have finished with.
const LINGER: Duration = Duration::from_secs(5);
/// After this much silence, TCP asks whether the peer is still there.
const PROBE_AFTER: Duration = Duration::from_secs(60);
const STOP_PATIENCE: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Options {
    /// Each access key, with the client that acts for it.
    pub users: Vec<(Credentials, Client)>,
    /// A host `BUCKET.DOMAIN` names a bucket.
    pub domains: Vec<String>,
    pub tls: Option<Tls>,
    /// Requests without a signature may read what the first user has made public.
    pub allows_public: bool,
    /// Where `/metrics` is served.
    pub metrics: Option<TcpListener>,
    /// Gets a line of JSON for each request.
    pub access_log: Option<Log>,
}

/// What all connections share.
struct Server {
    service: Service,
    tls: Option<Tls>,
    admission: Admission,
    /// Becomes `true` when the gateway stops.
    stopping: watch::Sender<bool>,
}

/// Serves until `stop` is ready, and then gives the requests under way a moment to end.
pub async fn serve(
    listener: TcpListener,
    options: Options,
    stop: impl Future<Output = ()>,
) -> std::io::Result<()> {
    socket2::SockRef::from(&listener).listen(BACKLOG)?;
    let watch = Arc::new(Watch::new(options.access_log).map_err(std::io::Error::other)?);
    let mut users = Vec::from_iter(&options.users);
    users.sort_by_key(|it| &it.0.profile);
    users.dedup_by_key(|it| &it.0.profile);
    // They end when this is dropped.
    let mut chores = JoinSet::new();
    chores.spawn(lifecycle::keep_running(users.into_iter().map(|it| it.1.clone()).collect()));
    if let Some(listener) = options.metrics {
        chores.spawn(watch.clone().serve(listener));
    }
    let server = Arc::new(Server {
        service: Service::new(options.users, options.domains, options.allows_public, watch),
        tls: options.tls,
        admission: Admission::new(),
        stopping: watch::Sender::new(false),
    });
    let (mut connections, mut stop) = (JoinSet::new(), std::pin::pin!(stop));
    loop {
        let has_room = connections.len() < MAX_CONNECTIONS + MAX_WAITING;
        tokio::select! {
            () = &mut stop => break,
            Some(_) = connections.join_next() => {}
            accepted = listener.accept(), if has_room => match accepted {
                Ok((stream, peer)) => drop(connections.spawn(server.clone().attend(stream, peer))),
                Err(error) => {
                    server.admission.make_room(&format!("cannot accept a connection: {error}"));
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            },
        }
    }
    drop(listener);
    server.stopping.send_replace(true);
    timeout(STOP_PATIENCE, async { while connections.join_next().await.is_some() {} }).await.ok();
    Ok(())
}

impl Server {
    /// A connection's whole life.
    async fn attend(self: Arc<Self>, stream: TcpStream, peer: SocketAddr) {
        stream.set_nodelay(true).ok();
        let probes = socket2::TcpKeepalive::new().with_time(PROBE_AFTER);
        socket2::SockRef::from(&stream).set_tcp_keepalive(&probes).ok();
        let activity = Activity::new();
        let slot = self.admission.admit(&activity).await;
        let talk = self.talk(
            Watched::new(stream, activity.clone()),
            &activity,
            slot.as_ref().map(|_| peer),
        );
        match slot {
            Some(_held) => tokio::select! {
                biased;
                () = talk => {}
                () = activity.time_to_close() => {}
            },
            None => drop(timeout(REFUSAL_PATIENCE, talk).await),
        }
    }

    /// `admitted` is the peer, unless there is no room for it.
    async fn talk(&self, stream: Watched, activity: &Activity, admitted: Option<SocketAddr>) {
        let Some(tls) = &self.tls else { return self.http(stream, activity, admitted).await };
        if let Ok(stream) = tls.acceptor().accept(stream).await {
            self.http(stream, activity, admitted).await;
        }
    }

    async fn http(
        &self,
        mut stream: impl AsyncRead + AsyncWrite + Unpin,
        activity: &Activity,
        admitted: Option<SocketAddr>,
    ) {
        let handler = hyper::service::service_fn(|request| async move {
            let busy = activity.begin_request();
            let response = match admitted {
                Some(peer) => self.service.answer(peer, request).await,
                None => reply::error(s3_error!(
                    SlowDown,
                    "All {MAX_CONNECTIONS} connections of the gateway are in use."
                )),
            };
            Ok::<_, Infallible>(response.map(|body| busy.until_sent(body)))
        });
        let mut stopping = self.stopping.subscribe();
        {
            let connection = hyper::server::conn::http1::Builder::new()
                .header_read_timeout(None)
                .max_headers(MAX_FIELDS)
                .keep_alive(admitted.is_some())
                .serve_connection(TokioIo::new(&mut stream), handler);
            let mut connection = std::pin::pin!(connection);
            let has_ended = tokio::select! {
                _ = &mut connection => true,
                _ = stopping.wait_for(|it| *it) => false,
            };
            if !has_ended {
                connection.as_mut().graceful_shutdown();
                return drop(connection.await);
            }
        }
        // Closing with bytes unread resets the connection. A client that is still sending a body
        // which we have refused would then never read why.
        stream.shutdown().await.ok();
        timeout(LINGER, tokio::io::copy(&mut stream, &mut tokio::io::sink())).await.ok();
    }
}
