//! Three members of etcd, and the little of its gRPC interface that the benchmark needs.

use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bytes::{BufMut, Bytes, BytesMut};
use dbqs_tests::{Cluster, Process, http_get, wait_until};
use prost::Message;

/// Serves for both a put and a range request, which is linearizable unless it says otherwise.
#[derive(Message)]
struct Request {
    #[prost(string, tag = "1")]
    key: String,
    #[prost(bytes = "bytes", tag = "2")]
    value: Bytes,
}

#[derive(Message)]
struct Found {
    #[prost(message, repeated, tag = "2")]
    pairs: Vec<Pair>,
}

#[derive(Message)]
struct Pair {
    #[prost(bytes = "bytes", tag = "5")]
    value: Bytes,
}

/// A put on the condition that the key was last changed in some revision.
#[derive(Message)]
struct Transaction {
    #[prost(message, optional, tag = "1")]
    compare: Option<Compare>,
    #[prost(message, optional, tag = "2")]
    success: Option<Operation>,
}

#[derive(Message)]
struct Compare {
    #[prost(int32, tag = "2")]
    target: i32,
    #[prost(string, tag = "3")]
    key: String,
    #[prost(int64, optional, tag = "6")]
    mod_revision: Option<i64>,
}

/// The value of `target` that compares the revision of the last change.
const MOD_REVISION: i32 = 2;

#[derive(Message)]
struct Operation {
    #[prost(message, optional, tag = "2")]
    put: Option<Request>,
}

#[derive(Message)]
struct Transacted {
    #[prost(message, optional, tag = "1")]
    header: Option<Header>,
    #[prost(bool, tag = "2")]
    succeeded: bool,
}

#[derive(Message)]
struct Header {
    #[prost(int64, tag = "3")]
    revision: i64,
}

pub struct Etcd {
    pub version: String,
    pub members: Vec<Process>,
    pub client: Client,
    _home: Cluster,
}

/// It talks to the leader, which is etcd's shortest path.
#[derive(Clone)]
pub struct Client(h2::client::SendRequest<Bytes>);

impl Etcd {
    pub async fn start() -> Result<Self> {
        let version = Command::new("etcd")
            .arg("--version")
            .output()
            .context("cannot run etcd; install etcd-server")?;
        let version = String::from_utf8(version.stdout)?
            .lines()
            .next()
            .unwrap_or_default()
            .replace(" Version:", "");
        let home = Cluster::empty();
        let url = |port: u16| format!("http://{}", home.address(port));
        let peers: Vec<_> = (1..=3).map(|at| format!("e{at}={}", url(10 + at))).collect();
        let member = |at: u16| {
            let mut command = Command::new("etcd");
            command.current_dir(home.root()).args([
                "--name",
                &format!("e{at}"),
                "--initial-cluster",
                &peers.join(","),
            ]);
            command.args(["--listen-client-urls", &url(at), "--advertise-client-urls", &url(at)]);
            command.args([
                "--listen-peer-urls",
                &url(10 + at),
                "--initial-advertise-peer-urls",
                &url(10 + at),
            ]);
            command.args(["--quota-backend-bytes", "8000000000"]);
            Process::spawn(&mut command, home.path(&format!("e{at}.log")))
        };
        let (members, mut leader) = ((1..=3).map(member).collect(), None);
        wait_until("etcd has a leader", || {
            let leads = |at: &u16| {
                http_get(home.ports.base + at, "/metrics")
                    .is_some_and(|it| it.1.contains("etcd_server_is_leader 1"))
            };
            leader = (1..=3).find(leads);
            leader.is_some()
        });
        let stream = tokio::net::TcpStream::connect(home.address(leader.unwrap())).await?;
        stream.set_nodelay(true)?;
        let (client, connection) = h2::client::Builder::new()
            .initial_connection_window_size(5 << 20)
            .handshake(stream)
            .await?;
        tokio::spawn(connection);
        Ok(Self { version, members, client: Client(client), _home: home })
    }
}

impl Client {
    async fn call(&self, method: &'static str, request: impl Message) -> Result<Bytes> {
        let mut body = BytesMut::with_capacity(5 + request.encoded_len());
        body.put_u8(0);
        body.put_u32(request.encoded_len() as u32);
        request.encode(&mut body)?;
        let head = http::Request::post(http::Uri::from_static(method))
            .header("content-type", "application/grpc")
            .header("te", "trailers");
        let (response, mut sending) =
            self.0.clone().ready().await?.send_request(head.body(())?, false)?;
        sending.send_data(body.freeze(), true)?;
        let (mut stream, mut answer) = (
            tokio::time::timeout(Duration::from_secs(30), response).await??.into_body(),
            BytesMut::new(),
        );
        while let Some(piece) = stream.data().await.transpose()? {
            stream.flow_control().release_capacity(piece.len())?;
            answer.put(piece);
        }
        let trailers = stream.trailers().await?.unwrap_or_default();
        ensure!(
            trailers.get("grpc-status").is_some_and(|it| it == "0"),
            "etcd refused: {trailers:?}"
        );
        Ok(answer.freeze().slice(5..))
    }

    pub async fn put(&self, key: String, value: Bytes) -> Result<()> {
        self.call("http://etcd/etcdserverpb.KV/Put", Request { key, value }).await.map(drop)
    }

    /// Gives the new revision, unless the key was not at `revision`. That is zero for a key that is absent.
    pub async fn put_if(&self, key: String, value: Bytes, revision: i64) -> Result<Option<i64>> {
        let compare =
            Compare { target: MOD_REVISION, key: key.clone(), mod_revision: Some(revision) };
        let success = Operation { put: Some(Request { key, value }) };
        let transaction = Transaction { compare: Some(compare), success: Some(success) };
        let done =
            Transacted::decode(self.call("http://etcd/etcdserverpb.KV/Txn", transaction).await?)?;
        Ok(done.header.filter(|_| done.succeeded).map(|it| it.revision))
    }

    pub async fn get(&self, key: String) -> Result<Option<Bytes>> {
        let answer = self
            .call("http://etcd/etcdserverpb.KV/Range", Request { key, value: Bytes::new() })
            .await?;
        Ok(Found::decode(answer)?.pairs.pop().map(|pair| pair.value))
    }
}
