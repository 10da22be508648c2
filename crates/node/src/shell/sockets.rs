//! Which sockets a server listens on.

use std::{
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    time::Duration,
};

use axum::Router;
use dbqs_files::{Parsed, Socket};
use dbqs_net::{Listener, Transport};
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use tokio::{net::TcpSocket, task::JoinSet};

use super::ServerError;
use crate::folder::Settings;

/// They close when this is dropped.
pub struct Sockets {
    _quic: Vec<Listener>,
    _http: JoinSet<()>,
}

/// Few, since the store needs the process's file descriptors more.
const MAX_HTTP_CONNECTIONS: usize = 128;
const HTTP_PATIENCE: Duration = Duration::from_secs(10);
const LOOPBACK: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);

fn listen_http(address: SocketAddr) -> io::Result<tokio::net::TcpListener> {
    let socket = if address.is_ipv6() { TcpSocket::new_v6() } else { TcpSocket::new_v4() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(128)
}

async fn serve_http(listener: tokio::net::TcpListener, routes: Router) {
    let (mut connections, mut http) = (JoinSet::new(), hyper::server::conn::http1::Builder::new());
    http.timer(TokioTimer::new()).header_read_timeout(HTTP_PATIENCE).max_buf_size(32 << 10);
    loop {
        tokio::select! {
            Some(_) = connections.join_next() => {}
            accepted = listener.accept(), if connections.len() < MAX_HTTP_CONNECTIONS => {
                let Ok((stream, _)) = accepted else {
                    tokio::time::sleep(Duration::from_millis(100)).await;
                    continue;
                };
                // Else a client that stops reading would keep its place.
                #[cfg(target_os = "linux")]
                socket2::SockRef::from(&stream).set_tcp_user_timeout(Some(HTTP_PATIENCE)).ok();
                connections.spawn(http.serve_connection(TokioIo::new(stream), TowerToHyperService::new(routes.clone())));
            }
        }
    }
}

impl Sockets {
    pub fn bind(
        settings: &Settings,
        address: &str,
        transport: &Transport,
        routes: &Router,
    ) -> Result<Self, ServerError> {
        let (host, port) = dbqs_config::check_address(address).map_err(io::Error::other)?;
        let loopback = match host {
            "localhost" => Some(LOOPBACK),
            host => host.parse().ok().filter(IpAddr::is_loopback),
        };
        let at = |ip: IpAddr| SocketAddr::new(ip, port);
        let failed = |protocol, setting, address: SocketAddr| {
            move |cause| ServerError::Listen {
                protocol,
                address: address.to_string(),
                setting,
                cause,
            }
        };
        let listen = |address| transport.listen(address).map_err(failed("UDP", "listen", address));

        let chosen = |setting, socket: &Option<Parsed<Socket>>, default_host| {
            let resolved = socket.as_ref().map(|it| it.0.resolve(default_host)).transpose();
            resolved.map_err(|cause| ServerError::Setting { setting, cause })
        };
        let everywhere = Ipv4Addr::UNSPECIFIED.into();
        let chosen_quic = chosen("listen", &settings.listen, loopback.unwrap_or(everywhere))?;
        let mut quic = vec![match (chosen_quic, loopback) {
            (Some(chosen), _) => listen(chosen)?,
            (None, Some(loopback)) => listen(at(loopback))?,
            // One socket takes both families, where the host has IPv6.
            (None, None) => {
                listen(at(Ipv6Addr::UNSPECIFIED.into())).or_else(|_| listen(at(everywhere)))?
            }
        }];
        if settings.listen.is_none() && host == "localhost" {
            quic.extend(listen(at(Ipv6Addr::LOCALHOST.into())).ok());
        }

        let loopback = loopback.unwrap_or(LOOPBACK);
        let status = chosen("http", &settings.http, loopback)?.unwrap_or(at(loopback));
        let mut listeners = vec![listen_http(status).map_err(failed("TCP", "http", status))?];
        if settings.http.is_none() && status.is_ipv6() {
            listeners.extend(listen_http(at(LOOPBACK)).ok());
        }
        let serving = listeners.into_iter().map(|it| serve_http(it, routes.clone()));
        Ok(Self { _quic: quic, _http: serving.collect() })
    }
}
