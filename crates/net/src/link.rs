//! One connection. Each side sends length-prefixed frames on streams of its own: short frames in
//! order on one stream, and each long frame on another.

use std::{io, sync::Arc};

use bytes::{BufMut, Bytes, BytesMut};
use dbqs_config::Peer;
use dbqs_crypto::PublicKey;
use quinn::{Connection, RecvStream};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, BufReader},
    sync::{OwnedSemaphorePermit, Semaphore, mpsc},
    task::JoinSet,
    time::{Instant, sleep, timeout, timeout_at},
};

use crate::{Event, Frame, Handler, limits};

const FRAMES_PER_WRITE: usize = 256;

pub struct Queued {
    /// The frame is dropped if someone else turns out to be at the address.
    to: PublicKey,
    frame: Bytes,
    _room: OwnedSemaphorePermit,
}

/// The sending end of a connection's queue. Dropping the last one ends the connection, once what
/// is queued has arrived.
#[derive(Clone)]
pub struct Queue {
    frames: mpsc::UnboundedSender<Queued>,
    room: Arc<Semaphore>,
}

fn cost(length: usize) -> u32 {
    (length + limits::FRAME_OVERHEAD_BYTES) as u32
}

impl Queue {
    pub fn new() -> (Self, mpsc::UnboundedReceiver<Queued>) {
        let (frames, receiver) = mpsc::unbounded_channel();
        (Self { frames, room: Arc::new(Semaphore::new(limits::MAX_QUEUED_BYTES)) }, receiver)
    }

    pub fn push(&self, to: PublicKey, frame: Bytes) {
        if frame.len() > limits::MAX_FRAME_BYTES {
            tracing::error!(bytes = frame.len(), "a message is too long to send");
        } else if let Ok(room) = self.room.clone().try_acquire_many_owned(cost(frame.len())) {
            // A closed queue is a lost connection, and loses its frames like one.
            self.frames.send(Queued { to, frame, _room: room }).ok();
        }
    }

    pub fn is_same(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.room, &other.room)
    }
}

pub fn widen_window(connection: &Connection) {
    // Room for every stream at once, so that unread streams cannot starve the one being read.
    connection.set_receive_window((limits::MAX_STREAMS * limits::STREAM_WINDOW_BYTES).into());
}

/// Moves frames both ways until the connection ends.
pub async fn run(
    connection: Connection,
    peer: Peer,
    queue: mpsc::UnboundedReceiver<Queued>,
    handler: Arc<dyn Handler>,
) {
    let ended = tokio::select! {
        ended = write(&connection, peer, queue) => ended,
        ended = read(&connection, peer, handler) => ended,
    };
    if let Err(error) = ended {
        tracing::debug!(%error, address = %connection.remote_address(), "connection ended");
    }
    connection.close(0u32.into(), b"");
}

/// Sends one frame on a stream of its own, and waits until it has arrived.
pub async fn write_alone(connection: &Connection, frame: Bytes) -> io::Result<()> {
    let mut stream = connection.open_uni().await?;
    let length = Bytes::copy_from_slice(&(frame.len() as u32).to_be_bytes());
    stream.write_all_chunks(&mut [length, frame]).await?;
    stream.finish()?;
    stream.stopped().await?;
    Ok(())
}

async fn write(
    connection: &Connection,
    peer: Peer,
    mut queue: mpsc::UnboundedReceiver<Queued>,
) -> io::Result<()> {
    let mut stream = connection.open_uni().await?;
    stream.set_priority(1)?;
    let mut bulk = JoinSet::new();
    let mut batch = Vec::new();
    let mut used = Instant::now();
    loop {
        let next = queue.recv_many(&mut batch, FRAMES_PER_WRITE);
        let count = match peer.link {
            0 => timeout_at(used + limits::UNUSED_TIMEOUT, next).await.unwrap_or(0),
            _ => next.await,
        };
        if count == 0 || (peer.link == 0 && used.elapsed() > 2 * limits::UNUSED_TIMEOUT) {
            break;
        }
        let mut short = BytesMut::new();
        for queued in batch.drain(..).filter(|queued| queued.to == peer.key) {
            used = Instant::now();
            if queued.frame.len() < limits::BULK_FRAME_BYTES {
                short.put_u32(queued.frame.len() as u32);
                short.put_slice(&queued.frame);
            } else {
                let connection = connection.clone();
                bulk.spawn(async move {
                    let Queued { frame, _room, .. } = queued;
                    write_alone(&connection, frame).await
                });
            }
        }
        stream.write_chunk(short.freeze()).await?;
        while bulk.try_join_next().is_some() {}
    }
    stream.finish()?;
    stream.stopped().await?;
    while bulk.join_next().await.is_some() {}
    Ok(())
}

async fn read(connection: &Connection, peer: Peer, handler: Arc<dyn Handler>) -> io::Result<()> {
    let room = Arc::new(Semaphore::new(limits::MAX_UNHANDLED_BYTES));
    let mut streams = JoinSet::new();
    loop {
        tokio::select! {
            stream = connection.accept_uni() => {
                let stream = match stream {
                    Ok(stream) => stream,
                    Err(error) => {
                        // What arrived before the end is still there to be read.
                        streams.detach_all();
                        return Err(error.into());
                    }
                };
                streams.spawn(read_frames(stream, peer, room.clone(), handler.clone()));
            }
            Some(ended) = streams.join_next() => ended??,
        }
    }
}

async fn read_frames(
    stream: RecvStream,
    peer: Peer,
    room: Arc<Semaphore>,
    handler: Arc<dyn Handler>,
) -> io::Result<()> {
    let mut stream = BufReader::with_capacity(16 << 10, stream);
    while !stream.fill_buf().await?.is_empty() {
        let known = peer.link == 0 || handler.knows(&peer.key);
        let length = stream.read_u32().await? as usize;
        if length > if known { limits::MAX_FRAME_BYTES } else { limits::MAX_STRANGER_FRAME_BYTES } {
            return Err(io::Error::new(io::ErrorKind::InvalidData, "the frame is too long"));
        }
        let room = room.clone().acquire_many_owned(cost(length)).await.map_err(io::Error::other)?;
        let mut bytes = vec![0; length];
        if length <= stream.buffer().len() {
            stream.read_exact(&mut bytes).await?;
        } else {
            timeout(limits::FRAME_TIMEOUT, stream.read_exact(&mut bytes)).await??;
        }
        handler.handle(Event::Frame(Frame { from: peer, bytes: bytes.into(), room }));
        if !known {
            sleep(limits::STRANGER_FRAME_GAP).await;
        }
    }
    Ok(())
}
