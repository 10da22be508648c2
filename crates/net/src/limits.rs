//! Every bound that the transport sets on a peer. `docs/reference.md` lists them for operators.

use std::time::Duration;

pub const MAX_FRAME_BYTES: usize = 4 << 20;
/// Longer frames get a stream of their own, so that short ones do not wait behind them.
pub const BULK_FRAME_BYTES: usize = 64 << 10;
/// For each connection: frames waiting to be sent. Further ones are dropped.
pub const MAX_QUEUED_BYTES: usize = 40 << 20;
/// For each connection: frames received and not yet handled. Then reading pauses.
pub const MAX_UNHANDLED_BYTES: usize = 16 << 20;
/// What a frame counts for beyond its bytes, so that empty ones are bounded too.
pub const FRAME_OVERHEAD_BYTES: usize = 512;
pub const MAX_STREAMS: u32 = 16;
pub const STREAM_WINDOW_BYTES: u32 = 2 << 20;
/// A frame that has begun must end in this time.
pub const FRAME_TIMEOUT: Duration = Duration::from_secs(60);

pub const MAX_CONNECTIONS_PER_KEY: usize = 1024;
pub const MAX_HANDSHAKES: usize = 256;
pub const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(3);
/// After a failed attempt, frames for that address are dropped for this long.
pub const REDIAL_PAUSE: Duration = Duration::from_millis(100);
pub const KEEP_ALIVE: Duration = Duration::from_secs(3);
/// A connection on which nothing arrives for this long is dead.
pub const SILENCE_TIMEOUT: Duration = Duration::from_secs(10);
/// A connection of ours on which we send nothing for this long is closed.
pub const UNUSED_TIMEOUT: Duration = Duration::from_secs(60);

pub const MAX_STRANGERS: usize = 64;
pub const MAX_STRANGER_FRAME_BYTES: usize = 64 << 10;
pub const STRANGER_WINDOW_BYTES: u32 = 128 << 10;
pub const STRANGER_FRAME_GAP: Duration = Duration::from_millis(20);
pub const STRANGER_LIFETIME: Duration = Duration::from_secs(5);
