//! The last step before a chunk that names its upload is dropped. Its record no longer needs it, but an entry
//! may, so the record's group is *surveyed*.
//!
//! A lock can bring back an entry that was removed, so no verdict is for good. Whoever does that seals the chunks
//! again once the entry is at a quorum.
//!
//! Invariants:
//! - A chunk is dropped only at the end of a survey that was made within this epoch, and during which we
//!   acknowledged no seal of its upload, and vouched for none of its chunks.
//! - A stored verdict only spares a sync from fetching garbage. A hand-over takes none from before its group began,
//!   since the seal that would have voided that went to another group.

use std::{collections::BTreeMap, time::Duration};

use dbqs_config::Epoch;
use dbqs_crypto::Hash;
use dbqs_store::Table;
use serde::{Deserialize, Serialize};

use crate::{
    Context,
    protocol::{
        entry::{Survey, Surveyed},
        object::{ObjectKey, Version},
        upload::UploadId,
    },
    replica::storage::objects::ObjectTable,
};

const MAX_SURVEYS: usize = 16;
/// The most chunks that wait for one survey. Any others are left to the next sweep.
const MAX_WAITING: usize = 4096;

/// What surveys have shown of one upload, or of a record that has no entries.
#[derive(Serialize, Deserialize)]
struct Verdict {
    /// As in a watermark.
    lost_servers: usize,
    /// The uptime at which a survey first found no need.
    since: i64,
    /// From the last survey that came a grace period after that: how far the record had come, and the epoch.
    released: Option<(Version, Epoch)>,
}

/// The key of a verdict. It is longer than that of any watermark, whose table it shares.
fn verdict_key(record: &Hash, upload: Option<UploadId>) -> Vec<u8> {
    [&record.0[..], &dbqs_crypto::codec::encode(&upload)].concat()
}

impl Verdict {
    fn load(cx: &Context, record: &Hash, upload: Option<UploadId>) -> Option<Self> {
        let stored = cx.disk.load::<Self>(Table::Watermarks, &verdict_key(record, upload));
        stored.ok()?.filter(|it| it.lost_servers == cx.configuration.lost_servers())
    }

    /// Forgets those that cover the upload.
    fn void(cx: &mut Context, record: &Hash, upload: UploadId) {
        for upload in [None, Some(upload)] {
            if Self::load(cx, record, upload).is_some() {
                cx.disk.remove(Table::Watermarks, &verdict_key(record, upload));
            }
        }
    }
}

/// The last epoch in which a survey like this one let us drop chunks.
pub fn released_in(cx: &Context, survey: &Survey) -> Option<Epoch> {
    let verdicts =
        [None, Some(survey.upload)].map(|it| Verdict::load(cx, &survey.record, it)?.released);
    verdicts.into_iter().flatten().filter(|it| it.0 >= survey.reached).map(|it| it.1).max()
}

/// A survey that is under way.
struct UnderWay {
    epoch: Epoch,
    /// How long before it began an earlier one had found no need.
    waited: Duration,
    /// The chunks' account is given up, so nobody can be reading them.
    is_given_up: bool,
    /// We have acknowledged a seal of the upload meanwhile.
    is_void: bool,
    chunks: Vec<ObjectKey>,
}

/// The surveys that collection has asked for.
#[derive(Default)]
pub struct Surveys {
    under_way: BTreeMap<(Hash, UploadId), UnderWay>,
    /// Those that the caller has yet to start.
    pub unsent: Vec<Survey>,
}

impl Surveys {
    pub fn is_full(&self) -> bool {
        self.under_way.len() >= MAX_SURVEYS
    }

    /// Whether an upload has had its grace since a survey found no need for it. `None` if none has.
    pub fn is_grace_over(cx: &Context, objects: &ObjectTable, survey: &Survey) -> Option<bool> {
        let verdict = Verdict::load(cx, &survey.record, Some(survey.upload))?;
        Some(
            verdict.released.is_some()
                || objects.age(verdict.since) >= cx.configuration.policy().gc_grace,
        )
    }

    /// Queues a survey, unless one of the upload is under way, and has `chunk` wait for the result.
    pub fn ask(
        &mut self,
        cx: &Context,
        objects: &mut ObjectTable,
        survey: Survey,
        chunk: Option<ObjectKey>,
    ) {
        let name = (survey.record, survey.upload);
        if self.is_full() && !self.under_way.contains_key(&name) {
            return;
        }
        let under_way = self.under_way.entry(name).or_insert_with(|| {
            self.unsent.push(survey);
            objects.under_survey.insert(name);
            let verdict = Verdict::load(cx, &survey.record, Some(survey.upload));
            UnderWay {
                epoch: cx.configuration.epoch(),
                waited: verdict.map_or(Duration::ZERO, |it| objects.age(it.since)),
                is_given_up: survey.reached == Version::default(),
                is_void: false,
                chunks: Vec::new(),
            }
        });
        let has_room = under_way.chunks.len() < MAX_WAITING;
        under_way.chunks.extend(chunk.filter(|_| has_room));
    }

    /// Notes that we are about to acknowledge a seal. `has_verdict` is false if there can be none to void.
    pub fn handle_seal(
        &mut self,
        cx: &mut Context,
        record: Hash,
        upload: UploadId,
        has_verdict: bool,
    ) {
        if let Some(under_way) = self.under_way.get_mut(&(record, upload)) {
            under_way.is_void = true;
        }
        if has_verdict {
            Verdict::void(cx, &record, upload);
        }
    }

    /// Takes a survey's result, and returns the chunks that no entry needs. `None` means that it must be made
    /// again.
    pub fn finish(
        &mut self,
        cx: &mut Context,
        objects: &mut ObjectTable,
        survey: Survey,
        result: Option<Surveyed>,
    ) -> Option<Vec<ObjectKey>> {
        let Survey { record, upload, reached } = survey;
        objects.under_survey.remove(&(record, upload));
        let (epoch, policy) = (cx.configuration.epoch(), cx.configuration.policy());
        let under_way = self
            .under_way
            .remove(&(record, upload))
            .filter(|it| !it.is_void && it.epoch == epoch)?;
        let (covered, grace) = match result? {
            Surveyed::Needed => {
                Verdict::void(cx, &record, upload);
                return Some(Vec::new());
            }
            _ if under_way.is_given_up => (Some(upload), Duration::ZERO),
            // The record's own reads have had their grace.
            Surveyed::NoEntries => (None, Duration::ZERO),
            Surveyed::Removed => (Some(upload), policy.gc_grace),
            Surveyed::Unnamed => (Some(upload), policy.gc_grace.max(policy.upload_lease)),
        };
        let is_released = under_way.waited >= grace;
        let earlier = Verdict::load(cx, &record, covered);
        if is_released || earlier.is_none() {
            let verdict = Verdict {
                lost_servers: cx.configuration.lost_servers(),
                since: earlier.map_or(objects.uptime(), |it| it.since),
                released: is_released.then_some((reached, epoch)),
            };
            cx.disk.save(Table::Watermarks, &verdict_key(&record, covered), &verdict);
        }
        Some(if is_released { under_way.chunks } else { Vec::new() })
    }
}
