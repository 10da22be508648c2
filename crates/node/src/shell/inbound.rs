//! Frames on their way to the engine, with whatever a worker has done for them.

use std::{
    collections::VecDeque,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use dbqs_config::Configuration;
use dbqs_dht::replica::{Prepared, Preparer};
use dbqs_net::{Frame, Frames};
use dbqs_store::{Disk, Store};
use dbqs_wire::Envelope;

/// What workers may have decoded and read for the engine. Past that, the engine does so itself, at the
/// cost of the sender's turns.
const MAX_READ_AHEAD_BYTES: usize = 32 << 20;
/// What a message or an object takes in memory beyond its bytes.
const OVERHEAD_BYTES: usize = 1 << 10;

/// How many bytes workers have read for frames that the engine has yet to handle.
#[derive(Clone, Default)]
pub struct ReadAhead(Arc<AtomicUsize>);

/// Frames of one peer.
pub struct Inbound {
    frames: Frames,
    /// One for each frame if a worker has been through them: `None` for one that it has left alone.
    prepared: VecDeque<Option<(Envelope, Prepared)>>,
    /// Its part of the bytes that have been read ahead.
    reserved: Option<(ReadAhead, usize)>,
}

impl Inbound {
    /// Decodes the frames that are for the replica, and prepares for each.
    pub fn prepare(
        frames: Frames,
        store: Arc<dyn Store>,
        configuration: &Configuration,
        read_ahead: ReadAhead,
    ) -> Self {
        let mut reserved = 0;
        let mut reserve = |bytes: usize| {
            let bytes = bytes + OVERHEAD_BYTES;
            let add = |all: usize| Some(all + bytes).filter(|it| *it <= MAX_READ_AHEAD_BYTES);
            read_ahead.0.fetch_update(Relaxed, Relaxed, add).map(|_| reserved += bytes).is_ok()
        };
        let (is_cold, disk) = (store.is_cold(), &Disk::new(store));
        let mut preparer = Preparer { disk, configuration, is_cold, reserve: &mut reserve };
        let prepared = frames.preview().map(|frame| {
            let is_wanted = Envelope::is_for_replica(frame) && (preparer.reserve)(frame.len());
            let envelope =
                is_wanted.then(|| Envelope::decode_shared(&frames.shared(frame)).ok())??;
            crate::prepare(&mut preparer, frames.from, &envelope).map(|it| (envelope, it))
        });
        let prepared = prepared.collect();
        Self { frames, prepared, reserved: Some((read_ahead, reserved)) }
    }
}

impl From<Frames> for Inbound {
    fn from(frames: Frames) -> Self {
        Self { frames, prepared: VecDeque::new(), reserved: None }
    }
}

impl AsRef<Frames> for Inbound {
    fn as_ref(&self) -> &Frames {
        &self.frames
    }
}

impl Iterator for Inbound {
    type Item = (Frame, Option<(Envelope, Prepared)>);

    fn next(&mut self) -> Option<Self::Item> {
        Some((self.frames.next()?, self.prepared.pop_front().flatten()))
    }
}

impl Drop for Inbound {
    fn drop(&mut self) {
        self.reserved.iter().for_each(|(all, own)| _ = all.0.fetch_sub(*own, Relaxed));
    }
}
