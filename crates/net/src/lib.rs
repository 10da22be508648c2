//! QUIC between ed25519 keys: connections, framing and limits. It never looks inside a frame.
//!
//! Internal to dbqs. Start with [`Transport`]. Frames may be lost, when a connection ends or a
//! queue is full; the protocols above send again. What arrives waits in [`Lanes`].

mod accept;
mod budget;
mod clock;
mod congestion;
mod endpoint;
mod frames;
mod lanes;
pub mod limits;
mod link;
mod queue;
mod socket;
mod tls;
mod transport;

pub use accept::Listener;
pub use clock::{now, wall_clock};
pub use endpoint::{Endpoints, udp_buffer_bytes, udp_buffer_remedy};
pub use frames::{Bundle, Frame, Frames};
pub use lanes::Lanes;
pub use tls::{PROTOCOLS, is_version_mismatch, protocols_from};
pub use transport::{Dialled, Event, Handler, PeerClass, Transport};
