//! Cuts a stream into chunks, and stores several at a time.

use std::{collections::VecDeque, fmt, time::Duration};

use bytes::{BufMut, Bytes, BytesMut};
use dbqs_config::{Level, Time};
use dbqs_dht::{
    client::{
        Task,
        jobs::{Commit, Write},
    },
    protocol::{
        coding::Layout,
        manifest::{Builder, CHUNK_BYTES, LINKS_PER_RECORD, Link},
        object::{Draft, Name},
        upload::{UploadId, UploadName},
    },
};
use tokio::{
    io::{AsyncRead, AsyncReadExt},
    task::JoinHandle,
};

use crate::{
    Bucket, Client, Error, Metadata, Result, Version, namespace::Namespace, window::Place,
    write::FirstRound,
};

/// Chunks that are stored wait behind one that is not, up to this many.
const MAX_UNLINKED: usize = 64;
const MAX_BYTES: u64 = 5 << 40;
/// From this size on, a value is stored as a chunk if the cluster codes, although its record could hold it.
/// That halves its bytes, and costs one more round to write and to read.
pub(crate) const SHORTEST_CODED_BYTES: usize = 96 << 10;

/// Where pieces belong.
#[derive(Clone)]
pub(crate) enum Home {
    Record(Namespace, UploadName),
    Blob,
}

pub(crate) struct Writer {
    client: Client,
    home: Home,
    /// Whether it is known if the upload has an id, which depends on the cluster's level.
    is_named: bool,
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

impl Home {
    /// The pending chunk or the blob that holds a stretch of the value.
    fn leaf(&self, client: &Client, plain: Bytes) -> Result<Draft> {
        Ok(match self {
            Self::Record(namespace, upload) => {
                upload.chunk(namespace.encrypt_chunk(upload, &{ plain })?, client.layout())
            }
            Self::Blob => Draft::blob(client.shared.profile.account, plain),
        })
    }

    /// The same for a node of the manifest, which is not encrypted.
    fn node(&self, client: &Client, node: Bytes) -> Draft {
        match self {
            Self::Record(_, upload) => upload.chunk(node.into(), client.layout()),
            Self::Blob => Draft::blob_node(client.shared.profile.account, node),
        }
    }
}

async fn store(client: Client, home: Home, place: Option<Place>, plain: Bytes) -> Result<Link> {
    let (size, draft) = (plain.len() as u64, home.leaf(&client, plain)?);
    let link = draft.link(size, false);
    client
        .run_in(&client.shared.uploads, place, Task::Write { draft, after: None })
        .await
        .map(|_| link)
}

impl Writer {
    pub fn new(client: Client, home: Home) -> Self {
        let (buffer, in_flight, tree) = Default::default();
        Self {
            client,
            home,
            is_named: false,
            buffer,
            in_flight,
            tree,
            size: 0,
            lease: None,
            broken: false,
        }
    }

    /// Makes it write the upload with this id. Call it before anything is written.
    pub fn name(&mut self, id: Option<UploadId>) {
        if let Home::Record(_, upload) = &mut self.home {
            (upload.id, self.is_named) = (id, true);
        }
    }

    /// Gives the upload a random id, unless it has been named or the cluster is at level 1.
    async fn name_by_level(&mut self) -> Result<()> {
        let (false, Home::Record(_, upload)) = (self.is_named, &self.home) else { return Ok(()) };
        if self.client.level().is_none() {
            // Any operation brings the configuration, or says why it cannot.
            self.client.run(Task::NextVersion(upload.record.clone())).await?;
        }
        let id = UploadId(dbqs_crypto::system_bytes()?);
        self.name(Some(id).filter(|_| self.client.level() >= Some(Level::TWO)));
        Ok(())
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
        let (Some((since, renewals)), Some(after), Home::Record(_, upload)) =
            (self.lease, self.renew_after(), &self.home)
        else {
            return Ok(());
        };
        if since + after <= dbqs_net::now() {
            let upload = upload.clone();
            self.lease = Some((dbqs_net::now(), renewals + 1));
            self.drain(0).await?;
            self.client.run_job(Commit::renewal(upload, renewals + 1, self.tree.links())).await?;
        }
        Ok(())
    }

    async fn send_buffer(&mut self) -> Result<()> {
        self.grow(self.buffer.len() as u64)?;
        self.name_by_level().await?;
        let place = self.enter_window().await?;
        self.lease.get_or_insert((dbqs_net::now(), 0));
        let chunk =
            std::mem::replace(&mut self.buffer, BytesMut::with_capacity(CHUNK_BYTES)).freeze();
        self.in_flight.push_back(tokio::spawn(store(
            self.client.clone(),
            self.home.clone(),
            place,
            chunk,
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
            self.push(oldest.await.or(Err(Error::Closed))??);
            self.store_nodes().await?;
        }
        Ok(())
    }

    fn push(&mut self, link: Link) {
        self.tree.push(link, &|node| self.home.node(&self.client, node));
    }

    /// In order, so that a node is stored only after all that it links to.
    async fn store_nodes(&mut self) -> Result<()> {
        for draft in std::mem::take(&mut self.tree.nodes) {
            self.client.run(Task::Write { draft, after: None }).await?;
        }
        Ok(())
    }

    /// Appends what an earlier writer has stored in the same home.
    pub async fn append(&mut self, links: Vec<Link>) -> Result<()> {
        for link in links {
            self.grow(link.size)?;
            self.push(link);
        }
        self.store_nodes().await
    }

    /// All that has been written, if none of it has been stored as a chunk yet.
    pub fn take_only_chunk(&mut self) -> Result<Option<Bytes>> {
        if self.size > 0 {
            return Ok(None);
        }
        self.begin()?;
        Ok(Some(std::mem::take(&mut self.buffer).freeze()))
    }

    /// Stores the rest, and gives at most `most` links to the whole.
    pub async fn finish(&mut self, most: usize) -> Result<Vec<Link>> {
        self.begin()?;
        if !self.buffer.is_empty() || (self.size == 0 && matches!(self.home, Home::Blob)) {
            self.send_buffer().await?;
        }
        self.drain(0).await?;
        let links = self.tree.finish(most, &|node| self.home.node(&self.client, node));
        self.store_nodes().await.map(|()| links)
    }
}

/// A value on its way in. Nobody can read it before [`Upload::finish`]; dropped, it leaves only
/// pieces that the cluster collects.
pub struct Upload {
    pub(crate) bucket: Bucket,
    pub(crate) name: Name,
    pub(crate) writer: Writer,
    /// For a value of one chunk, if it has been made already.
    pub(crate) first_round: Option<FirstRound>,
}

impl Upload {
    pub(crate) fn new(bucket: Bucket, name: Name) -> Self {
        let writer = Writer::new(
            bucket.client.clone(),
            Home::Record(bucket.namespace.clone(), UploadName { record: name.clone(), id: None }),
        );
        Self { bucket, name, writer, first_round: None }
    }

    /// Appends bytes. Call it, if need be with none, at least twice within the cluster's
    /// `upload_lease`. After an error or a cancelled call, the upload cannot be finished.
    pub async fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.writer.write(bytes).await
    }

    /// Makes all that was written the key's value.
    pub async fn finish(mut self, metadata: Metadata) -> Result<Version> {
        match self.writer.take_only_chunk()? {
            Some(value) => self.finish_short(value, metadata).await,
            None => {
                let commit = self.commit_of_all_chunks(metadata).await?;
                self.bucket.store(&self.name, Write::Chunked(commit.into()), None).await
            }
        }
    }

    /// Stores the chunks that are left, and returns the job that makes them the key's value.
    pub(crate) async fn commit_of_all_chunks(&mut self, metadata: Metadata) -> Result<Commit> {
        let metadata = self.bucket.namespace.encrypt_metadata(&self.name, metadata)?;
        let links = self.writer.finish(LINKS_PER_RECORD).await?;
        Ok(Commit::new(self.upload_name(), metadata, links))
    }

    /// The job that stores `value` as the only chunk, and makes that the key's value.
    pub(crate) async fn commit_of_one_chunk(
        &mut self,
        value: Bytes,
        metadata: Metadata,
    ) -> Result<Commit> {
        self.writer.name_by_level().await?;
        let metadata = self.bucket.namespace.encrypt_metadata(&self.name, metadata)?;
        let (size, chunk) =
            (value.len() as u64, self.writer.home.leaf(&self.bucket.client, value)?);
        Ok(Commit::of_one_chunk(self.upload_name(), metadata, (chunk, size)))
    }

    /// Makes `value` the key's value. It must fit in one chunk, and nothing else must have been written.
    pub(crate) async fn finish_short(
        mut self,
        value: Bytes,
        metadata: Metadata,
    ) -> Result<Version> {
        // An only writer is promised one round.
        if value.len() >= SHORTEST_CODED_BYTES && !self.bucket.is_only_writer() {
            self.writer.name_by_level().await?;
            if self.upload_name().id.is_some() && self.bucket.client.layout() != Layout::UNCODED {
                let commit = self.commit_of_one_chunk(value, metadata).await?;
                return self
                    .bucket
                    .store(&self.name, Write::Chunked(commit.into()), self.first_round)
                    .await;
            }
        }
        let draft = self.bucket.draft(self.name.clone(), &value, metadata)?;
        self.bucket.write(&self.name, draft, self.first_round).await
    }

    fn upload_name(&self) -> UploadName {
        let id = if let Home::Record(_, upload) = &self.writer.home { upload.id } else { None };
        UploadName { record: self.name.clone(), id }
    }
}

impl fmt::Debug for Upload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Upload").field("key", &self.name.key).finish_non_exhaustive()
    }
}
