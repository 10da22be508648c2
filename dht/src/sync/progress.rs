//! What sync tells the operator.

use std::collections::BTreeMap;

use dbqs_config::{Configuration, Range, ServerId};
use serde::{Deserialize, Serialize};

use super::{
    Syncer,
    conversation::{Hitch, Purpose},
    message::Ground,
    rule,
};
use crate::{holdings::Holdings, ledger::Stint};

const MAX_REASONS: usize = 16;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Progress {
    /// Ranges that are not synced for some group that this server is or was in.
    pub ranges_pending: u64,
    /// Ranges that it has left and still holds.
    pub ranges_to_release: u64,
    /// The part of all that it holds that is pending, from 0 to 1.
    pub share_pending: f64,
    /// From other servers, since this process started.
    pub objects_fetched: u64,
    pub bytes_fetched: u64,
    /// Copies that cannot be read, and have not been replaced yet.
    pub damaged: u64,
    pub stuck: Vec<Stuck>,
}

/// Pending ranges that are getting nowhere for one reason.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stuck {
    pub ranges: u64,
    pub reason: String,
    /// The names of the sources that do not answer, or have been removed.
    pub missing: Vec<String>,
}

impl Syncer {
    pub(crate) fn progress(&self, configuration: &Configuration, holdings: &Holdings) -> Progress {
        let ledger = &holdings.ledger;
        let pending =
            ledger.iter().filter_map(|(range, holding)| Some((range, holding.unsynced.first()?)));
        let held: f64 = ledger.iter().map(|(range, _)| range.share()).sum();
        let mut stuck = BTreeMap::<_, u64>::new();
        for (range, stint) in pending.clone().filter(|_| self.is_stalled) {
            *stuck.entry(self.why_stuck(configuration, holdings.me, range, stint)).or_default() +=
                1;
        }
        Progress {
            ranges_pending: pending.clone().count() as u64,
            ranges_to_release: (ledger.iter().filter(|(_, it)| it.left).count()
                + ledger.garbage.len()) as u64,
            share_pending: pending.fold(0.0, |sum, (range, _)| sum + range.share() / held),
            objects_fetched: self.intake.objects,
            bytes_fetched: self.intake.bytes,
            damaged: holdings.damaged.len() as u64,
            stuck: stuck
                .into_iter()
                .take(MAX_REASONS)
                .map(|((reason, missing), ranges)| Stuck { ranges, reason, missing })
                .collect(),
        }
    }

    fn why_stuck(
        &self,
        configuration: &Configuration,
        me: ServerId,
        range: Range,
        stint: &Stint,
    ) -> (String, Vec<String>) {
        if self.is_out_of_space {
            return ("sync is paused, as this server's disk is nearly full".into(), Vec::new());
        }
        // The way through recovery, if there is one, and else the way through the previous group.
        let mut ways = rule::ways(configuration, stint);
        let way = if ways.len() > 2 { ways.pop() } else { ways.into_iter().next() };
        let (mut causes, mut missing) = (Vec::new(), Vec::new());
        for (source, ground) in
            way.iter().flat_map(|way| &way.sources).filter(|(source, _)| *source != me)
        {
            let (name, conversation) = (
                configuration.name_of(*source),
                self.conversations.get(&(*source, Purpose::Sync(stint.first))),
            );
            let counts = |ground: &Ground| {
                conversation.and_then(|it| it.credit.get(ground)).is_some_and(|it| it.covers(range))
            };
            let (cause, is_missing) = match conversation.map(|conversation| conversation.hitch) {
                _ if counts(ground) => continue,
                None => ("has been removed", true),
                Some(Some(Hitch::Silent)) => ("does not answer", true),
                Some(Some(Hitch::Failing)) => ("fails to deliver what it lists", false),
                Some(_) => ("is not ready itself", false),
            };
            causes.push(format!("{name} {cause}"));
            missing.extend(is_missing.then_some(name));
        }
        causes.sort();
        causes.dedup();
        missing.sort();
        missing.dedup();
        let needed = way.map_or(0, |way| way.needed);
        (format!("{needed} sources are needed, and {}", causes.join(", ")), missing)
    }
}
