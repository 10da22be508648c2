//! Readers and writers on the SDK, whose history is checked at the end.

use std::{
    path::Path,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicI64, AtomicU64, Ordering::SeqCst},
    },
    time::Duration,
};

use dbqs_client::{Bucket, Client};
use dbqs_sim::history::{Access, Call, is_linearizable};
use rand::Rng;
use tokio::{runtime::Runtime, task::JoinHandle};

use crate::{noise, wait_until};

const WORKERS: usize = 8;
const KEYS: usize = 24;
/// With the pause, this bounds the traffic of a test that forgets to stop.
const MAX_OPERATIONS_PER_WORKER: usize = 200_000;
const PAUSE: Duration = Duration::from_millis(4);

#[derive(Default)]
struct Shared {
    stop: AtomicBool,
    clock: AtomicI64,
    completed: AtomicU64,
    calls: Mutex<Vec<(usize, Call)>>,
    errors: Mutex<Vec<String>>,
}

pub struct Load {
    shared: Arc<Shared>,
    bucket: Bucket,
    workers: Vec<JoinHandle<()>>,
    runtime: Runtime,
}

fn value(id: u64) -> Vec<u8> {
    [id.to_be_bytes().to_vec(), noise(id, if id.is_multiple_of(16) { 100_000 } else { 200 })]
        .concat()
}

impl Shared {
    async fn access(&self, bucket: &Bucket, key: usize, write: bool) -> bool {
        let (began, name) = (self.clock.fetch_add(1, SeqCst), format!("key{key}"));
        let written = Access::Write(Some(began as u64));
        let result = match write {
            true => bucket.put(&name, value(began as u64)).await.map(|_| written),
            false => bucket.get(&name).await.map(|found| {
                Access::Read(found.map(|object| {
                    let id = u64::from_be_bytes(*object.bytes().first_chunk().unwrap());
                    assert_eq!(*object.bytes(), value(id));
                    id
                }))
            }),
        };
        let ended = Some(self.clock.fetch_add(1, SeqCst));
        let call = match &result {
            Ok(access) => Some(Call { began, ended, access: *access }),
            Err(error) => {
                self.errors.lock().unwrap().push(error.to_string());
                (write && error.outcome_unknown()).then_some(Call {
                    began,
                    ended: None,
                    access: written,
                })
            }
        };
        self.calls.lock().unwrap().extend(call.map(|call| (key, call)));
        self.completed.fetch_add(result.is_ok().into(), SeqCst);
        result.is_ok()
    }
}

impl Load {
    pub fn start(profile: &Path, timeout: Duration) -> Self {
        let name = format!("load-{:x}", rand::random::<u64>());
        let (runtime, shared) = (Runtime::new().unwrap(), Arc::<Shared>::default());
        let buckets = [(); 2].map(|()| {
            runtime
                .block_on(Client::builder().timeout(timeout).open(profile))
                .unwrap()
                .bucket(&name)
                .unwrap()
        });
        let worker = |number: usize| {
            let (shared, bucket) = (shared.clone(), buckets[number % 2].clone());
            runtime.spawn(async move {
                for _ in (0..MAX_OPERATIONS_PER_WORKER).take_while(|_| !shared.stop.load(SeqCst)) {
                    let key = rand::thread_rng().gen_range(0..KEYS);
                    shared.access(&bucket, key, rand::random()).await;
                    tokio::time::sleep(PAUSE).await;
                }
            })
        };
        let workers = (0..WORKERS).map(worker).collect();
        let [bucket, _] = buckets;
        Self { shared, bucket, workers, runtime }
    }

    pub fn completed(&self) -> u64 {
        self.shared.completed.load(SeqCst)
    }

    pub fn wait_for(&self, more: u64) {
        let target = self.completed() + more;
        wait_until("more operations complete", || self.completed() >= target);
    }

    /// Ends the workers, each after its current operation.
    pub fn stop(&mut self) {
        self.shared.stop.store(true, SeqCst);
        self.workers.drain(..).for_each(|worker| self.runtime.block_on(worker).unwrap());
    }

    /// Reads every key once more, checks the whole history, and gives the errors that were seen.
    pub fn finish(mut self) -> Vec<String> {
        self.stop();
        let errors = self.shared.errors.lock().unwrap().clone();
        for key in 0..KEYS {
            wait_until("the key is read", || {
                self.runtime.block_on(self.shared.access(&self.bucket, key, false))
            });
            let calls = self.shared.calls.lock().unwrap();
            let calls: Vec<_> = calls.iter().filter(|it| it.0 == key).map(|it| it.1).collect();
            assert!(is_linearizable(&calls), "key{key} is not linearizable");
        }
        errors
    }
}
