//! Every bound that the transport sets on a peer. `docs/reference.md` lists them for operators.

use std::time::Duration;

pub const MAX_FRAME_BYTES: usize = 4 << 20;
/// Longer frames go on a second stream, so that short ones do not wait behind them.
pub const MAX_SHORT_FRAME_BYTES: usize = 64 << 10;
/// What a piece of a stream counts for beyond its bytes, so that empty frames are bounded too.
pub const OVERHEAD_BYTES: usize = 512;

/// How much may be held at once. Past the first two, reading pauses; past the next two, frames are dropped.
pub struct Bounds {
    pub short_unhandled_bytes: usize,
    pub long_unhandled_bytes: usize,
    pub short_unsent_bytes: usize,
    pub long_unsent_bytes: usize,
    pub connections: usize,
    /// Those with [`WIDE_WINDOW_BYTES`]. The others work too, but slowly over a long distance.
    pub wide_connections: usize,
}

pub const EACH_ACCOUNT: Bounds = Bounds {
    short_unhandled_bytes: 4 << 20,
    long_unhandled_bytes: 16 << 20,
    short_unsent_bytes: 8 << 20,
    long_unsent_bytes: 48 << 20,
    connections: 256,
    wide_connections: 8,
};
pub const ALL_ACCOUNTS: Bounds = Bounds {
    short_unhandled_bytes: 64 << 20,
    long_unhandled_bytes: 128 << 20,
    short_unsent_bytes: 64 << 20,
    long_unsent_bytes: 256 << 20,
    connections: 4096,
    wide_connections: 64,
};
/// Servers are outside [`ALL_ACCOUNTS`], so that no crowd of clients keeps them from their duties.
pub const EACH_SERVER: Bounds = Bounds { connections: 32, wide_connections: 2, ..EACH_ACCOUNT };
/// A connection that we opened ourselves.
pub const EACH_DIALLED: Bounds = Bounds { short_unsent_bytes: 40 << 20, ..EACH_SERVER };
/// When a further one arrives, the oldest makes room, so that a crowd cannot shut the door.
pub const ALL_STRANGERS: Bounds = Bounds {
    short_unhandled_bytes: 128 << 10,
    long_unhandled_bytes: 0,
    short_unsent_bytes: 1 << 20,
    long_unsent_bytes: 4 << 20,
    connections: 64,
    wide_connections: 0,
};
pub const STRANGER_FRAME_GAP: Duration = Duration::from_millis(20);
pub const STRANGER_LIFETIME: Duration = Duration::from_secs(5);

/// What each UDP socket asks the system for, in each direction.
pub const SOCKET_BUFFER_BYTES: usize = 4 << 20;
/// What QUIC takes in before it is read.
pub const NARROW_WINDOW_BYTES: u32 = 128 << 10;
pub const STREAM_WINDOW_BYTES: u32 = 4 << 20;
/// More than one stream can fill.
pub const WIDE_WINDOW_BYTES: u32 = 5 << 20;
/// A frame that has begun must not pause for the first. It must end within the second, and a second
/// more for each `SLOWEST_BYTES_PER_SECOND` that have arrived.
pub const STALL_TIMEOUT: Duration = Duration::from_secs(10);
pub const FRAME_TIMEOUT: Duration = Duration::from_secs(60);

pub const MAX_HANDSHAKES: usize = 1024;
/// From this many on, each source gets only one, so that a few cannot take them all.
pub const CROWD_OF_HANDSHAKES: usize = 256;
/// For each source address that has proved itself, and for all the others together.
pub const MAX_HANDSHAKES_PER_SOURCE: usize = 32;
pub const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
/// After a failed attempt, frames for that address are dropped for this long.
pub const REDIAL_PAUSE: Duration = Duration::from_millis(100);
pub const KEEP_ALIVE: Duration = Duration::from_secs(3);
/// A connection on which nothing arrives for this long is dead.
pub const SILENCE_TIMEOUT: Duration = Duration::from_secs(10);
/// A connection of ours on which we send nothing for this long is closed.
pub const UNUSED_TIMEOUT: Duration = Duration::from_secs(60);
