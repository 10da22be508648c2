//! One phase's requests to one epoch's group: whom to ask, and when to ask again.

use std::time::Duration;

use dbqs_config::{Configuration, Group, ServerId, Time, Tip};
use dbqs_crypto::Signed;
use rand::Rng as _;

use crate::{
    client::{
        Context, Shortfall,
        flows::{Flows, Transit},
    },
    protocol::message::{Action, ReadToken, Request, RequestId},
};

/// How long to wait before sending a request again. The transport is reliable while a connection
/// lasts, so this covers only what a full queue or a lost connection dropped. It counts from when
/// the request was last on its way.
const RESEND_AFTER: Duration = Duration::from_secs(1);
/// A write waits one more `RESEND_AFTER` for each this many bytes, since a busy disk may take that.
const BYTES_PER_RESEND: u32 = 256 << 10;
/// Only a member's first requests put a time-out off, or resending alone would do so for ever.
const REQUESTS_FOLLOWED: u32 = 2;
const RETRY_REFUSED_AFTER: Duration = Duration::from_millis(10);
/// How long the last members get, after the first answer, before a costlier way is taken: storing a chunk again, or reading
/// the names that a bare quorum disputes.
pub const WAIT_FOR_THE_REST: Duration = Duration::from_millis(100);

/// The requests of one phase in one epoch. It tracks which members have answered, why the others
/// have not counted, and when each is to be asked again.
pub struct Round {
    pub id: RequestId,
    /// The configuration under which the round began. Only replies under the same one count.
    pub tip: Tip,
    /// The servers that are asked.
    pub group: Group,
    pub began: Time,
    /// When the first reply came.
    pub answered: Option<Time>,
    token: Option<Box<Signed<ReadToken>>>,
    members: Vec<Member>,
}

struct Member {
    id: ServerId,
    /// When to send next. `None` once nothing more is wanted.
    due: Option<Time>,
    sent: u32,
    shortfall: Option<Shortfall>,
    /// The request whose answer is awaited, and how long to wait once that is no longer on its way.
    awaited: Option<(Transit, Duration)>,
}

impl Round {
    /// Begins a round with a new request id. Every member is due, but nothing is sent yet.
    pub fn new(cx: &mut Context, group: Group, token: Option<Box<Signed<ReadToken>>>) -> Self {
        let member = |id: &ServerId| Member {
            id: *id,
            due: Some(cx.now),
            sent: 0,
            shortfall: Some(Shortfall::Silent),
            awaited: None,
        };
        let members = group.members.iter().map(member).collect();
        let (id, tip) = (RequestId(cx.rng.r#gen()), cx.configuration.tip());
        Self { id, tip, group, began: cx.now, answered: None, token, members }
    }

    /// Changes a member whose last request is no longer awaited.
    fn update(&mut self, server: ServerId, change: impl FnOnce(&mut Member)) {
        if let Some(member) = self.members.iter_mut().find(|member| member.id == server) {
            member.awaited = None;
            change(member);
        }
    }

    /// Sends a request to each member that is due, and schedules its resend. `action` says what to
    /// ask.
    pub fn send_due(&mut self, cx: &mut Context, mut action: impl FnMut(ServerId) -> Action) {
        for member in &mut self.members {
            if member.due.is_some_and(|due| due <= cx.now) {
                let action = action(member.id);
                let expects_bulk = matches!(
                    action,
                    Action::Read { value_up_to: u32::MAX, .. }
                        | Action::ReadFragment { .. }
                        | Action::ReadSlice { .. }
                        | Action::List(_)
                );
                let patience = match &action {
                    Action::Write { object, .. } => {
                        1 + object.value.len() as u32 / BYTES_PER_RESEND
                    }
                    read if expects_bulk && read.target().is_some_and(|it| it.is_piece()) => 8,
                    _ => 1,
                };
                let patience = RESEND_AFTER * (patience << member.sent.min(2));
                member.due = Some(cx.now + patience);
                member.awaited = Some((Transit::new(cx.now, expects_bulk), patience));
                member.sent = member.sent.saturating_add(1);
                if let Some(peer) = cx.configuration.peer(member.id) {
                    let has_epoch_key = cx.epoch_keys.has(member.id);
                    cx.out.post(
                        peer,
                        Request { id: self.id, has_epoch_key, token: self.token.clone(), action },
                    );
                }
            }
        }
    }

    /// Puts off the resending of what is on its way. Gives the last time at which the round came
    /// nearer to its end, for which a quorum must have answered or be moving.
    pub fn follow(&mut self, now: Time, flows: &Flows) -> Option<Time> {
        let (mut answered, mut moved) = (0, Vec::new());
        for member in &mut self.members {
            answered += usize::from(matches!(member.shortfall, None | Some(Shortfall::Withheld)));
            let Some((transit, patience)) = &mut member.awaited else { continue };
            if transit.follow(now, member.id, flows) {
                member.due = member.due.max(Some(now + *patience));
            }
            moved.extend(transit.moved_at.filter(|_| member.sent <= REQUESTS_FOLLOWED));
        }
        moved.sort_unstable();
        let needed = self.group.quorum().saturating_sub(answered);
        moved.into_iter().nth_back(needed.saturating_sub(1))
    }

    /// The members whose answers are awaited, each with how far that has come.
    pub fn awaited(&self) -> impl Iterator<Item = (ServerId, &Transit)> {
        self.members.iter().filter_map(|it| Some((it.id, &it.awaited.as_ref()?.0)))
    }

    /// Puts off the members that are next to be asked for the value, so that none is before `until`.
    pub fn postpone_hedges(&mut self, until: Time) {
        let is_next =
            |it: &Member| it.shortfall == Some(Shortfall::Withheld) && it.awaited.is_none();
        let first = self.members.iter().filter(|it| is_next(it)).filter_map(|it| it.due).min();
        let delay = until.saturating_sub(first.unwrap_or(until));
        for member in self.members.iter_mut().filter(|it| is_next(it)) {
            member.due = member.due.map(|due| due + delay);
        }
    }

    /// Notes that the member has answered in a way that counts, and stops asking it.
    pub fn satisfied(&mut self, server: ServerId) {
        self.update(server, |member| (member.due, member.shortfall) = (None, None));
    }

    /// Whether every member has answered in a way that counts.
    pub fn has_all_answers(&self) -> bool {
        self.members.iter().all(|member| member.shortfall.is_none())
    }

    /// Whether the members that have not answered have had `patience` more than the first.
    pub fn has_waited(&self, now: Time, patience: Duration) -> bool {
        self.answered.is_some_and(|first| first + patience <= now)
    }

    /// Whether the members that have not answered have had their usual time.
    pub fn is_late(&self, now: Time) -> bool {
        self.has_waited(now, WAIT_FOR_THE_REST)
    }

    /// Whether the member has answered in a way that counts.
    pub fn is_satisfied(&self, server: ServerId) -> bool {
        self.members.iter().any(|member| member.id == server && member.shortfall.is_none())
    }

    /// Notes that the member's answer was forged, and asks it again later, even if it had seemed to
    /// answer well.
    pub fn forged(&mut self, now: Time, server: ServerId) {
        self.update(server, |member| {
            (member.due, member.shortfall) = (Some(now + RESEND_AFTER), Some(Shortfall::Forged));
        });
    }

    /// Asks a member again at `due`, for the value whose header it has shown.
    pub fn ask_again(&mut self, server: ServerId, due: Time) {
        self.update(server, |member| {
            (member.due, member.shortfall) = (Some(due), Some(Shortfall::Withheld));
        });
    }

    /// Asks a member for a value for the first time. The requests for its header, however often
    /// they were sent, do not use up those that are followed.
    pub fn ask_for_more(&mut self, server: ServerId, due: Time) {
        self.ask_again(server, due);
        self.update(server, |member| member.sent = member.sent.min(1));
    }

    /// Asks a member something else at once, as if it had not been asked before.
    pub fn ask_anew(&mut self, now: Time, server: ServerId) {
        self.update(server, |member| {
            (member.due, member.shortfall, member.sent) = (Some(now), Some(Shortfall::Silent), 0);
        });
    }

    /// Asks a member nothing, until `ask_anew`.
    pub fn leave_out(&mut self, server: ServerId) {
        self.update(server, |member| member.due = None);
    }

    /// Why the member has not counted, or `None` if it has.
    pub fn shortfall(&self, server: ServerId) -> Option<Shortfall> {
        self.members.iter().find(|member| member.id == server)?.shortfall
    }

    /// Makes the member due at once, unless nothing more is wanted from it.
    pub fn hurry(&mut self, now: Time, server: ServerId) {
        self.update(server, |member| member.due = member.due.map(|_| now));
    }

    /// Notes why the member's answer did not count, and schedules a retry. `is_behind` says that it
    /// answered under an older configuration.
    pub fn fell_short(
        &mut self,
        now: Time,
        server: ServerId,
        shortfall: Shortfall,
        is_behind: bool,
    ) {
        self.update(server, |member| {
            let Some(due) = member.due else { return };
            let wait = match shortfall {
                // The configuration that it lacks is already on its way, ahead of the retry.
                _ if is_behind && member.sent == 1 => Duration::ZERO,
                Shortfall::Refused(refusal) if !refusal.is_final() => {
                    RETRY_REFUSED_AFTER * (1 << member.sent.min(6))
                }
                _ => RESEND_AFTER,
            };
            (member.due, member.shortfall) = (Some(due.min(now + wait)), Some(shortfall));
        });
    }

    /// Whether final refusals have left too few members for a quorum. Liars alone are too few.
    pub fn is_refused(&self) -> bool {
        let refusing = self.members.iter().filter(
            |member| matches!(member.shortfall, Some(Shortfall::Refused(it)) if it.is_final()),
        );
        self.members.len() - refusing.count() < self.group.quorum()
    }

    /// At a time-out, marks silent members that are known to be alive as asked too late, if the
    /// round has only just begun. The error then does not blame them.
    pub fn excuse(&mut self, now: Time, last_heard: impl Fn(ServerId) -> Option<Time>) {
        let is_recent = |time: Time| now < time + RESEND_AFTER;
        for member in self.members.iter_mut().filter(|it| it.shortfall == Some(Shortfall::Silent)) {
            if is_recent(self.began) && last_heard(member.id).is_some_and(is_recent) {
                member.shortfall = Some(Shortfall::Late);
            }
        }
    }

    /// Each member, with the reason why it has not counted, or `None` if it has.
    pub fn shortfalls(&self) -> impl Iterator<Item = (ServerId, Option<Shortfall>)> + '_ {
        self.members.iter().map(|member| (member.id, member.shortfall))
    }

    /// The members that have not counted, sorted by name and with the reasons, for an error
    /// message.
    pub fn missing(&self, configuration: &Configuration) -> Vec<(String, Shortfall)> {
        let named = self.shortfalls().filter_map(|(id, it)| Some((configuration.name_of(id), it?)));
        let mut missing: Vec<_> = named.collect();
        missing.sort_by(|a, b| a.0.cmp(&b.0));
        missing
    }
}
