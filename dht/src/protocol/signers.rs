//! Who has signed a header, and whether they may.
//!
//! A header names its signer outside its hash, so its stamp does not depend on who that is. One that an
//! account's first key has signed alone names nobody, and keeps the bytes of level 1.
//!
//! Invariant: a retired key's signature counts only on what names an earlier epoch. So retiring loses no data,
//! and whatever the key signs afterwards is below every plain write from then on.

use dbqs_config::{
    Configuration, Epoch, UnixTime,
    account::{Credential, Rights, annexed_to},
};
use dbqs_crypto::{Hash, Invalid, PublicKey, Purpose, Signature, merkle};
use serde::{Deserialize, Serialize};

use super::{
    conditional::{Ballot, Promise, Proposal},
    entry::{Kept, Removal, UNLOCKED},
    object::{Chunk, Header, HeaderRoot, Kind, Record, SignedHeader},
};

/// In a bucket's annex, the keys of the records that hold its settings begin with this.
pub const SETTINGS_PREFIX: &str = "settings/";

/// From level 2: the signers of a header.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Signers {
    /// The key of the header's own signature.
    pub key: PublicKey,
    pub second: Option<SecondSignature>,
    pub lock: Option<Lock>,
}

/// A signature that keeps a version until a time. It is apart from the version's own, so a key that did not
/// write the version can lock it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lock {
    pub key: PublicKey,
    pub keep_until: UnixTime,
    pub(super) path: merkle::Path,
    pub(super) signature: Signature,
}

/// An earlier signature, over a header that differs from this one in a single field.
///
/// On a conditional write it is its author's, over the proposal. Rights are judged on the author, so any writer
/// of the bucket can finish the write. On a blob it is that of another account, which has stored it too.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct SecondSignature {
    pub key: PublicKey,
    /// That of the author's proposal.
    pub ballot: Option<Ballot>,
    path: merkle::Path,
    signature: Signature,
}

impl Header {
    /// The bucket that the object is in, unless it is a blob.
    pub fn bucket(&self) -> Option<&str> {
        match &self.kind {
            Kind::Record(Record { bucket, .. })
            | Kind::Proposal(Proposal { record: Record { bucket, .. }, .. })
            | Kind::Entry(Record { bucket, .. })
            | Kind::Removal(Removal { bucket, .. })
            | Kind::Promise(Promise { bucket, .. })
            | Kind::Chunk(Chunk { bucket, .. }) => Some(bucket),
            Kind::Blob | Kind::BlobNode => None,
        }
    }

    /// The key of the record that it is, or is about. A piece has none.
    pub fn record_key(&self) -> Option<&str> {
        match &self.kind {
            Kind::Record(Record { key, .. })
            | Kind::Proposal(Proposal { record: Record { key, .. }, .. })
            | Kind::Entry(Record { key, .. })
            | Kind::Removal(Removal { key, .. })
            | Kind::Promise(Promise { key, .. }) => Some(key),
            Kind::Blob | Kind::BlobNode | Kind::Chunk(_) => None,
        }
    }

    fn is_about_settings(&self) -> bool {
        self.bucket().and_then(annexed_to).is_some()
            && self.record_key().is_some_and(|key| key.starts_with(SETTINGS_PREFIX))
    }

    /// The rights of which a key needs one to take part in a conditional write of the record.
    fn rights_to_take_part(&self) -> Rights {
        match self.is_about_settings() {
            true => Rights::MANAGE,
            false => Rights::WRITE | Rights::DELETE | Rights::PURGE,
        }
    }

    /// The rights of which its author needs one.
    pub fn rights_needed(&self) -> Rights {
        match &self.kind {
            _ if self.is_about_settings() => Rights::MANAGE,
            _ if self.kept == Some(Kept::Pointer) => Rights::PURGE,
            Kind::Removal(_) => Rights::PURGE,
            Kind::Blob | Kind::BlobNode => Rights::BLOBS,
            Kind::Promise(_) => self.rights_to_take_part(),
            Kind::Record(record)
            | Kind::Entry(record)
            | Kind::Proposal(Proposal { record, .. }) => {
                if record.tombstone {
                    Rights::DELETE
                } else {
                    Rights::WRITE
                }
            }
            // Whoever keeps or locks a version seals its chunks again.
            Kind::Chunk(chunk) if self.upload.is_some() && !chunk.seal.is_pending() => {
                Lock::rights_needed(UNLOCKED)
            }
            Kind::Chunk(_) => Rights::WRITE,
        }
    }

    /// The latest epoch that it names. A blob and a pending chunk name none, which counts as zero.
    pub(super) fn latest_epoch(&self) -> Epoch {
        let version = self.stamp(Hash::default()).version;
        self.ballot().map_or(version.epoch, |ballot| ballot.epoch.max(version.epoch))
    }

    fn may_be_signed_by(&self, signer: &Credential, any_of: Rights) -> bool {
        let is_allowed = match self.bucket() {
            Some(bucket) => signer.grant.allows(any_of, Some(bucket)),
            None => signer.grant.rights.has_any(any_of),
        };
        // A lock that ran when the key was retired is out of its reach for good.
        let is_in_time = self
            .removal()
            .zip(signer.retired_at)
            .is_none_or(|(it, at)| it.time <= at.max(UNLOCKED));
        signer.account == self.account
            && is_allowed
            && is_in_time
            && signer.retired.is_none_or(|retired| self.latest_epoch() < retired)
    }
}

impl SecondSignature {
    /// The header that it signs, given the one that carries it.
    fn header(&self, carrier: &Header, account: PublicKey) -> Option<Header> {
        match (self.ballot, carrier.record_or_entry().or(carrier.proposed())) {
            (Some(ballot), Some(record)) => {
                let kind = Kind::Proposal(Proposal { ballot, record: record.clone() });
                Some(Header { kind, ..carrier.clone() })
            }
            (None, _) if carrier.is_revocable && account != carrier.account => {
                Some(Header { account, ..carrier.clone() })
            }
            _ => None,
        }
    }

    fn verify(&self, configuration: &Configuration, carrier: &Header) -> Result<(), Invalid> {
        let signer = configuration.roster().credential(&self.key).ok_or(Invalid)?;
        let header = self.header(carrier, signer.account).ok_or(Invalid)?;
        if !header.may_be_signed_by(&signer, header.rights_needed()) {
            return Err(Invalid);
        }
        let root = HeaderRoot(self.path.root(header.hash())?);
        self.key.verify(&root.digest(configuration.cluster()), &self.signature)
    }
}

impl Lock {
    /// What is signed to keep the header with this hash.
    pub(super) fn leaf(hash: Hash, keep_until: UnixTime) -> Hash {
        Hash::of("dbqs lock", &(hash, keep_until))
    }

    /// The rights of which a key needs one to give a version this time. Without a lock it is only kept.
    pub fn rights_needed(keep_until: UnixTime) -> Rights {
        if keep_until > UNLOCKED {
            Rights::LOCK
        } else {
            Rights::WRITE | Rights::DELETE | Rights::LOCK
        }
    }
}

impl SignedHeader {
    /// The lock that it carries, if any.
    pub fn lock(&self) -> Option<&Lock> {
        self.signers.as_ref()?.lock.as_ref()
    }

    pub(super) fn set_lock(&mut self, lock: Lock) {
        let alone = Signers { key: self.header.account, second: None, lock: None };
        self.signers.get_or_insert_with(|| alone.into()).lock = Some(lock);
    }

    /// The key that first signed it. For a conditional write, that need not be the one that finished it.
    pub fn author(&self) -> PublicKey {
        self.second().filter(|it| it.ballot.is_some()).map_or(self.signer(), |it| it.key)
    }

    /// The key that has signed it.
    pub fn signer(&self) -> PublicKey {
        self.signers.as_ref().map_or(self.header.account, |signers| signers.key)
    }

    /// The earlier signature that it carries, if any.
    pub fn second(&self) -> Option<&SecondSignature> {
        self.signers.as_ref()?.second.as_ref()
    }

    /// Its author's signature, for another header to carry.
    pub fn authorship(&self) -> SecondSignature {
        self.second().cloned().unwrap_or_else(|| SecondSignature {
            key: self.signer(),
            ballot: self.header.ballot(),
            path: self.path.clone(),
            signature: self.signature,
        })
    }

    /// Checks its signatures, and its signers' rights. `hash` must be the header's own.
    pub(super) fn verify_signers(
        &self,
        configuration: &Configuration,
        hash: Hash,
    ) -> Result<(), Invalid> {
        let (header, key) = (&self.header, self.signer());
        let signer = configuration.roster().credential(&key).ok_or(Invalid)?;
        let needed = match self.second() {
            Some(SecondSignature { ballot: Some(_), .. }) => header.rights_to_take_part(),
            _ => header.rights_needed(),
        };
        if !header.may_be_signed_by(&signer, needed) {
            return Err(Invalid);
        }
        let digest = |path: &merkle::Path, leaf| {
            path.root(leaf).map(|root| HeaderRoot(root).digest(configuration.cluster()))
        };
        let signed = digest(&self.path, hash)?;
        key.verify(&signed, &self.signature)?;
        if let Some(lock) = self.lock() {
            let signer = configuration.roster().credential(&lock.key).ok_or(Invalid)?;
            if !header.may_be_signed_by(&signer, Lock::rights_needed(lock.keep_until)) {
                return Err(Invalid);
            }
            // A write and its lock are signed in one tree.
            let locked = digest(&lock.path, Lock::leaf(hash, lock.keep_until))?;
            if (lock.key, &locked, lock.signature) != (key, &signed, self.signature) {
                lock.key.verify(&locked, &lock.signature)?;
            }
        }
        self.second().map_or(Ok(()), |second| second.verify(configuration, header))
    }
}
