//! A frame is its length, in four bytes with the highest first, and then that many bytes.

use std::sync::Arc;

use bytes::{Buf, Bytes};
use dbqs_config::{Peer, Time};
use dbqs_crypto::{codec, shared_bytes};
use serde::Serialize;

use crate::{budget::Room, limits};

pub const LENGTH_BYTES: usize = 4;

/// Frames for one peer. The short ones share one buffer, and so one write.
#[derive(Default)]
pub struct Bundle {
    pub(crate) short: Vec<u8>,
    /// Each is in pieces, so that its value need not be copied.
    pub(crate) long: Vec<Vec<Bytes>>,
}

impl Bundle {
    pub fn push(&mut self, message: &impl Serialize) {
        let length = codec::encoded_size(message);
        let prefix = (length as u32).to_be_bytes();
        match length {
            ..=limits::MAX_SHORT_FRAME_BYTES => {
                self.short.reserve(LENGTH_BYTES + length);
                self.short.extend(prefix);
                self.short = codec::encode_after(std::mem::take(&mut self.short), message);
            }
            _ if length <= limits::MAX_FRAME_BYTES => {
                self.long.extend(shared_bytes::encode_in_pieces(&prefix, message))
            }
            _ => tracing::error!(bytes = length, "a message is too long to send"),
        }
    }
}

/// Whole frames from one peer. Until it is dropped they count against the peer's allowance, which
/// is what makes a fast sender wait.
pub struct Frames {
    pub from: Peer,
    pub(crate) arrived: Time,
    pub(crate) from_stranger: bool,
    pub(crate) bytes: Bytes,
    pub(crate) room: Arc<Room>,
}

pub struct Frame {
    pub from: Peer,
    pub arrived: Time,
    pub bytes: Bytes,
}

/// Without the length's own bytes.
pub fn first_length(bytes: &[u8]) -> Option<usize> {
    Some(u32::from_be_bytes(*bytes.first_chunk()?) as usize)
}

fn take_frame(bytes: &mut Bytes) -> Option<Bytes> {
    let length = first_length(bytes).filter(|it| LENGTH_BYTES + it <= bytes.len())?;
    bytes.advance(LENGTH_BYTES);
    Some(bytes.split_to(length))
}

impl AsRef<Self> for Frames {
    fn as_ref(&self) -> &Self {
        self
    }
}

impl Frames {
    /// Takes off the first `count` of them, unless none is left.
    pub fn split_off(&mut self, count: usize) -> Option<Self> {
        let length = self.preview().take(count).map(|it| LENGTH_BYTES + it.len()).sum();
        let bytes = (length > 0).then(|| self.bytes.split_to(length))?;
        Some(Self { bytes, room: self.room.clone(), ..*self })
    }

    /// A frame from `preview`, without a copy.
    pub fn shared(&self, frame: &[u8]) -> Bytes {
        self.bytes.slice_ref(frame)
    }

    /// Takes none of them.
    pub fn preview(&self) -> impl Iterator<Item = &[u8]> {
        let mut rest = &self.bytes[..];
        std::iter::from_fn(move || {
            let frame;
            (frame, rest) = rest.get(LENGTH_BYTES..)?.split_at_checked(first_length(rest)?)?;
            Some(frame)
        })
    }
}

impl Iterator for Frames {
    type Item = Frame;

    fn next(&mut self) -> Option<Frame> {
        take_frame(&mut self.bytes).map(|bytes| Frame {
            from: self.from,
            arrived: self.arrived,
            bytes,
        })
    }
}
