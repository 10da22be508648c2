//! Makes one page of a listing out of every server's answer.
//!
//! The page goes on for as long as every range has a quorum of ready servers that have answered
//! that far. So a liar cannot hide a name. It cannot add one, since it must show a signed header.
//! And it cannot stall the listing, since an answer that stops early must be full of real names.
//!
//! It can fill its answer with names that have been deleted. The other servers outvote those, and
//! where too few have answered for that, the page waits for more before it has the names read.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use dbqs_config::{Configuration, Group, Range, RangeSet, ServerId, Time};
use dbqs_crypto::Invalid;

use super::round::{Round, WAIT_FOR_THE_REST};
use crate::{
    client::{Item, Page},
    protocol::{
        listing::{self, Listed, Listing},
        message::Target,
        object::{SignedHeader, VerifiedHeader},
    },
};

/// The wait for the last servers grows by this for each disputed name, which would cost a read.
const WAIT_PER_DISPUTE: Duration = Duration::from_millis(10);
const LONGEST_WAIT: Duration = Duration::from_secs(2);
/// A server that is outvoted on this many live names of one page is named.
const FLOOD: usize = 256;

/// The phase that lists one page, within one epoch.
pub struct ListPhase {
    /// The request as each server gets it, with the limit scaled to one server's part of the names.
    pub listing: Listing,
    /// An answer has come since the page was last built.
    has_news: bool,
    /// How long the last servers get, for that page.
    patience: Duration,
    groups: Vec<(Range, Group)>,
    answers: BTreeMap<ServerId, Answer>,
    /// The headers of each answer, until `check` has verified them and moved them to `answers`.
    unchecked: BTreeMap<ServerId, BTreeMap<String, SignedHeader>>,
}

struct Answer {
    headers: BTreeMap<String, VerifiedHeader>,
    complete: bool,
    ready: RangeSet,
}

impl ListPhase {
    /// Begins the phase. Also returns whom to ask: every server that stores anything, or for one key's
    /// entries its group.
    pub fn new(configuration: &Configuration, mut listing: Listing) -> (Self, Group) {
        let position = listing.record().map(|name| name.object_key().position());
        let members: Vec<_> = match position {
            Some(position) => configuration.ring().group(position).members,
            None => {
                configuration.members().filter(|(_, it)| it.stores()).map(|(id, _)| id).collect()
            }
        };
        let resilience = configuration.policy().resilience;
        // Each server holds only a fraction of the names.
        let share = listing.limit as usize * resilience.group_size() / members.len().max(1);
        listing.limit = ((share + share / 4 + 2) as u32).min(listing::MAX_HEADERS);
        let groups = configuration.ring().groups_over(position.map_or(Range::ALL, Range::point));
        let (answers, unchecked) = Default::default();
        (
            Self {
                listing,
                has_news: false,
                patience: WAIT_FOR_THE_REST,
                groups,
                answers,
                unchecked,
            },
            Group { members, resilience, is_coded: false },
        )
    }

    /// Takes a server's answer, and fails if no correct server would give it. Returns whether the
    /// server is ready for all its ranges; if not, it is worth asking again.
    pub fn add(&mut self, from: ServerId, listed: Listed) -> Result<bool, Invalid> {
        let Listed { headers: shown, complete, ready } = listed;
        let bytes = shown.iter().map(SignedHeader::size_bound).sum();
        if shown.len() > self.listing.limit as usize
            || !(complete || self.listing.is_full(shown.len(), bytes))
        {
            return Err(Invalid);
        }
        let mut headers = BTreeMap::new();
        for signed in shown {
            let path = signed.header.path().ok_or(Invalid)?;
            let belongs = signed.header.account == self.listing.account
                && self.listing.covers(&path)
                && path.as_bytes() >= self.listing.start.as_slice();
            if !belongs || headers.insert(path, signed).is_some() {
                return Err(Invalid);
            }
        }
        let whole =
            self.groups.iter().all(|(range, group)| !group.has(from) || ready.covers(*range));
        self.answers.insert(from, Answer { headers: BTreeMap::new(), complete, ready });
        self.unchecked.insert(from, headers);
        self.has_news = true;
        Ok(whole)
    }

    /// Drops the answers that hold a forged header, and returns their senders. It waits until there
    /// are enough answers for a page, as most headers then need no check of their signature.
    pub fn check(&mut self, configuration: &Configuration) -> Vec<ServerId> {
        let mut forgers = Vec::new();
        if self.unchecked.is_empty() || !self.is_covered(|_| true) {
            return forgers;
        }
        while let Some((from, headers)) = self.unchecked.pop_first() {
            let checked = headers.into_iter().map(|(path, signed)| {
                self.check_header(configuration, from, &path, signed).map(|header| (path, header))
            });
            match (checked.collect::<Result<_, _>>(), self.answers.get_mut(&from)) {
                (Ok(headers), Some(answer)) => answer.headers = headers,
                _ => forgers.extend(self.answers.remove(&from).map(|_| from)),
            }
        }
        forgers
    }

    fn check_header(
        &self,
        configuration: &Configuration,
        from: ServerId,
        path: &str,
        signed: SignedHeader,
    ) -> Result<VerifiedHeader, Invalid> {
        let key = signed.header.object_key();
        let group = configuration.ring().group(key.position());
        let mut checked =
            group.members.iter().filter_map(|it| self.answers.get(it)?.headers.get(path));
        if let Some(known) = checked.find(|it| *it.signed() == signed) {
            return Ok(known.clone());
        }
        // Only within its group is the number of liars bounded.
        let shows = |member: &&ServerId| {
            **member == from
                || self.unchecked.get(member).and_then(|it| it.get(path)) == Some(&signed)
        };
        match group.members.iter().filter(shows).count() >= group.resilience.one_correct() {
            true => Ok(signed.vouched_for(key)),
            false => signed.verify(configuration),
        }
    }

    fn is_covered(&self, counts: impl Fn(&ServerId) -> bool) -> bool {
        self.groups.iter().all(|(range, group)| {
            let answers = group
                .members
                .iter()
                .filter(|member| counts(member))
                .filter_map(|it| self.answers.get(it));
            let ready = answers.map(|answer| &answer.ready);
            ready.clone().filter(|ready| ready.covers(*range)).count() >= group.quorum()
                || RangeSet::covered_by(*range, ready, group.quorum()).covers(*range)
        })
    }

    /// What the servers that count say of one path. `None` if it is absent or deleted.
    fn judge(
        &self,
        configuration: &Configuration,
        path: &str,
        position: u64,
        counts: impl Fn(&ServerId) -> bool,
    ) -> Option<Item> {
        let group = configuration.ring().group(position);
        let voters = group
            .members
            .iter()
            .filter(|member| counts(member))
            .filter_map(|it| self.answers.get(it));
        let shown: Vec<_> = voters
            .filter(|it| it.ready.contains(position))
            .map(|it| it.headers.get(path))
            .collect();
        let stamp = |header: &Option<&VerifiedHeader>| header.map(VerifiedHeader::stamp);
        let holders = |one: &_| shown.iter().filter(|other| stamp(other) == stamp(one)).count();
        if let Some(agreed) = shown.iter().find(|it| holders(it) >= group.quorum()) {
            return agreed.filter(|it| !it.is_erasure()).map(|it| match it.is_pointer() {
                true => Item::Disputed(Target::of(it)),
                false => Item::Record(it.clone()),
            });
        }
        // Even a disagreement between tombstones needs a read: one that no quorum holds yet could
        // be followed by the old value.
        Some(Item::Disputed(Target::of(shown.iter().flatten().next()?)))
    }

    /// The page, once it is not worth waiting for further answers, with the servers that have
    /// flooded it. Call `check` first.
    pub fn finish(
        &mut self,
        configuration: &Configuration,
        round: &Round,
        now: Time,
    ) -> Option<(Page, Vec<ServerId>)> {
        let has_waited = |patience| round.has_all_answers() || round.has_waited(now, patience);
        if !std::mem::take(&mut self.has_news) && !has_waited(self.patience) {
            return None;
        }
        let mut outvoted = BTreeMap::new();
        let page = self.page(configuration, &mut outvoted)?;
        let disputes = page.items.iter().filter(|it| matches!(it, Item::Disputed(_))).count();
        self.patience = (WAIT_PER_DISPUTE * disputes as u32).clamp(WAIT_FOR_THE_REST, LONGEST_WAIT);
        outvoted.retain(|_, names| *names >= FLOOD);
        (disputes == 0 || has_waited(self.patience)).then(|| (page, outvoted.into_keys().collect()))
    }

    /// Builds the page from the answers so far, or returns `None` while some range lacks a quorum
    /// of them. It counts the live names on which each server is `outvoted`.
    fn page(
        &self,
        configuration: &Configuration,
        outvoted: &mut BTreeMap<ServerId, usize>,
    ) -> Option<Page> {
        if !self.is_covered(|_| true) {
            return None;
        }
        let mut paths = BTreeMap::<&str, Vec<(ServerId, &VerifiedHeader)>>::new();
        for (server, answer) in &self.answers {
            answer
                .headers
                .iter()
                .for_each(|(path, header)| paths.entry(path).or_default().push((*server, header)));
        }
        // Those whose answers have ended, and those that leave out the rest of the current prefix.
        let (mut ended, mut skipping) = (BTreeSet::new(), BTreeSet::new());
        let (mut page, mut prefix, mut prefix_is_live) = (Page::default(), None, false);
        for (path, shown) in paths {
            if self.listing.roll_up(path) != prefix {
                (prefix, prefix_is_live) = (self.listing.roll_up(path), false);
                skipping.clear();
            }
            let position = shown.first().map_or(0, |(_, header)| header.key().position());
            let counts = |server: &ServerId| !ended.contains(server) && !skipping.contains(server);
            let verdict = self.judge(configuration, path, position, counts);
            for (server, _) in shown.iter().filter(|it| verdict.is_none() && !it.1.is_erasure()) {
                *outvoted.entry(*server).or_default() += 1;
            }
            match (verdict.filter(|_| !prefix_is_live), prefix) {
                (Some(Item::Record(_)), Some(prefix)) => {
                    page.items.push(Item::Prefix(prefix.into()));
                    prefix_is_live = true;
                    skipping.clear();
                }
                (item, _) => page.items.extend(item),
            }
            let mut fewer = false;
            for (server, header) in shown {
                let is_last = |it: &Answer| {
                    !it.complete && it.headers.last_key_value().is_some_and(|last| last.0 == path)
                };
                fewer |= self.answers.get(&server).is_some_and(is_last) && ended.insert(server);
                fewer |= !self.listing.exhaustive
                    && prefix.is_some()
                    && !prefix_is_live
                    && header.is_surely_live()
                    && skipping.insert(server);
            }
            if fewer
                && !self.is_covered(|server| !ended.contains(server) && !skipping.contains(server))
            {
                page.next = Some(
                    prefix
                        .filter(|_| prefix_is_live)
                        .map_or_else(|| listing::after(path), listing::after_all),
                );
                break;
            }
        }
        Some(page)
    }
}
