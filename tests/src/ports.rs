use std::net::{TcpListener, UdpSocket};

use rand::Rng;

const BLOCK: u16 = 32;

/// A block of free ports: `base` and the 30 after it.
///
/// The blocks lie below the range that the system hands out, and holding the last port keeps other
/// tests off this one, also while its servers are down.
pub struct Ports {
    pub base: u16,
    _claim: TcpListener,
}

impl Ports {
    pub fn reserve() -> Self {
        let free = |port| {
            UdpSocket::bind(("127.0.0.1", port)).is_ok()
                && TcpListener::bind(("127.0.0.1", port)).is_ok()
        };
        let claim = |_| {
            let base = BLOCK * rand::thread_rng().gen_range(320..1000);
            let claim = TcpListener::bind(("127.0.0.1", base + BLOCK - 1)).ok()?;
            (base..base + BLOCK - 1).all(free).then_some(Self { base, _claim: claim })
        };
        (0..1000).find_map(claim).expect("a block of free ports")
    }
}
