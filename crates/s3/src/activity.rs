//! What a connection is doing, so that one which does nothing can be closed, and no other.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll};
use std::time::Duration;

use hyper::body::{Body, Frame, SizeHint};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::sync::Notify;
use tokio::time::Instant;

/// A connection with no request under way is closed after this long without a byte.
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
/// Until then, an idle connection is likely to be about to send a request.
const EVICT_IDLE_AFTER: Duration = Duration::from_secs(1);
/// A slow reader looks like one that has stopped for as long as the buffers between us take to
/// drain, which can be minutes. So no timer closes it: it only may have to make room.
const EVICT_STALLED_AFTER: Duration = Duration::from_secs(60);

/// Since when a connection has been of no use. The least is the first to be evicted.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Disuse {
    /// It has no request under way.
    Idle(Instant),
    /// Its client takes no more of an answer.
    Stalled(Instant),
}

struct State {
    requests: usize,
    /// When an answer last went out. Bytes that come in do not count, or a client could keep its
    /// slot by trickling a request that never ends.
    last_answer: Instant,
    last_read: Instant,
    /// Since when the socket has taken no more bytes, while we have some to send.
    blocked_since: Option<Instant>,
    /// It has been asked to close, and has not looked yet.
    is_evicted: bool,
}

impl State {
    fn disuse(&self) -> Option<Disuse> {
        match self.blocked_since {
            Some(since) => {
                (since.elapsed() >= EVICT_STALLED_AFTER).then_some(Disuse::Stalled(since))
            }
            None => (self.requests == 0 && self.last_answer.elapsed() >= EVICT_IDLE_AFTER)
                .then_some(Disuse::Idle(self.last_answer)),
        }
    }
}

/// A handle on one connection's state.
#[derive(Clone)]
pub struct Activity(Arc<(Mutex<State>, Notify)>);

impl Activity {
    pub fn new() -> Self {
        let now = Instant::now();
        let state = State {
            requests: 0,
            last_answer: now,
            last_read: now,
            blocked_since: None,
            is_evicted: false,
        };
        Self(Arc::new((Mutex::new(state), Notify::new())))
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn restart_idle_time(&self) {
        self.state().last_answer = Instant::now();
    }

    /// `None` if the connection cannot be spared, or is already on its way out.
    pub fn disuse(&self) -> Option<Disuse> {
        let state = self.state();
        state.disuse().filter(|_| !state.is_evicted)
    }

    /// Asks the connection to close. It stays if it has found work meanwhile.
    pub fn evict(&self) {
        self.state().is_evicted = true;
        self.0.1.notify_one();
    }

    /// Waits until the connection has been idle for too long, or is evicted. It must run in the
    /// connection's own task, so that it never sees an answer between being made and being written.
    pub async fn time_to_close(&self) {
        let mut deadline = Instant::now() + IDLE_TIMEOUT;
        loop {
            tokio::time::timeout_at(deadline, self.0.1.notified()).await.ok();
            let mut state = self.state();
            if std::mem::take(&mut state.is_evicted) && state.disuse().is_some() {
                return;
            }
            deadline = match (state.requests, state.blocked_since) {
                (0, None) => state.last_answer.max(state.last_read) + IDLE_TIMEOUT,
                _ => Instant::now() + IDLE_TIMEOUT,
            };
            if deadline <= Instant::now() {
                return;
            }
        }
    }

    pub fn begin_request(&self) -> Busy {
        self.state().requests += 1;
        Busy(self.clone())
    }
}

/// Marks a request as under way, until it is dropped.
pub struct Busy(Activity);

impl Busy {
    pub fn until_sent(self, body: s3s::Body) -> Answer {
        Answer { body, _busy: self }
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        self.0.restart_idle_time();
        self.0.state().requests -= 1;
    }
}

/// The body of an answer, which keeps its request under way.
pub struct Answer {
    body: s3s::Body,
    _busy: Busy,
}

impl Body for Answer {
    type Data = bytes::Bytes;
    type Error = s3s::StdError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Self::Data>, Self::Error>>> {
        Pin::new(&mut self.body).poll_frame(cx)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

/// A socket that records in an [`Activity`] when bytes move.
pub struct Watched {
    stream: TcpStream,
    activity: Activity,
}

impl Watched {
    pub fn new(stream: TcpStream, activity: Activity) -> Self {
        Self { stream, activity }
    }
}

impl AsyncRead for Watched {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let read = Pin::new(&mut self.stream).poll_read(cx, buffer);
        if read.is_ready() {
            self.activity.state().last_read = Instant::now();
        }
        read
    }
}

impl AsyncWrite for Watched {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write_vectored(cx, slices);
        let (mut state, now) = (self.activity.state(), Instant::now());
        match written {
            Poll::Pending => state.blocked_since = state.blocked_since.or(Some(now)),
            Poll::Ready(_) => (state.blocked_since, state.last_answer) = (None, now),
        }
        written
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn disuse(requests: usize, idle: Duration, blocked: Option<Duration>) -> Option<Disuse> {
        let (activity, now) = (Activity::new(), Instant::now());
        let mut state = activity.state();
        (state.requests, state.last_answer) = (requests, now - idle);
        state.blocked_since = blocked.map(|it| now - it);
        state.disuse()
    }

    #[test]
    fn idle_connection_goes_before_a_stalled_one_and_a_working_one_stays() {
        let long = EVICT_STALLED_AFTER;
        let (idle, stalled) = (disuse(0, EVICT_IDLE_AFTER, None), disuse(1, long, Some(long)));
        assert!(idle.is_some() && idle < stalled);
        assert!(disuse(1, long, None).is_none());
        // The end of its answer is still waiting to be sent.
        assert!(disuse(0, long, Some(Duration::ZERO)).is_none());
    }
}
