//! What goes with an account that is revoked for good.

use dbqs_config::Configuration;
use dbqs_crypto::PublicKey;

use crate::{
    protocol::{
        blob,
        entry::UNLOCKED,
        object::{Class, ObjectKey, Stamp, VerifiedHeader},
    },
    replica::storage::rows::HeaderRow,
};

/// What decides whether a copy of an object is given up with its account.
#[derive(Clone, Copy)]
pub struct Ownership {
    pub key: ObjectKey,
    pub stamp: Stamp,
    pub account: PublicKey,
    /// It matters only for a chunk.
    pub names_upload: bool,
}

impl Ownership {
    /// That of a copy that we hold.
    pub fn of(key: ObjectKey, held: &HeaderRow) -> Self {
        let names_upload = held.piece().is_some_and(|it| it.header.upload.is_some());
        Self { key, stamp: held.stamp, account: held.account, names_upload }
    }
}

impl From<&VerifiedHeader> for Ownership {
    fn from(header: &VerifiedHeader) -> Self {
        let names_upload = header.upload.is_some();
        Self { key: header.key(), stamp: header.stamp(), account: header.account, names_upload }
    }
}

/// Whether the copy is of an account that is revoked for good, and so need not be kept. Its blobs stay, since
/// anyone may rely on them, unless the authority has said otherwise and no other account has stored them. A locked
/// version stays until its time, so the chunks that one may need go only after a survey.
pub fn is_given_up(configuration: &Configuration, ownership: Ownership) -> bool {
    let (Ownership { key, stamp, account, names_upload }, roster) =
        (ownership, configuration.roster());
    let now = configuration.parameters().time.unwrap_or(UNLOCKED);
    match key.class {
        Class::Blob => blob::is_owned(&key, stamp) && roster.are_blobs_given_up(&account),
        Class::Chunk if names_upload && !stamp.version.is_pending() => false,
        Class::Entry if stamp.entry_time() > now => false,
        _ => roster.is_given_up(&account),
    }
}
