//! Congestion control for long paths, which lose packets without being full.
//!
//! Cubic takes every loss for congestion, and so gets a few percent of such a path. This controller
//! asks whether a queue stands, which shows in the round trip:
//! - While none does, the window grows ever faster.
//! - While one does, the window grows by a packet each round trip, as in Reno. Once the queue has
//!   outlasted a burst, the window is cut by as much as empties it, and again every few seconds.
//! - A queue that such cuts do not empty is *contested*: someone else keeps it full, and would take
//!   all that we give up. Then the window grows faster, and is cut more seldom.
//!
//! A few lost packets are ignored. They strike connections at random, where a queue shows to all that
//! share it, and a write of fragments goes at the pace of the connection that has been cut the most.
//!
//! On a short path a queue cannot be told from a busy processor, and Cubic recovers at once. So
//! there, Cubic decides.

use std::{
    any::Any,
    sync::Arc,
    time::{Duration, Instant},
};

use quinn::congestion::{Controller, ControllerFactory, Cubic, CubicConfig};
use quinn_proto::RttEstimator;

const SHORT_PATH: Duration = Duration::from_millis(2);
const INITIAL_PACKETS: u64 = 32;
const LEAST_PACKETS: u64 = 4;
/// A queue counts once it adds this part of the round trip, and this much time.
const QUEUE_PART: u32 = 8;
const LEAST_QUEUE: Duration = Duration::from_millis(3);
/// A measurement is the least round trip of at least this many packets, which leaves out delayed
/// acknowledgements.
const PACKETS_PER_MEASUREMENT: u32 = 8;
/// More loss than one byte in this many is congestion, also without a queue.
const TOLERATED_LOSS: u64 = 32;
/// A queue that is younger than this may be a burst's, and gone in a moment.
const ROUND_TRIPS_OF_A_BURST: u32 = 2;
const ROUND_TRIPS_AFTER_OVERFLOW: u32 = 16;
const CONTESTED_AFTER: Duration = Duration::from_secs(1);
const CONTESTED_GROWTH_PACKETS: u64 = 4;
const DRAIN_EVERY: Duration = Duration::from_secs(3);
/// A queue that outlasts several drains is someone else's, or a longer route.
const ADOPT_QUEUE_AFTER: Duration = Duration::from_secs(10);

/// Makes the controller of each connection.
pub struct Factory;

impl ControllerFactory for Factory {
    fn build(self: Arc<Self>, now: Instant, mtu: u16) -> Box<dyn Controller> {
        let mut near = CubicConfig::default();
        // Its usual first window is smaller than a probe for the longest datagram, behind which all would wait.
        near.initial_window(INITIAL_PACKETS * u64::from(mtu));
        let cubic = Cubic::new(Arc::new(near), now, mtu);
        Box::new(ByDistance { near: cubic, far: Window::new(now, mtu.into()) })
    }
}

#[derive(Clone, Copy)]
enum Queue {
    /// None has been seen yet.
    Unseen,
    Gone {
        since: Instant,
    },
    /// `least` is the shortest round trip since.
    Standing {
        since: Instant,
        least: Duration,
    },
}

/// The congestion window of a long path.
#[derive(Clone)]
struct Window {
    bytes: u64,
    mtu: u64,
    /// The round trip with no queue.
    base: Duration,
    /// The round trip by the last measurement.
    recent: Duration,
    /// The measurement under way: when it began, its packets, and their least round trip.
    measuring: (Instant, u32, Duration),
    queue: Queue,
    /// The bytes that the acknowledgement at hand covers.
    acknowledged: u64,
    /// How many more bytes may be lost, times `TOLERATED_LOSS`.
    loss_credit: u64,
    last_cut: Instant,
    last_loss: Instant,
}

impl Window {
    fn new(now: Instant, mtu: u64) -> Self {
        Self {
            bytes: INITIAL_PACKETS * mtu,
            mtu,
            base: Duration::MAX,
            recent: Duration::MAX,
            measuring: (now, 0, Duration::MAX),
            queue: Queue::Unseen,
            acknowledged: 0,
            loss_credit: u64::MAX,
            last_cut: now,
            last_loss: now,
        }
    }

    fn handle_acknowledged(&mut self, now: Instant, round_trip: Duration, bytes: u64) {
        self.acknowledged += bytes;
        self.base = self.base.min(round_trip);
        let (began, packets, least) = &mut self.measuring;
        (*packets, *least) = (*packets + 1, round_trip.min(*least));
        if *packets < PACKETS_PER_MEASUREMENT || now - *began < self.base / 4 {
            return;
        }
        self.recent = std::mem::replace(&mut self.measuring, (now, 0, Duration::MAX)).2;
        let stands = self.recent - self.base > (self.base / QUEUE_PART).max(LEAST_QUEUE);
        self.queue = match (self.queue, stands) {
            (Queue::Standing { since, least }, true) if now - since >= ADOPT_QUEUE_AFTER => {
                self.base = least.min(self.recent);
                Queue::Gone { since: now }
            }
            (Queue::Standing { since, least }, true) => {
                Queue::Standing { since, least: least.min(self.recent) }
            }
            (_, true) => Queue::Standing { since: now, least: self.recent },
            (Queue::Standing { .. }, false) => Queue::Gone { since: now },
            (calm, false) => calm,
        };
    }

    /// Ends one acknowledgement, which has left `in_flight` bytes on their way.
    fn adjust(&mut self, now: Instant, in_flight: u64) {
        let acknowledged = std::mem::take(&mut self.acknowledged);
        let most_credit = (self.bytes / 16).max(8 * self.mtu) * TOLERATED_LOSS;
        self.loss_credit = self.loss_credit.saturating_add(acknowledged).min(most_credit);
        let used = in_flight + acknowledged + self.mtu;
        // A window that is not used has not been tested.
        if used < self.bytes / 2 {
            return;
        }
        if let Queue::Standing { since, .. } = self.queue {
            if self.last_cut < since && now - since >= self.base * ROUND_TRIPS_OF_A_BURST {
                // Half of what counts as a queue may stay, as that much can be a busy processor's delay.
                let margin = 1.0 + 0.5 / f64::from(QUEUE_PART);
                return self.cut(now, margin * self.part_outside_queue());
            }
            if now - since.max(self.last_cut) >= DRAIN_EVERY {
                return self.cut(now, 0.9 * self.part_outside_queue());
            }
        }
        // A connection that waits for others would grow a window that it can send only in bursts.
        if used < self.bytes / 4 * 3 && !matches!(self.queue, Queue::Unseen) {
            return;
        }
        let steady = (acknowledged * self.mtu).div_ceil(self.bytes);
        self.bytes += match self.queue {
            Queue::Unseen => acknowledged,
            Queue::Gone { since } if now < since => steady,
            Queue::Gone { since } => {
                // At first by the window's root, so that connections which share a link even out.
                // Then by an eighth each round trip, which doubles every two.
                match (now - since).as_micros() / (2 * self.base.as_micros()).max(1) {
                    0 | 1 => steady * (self.bytes / self.mtu).isqrt(),
                    pairs => steady.max(acknowledged >> 5u128.saturating_sub(pairs)),
                }
            }
            Queue::Standing { .. } if self.is_contested(now) => steady * CONTESTED_GROWTH_PACKETS,
            Queue::Standing { .. } => steady,
        };
    }

    fn is_contested(&self, now: Instant) -> bool {
        let is_old = |since| now - since >= CONTESTED_AFTER && self.last_cut > since;
        matches!(self.queue, Queue::Standing { since, .. } if is_old(since))
            && now - self.last_loss < DRAIN_EVERY
    }

    fn part_outside_queue(&self) -> f64 {
        self.base.as_secs_f64() / self.recent.as_secs_f64()
    }

    fn handle_lost(&mut self, now: Instant, sent: Instant, bytes: u64) {
        let credit = self.loss_credit.checked_sub(bytes * TOLERATED_LOSS);
        self.loss_credit = credit.unwrap_or(0);
        self.last_loss = now;
        // With no bytes lost, a router has said that it is congested.
        let is_tolerated = credit.is_some() && bytes > 0;
        match self.queue {
            // The last cut has answered it already.
            _ if sent <= self.last_cut => {}
            _ if self.is_contested(now) && now - self.last_cut < DRAIN_EVERY => {
                self.bytes = self.bytes.saturating_sub(bytes).max(LEAST_PACKETS * self.mtu);
            }
            _ if is_tolerated => {}
            Queue::Standing { .. } => self.cut(now, self.part_outside_queue()),
            _ => {
                // The buffer is too small to show a queue, so growth is slow for a while.
                let pause = self.base.min(DRAIN_EVERY) * ROUND_TRIPS_AFTER_OVERFLOW;
                self.queue = Queue::Gone { since: now + pause };
                self.cut(now, 0.7);
            }
        }
    }

    fn cut(&mut self, now: Instant, kept: f64) {
        let bytes = self.bytes as f64 * kept.clamp(0.5, 0.9);
        (self.bytes, self.last_cut) = ((bytes as u64).max(LEAST_PACKETS * self.mtu), now);
    }
}

/// Tells both controllers everything, and goes by the one that suits the path.
#[derive(Clone)]
struct ByDistance {
    near: Cubic,
    far: Window,
}

impl Controller for ByDistance {
    fn on_ack(
        &mut self,
        now: Instant,
        sent: Instant,
        bytes: u64,
        app_limited: bool,
        rtt: &RttEstimator,
    ) {
        self.near.on_ack(now, sent, bytes, app_limited, rtt);
        self.far.handle_acknowledged(now, now - sent, bytes);
    }

    fn on_end_acks(&mut self, now: Instant, in_flight: u64, _: bool, _: Option<u64>) {
        self.far.adjust(now, in_flight);
    }

    fn on_congestion_event(&mut self, now: Instant, sent: Instant, is_outage: bool, lost: u64) {
        self.near.on_congestion_event(now, sent, is_outage, lost);
        self.far.handle_lost(now, sent, lost);
        if is_outage {
            (self.far.bytes, self.far.queue) = (LEAST_PACKETS * self.far.mtu, Queue::Unseen);
        }
    }

    fn on_mtu_update(&mut self, mtu: u16) {
        self.near.on_mtu_update(mtu);
        self.far.mtu = mtu.into();
        self.far.bytes = self.far.bytes.max(LEAST_PACKETS * self.far.mtu);
    }

    fn window(&self) -> u64 {
        if self.far.base < SHORT_PATH { self.near.window() } else { self.far.bytes }
    }

    fn clone_box(&self) -> Box<dyn Controller> {
        Box::new(self.clone())
    }

    fn initial_window(&self) -> u64 {
        INITIAL_PACKETS * self.far.mtu
    }

    fn into_any(self: Box<Self>) -> Box<dyn Any> {
        self
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use dbqs_crypto::Rng;
    use rand::{Rng as _, SeedableRng};

    use super::*;

    const MTU: u64 = 1250;
    const ROUND_TRIP: Duration = Duration::from_millis(80);

    /// A bottleneck that passes `packets_per_ms`, holds `buffer`, and loses one packet in `loses_every`.
    struct Path {
        packets_per_ms: u32,
        buffer: Duration,
        loses_every: u32,
    }

    const LOSSLESS: Path = Path { packets_per_ms: 1, buffer: ROUND_TRIP, loses_every: u32::MAX };

    struct Outcome {
        /// The part of its share of the link that the slowest connection got.
        used: f64,
        /// The part of the packets that overflowed.
        overflowed: f64,
        /// In the second half of the time.
        longest_queue: Duration,
    }

    /// Sends over so many connections for so many simulated milliseconds.
    fn send(path: Path, connections: u32, length: u32) -> Outcome {
        let (start, tick) = (Instant::now(), Duration::from_millis(1));
        let sender = (Window::new(start, MTU), VecDeque::new(), 0.0, 0u32);
        let (mut senders, mut rng) = (vec![sender; connections as usize], Rng::seed_from_u64(1));
        let (mut free_at, mut longest_queue) = (start, Duration::ZERO);
        let (mut count, mut overflowed) = (0u32, 0);
        for now in (0..length).map(|it| start + tick * it) {
            for (window, flying, pace, delivered) in &mut senders {
                while let Some((_, sent, is_lost)) =
                    flying.pop_front_if(|it: &mut (_, _, _)| it.0 <= now)
                {
                    if is_lost {
                        window.handle_lost(now, sent, MTU);
                    } else {
                        *delivered += 1;
                        window.handle_acknowledged(now, now - sent, MTU);
                        window.adjust(now, flying.len() as u64 * MTU);
                    }
                }
                *pace = f64::min(*pace + 1.25 * (window.bytes / MTU) as f64 / 80.0, 10.0);
                while *pace >= 1.0 && (flying.len() as u64 + 1) * MTU <= window.bytes {
                    (count, *pace, free_at) = (count + 1, *pace - 1.0, free_at.max(now));
                    let overflows = free_at - now > path.buffer;
                    let is_lost = overflows || rng.gen_ratio(1, path.loses_every);
                    overflowed += u32::from(overflows);
                    free_at += tick / path.packets_per_ms * u32::from(!is_lost);
                    flying.push_back((free_at + ROUND_TRIP, now, is_lost));
                }
            }
            if now - start > tick * length / 2 {
                longest_queue = longest_queue.max(free_at - now);
            }
        }
        let slowest = senders.iter().map(|it| it.3).min().unwrap();
        Outcome {
            used: f64::from(slowest * connections) / f64::from(length * path.packets_per_ms),
            overflowed: f64::from(overflowed) / f64::from(count),
            longest_queue,
        }
    }

    #[test]
    fn path_that_loses_packets_at_random_is_filled() {
        for loses_every in [1000, 100] {
            let Outcome { used, .. } = send(Path { loses_every, ..LOSSLESS }, 1, 60_000);
            assert!(used > 0.9, "{used}");
        }
    }

    #[test]
    fn connections_that_share_a_lossy_link_keep_the_same_pace() {
        let path = Path { packets_per_ms: 16, loses_every: 1000, ..LOSSLESS };
        let Outcome { used, .. } = send(path, 4, 10_000);
        assert!(used > 0.9, "{used}");
    }

    #[test]
    fn deep_buffer_is_left_nearly_empty() {
        let path = Path { buffer: Duration::from_secs(5), ..LOSSLESS };
        let Outcome { used, longest_queue, .. } = send(path, 1, 60_000);
        assert!(used > 0.9 && longest_queue < ROUND_TRIP, "{used} {longest_queue:?}");
    }

    #[test]
    fn shallow_buffer_is_not_flooded() {
        let path = Path { buffer: Duration::from_millis(4), ..LOSSLESS };
        let Outcome { used, overflowed, .. } = send(path, 1, 60_000);
        assert!(used > 0.7 && overflowed < 0.04, "{used} {overflowed}");
    }
}
