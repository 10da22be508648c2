//! Readers and writers on the SDK, whose history is checked at the end.

use std::{
    path::{Path, PathBuf},
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicI64, AtomicU64, Ordering::SeqCst},
    },
    time::Duration,
};

use dbqs_client::{Bucket, Client};
use dbqs_sim::checks::linearizability::{Access, Call, is_linearizable};
use rand::Rng;
use tokio::{runtime::Runtime, task::JoinHandle};

use crate::{command, noise, run, wait_until};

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
    stop_commands: AtomicBool,
    completed_commands: AtomicU64,
    calls: Mutex<Vec<(usize, Call)>>,
    errors: Mutex<Vec<String>>,
}

pub struct Load {
    shared: Arc<Shared>,
    bucket: Bucket,
    workers: Vec<JoinHandle<()>>,
    commands: Option<JoinHandle<()>>,
    runtime: Runtime,
}

fn value(id: u64) -> Vec<u8> {
    [id.to_be_bytes().to_vec(), noise(id, if id.is_multiple_of(16) { 100_000 } else { 200 })]
        .concat()
}

/// Checks a value that was read, and gives its id.
fn id_of(bytes: &[u8]) -> u64 {
    let id = u64::from_be_bytes(*bytes.first_chunk().unwrap());
    assert_eq!(bytes, value(id));
    id
}

impl Shared {
    /// One operation by the `dbqs` command. It must succeed.
    fn access_by_command(
        &self,
        binary: &Path,
        profile: &Path,
        bucket: &str,
        key: usize,
        write: bool,
    ) {
        let (began, object) = (self.clock.fetch_add(1, SeqCst), format!("{bucket}/key{key}"));
        let mut command = command(binary, profile.parent().unwrap());
        command.args([if write { "put" } else { "get" }, &object, "--timeout", "90s"]);
        let input = if write { value(began as u64) } else { Vec::new() };
        let access = match run(command.env("DBQS_PROFILE", profile), &input) {
            outcome if write => (outcome.ok(), Access::Write(Some(began as u64))).1,
            outcome if outcome.code == 3 => Access::Read(None),
            outcome => Access::Read(Some(id_of(&outcome.ok()))),
        };
        let ended = Some(self.clock.fetch_add(1, SeqCst));
        self.calls.lock().unwrap().push((key, Call { began, ended, access }));
        self.completed_commands.fetch_add(1, SeqCst);
    }

    async fn access(&self, bucket: &Bucket, key: usize, write: bool) -> bool {
        let (began, name) = (self.clock.fetch_add(1, SeqCst), format!("key{key}"));
        let written = Access::Write(Some(began as u64));
        let result = match write {
            true => bucket.put(&name, value(began as u64)).await.map(|_| written),
            false => bucket.get(&name).await.map(|it| Access::Read(it.map(|it| id_of(it.bytes())))),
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
        Self { shared, bucket, workers, commands: None, runtime }
    }

    /// Adds a client that runs the command `binary` on the same keys.
    pub fn start_commands(&mut self, binary: PathBuf, profile: PathBuf) {
        let (shared, bucket) = (self.shared.clone(), self.bucket.name().to_owned());
        self.commands = Some(self.runtime.spawn_blocking(move || {
            for _ in
                (0..MAX_OPERATIONS_PER_WORKER).take_while(|_| !shared.stop_commands.load(SeqCst))
            {
                let key = rand::thread_rng().gen_range(0..KEYS);
                shared.access_by_command(&binary, &profile, &bucket, key, rand::random());
            }
        }));
    }

    pub fn wait_for_commands(&self, more: u64) {
        let target = self.shared.completed_commands.load(SeqCst) + more;
        wait_until("more commands complete", || {
            assert!(self.commands.as_ref().is_some_and(|it| !it.is_finished()));
            self.shared.completed_commands.load(SeqCst) >= target
        });
    }

    pub fn stop_commands(&mut self) {
        self.shared.stop_commands.store(true, SeqCst);
        self.commands.take().into_iter().for_each(|it| self.runtime.block_on(it).unwrap());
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
        self.stop_commands();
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

impl Drop for Load {
    /// The runtime waits for the command's thread.
    fn drop(&mut self) {
        self.shared.stop_commands.store(true, SeqCst);
    }
}
