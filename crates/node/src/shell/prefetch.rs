//! Waits for the disk on many threads at once, so that the engine, which reads one row at a time,
//! finds its rows in the caches. It changes only when requests are handled, never their answers.

use std::sync::{Arc, Mutex, mpsc};

use bytes::Bytes;
use dbqs_dht::Replica;
use dbqs_net::limits::MAX_SHORT_FRAME_BYTES;
use dbqs_store::{Disk, Store};
use dbqs_wire::{Body, Envelope};

const THREADS: usize = 16;
/// Further frames are not prefetched for, so no account can make another wait long here.
const MAX_QUEUED: usize = 1024;

type Then = Box<dyn FnOnce() + Send + Sync>;

/// Each frame's job holds it, and the last to end passes the frames on.
struct Countdown(Option<Then>);

impl Drop for Countdown {
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(|then| then());
    }
}

/// Dropping it waits for the threads, as they keep the store open.
pub struct Prefetcher {
    jobs: Option<mpsc::SyncSender<(Bytes, Arc<Countdown>)>>,
    threads: Vec<std::thread::JoinHandle<()>>,
}

impl Prefetcher {
    pub fn new(store: &Arc<dyn Store>) -> std::io::Result<Self> {
        let (jobs, queued) = mpsc::sync_channel::<(Bytes, Arc<Countdown>)>(MAX_QUEUED);
        let queued = Arc::new(Mutex::new(queued));
        let spawn = |_| {
            let (queued, disk) = (queued.clone(), Disk::new(store.clone()));
            let next = move || queued.lock().ok()?.recv().ok();
            std::thread::Builder::new().name("prefetch".into()).spawn(move || {
                while let Some((frame, _countdown)) = next() {
                    if let Ok(Envelope { body: Body::Request(request), .. }) =
                        Envelope::decode(&frame)
                    {
                        Replica::prefetch(&disk, &request.action);
                    }
                }
            })
        };
        Ok(Self { jobs: Some(jobs), threads: (0..THREADS).map(spawn).collect::<Result<_, _>>()? })
    }

    /// Always calls `then`, on any thread.
    pub fn start(
        &self,
        frames: impl Iterator<Item = Bytes>,
        then: impl FnOnce() + Send + Sync + 'static,
    ) {
        let mut short = frames.filter(|frame| frame.len() <= MAX_SHORT_FRAME_BYTES);
        let countdown = Arc::new(Countdown(Some(Box::new(then))));
        if let Some(jobs) = &self.jobs {
            short.try_for_each(|frame| jobs.try_send((frame, countdown.clone()))).ok();
        }
    }
}

impl Drop for Prefetcher {
    fn drop(&mut self) {
        self.jobs = None;
        self.threads.drain(..).for_each(|thread| drop(thread.join()));
    }
}

#[cfg(test)]
mod tests {
    use std::sync::{
        Barrier,
        atomic::{AtomicUsize, Ordering::SeqCst},
    };

    use dbqs_dht::protocol::{
        message::{Action, Request, RequestId},
        object::Name,
    };
    use dbqs_store::{Batch, Scan, StoreError, Table};

    use super::*;

    /// No lookup ends before all threads are in one.
    struct Turnstile(Barrier, AtomicUsize);

    impl Store for Turnstile {
        fn get(&self, _: Table, _: &[u8]) -> Result<Option<Bytes>, StoreError> {
            self.0.wait();
            self.1.fetch_add(1, SeqCst);
            Err(StoreError::Damaged)
        }

        fn scan(&self, _: Table, _: &[u8]) -> Scan<'_> {
            Box::new(std::iter::empty())
        }

        fn secret(&self, _: &str) -> Result<Option<zeroize::Zeroizing<Vec<u8>>>, StoreError> {
            Ok(None)
        }

        fn commit(&self, _: &Batch) -> Result<(), StoreError> {
            Ok(())
        }
    }

    #[test]
    fn frames_are_passed_on_after_all_their_lookups_have_run_side_by_side() {
        let store = Arc::new(Turnstile(Barrier::new(THREADS), AtomicUsize::new(0)));
        let prefetcher = Prefetcher::new(&(store.clone() as Arc<dyn Store>)).unwrap();
        let name =
            Name { account: dbqs_crypto::PublicKey([1; 32]), bucket: "b".into(), key: "k".into() };
        let request = Request {
            id: RequestId([0; 16]),
            has_epoch_key: false,
            token: None,
            action: Action::DigestRead(name),
        };
        let digest_read = Envelope { tip: Default::default(), body: request.into() }.encode();
        let frames = std::iter::repeat_n(digest_read, 2 * THREADS).chain(["garbage".into()]);
        let (passed_on, lookups) = mpsc::channel();
        prefetcher.start(frames, move || passed_on.send(store.1.load(SeqCst)).unwrap());
        assert_eq!(lookups.recv_timeout(std::time::Duration::from_secs(60)), Ok(2 * THREADS));
    }
}
