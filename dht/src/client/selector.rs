//! Chooses which replicas to ask first, and how long to wait before asking others (a *hedge*).
//!
//! It affects only speed. What makes a quorum is decided in `phase`.

use std::{collections::BTreeMap, time::Duration};

use dbqs_config::{Configuration, Group, ServerId, Time, UnixTime};
use dbqs_crypto::Rng;
use rand::Rng as _;

use super::{flows::Flows, stragglers::Stragglers};
use crate::protocol::conditional::Ballot;

/// Up to this size, a value costs little more than its header.
pub const SMALL_VALUE_BYTES: u32 = 4096;
/// The shortest wait before another replica is asked, for a small value and for a large one.
const SHORTEST_HEDGE: [Duration; 2] = [Duration::from_millis(10), Duration::from_millis(250)];
/// The longest such wait, beyond two round trips. Without it, a liar that always delivers at the last moment could push the
/// wait past any time-out.
const LONGEST_HEDGE: [Duration; 2] = [Duration::from_millis(500), Duration::from_secs(4)];
/// A server counts as silent once it has left a request unanswered for this long, beyond the usual.
const SILENCE: Duration = Duration::from_millis(250);
const SHUNNED_FOR: Duration = Duration::from_secs(10);

/// A server that is near has *paused* if its fragment comes this much later than another's. It is then avoided
/// for so many times as long, which bounds the part of the time that its pauses cost.
const LEAST_PAUSE: Duration = Duration::from_millis(40);
const SHUNNED_PER_PAUSE: u32 = 20;
/// Of this many read phases that could be digest reads, about one asks everybody, to learn who is
/// quick.
const FULL_READ_EVERY: u32 = 32;
/// How many reads are timed before the first digest read. Until then it is not known whom to ask,
/// or how long to wait.
const READS_BEFORE_DIGEST_READS: u8 = 16;
/// From this round trip on, a digest read that waits for a lost packet costs more than it saves,
/// unless the client is busy.
const FAR: Duration = Duration::from_millis(20);
/// A read that takes longer has met a fault, and says nothing of the link.
const LONGEST_ROUND_TRIP: Duration = Duration::from_secs(1);
/// Roughly the value that `lapses` reaches for a server that never helps.
const MOST_LAPSES: u16 = 8192;

/// A ballot that is further ahead of our clock is from one that is plainly wrong, and is not followed.
const LONGEST_LEAD: Duration = Duration::from_secs(600);

/// Guesses which replicas will answer, and how soon. A wrong guess costs time and nothing else.
#[derive(Default)]
pub struct ReplicaSelector {
    records: BTreeMap<ServerId, Record>,
    /// When anyone was last heard.
    latest: Option<Time>,
    /// Moving averages of how long reads of small and of large values take.
    usual: [Duration; 2],
    /// The least time that a small read has taken.
    round_trip: Option<Duration>,
    reads_timed: u8,
    pub flows: Flows,
    pub stragglers: Stragglers,
    /// The last value read was too long for a digest read, so the next may be too.
    pub is_bulky: bool,
    no_digest_read_until: Time,
    /// So many operations are under way that saving work matters more than the fastest answer.
    pub is_busy: bool,
    /// How far other writers' ballots have been ahead of our clock. Without it, a writer whose clock is slow
    /// would lose every first attempt.
    pub ballot_lead: Duration,
    /// The servers that were caught forging since the caller last took them.
    pub forgers: Vec<ServerId>,
}

#[derive(Default, Clone, Copy)]
struct Record {
    heard: Option<Time>,
    /// When it was first asked since it was last heard.
    unanswered_since: Option<Time>,
    shunned_until: Time,
    paused_until: Time,
    has_forged: bool,
    has_flooded: bool,
    /// A moving average of how often a read phase has had to do without this server.
    lapses: u16,
}

fn by_size<T>([small, large]: [T; 2], length: u32) -> T {
    if length <= SMALL_VALUE_BYTES { small } else { large }
}

impl ReplicaSelector {
    fn record(&self, server: ServerId) -> Record {
        self.records.get(&server).copied().unwrap_or_default()
    }

    /// Notes that `server` has just been heard from.
    pub fn heard(&mut self, now: Time, server: ServerId) {
        self.latest = Some(now);
        let record = self.records.entry(server).or_default();
        (record.heard, record.unanswered_since) = (Some(now), None);
    }

    /// Notes that `server` has just been sent a request.
    pub fn asked(&mut self, now: Time, server: ServerId) {
        self.records.entry(server).or_default().unanswered_since.get_or_insert(now);
    }

    /// When `server` was last heard from, if ever.
    pub fn last_heard(&self, server: ServerId) -> Option<Time> {
        self.record(server).heard
    }

    /// Adds the time that a read of `length` bytes took to the moving averages.
    pub fn delivered_in(&mut self, took: Duration, length: u32) {
        let usual = by_size(self.usual.each_mut(), length);
        *usual = (*usual * 7 + took) / 8;
        if length <= SMALL_VALUE_BYTES {
            self.round_trip = Some(self.round_trip.map_or(took, |least| least.min(took)));
        }
        self.reads_timed = self.reads_timed.saturating_add(u8::from(length <= SMALL_VALUE_BYTES));
    }

    /// Records whether `server` showed the newest version before a read phase ended.
    pub fn note_part(&mut self, server: ServerId, has_helped: bool) {
        let lapses = &mut self.records.entry(server).or_default().lapses;
        *lapses = *lapses - *lapses / 8 + if has_helped { 0 } else { MOST_LAPSES / 8 };
    }

    /// Penalises a server for a digest read that failed or was slow. That counts for more than
    /// being slowest in a full read, or a liar could be preferred to a distant server.
    pub fn spoilt_digest_read(&mut self, server: ServerId) {
        let lapses = &mut self.records.entry(server).or_default().lapses;
        *lapses = (*lapses + MOST_LAPSES / 4).min(2 * MOST_LAPSES);
    }

    /// Penalises `last`, the last server to answer, if a digest read took over twice the usual
    /// time.
    pub fn digest_read_took(&mut self, took: Duration, last: ServerId) {
        if took > by_size(self.usual, 0) * 2 {
            self.spoilt_digest_read(last);
        }
    }

    /// Avoids the silent server for a while, and pauses digest reads. The pause bounds the fraction
    /// of time that any server can make us wait in vain.
    pub fn digest_read_timed_out(&mut self, now: Time, silent: ServerId) {
        self.no_digest_read_until = now + self.hedge_after(0) * 4;
        self.let_down(now, silent);
    }

    /// Whether the next read phase should try a digest read first.
    pub fn favours_digest_read(&self, now: Time, rng: &mut Rng) -> bool {
        self.reads_timed >= READS_BEFORE_DIGEST_READS
            && self.no_digest_read_until <= now
            && (self.is_busy || !self.is_far())
            && !rng.gen_ratio(1, FULL_READ_EVERY)
    }

    /// Cuts `group` down to the quorum that is likeliest to agree soon.
    pub fn narrow(&self, now: Time, group: &mut Group) {
        group.members.sort_by_cached_key(|it| {
            let Record { shunned_until, lapses, .. } = self.record(*it);
            (!self.is_answering(*it), lapses + if now < shunned_until { MOST_LAPSES } else { 0 })
        });
        group.members.truncate(group.quorum());
    }

    /// How long to wait for a value of `length` bytes before asking another replica. It is well
    /// above the usual time, or on a slow link every value would be sent by every replica.
    pub fn hedge_after(&self, length: u32) -> Duration {
        let least = self.round_trip() * 2;
        (by_size(self.usual, length) * 3).clamp(
            by_size(SHORTEST_HEDGE, length).max(least),
            by_size(LONGEST_HEDGE, length) + least,
        )
    }

    /// Whether the servers are so far that the links matter more than the cores.
    pub fn is_far(&self) -> bool {
        self.round_trip() >= FAR
    }

    fn round_trip(&self) -> Duration {
        self.round_trip.unwrap_or_default().min(LONGEST_ROUND_TRIP)
    }

    /// Notes a ballot that has outbid ours.
    pub fn outbid(&mut self, clock: UnixTime, ballot: Ballot) {
        let lead = Duration::from_micros(ballot.counter.saturating_sub(clock.0));
        if (self.ballot_lead..LONGEST_LEAD).contains(&lead) {
            self.ballot_lead = lead;
        }
    }

    /// Avoids `server` for a while, because another replica had to deliver in its place.
    pub fn let_down(&mut self, now: Time, server: ServerId) {
        self.records.entry(server).or_default().shunned_until = now + SHUNNED_FOR;
    }

    /// Notes that a fragment from `server` came `lag` after the first, which took `usual`.
    pub fn fragment_came(&mut self, now: Time, server: ServerId, usual: Duration, lag: Duration) {
        self.stragglers.answered(now, server, usual, lag);
        // A server that is quick between its pauses is no straggler on average.
        if !self.is_far() && usual < LEAST_PAUSE && lag > LEAST_PAUSE.max(usual * 2) {
            let until = &mut self.records.entry(server).or_default().paused_until;
            *until = (now + SHUNNED_FOR.min(lag * SHUNNED_PER_PAUSE)).max(*until);
        }
    }

    /// Whether `server` is avoided for a pause. It is then still a better choice than a straggler.
    pub fn has_paused(&self, now: Time, server: ServerId) -> bool {
        now < self.record(server).paused_until
    }

    /// Marks `server` as a forger for good, and queues it in `forgers` the first time.
    pub fn caught_forging(&mut self, server: ServerId) {
        if !std::mem::replace(&mut self.records.entry(server).or_default().has_forged, true) {
            self.forgers.push(server);
        }
    }

    /// Names a server that lists many keys which its groups lack, the first time. That is no
    /// complaint, since a correct server that has missed their deletes does the same.
    pub fn caught_flooding(&mut self, configuration: &Configuration, server: ServerId) {
        if !std::mem::replace(&mut self.records.entry(server).or_default().has_flooded, true) {
            tracing::warn!(
                "{} lists many keys that the other servers do not have, so it is behind or lying; they are left out",
                configuration.label_of(server)
            );
        }
    }

    /// Whether `server` has ever been caught forging.
    pub fn has_forged(&self, server: ServerId) -> bool {
        self.record(server).has_forged
    }

    /// Whether `server` has been heard, answers about as promptly as the others, and has never
    /// forged.
    pub fn is_answering(&self, server: ServerId) -> bool {
        let Record { heard, unanswered_since, has_forged, .. } = self.record(server);
        let is_prompt = |since| Some(since + SILENCE + self.round_trip()) >= self.latest;
        !has_forged
            && heard.is_some() == self.latest.is_some()
            && unanswered_since.is_none_or(is_prompt)
    }

    /// Whether `server` is too slow for its fragments to be worth waiting for, or has forged.
    pub fn is_straggler(&self, now: Time, server: ServerId) -> bool {
        self.has_forged(server) || self.stragglers.has(now, server, self.last_heard(server))
    }

    /// Picks the member to ask for a value: of those that have been answering, the one with the
    /// least `load`. The random `draw` decides between equals.
    pub fn choose<L: Ord>(
        &self,
        now: Time,
        members: &[ServerId],
        draw: usize,
        load: impl Fn(ServerId) -> L,
    ) -> Option<ServerId> {
        let in_turn = members.iter().cycle().skip(draw % members.len().max(1)).take(members.len());
        // If all that answer are shunned, take the one that has been so for longest.
        in_turn.copied().min_by_key(|it| {
            (!self.is_answering(*it), self.record(*it).shunned_until.max(now), load(*it))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn server_that_has_paused_once_is_passed_over_for_a_while() {
        let (mut selector, ms) = (ReplicaSelector::default(), Duration::from_millis);
        let server = ServerId(dbqs_crypto::Hash([1; 32]));
        selector.fragment_came(Time::ZERO, server, ms(15), ms(30));
        assert!(!selector.has_paused(Time::ZERO, server));
        selector.fragment_came(Time::ZERO, server, ms(15), ms(70));
        let has_paused = [1000, 2000].map(|at| selector.has_paused(Time::from_millis(at), server));
        assert_eq!(has_paused, [true, false]);
    }
}
