//! Threads for work that waits for the disk or takes a core. The keys that cause it take turns.

use std::{
    collections::{HashMap, VecDeque},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    thread::{self, JoinHandle, Thread},
};

use dbqs_crypto::PublicKey;

/// Even with few cores, so that a disk gets many reads at once.
pub const LEAST_THREADS: usize = 16;

type Job = Box<dyn FnOnce() + Send>;
/// For whom a job is. `None` is the server itself.
type Owner = Option<PublicKey>;

#[derive(Default)]
struct Queues {
    jobs: HashMap<Owner, VecDeque<Job>>,
    /// The owners that have jobs, the next one first.
    order: VecDeque<Owner>,
    /// The last to fall asleep is woken first, since its caches are warm.
    asleep: Vec<Thread>,
    is_stopping: bool,
}

/// A pool of threads. Dropping it drops the queued jobs, and lets the others end by themselves.
pub struct Workers {
    queues: Arc<Mutex<Queues>>,
    threads: Vec<JoinHandle<()>>,
}

fn lock(queues: &Mutex<Queues>) -> MutexGuard<'_, Queues> {
    queues.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Queues {
    fn pop(&mut self) -> Option<Job> {
        let owner = self.order.pop_front()?;
        let jobs = self.jobs.get_mut(&owner)?;
        let job = jobs.pop_front();
        match jobs.is_empty() {
            true => drop(self.jobs.remove(&owner)),
            false => self.order.push_back(owner),
        }
        job
    }
}

fn work(shared: &Mutex<Queues>) {
    let me = thread::current();
    loop {
        let mut queues = lock(shared);
        queues.asleep.retain(|it| it.id() != me.id());
        if let Some(job) = queues.pop() {
            drop(queues);
            job();
        } else if queues.is_stopping {
            return;
        } else {
            queues.asleep.push(me.clone());
            drop(queues);
            thread::park();
        }
    }
}

impl Workers {
    pub fn start(count: usize) -> std::io::Result<Self> {
        let queues = Arc::<Mutex<Queues>>::default();
        let spawn = |_| {
            let queues = queues.clone();
            thread::Builder::new().name("worker".into()).spawn(move || work(&queues))
        };
        Ok(Self { threads: (0..count).map(spawn).collect::<Result<_, _>>()?, queues })
    }

    /// Queues a job. The queue has no bound, so the job must hold room that some allowance has given.
    pub fn run(&self, owner: Owner, job: impl FnOnce() + Send + 'static) {
        let mut queues = lock(&self.queues);
        let jobs = queues.jobs.entry(owner).or_default();
        jobs.push_back(Box::new(job));
        if jobs.len() == 1 {
            queues.order.push_back(owner);
        }
        let sleeper = queues.asleep.pop();
        drop(queues);
        sleeper.iter().for_each(Thread::unpark);
    }

    /// Drops the queued jobs, and makes each thread end after its current one.
    pub fn stop(&self) {
        *lock(&self.queues) = Queues { is_stopping: true, ..Queues::default() };
        self.threads.iter().for_each(|it| it.thread().unpark());
    }

    /// Whether any thread has ended, which before `stop` means that a job has panicked.
    pub fn has_lost_a_thread(&self) -> bool {
        self.threads.iter().any(JoinHandle::is_finished)
    }

    pub fn has_ended(&self) -> bool {
        self.threads.iter().all(JoinHandle::is_finished)
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        self.stop();
    }
}

#[cfg(test)]
mod tests {
    use std::{
        sync::{Barrier, mpsc},
        time::Duration,
    };

    use super::*;

    const PATIENCE: Duration = Duration::from_secs(60);

    #[test]
    fn jobs_run_side_by_side() {
        let (workers, (done, results)) = (Workers::start(LEAST_THREADS).unwrap(), mpsc::channel());
        let turnstile = Arc::new(Barrier::new(LEAST_THREADS));
        for _ in 0..2 * LEAST_THREADS {
            let (turnstile, done) = (turnstile.clone(), done.clone());
            workers.run(None, move || done.send(turnstile.wait()).unwrap());
        }
        assert!((0..2 * LEAST_THREADS).all(|_| results.recv_timeout(PATIENCE).is_ok()));
    }

    #[test]
    fn key_with_many_jobs_does_not_make_another_wait_for_them() {
        let (workers, (done, results)) = (Workers::start(1).unwrap(), mpsc::channel());
        let (begin, begun) = mpsc::channel::<()>();
        workers.run(None, move || _ = begun.recv());
        for key in [1, 1, 1, 2] {
            let done = done.clone();
            workers.run(Some(PublicKey([key; 32])), move || done.send(key).unwrap());
        }
        drop(begin);
        assert_eq!([(); 4].map(|()| results.recv_timeout(PATIENCE).unwrap()), [1, 2, 1, 1]);
    }
}
