//! One connection. Each side opens two streams: the first for short frames, the second for long ones.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use dbqs_config::{Peer, SLOWEST_BYTES_PER_SECOND};
use quinn::{Connection, RecvStream, SendStream};
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use crate::budget::{Allowance, Room};
use crate::endpoint::Handshake;
use crate::frames::{LENGTH_BYTES, first_length};
use crate::queue::{Backlog, Unsent};
use crate::{Event, Frames, Handler, limits};

const PIECES_PER_READ: usize = 32;

pub struct Link {
    pub connection: Connection,
    pub peer: Peer,
    pub handler: Arc<dyn Handler>,
    /// Unset for as long as the peer is a stranger.
    pub allowance: OnceLock<Arc<Allowance>>,
    pub strangers: Arc<Allowance>,
    pub wide: OnceLock<Room>,
}

fn too_long() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "the frame is too long")
}

impl Link {
    /// Moves frames both ways until the connection ends, or its protocol is no longer spoken.
    pub async fn run(&self, backlog: Backlog, mut handshake: watch::Receiver<Handshake>) {
        let received = backlog.received.clone();
        let outdated =
            async { handshake.wait_for(|it| !it.allows(&self.connection)).await.is_ok() };
        let mut reading = std::pin::pin!(self.read(&received));
        let ended = tokio::select! {
            true = outdated => Err(io::Error::other("the cluster has moved to a newer protocol")),
            ended = &mut reading => ended,
            ended = self.write(backlog) => match ended {
                // What arrived before the end is still there to be read.
                Err(_) if self.connection.close_reason().is_some() => reading.await,
                ended => ended,
            },
        };
        if let Err(error) = &ended {
            tracing::debug!(%error, address = %self.connection.remote_address(), "connection ended");
        }
        self.connection.close(
            0u32.into(),
            ended.err().map(|it| it.to_string()).unwrap_or_default().as_bytes(),
        );
    }

    /// The two streams take turns, packet by packet, so that neither can starve the other.
    async fn write(&self, backlog: Backlog) -> io::Result<()> {
        let (short, long) = (self.connection.open_uni().await?, self.connection.open_uni().await?);
        let used = std::sync::Mutex::new(Instant::now());
        let last_used = || *used.lock().unwrap_or_else(std::sync::PoisonError::into_inner);
        let pour = async |mut stream: SendStream, mut queue: mpsc::UnboundedReceiver<Unsent>| {
            while let Some(mut unsent) = queue.recv().await {
                if unsent.to == self.peer.key {
                    used.lock().into_iter().for_each(|mut used| *used = Instant::now());
                    stream.write_all_chunks(&mut unsent.pieces).await?;
                }
            }
            stream.finish()?;
            io::Result::Ok(stream.stopped().await?)
        };
        let unused = async {
            while last_used().elapsed() < limits::UNUSED_TIMEOUT {
                tokio::time::sleep_until(last_used() + limits::UNUSED_TIMEOUT).await;
            }
        };
        tokio::select! {
            poured = async { tokio::try_join!(pour(short, backlog.short), pour(long, backlog.long)) } => poured.map(drop),
            () = unused, if self.peer.link == 0 => Ok(()),
        }
    }

    async fn read(&self, counted: &AtomicU64) -> io::Result<()> {
        let short = self.connection.accept_uni().await?;
        let long = async {
            match self.connection.accept_uni().await {
                Ok(stream) => self.read_long(stream, counted).await,
                Err(_) => Ok(()),
            }
        };
        tokio::try_join!(self.read_short(short, counted), long)?;
        // The peer closes once it knows that we have it all.
        timeout(limits::STALL_TIMEOUT, self.connection.closed()).await?;
        Ok(())
    }

    /// A window that has been granted cannot be taken back, so only a few connections get one.
    pub fn widen(&self) {
        if self.wide.get().is_none()
            && let Some(room) = self.allowance.get().and_then(|it| it.wide_connections.try_take(1))
        {
            self.wide.set(room).ok();
            self.connection.set_receive_window(limits::WIDE_WINDOW_BYTES.into());
        }
    }

    fn hand_over(&self, bytes: Bytes, room: Room) {
        let from_stranger = self.allowance.get().is_none();
        self.handler.handle(Event::Frames(Frames {
            from: self.peer,
            arrived: crate::now(),
            from_stranger,
            bytes,
            room: room.into(),
        }));
    }

    /// Room is taken only for whole frames, so a peer that stalls holds none.
    async fn read_short(&self, mut stream: RecvStream, counted: &AtomicU64) -> io::Result<()> {
        let (mut buffer, mut received, mut began) = (BytesMut::new(), 0, Instant::now());
        let mut pieces = [const { Bytes::new() }; PIECES_PER_READ];
        loop {
            let read = stream.read_chunks(&mut pieces);
            let count = match buffer.is_empty() {
                true => (read.await?, began = Instant::now()).0,
                false => timeout_at(deadline(began, buffer.len()), read).await??,
            };
            let Some(count) = count else { return Ok(()) };
            let length = pieces.iter().take(count).map(Bytes::len).sum();
            buffer.reserve(length);
            pieces
                .iter_mut()
                .take(count)
                .for_each(|piece| buffer.extend_from_slice(&std::mem::take(piece)));
            received += length;
            counted.fetch_add(length as u64, Relaxed);
            if received > limits::NARROW_WINDOW_BYTES as usize {
                self.widen();
            }
            while let whole @ 1.. = whole_frames(&buffer, self.allowance.get().is_none())? {
                let budget = &self.allowance.get().unwrap_or(&self.strangers).short_unhandled;
                let room = budget.take(whole + limits::OVERHEAD_BYTES).await?;
                // The rest moves, so that the frames keep no more memory alive than they count for.
                let rest = BytesMut::from(buffer.get(whole..).unwrap_or_default());
                buffer.truncate(whole);
                let frames = std::mem::replace(&mut buffer, rest).freeze();
                if self.allowance.get().is_some() {
                    self.hand_over(frames, room);
                } else {
                    self.hand_over(Bytes::copy_from_slice(&frames), room);
                    sleep(limits::STRANGER_FRAME_GAP).await;
                }
                began = Instant::now();
            }
        }
    }

    async fn read_long(&self, mut stream: RecvStream, counted: &AtomicU64) -> io::Result<()> {
        loop {
            let mut length = [0; LENGTH_BYTES];
            if stream.read_exact(&mut length).await.is_err() {
                return Ok(());
            }
            let total = LENGTH_BYTES
                + first_length(&length)
                    .filter(|it| *it <= limits::MAX_FRAME_BYTES)
                    .ok_or_else(too_long)?;
            let room = self
                .allowance
                .get()
                .ok_or_else(too_long)?
                .long_unhandled
                .take(total + limits::OVERHEAD_BYTES)
                .await?;
            self.widen();
            let (mut frame, began) = (Vec::with_capacity(total), Instant::now());
            frame.extend(length);
            while frame.len() < total {
                let piece = stream.read_chunk(total - frame.len(), true);
                let piece = timeout_at(deadline(began, frame.len()), piece).await??;
                let piece = piece.ok_or(io::ErrorKind::UnexpectedEof)?.bytes;
                counted.fetch_add(piece.len() as u64, Relaxed);
                frame.extend_from_slice(&piece);
            }
            self.hand_over(frame.into(), room);
        }
    }
}

/// For the next piece of a frame, of which `arrived` bytes are here.
fn deadline(began: Instant, arrived: usize) -> Instant {
    let earned = Duration::from_secs(arrived as u64 / SLOWEST_BYTES_PER_SECOND);
    (began + limits::FRAME_TIMEOUT + earned).min(Instant::now() + limits::STALL_TIMEOUT)
}

/// The bytes that the whole short frames at the front take.
fn whole_frames(buffer: &[u8], only_one: bool) -> io::Result<usize> {
    let mut whole = 0;
    while let Some(length) = buffer.get(whole..).and_then(first_length) {
        if length > limits::MAX_SHORT_FRAME_BYTES {
            return Err(too_long());
        }
        if whole + LENGTH_BYTES + length > buffer.len() || (only_one && whole > 0) {
            break;
        }
        whole += LENGTH_BYTES + length;
    }
    Ok(whole)
}
