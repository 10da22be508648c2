//! QUIC between ed25519 keys: connections, framing and limits. It never looks inside a frame.
//!
//! Internal to dbqs. Start with [`Transport`]. Frames may be lost, when a connection ends or a
//! queue is full; the protocols above send again.

mod clock;
mod endpoint;
pub mod limits;
mod link;
mod tls;
mod transport;

pub use clock::now;
pub use transport::{Event, Frame, Handler, Listener, Transport};
