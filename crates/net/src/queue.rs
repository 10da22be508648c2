//! The frames that wait to be sent on one connection, and the count of what it has carried.

use std::{
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use bytes::Bytes;
use dbqs_config::Traffic;
use dbqs_crypto::PublicKey;
use tokio::sync::mpsc;

use crate::{
    Bundle,
    budget::{Allowance, Budget, Room},
    limits,
};

/// Progress shows each time that this much has been delivered.
const PIECE_BYTES: usize = 64 << 10;

/// The counts of one stream that we send on.
#[derive(Default)]
struct Sent {
    queued: AtomicU64,
    delivered: AtomicU64,
}

/// Frames for one write. They keep their room for as long as QUIC keeps their bytes, which is until
/// the peer has them.
struct Held {
    bytes: Vec<u8>,
    sent: Arc<Sent>,
    _room: Room,
}

struct Piece(Arc<Held>, Range<usize>);

impl AsRef<[u8]> for Piece {
    fn as_ref(&self) -> &[u8] {
        self.0.bytes.get(self.1.clone()).unwrap_or_default()
    }
}

impl Drop for Piece {
    fn drop(&mut self) {
        self.0.sent.delivered.fetch_add(self.1.len() as u64, Relaxed);
    }
}

/// Whole frames, in pieces that count themselves as delivered when QUIC drops them.
pub struct Unsent {
    /// It is dropped if someone else turns out to be at the address.
    pub to: PublicKey,
    pub pieces: Vec<Bytes>,
}

#[derive(Clone)]
struct Stream {
    frames: mpsc::UnboundedSender<Unsent>,
    sent: Arc<Sent>,
}

impl Stream {
    fn push(&self, to: PublicKey, budget: &Budget, bytes: Vec<u8>) {
        let Some(room) = budget.try_take(bytes.capacity() + limits::OVERHEAD_BYTES) else { return };
        let length = bytes.len();
        self.sent.queued.fetch_add(length as u64, Relaxed);
        let held = Arc::new(Held { bytes, sent: self.sent.clone(), _room: room });
        let piece = |at| Bytes::from_owner(Piece(held.clone(), at..length.min(at + PIECE_BYTES)));
        let pieces = (0..length).step_by(PIECE_BYTES).map(piece).collect();
        // A closed queue is a lost connection, and loses its frames like one.
        self.frames.send(Unsent { to, pieces }).ok();
    }
}

/// The sending end of a connection's queue. Dropping the last one ends the connection, once what
/// is queued has arrived.
#[derive(Clone)]
pub struct Queue {
    short: Stream,
    long: Stream,
    received: Arc<AtomicU64>,
    pub allowance: Arc<Allowance>,
}

/// The connection's end of its queue.
pub struct Backlog {
    pub short: mpsc::UnboundedReceiver<Unsent>,
    pub long: mpsc::UnboundedReceiver<Unsent>,
    /// For it to count the bytes that arrive.
    pub received: Arc<AtomicU64>,
}

impl Queue {
    pub fn new(allowance: Arc<Allowance>) -> (Self, Backlog) {
        let (short, long) = (mpsc::unbounded_channel(), mpsc::unbounded_channel());
        let (stream, received) = (|frames| Stream { frames, sent: Arc::default() }, Arc::default());
        let backlog = Backlog { short: short.1, long: long.1, received: Arc::clone(&received) };
        (Self { short: stream(short.0), long: stream(long.0), received, allowance }, backlog)
    }

    pub fn push(&self, to: PublicKey, bundle: Bundle) {
        if !bundle.short.is_empty() {
            self.short.push(to, &self.allowance.short_unsent, bundle.short);
        }
        for frame in bundle.long {
            self.long.push(to, &self.allowance.long_unsent, frame);
        }
    }

    pub fn is_same(&self, other: &Self) -> bool {
        self.short.frames.same_channel(&other.short.frames)
    }

    /// `None` once the connection has ended.
    pub fn traffic(&self) -> Option<Traffic> {
        let streams = [&self.short.sent, &self.long.sent];
        let traffic = Traffic {
            delivered: streams.map(|it| it.delivered.load(Relaxed)),
            queued: streams.map(|it| it.queued.load(Relaxed)),
            received: self.received.load(Relaxed),
        };
        (!self.short.frames.is_closed()).then_some(traffic)
    }
}
