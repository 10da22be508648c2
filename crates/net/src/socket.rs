//! A UDP socket for datagrams of any size that a path allows.
//!
//! quinn sends and receives datagrams in batches of a fixed number, and the system takes a batch only up
//! to a number of bytes. This fits the one to the other.

use std::{
    io::{self, IoSliceMut},
    net::{SocketAddr, UdpSocket},
    pin::Pin,
    sync::Arc,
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
pub struct Socket(Arc<dyn AsyncUdpSocket>);

impl Socket {
    pub fn new(bound: UdpSocket) -> io::Result<Self> {
        TokioRuntime.wrap_udp_socket(bound).map(Self)
    }
}

impl AsyncUdpSocket for Socket {
    fn try_send(&self, transmit: &Transmit) -> io::Result<()> {
        let Some(size @ 1..=BATCH_BYTES) = transmit.segment_size else {
            return self.0.try_send(transmit);
        };
        let mut sent = transmit.contents.chunks(BATCH_BYTES / size * size).map(|contents| {
            let segment_size = Some(size).filter(|size| *size < contents.len());
            self.0.try_send(&Transmit { contents, segment_size, ..*transmit })
        });
        sent.next().transpose()?;
        // An error would have the first batch sent again, so what does not fit now counts as lost.
        sent.try_for_each(|it| it).ok();
        Ok(())
    }

    /// quinn reserves this many of the longest datagrams for each batch, which has at most 64 KiB.
    fn max_receive_segments(&self) -> usize {
        self.0.max_receive_segments().min((64usize << 10).div_ceil(MAX_DATAGRAM_BYTES.into()))
    }

    fn max_transmit_segments(&self) -> usize {
        self.0.max_transmit_segments()
    }

    fn poll_recv(
        &self,
        cx: &mut Context,
        buffers: &mut [IoSliceMut<'_>],
        received: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        self.0.poll_recv(cx, buffers, received)
    }

    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        self.0.clone().create_io_poller()
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.0.local_addr()
    }

    fn may_fragment(&self) -> bool {
        self.0.may_fragment()
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use std::time::Duration;

    use super::*;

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
