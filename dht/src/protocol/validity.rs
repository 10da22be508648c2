//! The one place that judges a header, whether it came from a client, by sync or by healing.
//!
//! One liar can spread whatever is validly signed, so a rule must hold on every path by which an
//! object arrives.
//!
//! Invariants:
//! - Each rule depends on the signed header and the configuration alone.
//! - No later configuration makes a valid header invalid.

use dbqs_config::{Configuration, Level, account::annexed_to};
use dbqs_crypto::{EncryptionKey, Invalid};

use super::{
    coding::{Form, VerifiedCopy},
    conditional::MAX_PROPOSED_BYTES,
    entry::{Kept, UNLOCKED},
    object::{
        Header, Kind, MAX_KEY_BYTES, MAX_METADATA_BYTES, MAX_VALUE_BYTES, Object, Record,
        SignedHeader, VerifiedHeader, Version,
    },
    upload::Seal,
};

const MAX_BUCKET_BYTES: usize = 63;
/// Room for encryption, and for the SDK's framing of a value or of metadata.
const SLACK_BYTES: usize = EncryptionKey::OVERHEAD + 1024;
/// Room for encryption in blocks, and for the commitment.
const UPLOAD_SLACK_BYTES: usize = 4096;

fn is_within_limits(header: &Header, level: Level) -> bool {
    let length = header.length as usize;
    let is_bucket = |name: &str| {
        let own = annexed_to(name).filter(|it| level >= Level::TWO && !it.is_empty());
        (1..=MAX_BUCKET_BYTES).contains(&own.unwrap_or(name).len()) && !name.contains('/')
    };
    let is_name =
        |bucket: &str, key: &str| is_bucket(bucket) && (1..=MAX_KEY_BYTES).contains(&key.len());
    let is_record = |record: &Record, most_bytes| {
        is_name(&record.bucket, &record.key)
            && record.metadata.len() <= MAX_METADATA_BYTES + SLACK_BYTES
            && length <= most_bytes + SLACK_BYTES
            && (!record.tombstone || (length == 0 && record.metadata.is_empty()))
    };
    match &header.kind {
        Kind::Blob | Kind::BlobNode => length <= MAX_VALUE_BYTES,
        Kind::Chunk(chunk) => {
            let slack = if header.upload.is_some() { UPLOAD_SLACK_BYTES } else { SLACK_BYTES };
            is_bucket(&chunk.bucket) && length <= MAX_VALUE_BYTES + slack
        }
        Kind::Record(record) | Kind::Entry(record) => is_record(record, MAX_VALUE_BYTES),
        Kind::Removal(removal) => is_name(&removal.bucket, &removal.key) && length == 0,
        Kind::Promise(promise) => is_name(&promise.bucket, &promise.key) && length == 0,
        Kind::Proposal(proposal) => is_record(&proposal.record, MAX_PROPOSED_BYTES),
    }
}

/// Whether a header that names an upload may do so.
fn may_name_upload(header: &Header, level: Level) -> bool {
    level >= Level::TWO
        && match &header.kind {
            Kind::Record(_) | Kind::Proposal(_) | Kind::Entry(_) | Kind::Removal(_) => true,
            // Each seal has a place of its own in the order.
            Kind::Chunk(chunk) => chunk.seal == Seal::at(chunk.seal.version()),
            Kind::Blob | Kind::BlobNode | Kind::Promise(_) => false,
        }
}

/// Whether a blob has a form that its account may use. That of level 1 can never be given up.
fn has_fit_form(header: &Header, configuration: &Configuration) -> bool {
    match header.bucket() {
        Some(_) => !header.is_revocable,
        None if header.is_revocable => configuration.level() >= Level::TWO,
        None => !configuration.roster().terms_of(&header.account).is_of_level_2,
    }
}

/// Whether what it says of keeping and removing is allowed.
fn is_fit_to_keep(signed: &SignedHeader, configuration: &Configuration) -> bool {
    let (header, lock) = (&signed.header, signed.lock());
    let is_unmarked = header.kept.is_none() && lock.is_none();
    if let Some(removal) = header.removal() {
        let now = configuration.parameters().time.unwrap_or_default().max(UNLOCKED);
        return configuration.level() >= Level::TWO
            && is_unmarked
            && (UNLOCKED..=now).contains(&removal.time);
    }
    if is_unmarked {
        return header.entry().is_none();
    }
    let Some(record) = header.record_or_entry().or(header.proposed()) else { return false };
    configuration.level() >= Level::TWO
        // A chunk of level 1 goes once its record has moved on, whatever entries there are.
        && (header.upload.is_some() || !record.chunked)
        && lock.is_none_or(|lock| lock.keep_until >= UNLOCKED && header.proposed().is_none())
        && match header.kept {
            Some(Kept::Version(origin)) => origin.author == signed.author(),
            Some(Kept::Pointer) => header.entry().is_none() && lock.is_none() && header.length == 0 && !record.chunked,
            None => true,
        }
}

impl SignedHeader {
    /// Checks the header's limits, its version's epoch, its signatures and its signers' rights. What a
    /// correct server holds passes under that server's configuration, and every later one.
    pub fn verify(self, configuration: &Configuration) -> Result<VerifiedHeader, Invalid> {
        let (header, hash, level) = (&self.header, self.header.hash(), configuration.level());
        let epoch = Version::current_epoch(configuration);
        let is_allowed = is_within_limits(header, level)
            // An extension changes what a header means, so one that no format level defines is
            // refused, not ignored.
            && header.extensions.is_empty()
            && (header.upload.is_none() || may_name_upload(header, level))
            && header.latest_epoch() <= epoch
            && (level >= Level::TWO || (header.ballot().is_none() && self.signers.is_none()))
            && has_fit_form(header, configuration)
            && is_fit_to_keep(&self, configuration);
        if !is_allowed {
            return Err(Invalid);
        }
        self.verify_signers(configuration, hash)?;
        Ok(VerifiedHeader::new(header.object_key(), hash, self))
    }
}

impl Object {
    /// Verifies the header, and checks that the value is the one that it names. From level 2, it may
    /// instead have the shape of a fragment of that.
    pub fn verify(self, configuration: &Configuration) -> Result<VerifiedCopy, Invalid> {
        let copy = VerifiedCopy::new(self.signed.verify(configuration)?, self.value)?;
        let is_allowed = copy.form() == Form::Whole || configuration.level() >= Level::TWO;
        if is_allowed { Ok(copy) } else { Err(Invalid) }
    }
}
