//! What a replica's own quorum reads have shown of a record, and which chunks it no longer needs.
//!
//! A chunk that names its upload is not needed once the record has reached its seal and names another
//! upload. A chunk of level 1 names none, so for it the record must be *above* the seal.
//!
//! Invariant: from level 2, a chunk is garbage only if two reads, `gc_grace` apart, have both shown so.

use dbqs_config::Level;
use dbqs_crypto::{Hash, codec};
use dbqs_store::Table;
use serde::{Deserialize, Serialize};

use crate::{
    Context,
    protocol::{
        object::{VerifiedHeader, Version},
        upload::UploadId,
    },
    replica::storage::objects::ObjectTable,
};

/// Stands for an account and one of its buckets. A chunk can name any record's id, but only one from the record's
/// own home can be needed by it. So no other may void a read, or any key could keep others' garbage for ever.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Home(Hash);

impl Home {
    /// That of a record or a chunk.
    pub fn of(header: &VerifiedHeader) -> Self {
        Self(Hash::of("dbqs home", &(header.account, header.bucket())))
    }
}

/// What one quorum read has shown of a record. The default is for one that is absent.
#[derive(Debug, Clone, Copy, Default)]
pub struct RecordState {
    pub version: Version,
    /// The upload that it names.
    pub upload: Option<UploadId>,
    pub home: Option<Home>,
}

/// What collection needs to know of a sealed chunk.
#[derive(Debug, Clone, Copy)]
pub struct Sealed {
    pub version: Version,
    pub upload: Option<UploadId>,
}

/// The GC watermark of a record. It is kept for good, so that nobody can hand us the collected chunks
/// again.
#[derive(Default, Serialize, Deserialize)]
pub struct Watermark {
    /// How many servers had been declared lost when this was written. Each further one may have
    /// taken versions with it, whose numbers are then used again, so the watermark is reset.
    lost_servers: usize,
    /// A version that the record had reached a grace period before our last read of it.
    reached: Version,
    /// A later read's version, and the uptime at which we made it. It becomes `reached` after
    /// `gc_grace`, which gives downloads of older versions time to finish.
    seen: Option<(Version, i64)>,
    /// From level 2 this follows in the row.
    #[serde(skip)]
    named: Named,
}

/// The uploads that the record named in those reads.
#[derive(Default, Serialize, Deserialize)]
struct Named {
    when_reached: [Option<UploadId>; 2],
    when_seen: Option<UploadId>,
    /// The record's, unless it was last read at level 1.
    home: Option<Home>,
    /// A survey has found that the record has entries.
    has_entries: bool,
}

impl RecordState {
    /// The state of the record whose header this is.
    pub fn of(header: &VerifiedHeader) -> Self {
        Self {
            version: header.stamp().version,
            upload: header.upload,
            home: Some(Home::of(header)),
        }
    }

    /// Whether neither this nor any later state of the record can need the chunk under this seal.
    pub(super) fn outdates(&self, chunk: Sealed) -> bool {
        match chunk.upload {
            Some(_) => chunk.version <= self.version && chunk.upload != self.upload,
            None => chunk.version < self.version,
        }
    }
}

impl Watermark {
    /// Loads a record's watermark. One that cannot be read is taken as empty, which only delays
    /// collection.
    pub fn load(cx: &Context, objects: &ObjectTable, record: &Hash) -> Self {
        let row = cx.disk.get(Table::Watermarks, &record.0).ok().flatten();
        let stored = row.and_then(|row| match codec::decode::<(Self, Named)>(&row) {
            Ok((watermark, named)) => Some(Self { named, ..watermark }),
            Err(_) => codec::decode(&row).ok(),
        });
        let lost_servers = cx.configuration.lost_servers();
        let mut watermark = stored
            .filter(|it| it.lost_servers == lost_servers)
            .unwrap_or(Self { lost_servers, ..Self::default() });
        // Level 1 makes no second read.
        if cx.configuration.level() == Level::ONE && watermark.is_grace_over(cx, objects) {
            watermark.confirm(None);
        }
        watermark
    }

    pub fn save(&self, cx: &mut Context, record: &Hash) {
        match cx.configuration.level() {
            Level::ONE => cx.disk.save(Table::Watermarks, &record.0, self),
            _ => cx.disk.save(Table::Watermarks, &record.0, &(self, &self.named)),
        }
    }

    /// A version that the record is known to have reached.
    pub fn reached(&self) -> Version {
        self.reached
    }

    pub fn has_entries(&self) -> bool {
        self.named.has_entries
    }

    /// Notes that the record has entries, and returns whether that is news.
    pub fn note_entries(&mut self) -> bool {
        !std::mem::replace(&mut self.named.has_entries, true)
    }

    /// Whether the record does not need the chunk.
    pub fn outdates(&self, chunk: Sealed) -> bool {
        let reads = self.named.when_reached.map(|upload| RecordState {
            version: self.reached,
            upload,
            home: None,
        });
        reads.iter().all(|read| read.outdates(chunk))
    }

    /// Whether some chunk with this seal may be dropped, depending on its upload.
    pub fn may_outdate(&self, seal: Version) -> bool {
        seal <= self.reached
    }

    /// Whether the record may have this home.
    pub fn may_be_in(&self, home: Home) -> bool {
        self.named.home.is_none_or(|own| own == home)
    }

    /// The first read, while it waits for its second.
    pub fn first_read(&self) -> Option<RecordState> {
        self.seen.map(|(version, _)| RecordState {
            version,
            upload: self.named.when_seen,
            home: self.named.home,
        })
    }

    /// Whether a first read is due for its second.
    pub fn is_grace_over(&self, cx: &Context, objects: &ObjectTable) -> bool {
        self.seen.is_some_and(|(_, when)| objects.age(when) >= cx.configuration.policy().gc_grace)
    }

    /// Takes a first read.
    pub fn see(&mut self, state: RecordState, uptime: i64) {
        (self.seen, self.named.when_seen) = (Some((state.version, uptime)), state.upload);
        self.named.home = state.home;
    }

    /// Takes the second read, in which the record named `upload`.
    pub fn confirm(&mut self, upload: Option<UploadId>) {
        if let Some((version, _)) = self.seen.take() {
            (self.reached, self.named.when_reached) =
                (version, [self.named.when_seen.take(), upload]);
        }
    }

    /// Forgets every read.
    pub fn void(&mut self) {
        *self = Self { lost_servers: self.lost_servers, ..Self::default() };
    }
}
