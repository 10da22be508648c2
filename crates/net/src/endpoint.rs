//! UDP sockets, and the QUIC settings that go with them.

use std::{
    io,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};

use aws_lc_rs::hmac;
use dbqs_crypto::{PublicKey, SecretKey};
use futures_util::future::select_ok;
use quinn::{
    ClientConfig, Connection, Endpoint, EndpointConfig, MtuDiscoveryConfig, ServerConfig,
    TransportConfig,
    crypto::rustls::{QuicClientConfig, QuicServerConfig},
};
use quinn_proto::RandomConnectionIdGenerator;
use socket2::{Domain, Socket, Type};
use tokio::sync::watch;

use crate::{
    congestion,
    limits::{self, SOCKET_BUFFER_BYTES},
    socket::{self, MAX_DATAGRAM_BYTES},
    tls,
};

/// What handshakes go by.
pub(crate) struct Handshake {
    pub protocols: Vec<String>,
    client: ClientConfig,
    pub server: Arc<ServerConfig>,
}

pub struct Endpoints {
    /// What the listening sockets' stateless-reset keys are derived from.
    key: SecretKey,
    pub(crate) handshake: watch::Sender<Handshake>,
    /// For dialling: at most one for IPv4 and one for IPv6, each made when first needed.
    dialling: Mutex<Vec<Endpoint>>,
}

fn transport() -> io::Result<Arc<TransportConfig>> {
    let mut discovery = MtuDiscoveryConfig::default();
    discovery.upper_bound(MAX_DATAGRAM_BYTES);
    let mut transport = TransportConfig::default();
    transport
        .max_concurrent_bidi_streams(0u32.into())
        .max_concurrent_uni_streams(2u32.into())
        .stream_receive_window(limits::STREAM_WINDOW_BYTES.into())
        .receive_window(limits::NARROW_WINDOW_BYTES.into())
        .datagram_receive_buffer_size(None)
        .congestion_controller_factory(Arc::new(congestion::Factory))
        .initial_rtt(Duration::from_millis(50))
        .keep_alive_interval(Some(limits::KEEP_ALIVE))
        .max_idle_timeout(Some(limits::SILENCE_TIMEOUT.try_into().map_err(io::Error::other)?))
        .mtu_discovery_config(Some(discovery));
    Ok(Arc::new(transport))
}

/// Gives what the system granted. If that is less, it costs throughput only.
fn enlarge_buffers(socket: &Socket) -> usize {
    socket.set_recv_buffer_size(SOCKET_BUFFER_BYTES).ok();
    socket.set_send_buffer_size(SOCKET_BUFFER_BYTES).ok();
    socket.recv_buffer_size().unwrap_or(usize::MAX)
}

/// The receive buffer that this system grants.
pub fn udp_buffer_bytes() -> io::Result<usize> {
    Ok(enlarge_buffers(&Socket::new(Domain::IPV4, Type::DGRAM, None)?))
}

pub fn udp_buffer_remedy() -> String {
    format!(
        "sysctl -w net.core.rmem_max={SOCKET_BUFFER_BYTES} net.core.wmem_max={SOCKET_BUFFER_BYTES}"
    )
}

impl Handshake {
    fn new(key: &SecretKey, protocols: &[&str]) -> io::Result<Self> {
        let (client, server) = tls::configure(key, protocols).map_err(io::Error::other)?;
        let client = QuicClientConfig::try_from(client).map_err(io::Error::other)?;
        let server = QuicServerConfig::try_from(server).map_err(io::Error::other)?;
        let mut client = ClientConfig::new(Arc::new(client));
        client.transport_config(transport()?);
        let mut server = ServerConfig::with_crypto(Arc::new(server));
        server
            .transport_config(transport()?)
            .max_incoming(limits::MAX_HANDSHAKES)
            .incoming_buffer_size(16 << 10);
        let protocols = protocols.iter().map(|it| (*it).into()).collect();
        Ok(Self { protocols, client, server: server.into() })
    }

    /// Whether a connection that was made earlier could still be made.
    pub fn allows(&self, connection: &Connection) -> bool {
        let spoken = tls::protocol(connection);
        self.protocols.iter().any(|it| Some(it.as_bytes()) == spoken.as_deref())
    }
}

impl Endpoints {
    pub fn new(key: &SecretKey, protocols: &[&str]) -> io::Result<Self> {
        let handshake = watch::Sender::new(Handshake::new(key, protocols)?);
        Ok(Self { key: key.clone(), handshake, dialling: Mutex::default() })
    }

    pub(crate) fn set_protocols(&self, protocols: &[&str]) -> io::Result<()> {
        if self.handshake.borrow().protocols != protocols {
            self.handshake.send_replace(Handshake::new(&self.key, protocols)?);
        }
        Ok(())
    }

    /// Each socket needs a `reset_key` of its own (RFC 9000, 21.11). A socket answers a packet for
    /// a connection that it does not have with the token that ends that connection, so a shared key
    /// would let anyone end the connections of another socket.
    fn bind(
        &self,
        address: SocketAddr,
        reset_key: &[u8; 32],
        server: Option<ServerConfig>,
    ) -> io::Result<Endpoint> {
        let mut endpoint =
            EndpointConfig::new(Arc::new(hmac::Key::new(hmac::HMAC_SHA256, reset_key)));
        // The default ids would not be recognised after a restart.
        endpoint.cid_generator(|| Box::new(RandomConnectionIdGenerator::new(8)));
        endpoint.min_reset_interval(Duration::from_millis(1));
        endpoint.max_udp_payload_size(MAX_DATAGRAM_BYTES).map_err(io::Error::other)?;

        let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
        if address.is_ipv6() {
            socket.set_only_v6(false)?;
        }
        let granted = enlarge_buffers(&socket);
        if server.is_some() && granted < SOCKET_BUFFER_BYTES && !address.ip().is_loopback() {
            let remedy = udp_buffer_remedy();
            tracing::warn!(
                "the UDP buffer has only {granted} bytes, which slows large transfers; run: {remedy}"
            );
        }
        socket.bind(&address.into())?;
        let socket = Arc::new(socket::Socket::new(socket.into())?);
        Endpoint::new_with_abstract_socket(endpoint, server, socket, Arc::new(quinn::TokioRuntime))
    }

    pub fn listen(&self, address: SocketAddr) -> io::Result<Endpoint> {
        // With a reset key that outlives the process, a restarted server can tell its peers at
        // once that their connections are gone.
        let reset_key = match address.port() {
            0 => dbqs_crypto::system_bytes()?,
            _ => *self.key.derive("dbqs quic reset", address.to_string().as_bytes()),
        };
        let server = ServerConfig::clone(&self.handshake.borrow().server);
        self.bind(address, &reset_key, Some(server))
    }

    fn dialler(&self, ipv6: bool) -> io::Result<Endpoint> {
        let mut dialling = self.dialling.lock().unwrap_or_else(PoisonError::into_inner);
        let fits = |it: &&Endpoint| it.local_addr().is_ok_and(|local| local.is_ipv6() == ipv6);
        if let Some(endpoint) = dialling.iter().find(fits) {
            return Ok(endpoint.clone());
        }
        let any = if ipv6 { Ipv6Addr::UNSPECIFIED.into() } else { Ipv4Addr::UNSPECIFIED.into() };
        let endpoint = self.bind(SocketAddr::new(any, 0), &dbqs_crypto::system_bytes()?, None)?;
        dialling.push(endpoint.clone());
        Ok(endpoint)
    }

    /// Resolves the name anew, and takes the first of its addresses that answers. A name that does
    /// not resolve gives [`io::ErrorKind::NotFound`].
    pub async fn connect(&self, address: &str) -> io::Result<(Connection, PublicKey)> {
        let attempt = |resolved: SocketAddr| {
            Box::pin(async move {
                let dialler = self.dialler(resolved.is_ipv6())?;
                let client = self.handshake.borrow().client.clone();
                let connecting = dialler.connect_with(client, resolved, "dbqs");
                io::Result::Ok(connecting.map_err(io::Error::other)?.await?)
            })
        };
        let resolved = tokio::net::lookup_host(address).await.into_iter().flatten();
        let attempts: Vec<_> = resolved.map(attempt).collect();
        if attempts.is_empty() {
            return Err(io::Error::new(io::ErrorKind::NotFound, "the name does not resolve"));
        }
        let (connection, _) =
            tokio::time::timeout(limits::HANDSHAKE_TIMEOUT, select_ok(attempts)).await??;
        let key = tls::peer_key(&connection).ok_or(io::ErrorKind::InvalidData)?;
        Ok((connection, key))
    }

    pub fn close(&self) {
        let dialling = self.dialling.lock().unwrap_or_else(PoisonError::into_inner);
        dialling.iter().for_each(|endpoint| endpoint.close(0u32.into(), b""));
    }
}
