//! The frames that wait to be sent on one connection, and the count of what it has carried.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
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

/// Frames for one write. They keep their room for as long as QUIC keeps any of their bytes, which is until
/// the peer has them.
struct Held {
    sent: Arc<Sent>,
    _room: Room,
}

struct Piece(Arc<Held>, Bytes);

impl AsRef<[u8]> for Piece {
    fn as_ref(&self) -> &[u8] {
        &self.1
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
    /// Queues the frames that `parts` make up, if `budget` has room for the `memory` that they take.
    fn push(&self, to: PublicKey, budget: &Budget, parts: &[Bytes], memory: usize) {
        let Some(room) = budget.try_take(memory + limits::OVERHEAD_BYTES) else { return };
        let (held, mut pieces) = (Arc::new(Held { sent: self.sent.clone(), _room: room }), vec![]);
        for part in parts {
            self.sent.queued.fetch_add(part.len() as u64, Relaxed);
            let piece = |it| Bytes::from_owner(Piece(held.clone(), part.slice_ref(it)));
            pieces.extend(part.chunks(PIECE_BYTES).map(piece));
        }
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
            let memory = bundle.short.capacity();
            self.short.push(to, &self.allowance.short_unsent, &[bundle.short.into()], memory);
        }
        for frame in bundle.long {
            let memory = frame.iter().map(Bytes::len).sum();
            self.long.push(to, &self.allowance.long_unsent, &frame, memory);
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
