//! Who has signed a header, and whether they may.
//!
//! A header names its signer outside its hash, so its stamp does not depend on who that is. One that an
//! account's first key has signed alone names nobody, and keeps the bytes of level 1.
//!
//! Invariant: a retired key's signature counts only on what names an earlier epoch. So retiring loses no data,
//! and whatever the key signs afterwards is below every plain write from then on.

use dbqs_config::{
    Configuration, Epoch,
    account::{Credential, Rights},
};
use dbqs_crypto::{Hash, Invalid, PublicKey, Purpose, Signature, merkle};
use serde::{Deserialize, Serialize};

use super::{
    conditional::{Ballot, Promise, Proposal},
    object::{Chunk, Header, HeaderRoot, Kind, Record, SignedHeader},
};

/// From level 2: the signers of a header.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Signers {
    /// The key of the header's own signature.
    pub key: PublicKey,
    pub second: Option<SecondSignature>,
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
            | Kind::Promise(Promise { bucket, .. })
            | Kind::Chunk(Chunk { bucket, .. }) => Some(bucket),
            Kind::Blob | Kind::BlobNode => None,
        }
    }

    /// The rights of which its author needs one.
    pub fn rights_needed(&self) -> Rights {
        match &self.kind {
            Kind::Blob | Kind::BlobNode => Rights::BLOBS,
            Kind::Promise(_) => Rights::WRITE | Rights::DELETE,
            Kind::Record(record) | Kind::Proposal(Proposal { record, .. }) if record.tombstone => {
                Rights::DELETE
            }
            Kind::Record(_) | Kind::Proposal(_) | Kind::Chunk(_) => Rights::WRITE,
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
        signer.account == self.account
            && is_allowed
            && signer.retired.is_none_or(|retired| self.latest_epoch() < retired)
    }
}

impl SecondSignature {
    /// The header that it signs, given the one that carries it.
    fn header(&self, carrier: &Header, account: PublicKey) -> Option<Header> {
        match (self.ballot, carrier.record().or(carrier.proposed())) {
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

impl SignedHeader {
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
            Some(SecondSignature { ballot: Some(_), .. }) => Rights::WRITE | Rights::DELETE,
            _ => header.rights_needed(),
        };
        if !header.may_be_signed_by(&signer, needed) {
            return Err(Invalid);
        }
        key.verify(
            &HeaderRoot(self.path.root(hash)?).digest(configuration.cluster()),
            &self.signature,
        )?;
        self.second().map_or(Ok(()), |second| second.verify(configuration, header))
    }
}
