//! Fetches the next chunks of a download while its reader is busy, or waits for an earlier one.

use std::collections::VecDeque;

use bytes::Bytes;
use futures_util::{
    Stream, StreamExt,
    stream::{self, BoxStream, Fuse},
};
use tokio::{sync::OwnedSemaphorePermit, task::JoinHandle};

use crate::{Client, Error, Result};

/// How many chunks each download may read ahead by itself.
const OWN_CHUNKS: usize = 8;
/// How many more it borrows each time that its reader has to wait.
const BORROWED_PER_WAIT: usize = 2;
/// How many it borrows at most, for each place by which the window has grown. On a short link, further
/// chunks would only push each other out of the processor's cache.
const BORROWED_PER_PLACE: usize = 3;

struct ReadAhead<F> {
    fetches: Fuse<BoxStream<'static, Result<F>>>,
    running: VecDeque<JoinHandle<Result<Vec<Bytes>>>>,
    client: Client,
    borrowed: Vec<OwnedSemaphorePermit>,
}

impl<F: Future<Output = Result<Vec<Bytes>>> + Send + 'static> ReadAhead<F> {
    async fn next(&mut self) -> Result<Option<Vec<Bytes>>> {
        let shared = &self.client.shared;
        let may_borrow = self.borrowed.len() < BORROWED_PER_PLACE * shared.downloads.growth();
        match self.running.front() {
            Some(first) if !first.is_finished() && may_borrow => {
                let borrow = |_| shared.read_ahead.clone().try_acquire_owned().ok();
                self.borrowed.extend((0..BORROWED_PER_WAIT).filter_map(borrow));
            }
            // The reader is slower than the link.
            _ if self.running.iter().all(JoinHandle::is_finished) => drop(self.borrowed.pop()),
            _ => {}
        }
        while self.running.len() < OWN_CHUNKS + self.borrowed.len()
            && let Some(fetch) = self.fetches.next().await
        {
            self.running.push_back(tokio::spawn(fetch?));
        }
        let Some(first) = self.running.pop_front() else { return Ok(None) };
        first.await.or(Err(Error::Closed))?.map(Some)
    }
}

impl<F> Drop for ReadAhead<F> {
    fn drop(&mut self) {
        self.running.iter().for_each(JoinHandle::abort);
    }
}

/// Runs several of `fetches` at a time, and gives their results in order. It ends with its first
/// error, so that what follows a hole is never handed over.
pub fn read_ahead<F: Future<Output = Result<Vec<Bytes>>> + Send + 'static>(
    fetches: BoxStream<'static, Result<F>>,
    client: Client,
) -> impl Stream<Item = Result<Vec<Bytes>>> {
    let (running, borrowed) = Default::default();
    let ahead = ReadAhead { fetches: fetches.fuse(), running, client, borrowed };
    let next = |mut ahead: ReadAhead<F>| async { Ok(ahead.next().await?.map(|it| (it, ahead))) };
    stream::try_unfold(ahead, next).fuse()
}
