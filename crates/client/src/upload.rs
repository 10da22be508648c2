//! Cuts a stream into chunks, and stores several at a time.

use std::{collections::VecDeque, fmt, time::Duration};

use bytes::{BufMut, Bytes, BytesMut};
use dbqs_config::Time;
use dbqs_dht::{
    client::{Task, jobs::Commit},
    protocol::{
        manifest::{Builder, CHUNK_BYTES, LINKS_PER_RECORD, Link},
        object::{self, Draft, Name},
    },
};
use tokio::{
    io::{AsyncRead, AsyncReadExt},
    task::JoinHandle,
};

use crate::{
    Bucket, Client, Error, Metadata, Result, Version, namespace::Namespace, window::Place,
};

/// Chunks that are stored wait behind one that is not, up to this many.
const MAX_UNLINKED: usize = 64;
const MAX_BYTES: u64 = 5 << 40;

/// Where pieces belong.
#[derive(Clone)]
pub(crate) enum Home {
    Record(Namespace, Name),
    Blob,
}

pub(crate) struct Writer {
    client: Client,
    home: Home,
    /// A full one is held back until more comes: a value of one chunk needs no manifest.
    buffer: BytesMut,
    in_flight: VecDeque<JoinHandle<Result<Link>>>,
    tree: Builder,
    size: u64,
    /// When the chunks' lease last began, and how often it has been renewed.
    lease: Option<(Time, u64)>,
    /// A piece has failed or was cancelled, so what is left would have a hole.
    broken: bool,
}

async fn store(
    client: Client,
    home: Home,
    place: Option<Place>,
    bytes: Bytes,
    is_node: bool,
) -> Result<Link> {
    let size = bytes.len() as u64;
    let pending = object::Version::pending(0);
    let draft = match home {
        Home::Record(_, name) if is_node => Draft::chunk(&name, pending, bytes),
        Home::Record(namespace, name) => {
            Draft::chunk(&name, pending, namespace.encrypt_value(&name, &{ bytes })?)
        }
        Home::Blob if is_node => Draft::blob_node(client.shared.account, bytes),
        Home::Blob => Draft::blob(client.shared.account, bytes),
    };
    let link =
        Link { content: draft.header().content, length: draft.header().length, size, is_node };
    client
        .run_in(&client.shared.uploads, place, Task::Write { draft, after: None })
        .await
        .map(|_| link)
}

impl Writer {
    pub fn new(client: Client, home: Home) -> Self {
        let (buffer, in_flight, tree) = Default::default();
        Self { client, home, buffer, in_flight, tree, size: 0, lease: None, broken: false }
    }

    /// Marks the writer broken until the call ends, so that a call that fails or is dropped leaves it so.
    fn begin(&mut self) -> Result<()> {
        match std::mem::replace(&mut self.broken, true) {
            true => Err(Error::InvalidArgument(
                "an earlier write to this upload failed; begin a new one".into(),
            )),
            false => Ok(()),
        }
    }

    pub async fn write(&mut self, mut bytes: &[u8]) -> Result<()> {
        self.begin()?;
        while !bytes.is_empty() {
            if self.buffer.len() == CHUNK_BYTES {
                self.send_buffer().await?;
            }
            let (now, later) = bytes.split_at(bytes.len().min(CHUNK_BYTES - self.buffer.len()));
            self.buffer.put_slice(now);
            bytes = later;
        }
        self.renew_when_due().await?;
        self.broken = false;
        Ok(())
    }

    pub async fn copy_from(&mut self, mut reader: impl AsyncRead + Unpin) -> Result<()> {
        let mut block = Vec::with_capacity(64 << 10);
        loop {
            // Input that pauses must not let the lease run out.
            let patience = self.renew_after().map_or(Duration::MAX, |after| after / 4);
            match tokio::time::timeout(patience, reader.read_buf(&mut block)).await {
                Ok(Ok(0)) => return Ok(()),
                Ok(Err(error)) => return Err(error.into()),
                _ => self.write(&block).await?,
            }
            let filled = block.len() == block.capacity();
            block.clear();
            block.reserve(if filled { CHUNK_BYTES } else { 0 });
        }
    }

    fn renew_after(&self) -> Option<Duration> {
        let configuration = self.client.shared.driver.configuration.borrow();
        self.lease.and(configuration.as_ref().map(|it| it.policy().upload_lease / 2))
    }

    async fn renew_when_due(&mut self) -> Result<()> {
        let (Some((since, renewals)), Some(after), Home::Record(_, name)) =
            (self.lease, self.renew_after(), &self.home)
        else {
            return Ok(());
        };
        if since + after <= dbqs_net::now() {
            let name = name.clone();
            self.lease = Some((dbqs_net::now(), renewals + 1));
            self.drain(0).await?;
            self.client.run_job(Commit::renewal(name, renewals + 1, self.tree.links())).await?;
        }
        Ok(())
    }

    async fn send_buffer(&mut self) -> Result<()> {
        self.grow(self.buffer.len() as u64)?;
        let place = self.enter_window().await?;
        self.lease.get_or_insert((dbqs_net::now(), 0));
        let chunk =
            std::mem::replace(&mut self.buffer, BytesMut::with_capacity(CHUNK_BYTES)).freeze();
        self.in_flight.push_back(tokio::spawn(store(
            self.client.clone(),
            self.home.clone(),
            place,
            chunk,
            false,
        )));
        self.renew_when_due().await
    }

    /// Waits for a place for the next chunk. Fails if an earlier one has.
    async fn enter_window(&mut self) -> Result<Option<Place>> {
        let place = self.client.in_turn(self.client.shared.uploads.enter(self.buffer.len())).await;
        let ended = self.in_flight.iter().take_while(|it| it.is_finished()).count();
        // A chunk that has timed out names the servers, so its error is the one to give.
        let left = if place.is_ok() { self.in_flight.len() - ended } else { 0 };
        self.drain(left.min(MAX_UNLINKED)).await.and(place)
    }

    fn grow(&mut self, bytes: u64) -> Result<()> {
        self.size = self.size.saturating_add(bytes);
        if self.size > MAX_BYTES {
            Err(Error::TooLarge { what: "value", limit: MAX_BYTES })
        } else {
            Ok(())
        }
    }

    async fn drain(&mut self, down_to: usize) -> Result<()> {
        while let Some(oldest) =
            (self.in_flight.len() > down_to).then(|| self.in_flight.pop_front()).flatten()
        {
            self.tree.push(oldest.await.or(Err(Error::Closed))??);
            self.store_nodes().await?;
        }
        Ok(())
    }

    /// In order, so that a node is stored only after all that it links to.
    async fn store_nodes(&mut self) -> Result<()> {
        for node in std::mem::take(&mut self.tree.nodes) {
            store(self.client.clone(), self.home.clone(), None, node, true).await?;
        }
        Ok(())
    }

    /// Appends what an earlier writer has stored in the same home.
    pub async fn append(&mut self, links: Vec<Link>) -> Result<()> {
        for link in links {
            self.grow(link.size)?;
            self.tree.push(link);
        }
        self.store_nodes().await
    }

    /// Stores the rest, and gives at most `most` links to the whole.
    pub async fn finish(mut self, most: usize) -> Result<Vec<Link>> {
        self.begin()?;
        if !self.buffer.is_empty() || (self.size == 0 && matches!(self.home, Home::Blob)) {
            self.send_buffer().await?;
        }
        self.drain(0).await?;
        let links = self.tree.finish(most);
        self.store_nodes().await.map(|()| links)
    }
}

/// A value on its way in. Nobody can read it before [`Upload::finish`]; dropped, it leaves only
/// pieces that the cluster collects.
pub struct Upload {
    bucket: Bucket,
    name: Name,
    pub(crate) writer: Writer,
    /// For a value of one chunk, if it has been picked already.
    pub(crate) version: Option<object::Version>,
}

impl Upload {
    pub(crate) fn new(bucket: Bucket, name: Name) -> Self {
        let writer = Writer::new(
            bucket.client.clone(),
            Home::Record(bucket.namespace.clone(), name.clone()),
        );
        Self { bucket, name, writer, version: None }
    }

    /// Appends bytes. Call it, if need be with none, at least twice within the cluster's
    /// `upload_lease`. After an error or a cancelled call, the upload cannot be finished.
    pub async fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.writer.write(bytes).await
    }

    /// Makes all that was written the key's value.
    pub async fn finish(mut self, metadata: Metadata) -> Result<Version> {
        if self.writer.size == 0 {
            self.writer.begin()?;
            let (key, value) = (self.name.key.clone(), &self.writer.buffer);
            let draft = self.bucket.draft(self.name, value, metadata)?;
            return match self.version {
                Some(version) => self.bucket.write_at(version, draft).await,
                None => self.bucket.write(&key, draft).await,
            };
        }
        let metadata = self.bucket.namespace.encrypt_metadata(&self.name, metadata)?;
        let links = self.writer.finish(LINKS_PER_RECORD).await?;
        let commit = Commit::new(self.name.clone(), metadata, links);
        self.bucket.in_order(&self.name.key, |_| self.bucket.client.run_job(commit)).await
    }
}

impl fmt::Debug for Upload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Upload").field("key", &self.name.key).finish_non_exhaustive()
    }
}
