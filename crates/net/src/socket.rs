//! A UDP socket for datagrams of any size that a path allows.
//!
//! quinn sends and receives datagrams in batches of a fixed number, and the system takes a batch only up
//! to a number of bytes. This fits the one to the other.

use std::{
    io::{self, IoSliceMut},
    net::{SocketAddr, UdpSocket},
    pin::Pin,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    task::{Context, Poll},
};

use quinn::{
    AsyncUdpSocket, Runtime, TokioRuntime, UdpPoller,
    udp::{RecvMeta, Transmit},
};

/// Where the path allows it, as on loopback or with jumbo frames, large datagrams triple bulk throughput.
pub const MAX_DATAGRAM_BYTES: u16 = 16_000;
/// What one system call sends at most. With its headers that is under 64 KiB.
const BATCH_BYTES: usize = 65_000;

/// The socket of an endpoint.
#[derive(Debug)]
pub struct Socket {
    inner: Arc<dyn AsyncUdpSocket>,
    /// The rest of a batch that met a full buffer when its first part had left. It goes before the next
    /// batch, which at the latest is QUIC's probe for it.
    postponed: Mutex<Vec<(Transmit<'static>, Vec<u8>)>>,
}

impl Socket {
    pub fn new(bound: UdpSocket) -> io::Result<Self> {
        TokioRuntime.wrap_udp_socket(bound).map(Self::around)
    }

    fn around(inner: Arc<dyn AsyncUdpSocket>) -> Self {
        Self { inner, postponed: Mutex::default() }
    }

    fn postponed(&self) -> MutexGuard<'_, Vec<(Transmit<'static>, Vec<u8>)>> {
        self.postponed.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Sends as much as the buffer takes, and postpones the rest. Fails if it has done neither.
    fn send_in_parts(&self, transmit: &Transmit) -> io::Result<()> {
        let Some(size @ 1..=BATCH_BYTES) = transmit.segment_size else {
            return self.inner.try_send(transmit);
        };
        let mut rest = transmit.contents;
        for contents in transmit.contents.chunks(BATCH_BYTES / size * size) {
            let segment_size = Some(size).filter(|size| *size < contents.len());
            match self.inner.try_send(&Transmit { contents, segment_size, ..*transmit }) {
                Ok(()) => rest = rest.get(contents.len()..).unwrap_or_default(),
                Err(error) if rest.len() == transmit.contents.len() => return Err(error),
                // An error would have what has left sent again.
                Err(_) => {
                    self.postponed().push((Transmit { contents: &[], ..*transmit }, rest.into()));
                    break;
                }
            }
        }
        Ok(())
    }
}

impl AsyncUdpSocket for Socket {
    fn try_send(&self, transmit: &Transmit) -> io::Result<()> {
        while let Some((head, contents)) = { self.postponed().pop() } {
            if let Err(error) = self.send_in_parts(&Transmit { contents: &contents, ..head })
                && error.kind() == io::ErrorKind::WouldBlock
            {
                self.postponed().push((head, contents));
                return Err(error);
            }
        }
        self.send_in_parts(transmit)
    }

    /// quinn reserves this many of the longest datagrams for each batch, which has at most 64 KiB.
    fn max_receive_segments(&self) -> usize {
        self.inner.max_receive_segments().min((64usize << 10).div_ceil(MAX_DATAGRAM_BYTES.into()))
    }

    fn max_transmit_segments(&self) -> usize {
        self.inner.max_transmit_segments()
    }

    fn poll_recv(
        &self,
        cx: &mut Context,
        buffers: &mut [IoSliceMut<'_>],
        received: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        self.inner.poll_recv(cx, buffers, received)
    }

    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        self.inner.clone().create_io_poller()
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.inner.local_addr()
    }

    fn may_fragment(&self) -> bool {
        self.inner.may_fragment()
    }
}

#[cfg(test)]
#[cfg(target_os = "linux")]
mod tests {
    use std::time::Duration;

    use super::*;

    /// Takes only so many calls, and keeps what they send.
    #[derive(Debug, Default)]
    struct Cramped(Mutex<(usize, Vec<u8>)>);

    impl AsyncUdpSocket for Cramped {
        fn try_send(&self, transmit: &Transmit) -> io::Result<()> {
            let (calls, sent) = &mut *self.0.lock().unwrap();
            *calls = calls.checked_sub(1).ok_or(io::ErrorKind::WouldBlock)?;
            sent.extend(transmit.contents);
            Ok(())
        }

        fn poll_recv(
            &self,
            _: &mut Context,
            _: &mut [IoSliceMut<'_>],
            _: &mut [RecvMeta],
        ) -> Poll<io::Result<usize>> {
            Poll::Pending
        }

        fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
            unreachable!("the test waits for nothing")
        }

        fn local_addr(&self) -> io::Result<SocketAddr> {
            Err(io::ErrorKind::Unsupported.into())
        }
    }

    #[test]
    fn batch_that_meets_a_full_buffer_halfway_is_sent_once_and_in_order() {
        let (inner, size) = (Arc::<Cramped>::default(), MAX_DATAGRAM_BYTES.into());
        let socket = Socket::around(inner.clone());
        let (destination, segment_size) = ("127.0.0.1:1".parse().unwrap(), Some(size));
        let send = |calls, contents: &[u8]| {
            inner.0.lock().unwrap().0 = calls;
            let transmit =
                Transmit { destination, ecn: None, contents, segment_size, src_ip: None };
            socket.try_send(&transmit).is_ok()
        };
        let long = Vec::from_iter((0..10 * size).map(|it| (it / 251) as u8));
        assert!(!send(0, &long) && send(1, &long));
        assert_eq!([0, 1, 1, 1].map(|calls| send(calls, b"next")), [false, false, false, true]);
        assert!(inner.0.lock().unwrap().1 == [&long[..], b"next"].concat());
    }

    #[tokio::test]
    async fn batch_that_is_too_long_for_one_call_arrives_as_its_datagrams() {
        let [sender, receiver] = [(); 2].map(|()| UdpSocket::bind("127.0.0.1:0").unwrap());
        let (socket, size) = (Arc::new(Socket::new(sender).unwrap()), MAX_DATAGRAM_BYTES.into());
        let contents = Vec::from_iter((0..4 * size + 5000).map(|it| (it / 251) as u8));
        let mut poller = socket.clone().create_io_poller();
        std::future::poll_fn(|cx| poller.as_mut().poll_writable(cx)).await.unwrap();
        let (destination, segment_size) = (receiver.local_addr().unwrap(), Some(size));
        let transmit =
            Transmit { destination, ecn: None, contents: &contents, segment_size, src_ip: None };
        socket.try_send(&transmit).unwrap();

        receiver.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        let mut buffer = vec![0; contents.len()];
        for datagram in contents.chunks(size) {
            let length = receiver.recv(&mut buffer).unwrap();
            assert!(buffer[..length] == *datagram);
        }
    }
}
