use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::{fmt, path::Path, sync::Arc, time::Duration};

use dbqs_config::{Level, Time, account::Grant};
use dbqs_crypto::PublicKey;
use dbqs_dht::{
    client::{
        Done, Failure, Found, Task,
        jobs::{Job, resolve},
    },
    protocol::{coding::Layout, manifest::CHUNK_BYTES},
};
use futures_util::{StreamExt, stream::FuturesUnordered};
use tokio::sync::{OnceCell, Semaphore, oneshot};

use crate::{
    Bucket, Error, Result,
    driver::{self, Caller, Input},
    namespace::{Namespace, check_bucket_name},
    profile::Profile,
    remembered,
    settings::Leases,
    share::Shares,
    turns::Turns,
    window::{Place, Window},
};

/// Calls beyond this many bytes in flight wait their turn. Each call counts for a share too. The
/// chunks of a transfer wait for their [`Window`] instead, so that they hold up no small call.
const BYTES_IN_FLIGHT: usize = 32 << 20;
const BYTES_PER_CALL: usize = 32 << 10;
/// The most chunks in flight. Each that goes out is in memory about three times.
const CHUNKS_GOING_OUT: usize = 12;
const CHUNKS_COMING_IN: usize = 32;
/// How many chunks all downloads together may read ahead, beyond their own few.
const SPARE_READ_AHEAD: usize = 32;

/// One account's connection to a cluster. It is cheap to clone, and clones share everything.
#[derive(Clone)]
pub struct Client {
    pub(crate) shared: Arc<Shared>,
    pub(crate) timeout: Duration,
}

pub(crate) struct Shared {
    pub profile: Profile,
    pub public_key: PublicKey,
    /// Of a key that is not the first, once a configuration has shown it.
    pub grant: OnceCell<Grant>,
    pub driver: driver::Handle,
    pub shares: Shares,
    pub uploads: Window,
    pub downloads: Window,
    pub read_ahead: Arc<Semaphore>,
    /// Conditional writes of one key queue here, or they would outbid each other.
    pub conditional_turns: Turns<()>,
    pub settings: Leases,
    in_flight: Semaphore,
    /// About the longest value of late. The next read is taken to be as long.
    read_bytes: AtomicUsize,
}

/// Options for opening a [`Client`].
#[derive(Debug, Clone)]
#[must_use]
pub struct ClientBuilder {
    timeout: Duration,
    seeds: Vec<String>,
}

impl ClientBuilder {
    /// How long each quorum operation may wait. The time in which its bytes move over a slow link
    /// does not count. The default is 30 seconds.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// Another `HOST:PORT` to ask for the configuration. It need not be trusted.
    pub fn seed(mut self, address: impl Into<String>) -> Self {
        self.seeds.push(address.into());
        self
    }

    /// Reads the profile and starts connecting. It does not wait for a server; the first call does.
    pub async fn open(self, profile: impl AsRef<Path>) -> Result<Client> {
        self.open_with(profile.as_ref(), Profile::read(profile.as_ref())?)
    }

    /// For a profile that has been read from `path`.
    pub(crate) fn open_with(self, path: &Path, mut profile: Profile) -> Result<Client> {
        for seed in &self.seeds {
            dbqs_config::check_address(seed)
                .map_err(|it| Error::InvalidArgument(it.to_string()))?;
        }
        profile.cluster.seeds.splice(..0, self.seeds);
        let driver = driver::spawn(&profile, remembered::path_for(path))?;
        if profile.cluster.seeds.is_empty() && driver.configuration.borrow().is_none() {
            let cause = "`servers` lists no address; add one, or give a seed";
            return Err(dbqs_files::FileError::new(path, cause).into());
        }
        let shares = Shares::load(path, &profile, &driver)?;
        let in_flight = Semaphore::new(BYTES_IN_FLIGHT);
        let shared = Shared {
            public_key: profile.key.public(),
            profile,
            grant: OnceCell::new(),
            driver,
            shares,
            uploads: Window::up_to(CHUNKS_GOING_OUT),
            downloads: Window::up_to(CHUNKS_COMING_IN),
            read_ahead: Arc::new(Semaphore::new(SPARE_READ_AHEAD)),
            conditional_turns: Turns::default(),
            settings: Leases::default(),
            in_flight,
            read_bytes: AtomicUsize::new(0),
        };
        Ok(Client { shared: Arc::new(shared), timeout: self.timeout })
    }
}

impl Client {
    /// Opens the account in a profile, such as the `client.toml` that `dbqs init` writes.
    pub async fn from_profile(profile: impl AsRef<Path>) -> Result<Self> {
        Self::builder().open(profile).await
    }

    /// Sets options before opening a profile.
    pub fn builder() -> ClientBuilder {
        ClientBuilder { timeout: Duration::from_secs(30), seeds: Vec::new() }
    }

    /// A clone whose operations have another time-out.
    #[must_use]
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        Self { shared: self.shared.clone(), timeout }
    }

    /// One of the account's buckets, which needs no creating, or one that it has imported. A name is 1 to 63 letters, digits, `-`,
    /// `_` or `.`, and starts with a letter or digit. It must be in the key's scope.
    pub fn bucket(&self, name: &str) -> Result<Bucket> {
        check_bucket_name(name)?;
        let namespace =
            self.shared.shares.get(name).or_else(|| Namespace::own(&self.shared.profile, name));
        let namespace = namespace.ok_or_else(|| Error::OutOfScope { bucket: Some(name.into()) })?;
        Ok(Bucket::new(self.clone(), name, namespace))
    }

    /// Closes the connections of this client and all its clones.
    ///
    /// A write returns when a quorum has it. Call this before the process ends, to give its copies
    /// for the other replicas a moment to arrive.
    pub async fn close(self) {
        let (closed, done) = oneshot::channel();
        self.shared.driver.inputs.send(Input::Close(Some(closed))).ok();
        done.await.ok();
    }

    /// The cluster's level, if any configuration is known.
    pub(crate) fn level(&self) -> Option<Level> {
        self.shared.driver.configuration.borrow().as_ref().map(|it| it.level())
    }

    /// How the cluster's groups cut a chunk, as far as is known.
    pub(crate) fn layout(&self) -> Layout {
        let configuration = self.shared.driver.configuration.borrow();
        configuration.as_ref().map_or(Layout::UNCODED, |it| Layout::of(it.ring()))
    }

    pub(crate) async fn run(&self, task: Task) -> Result<Done> {
        let bytes = match &task {
            Task::Write { draft, .. } | Task::Store(draft) | Task::Agree { draft, .. } => {
                draft.value_bytes()
            }
            Task::Fetch(_) => CHUNK_BYTES,
            Task::FetchStretch(_, stretch) => stretch.range.len(),
            Task::Read { with_value: true, .. } => self.shared.read_bytes.load(Relaxed),
            _ => 0,
        };
        let started = dbqs_net::now();
        let room = self.shared.in_flight.acquire_many((bytes + BYTES_PER_CALL) as u32);
        let _room = self.in_turn(room).await?.map_err(|_| Error::Closed)?;
        let timeout = self.deadline(started).saturating_sub(dbqs_net::now());
        Ok(self.start(task, timeout, None).await?.0)
    }

    /// Runs a task that moves one piece, with the place that `window` has given it.
    pub(crate) async fn run_in(
        &self,
        window: &Window,
        place: Option<Place>,
        task: Task,
    ) -> Result<Done> {
        if place.is_none() {
            return self.run(task).await;
        }
        let began = dbqs_net::now();
        let (done, place) = self.start(task, self.timeout, place).await?;
        let (took, distance) = (dbqs_net::now() - began, self.shared.driver.gauges.distance());
        place.into_iter().for_each(|place| window.arrived(took, distance, place));
        Ok(done)
    }

    async fn start(
        &self,
        task: Task,
        timeout: Duration,
        place: Option<Place>,
    ) -> Result<(Done, Option<Place>)> {
        if self.shared.public_key != self.shared.profile.account {
            Box::pin(self.demand_for(&task)).await?;
        }
        let (done, outcome) = oneshot::channel();
        let start = Input::Start { task: task.into(), timeout, caller: Caller { done, place } };
        self.shared.driver.inputs.send(start).map_err(|_| Error::Closed)?;
        outcome.await.map_err(|_| Error::Closed)?
    }

    pub(crate) async fn run_job<J: Job>(&self, mut job: J) -> Result<J::Output> {
        let mut running = FuturesUnordered::new();
        loop {
            while let Some((step, task)) = job.poll_task() {
                running.push(async move { (step, self.run(task).await) });
            }
            let Some((step, done)) = running.next().await else { return Ok(job.finish()) };
            let failed =
                |error| Error::from_failure(Failure { error, outcome_unknown: false }, Vec::new());
            let handled = done.and_then(|done| job.handle_done(step, done).map_err(failed));
            handled.map_err(|error| {
                if job.has_written() { Error::Unfinished(error.into()) } else { error }
            })?;
        }
    }

    /// When a wait behind other calls ends, unless they make further progress.
    fn deadline(&self, began: Time) -> Time {
        began.max(self.shared.driver.gauges.progressed_at()).saturating_add(self.timeout)
    }

    /// Waits behind this client's other calls, until they have made no progress for the time-out.
    pub(crate) async fn in_turn<T>(&self, turn: impl Future<Output = T>) -> Result<T> {
        let (began, mut turn) = (dbqs_net::now(), std::pin::pin!(turn));
        let mut left = self.timeout;
        loop {
            if let Ok(ready) = tokio::time::timeout(left, &mut turn).await {
                return Ok(ready);
            }
            left = self.deadline(began).checked_sub(dbqs_net::now()).ok_or(Error::Busy)?;
        }
    }

    /// A tombstone reads as absent, and a pointer as the version that it stands for.
    pub(crate) async fn read(&self, task: Task) -> Result<Option<Box<Found>>> {
        let with_value = matches!(task, Task::Read { with_value: true, .. });
        let Done::Read(mut found) = self.run(task).await? else { return Err(Error::Closed) };
        if let Some(pointer) = found.take_if(|it| it.header.is_pointer()) {
            found =
                Box::pin(self.run_job(resolve(&pointer.header, with_value))).await?.map(Box::new);
        }
        if let Some(value) =
            found.as_ref().filter(|it| it.header.chunk().is_none()).and_then(|it| it.value.as_ref())
        {
            let before = self.shared.read_bytes.load(Relaxed);
            self.shared.read_bytes.store(value.len().max(before - before / 8), Relaxed);
        }
        Ok(found.filter(|found| !found.header.is_tombstone()))
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client")
            .field("account", &self.shared.profile.account)
            .finish_non_exhaustive()
    }
}
