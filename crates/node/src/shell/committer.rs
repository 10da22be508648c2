//! The thread that writes to the store. It commits batches, and lets the store work in between.

use std::{
    sync::{Arc, Mutex, MutexGuard, PoisonError, mpsc},
    thread::JoinHandle,
    time::Duration,
};

use dbqs_config::{Level, Time};
use dbqs_net::now;
use dbqs_store::{Batch, Load, Room, Space, Store, StoreError};
use prometheus::Histogram;

use crate::folder::FormatMark;

const MAINTAIN_EVERY: Duration = Duration::from_millis(250);
const IDLE_AFTER: Duration = Duration::from_secs(3);
/// A server that takes no writes may still be busy with reads, so cleaning leaves it most of the time.
const IDLE_REST_PER_WORK: u32 = 9;
/// A call to the store that takes this long makes the server unhealthy.
const STUCK_AFTER: Duration = Duration::from_secs(30);

/// What the thread shares with the rest of the server.
#[derive(Clone)]
pub struct DiskState(Arc<Mutex<State>>);

struct State {
    space: Space,
    room: Room,
    /// What the cleaning that is under way will give back.
    freeing_bytes: u64,
    /// When the call to the store that is under way began.
    busy_since: Option<Time>,
    is_stopping: bool,
}

impl DiskState {
    pub fn new() -> Self {
        Self(Arc::new(Mutex::new(State {
            space: Space::Enough,
            room: Room::AMPLE,
            freeing_bytes: 0,
            busy_since: None,
            is_stopping: false,
        })))
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Takes the latest measurement, and returns it with whether the store is cleaning.
    pub fn set_space(&self, space: Space, room: Room) -> Room {
        let mut state = self.lock();
        (state.space, state.room) = (space, Room { is_cleaning: state.room.is_cleaning, ..room });
        state.room
    }

    /// See [`Store::freeing_bytes`].
    pub fn freeing_bytes(&self) -> u64 {
        self.lock().freeing_bytes
    }

    /// Whether the disk has stopped answering.
    pub fn is_stuck(&self) -> bool {
        self.lock().busy_since.is_some_and(|since| since + STUCK_AFTER <= now())
    }

    fn load(&self, is_idle: bool) -> Load {
        let state = self.lock();
        Load { is_idle, space: state.space, room: state.room }
    }

    fn watch<T>(&self, call: impl FnOnce() -> T) -> T {
        self.lock().busy_since = Some(now());
        let result = call();
        self.lock().busy_since = None;
        result
    }
}

/// What the thread works with.
pub struct Work {
    pub store: Arc<dyn Store>,
    pub format: FormatMark,
    pub state: DiskState,
    pub durations: Histogram,
    /// Hears of each batch that is durable, and of the error that ends the thread.
    pub report: Box<dyn Fn(Result<(), StoreError>) + Send>,
}

/// The way to the thread.
pub struct Committer {
    batches: mpsc::Sender<(Level, Arc<Batch>)>,
    state: DiskState,
    thread: JoinHandle<()>,
}

impl Work {
    fn run(&mut self, batches: &mpsc::Receiver<(Level, Arc<Batch>)>) -> Result<(), StoreError> {
        let (mut last_commit, mut next_maintenance) = (now(), now());
        // The engine lets go of a batch when it hears of the commit. Freeing it is left to this thread.
        let mut _committed = None;
        loop {
            match batches.recv_timeout(next_maintenance.saturating_sub(now())) {
                Ok((level, batch)) => {
                    self.commit(level, &batch)?;
                    (self.report)(Ok(()));
                    (last_commit, _committed) = (now(), Some(batch));
                }
                Err(mpsc::RecvTimeoutError::Timeout) => _committed = None,
                Err(mpsc::RecvTimeoutError::Disconnected) => return Ok(()),
            }
            let began = now();
            if next_maintenance <= began {
                let is_idle = last_commit + IDLE_AFTER <= began;
                let Load { space, room, .. } = self.state.load(is_idle);
                let is_urgent = !is_idle || space != Space::Enough || room.is_tight();
                next_maintenance = match self.maintain(is_idle)? {
                    true if is_urgent => began,
                    true => {
                        now() + (now().saturating_sub(began) * IDLE_REST_PER_WORK).min(IDLE_AFTER)
                    }
                    false => now() + MAINTAIN_EVERY,
                };
            }
        }
    }

    fn maintain(&self, is_idle: bool) -> Result<bool, StoreError> {
        let has_more = self.state.watch(|| self.store.maintain(self.state.load(is_idle)))?;
        let (freeing_bytes, mut state) = (self.store.freeing_bytes(), self.state.lock());
        (state.room.is_cleaning, state.freeing_bytes) = (has_more, freeing_bytes);
        Ok(has_more)
    }

    /// On a full disk it waits for room. The server answers reads meanwhile.
    fn commit(&mut self, level: Level, batch: &Batch) -> Result<(), StoreError> {
        let _timer = self.durations.start_timer();
        self.format.raise(level).map_err(std::io::Error::other)?;
        for attempt in 0u64.. {
            match self.state.watch(|| self.store.commit(batch)) {
                Err(StoreError::Full) if !self.state.lock().is_stopping => {}
                result => return result,
            }
            if attempt == 0 {
                tracing::error!(
                    "the disk has no bytes or no inodes left, so this server takes no writes and enters no epoch; make room on it"
                );
            }
            if !self.maintain(true)? {
                std::thread::sleep(MAINTAIN_EVERY);
            }
        }
        Err(StoreError::Full)
    }
}

impl Committer {
    pub fn start(mut work: Work) -> std::io::Result<Self> {
        let ((batches, received), state) = (mpsc::channel(), work.state.clone());
        let thread = std::thread::Builder::new().name("commit".into()).spawn(move || {
            if let Err(error) = work.run(&received) {
                (work.report)(Err(error));
            }
        })?;
        Ok(Self { batches, state, thread })
    }

    /// Queues a batch. The store is first closed to builds that lack `level`.
    pub fn commit(&self, level: Level, batch: Arc<Batch>) {
        self.batches.send((level, batch)).ok();
    }

    pub fn has_ended(&self) -> bool {
        self.thread.is_finished()
    }

    /// Makes the thread end after its queued batches, without waiting for room on a full disk.
    pub fn stop(self) -> JoinHandle<()> {
        self.state.lock().is_stopping = true;
        self.thread
    }
}
