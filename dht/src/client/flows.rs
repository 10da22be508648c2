//! What the connections to the servers carry, which tells a slow link from a silent server.
//!
//! A request is *on its way* while it is in our queue, or while the server sends the answers
//! that are ahead of its own. It is not sent again meanwhile, and its operation does not time out. A liar gains
//! little by that: it may send only so much, and no slower than a floor.

use std::{collections::BTreeMap, time::Duration};

use dbqs_config::{SLOWEST_BYTES_PER_SECOND, ServerId, Time, Traffic};

use crate::protocol::manifest::CHUNK_BYTES;

/// Rates are averaged over about this long.
const RATE_SPAN_MS: u64 = 500;
/// A server that has sent nothing for this long has stopped.
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
/// A server that sends this many times less than the fastest is not waited for.
const SLOWER_AT_MOST: u64 = 8;
const LONGEST_ANSWER_BYTES: u64 = (CHUNK_BYTES + CHUNK_BYTES / 8) as u64;

/// The flow of each server that we are connected to.
#[derive(Default)]
pub struct Flows {
    flows: BTreeMap<ServerId, Flow>,
    measured_at: Time,
    /// How many long values each server has been asked for, and has yet to send.
    pub owed: BTreeMap<ServerId, u64>,
    /// How many of each server's awaited answers may turn out long.
    pub maybe_owed: BTreeMap<ServerId, u64>,
}

#[derive(Default, Clone, Copy)]
struct Flow {
    traffic: Traffic,
    /// When each of our two streams last moved.
    delivered_at: [Time; 2],
    received_at: Time,
    /// The bytes received of late, each counting the less the older it is.
    recent_bytes: u64,
    /// When the latest of the rounds began to which it has replied.
    answered_up_to: Time,
}

/// Follows one request to one server, from its sending to its answer.
pub struct Transit {
    /// Whether the answer may be long.
    pub expects_bulk: bool,
    sent_at: Time,
    /// The connection's counts just after that, and the count received by which the answer is overdue.
    marks: Option<(Traffic, u64)>,
    /// The last time at which it is known to have come nearer.
    pub moved_at: Option<Time>,
    /// Whether the server is sending, and this answer may be among that.
    pub is_arriving: bool,
}

impl Flows {
    /// Takes the counts of all connections. Gives the servers from which something has arrived.
    pub fn update(
        &mut self,
        now: Time,
        counts: impl Iterator<Item = (ServerId, Traffic)>,
    ) -> Vec<ServerId> {
        let passed = now.saturating_sub(std::mem::replace(&mut self.measured_at, now));
        let (before, mut heard) = (std::mem::take(&mut self.flows), Vec::new());
        for (server, traffic) in counts {
            let mut flow = before.get(&server).copied().unwrap_or_default();
            let streams = traffic.delivered.into_iter().zip(flow.traffic.delivered);
            for (at, (new, old)) in flow.delivered_at.iter_mut().zip(streams) {
                *at = if new > old { now } else { *at };
            }
            let received = traffic.received.saturating_sub(flow.traffic.received);
            if received > 0 {
                flow.received_at = now;
                heard.push(server);
            }
            let kept = RATE_SPAN_MS.saturating_sub(passed.as_millis() as u64);
            flow.recent_bytes = flow.recent_bytes * kept / RATE_SPAN_MS + received;
            self.flows.insert(server, Flow { traffic, ..flow });
        }
        heard
    }

    /// Notes a reply to a round that began at `began`.
    pub fn answered(&mut self, server: ServerId, began: Time) {
        if let Some(flow) = self.flows.get_mut(&server) {
            flow.answered_up_to = flow.answered_up_to.max(began);
        }
    }

    /// Whether long messages wait for `server`, and none of their bytes reached it between the last two
    /// measurements. A server that is merely far takes them in a steady stream.
    pub fn is_stalled(&self, server: ServerId) -> bool {
        self.flows.get(&server).is_some_and(
            |Flow { traffic, delivered_at: [_, moved_at], .. }| {
                let ([_, queued], [_, delivered]) = (traffic.queued, traffic.delivered);
                delivered < queued && *moved_at < self.measured_at
            },
        )
    }

    /// How many long values `server` has yet to send.
    pub fn owed_by(&self, server: ServerId) -> u64 {
        self.owed.get(&server).copied().unwrap_or(0)
    }

    /// Whether `server` sends values about as fast as the others. That is known only while at least
    /// `one_correct` servers do.
    pub fn keeps_pace(&self, now: Time, server: ServerId, one_correct: usize) -> bool {
        let busy = self.owed.keys().filter_map(|it| self.flows.get(it));
        let sending = busy.filter(|it| it.is_sending(now)).map(|it| it.recent_bytes);
        let own = self.flows.get(&server).map_or(0, |it| it.recent_bytes);
        sending.clone().count() >= one_correct && sending.max() <= Some(own * SLOWER_AT_MOST)
    }
}

impl Flow {
    fn is_sending(&self, now: Time) -> bool {
        self.recent_bytes * 1000 / RATE_SPAN_MS >= SLOWEST_BYTES_PER_SECOND
            && now < self.received_at + LONGEST_PAUSE
    }
}

impl Transit {
    /// For a request that has just been sent.
    pub fn new(sent_at: Time, expects_bulk: bool) -> Self {
        Self { expects_bulk, sent_at, marks: None, moved_at: None, is_arriving: false }
    }

    /// Says whether the request or its answer is on its way. `flows` must count the request.
    pub fn follow(&mut self, now: Time, server: ServerId, flows: &Flows) -> bool {
        self.is_arriving = false;
        let Some(flow @ Flow { traffic, .. }) = flows.flows.get(&server) else { return false };
        let (marked, overdue) = *self.marks.get_or_insert_with(|| {
            let answers = flows.maybe_owed.get(&server).map_or(0, |count| count + 1);
            (*traffic, traffic.received + answers * LONGEST_ANSWER_BYTES)
        });
        let streams = traffic.delivered.into_iter().zip(marked.queued).zip(flow.delivered_at);
        let leaving =
            streams.filter(|((delivered, mark), _)| delivered < mark).map(|it| it.1).max();
        let [now_delivered, then] = [traffic, &marked].map(|it| it.delivered.iter().sum::<u64>());
        let earned = now_delivered.saturating_sub(then) / SLOWEST_BYTES_PER_SECOND;
        // Short answers come in order, so a later one shows that this one is not among them.
        let is_overtaken = !self.expects_bulk && flow.answered_up_to > self.sent_at;
        self.is_arriving = flow.is_sending(now) && !is_overtaken && traffic.received < overdue;
        let left_at = leaving.map(|at| at.min(self.sent_at + Duration::from_secs(earned)));
        let arrived_at = self.is_arriving.then_some(flow.received_at);
        self.moved_at = self.moved_at.max(left_at).max(arrived_at);
        leaving.is_some() || self.is_arriving
    }
}
